"""Fits that are killed, sharded, or spread over two processes, against one undisturbed fit."""

import shutil
import signal
import socket
from pathlib import Path

import numpy as np
import pytest
from support import python

SCRIPT = Path(__file__).with_name("fit_script.py")
pytestmark = pytest.mark.xdist_group("processes")


def fit(folder, *options, devices=1, wait=True):
    return python(
        SCRIPT, "run", "out.npz", *options, cwd=folder, wait=wait, JAX_NUM_CPU_DEVICES=str(devices)
    )


def killed(process):
    error = process.communicate(timeout=300)[1]
    assert process.returncode == -signal.SIGKILL, error[-3000:]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    fit(folder := tmp_path_factory.mktemp("plain"))
    return dict(np.load(folder / "out.npz"))


def assert_same(folder, expected, tolerance):
    found = np.load(folder / "out.npz")
    for name in ("leaves", "elbo", "mean"):
        np.testing.assert_allclose(found[name], expected[name], rtol=tolerance, atol=tolerance)


def test_a_killed_run_resumes_to_the_same_result_and_a_damaged_one_is_refused(tmp_path, expected):
    killed(fit(tmp_path, "stop=4", wait=False))
    newest = tmp_path / "run" / "checkpoints" / "2"
    for file in (newest / "state").rglob("*"):
        if file.is_file():
            file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert "checkpoints/2 is damaged" in fit(tmp_path, wait=False).communicate(timeout=300)[1]
    shutil.rmtree(newest)
    fit(tmp_path)
    assert_same(tmp_path, expected, 0)


@pytest.mark.slow
def test_four_devices_match_one_and_resume_on_it(tmp_path, expected):
    killed(fit(tmp_path, "stop=6", devices=4, wait=False))
    fit(tmp_path)
    assert_same(tmp_path, expected, 2e-4)  # Sums are taken in another order.


@pytest.mark.slow
def test_two_hosts_match_one_after_a_host_is_killed(tmp_path, expected):
    def start(*fate):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        return [fit(tmp_path, f"port={port}", f"host={n}", *fate[:n], wait=False) for n in (0, 1)]

    hosts = start("stop=4")
    try:
        killed(hosts[1])
        hosts[0].kill()
        hosts[0].communicate()
        assert (tmp_path / "run" / "checkpoints" / "2").is_dir()
        for host in (hosts := start()):
            error = host.communicate(timeout=300)[1]
            assert host.returncode == 0, error[-3000:]
    finally:
        for host in hosts:
            host.kill()
    assert_same(tmp_path, expected, 2e-4)
    assert np.load(tmp_path / "out.npz")["read"] == expected["read"] / 2


def test_elbo_works_under_a_users_pmap():
    python(
        "-c",
        "import jax, numpy as np, prsmoother_jax as prs; from support import TINY, decay_model\n"
        "y = np.random.default_rng(0).normal(size=(4, 3, 2))\n"
        "keys = jax.random.split(jax.random.key(0), 4)\n"
        "smoother = prs.init(keys[0], decay_model(), y, family='gauss', network=TINY)\n"
        "def bounds(over): return over(prs.elbo, in_axes=(0, None, 0))(keys, smoother, y)\n"
        "np.testing.assert_allclose(bounds(jax.pmap), jax.jit(bounds, static_argnums=0)(jax.vmap),"
        " rtol=1e-5)",
        JAX_NUM_CPU_DEVICES="4",
    )


def test_batched_factorisations_do_not_deadlock_cpu_devices():
    script = Path(__file__).with_name("factorising_script.py")
    python(script, JAX_NUM_CPU_DEVICES="2")
