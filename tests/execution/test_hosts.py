"""`--distributed`, with a cluster's variables set by hand. Every address is the loopback."""

import os
import socket

import jax
import pytest
from support import ROOT, python

from prsmoother_jax.cli import process
from prsmoother_jax.tools import run_script

CONFIG = f"--config={ROOT}/configs/linear.py:smoke"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def slurm(task, tasks, nodes=1, **others):
    variables = {"JOB_ID": 7, "STEP_NODELIST": "127.0.0.1", "STEP_NUM_NODES": nodes}
    variables |= {"NTASKS": tasks, "PROCID": task, "LOCALID": task % (tasks // nodes)}
    return {f"SLURM_{name}": str(value) for name, value in variables.items()} | others


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    prefixes = ("SLURM", "OMPI", "KUBERNETES", "CUDA_VIS", "ROCR", "JAX_COORD", "JAX_LOCAL")
    for name in [name for name in os.environ if name.startswith(prefixes)]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("JAX_COORDINATOR_PORT", str(free_port()))


@pytest.fixture
def start(monkeypatch, capsys):
    """Run a script up to its work. Gives the status, what it said, and what JAX was asked."""
    asked = {}
    monkeypatch.setattr(process, "use_cpu_cores", lambda: None)
    monkeypatch.setattr(jax.distributed, "initialize", asked.update)

    def run(*words, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr("sys.argv", ["script", CONFIG, *words])
        return run_script("script", lambda *_: None), capsys.readouterr().err, asked

    return run


@pytest.mark.parametrize(
    ("words", "variables", "message"),
    [
        ("--distributed", {}, "found no cluster job"),
        ("--distributed", {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}, "srun"),
        ("--distributed", slurm(0, 2) | {"SLURM_NTASKS": "two"}, "variables"),
        ("--coordinator=127.0.0.1 --hosts=2 --host-id=1", {}, "HOST:PORT"),
        ("--coordinator=:61000 --hosts=2 --host-id=1", {}, "HOST:PORT"),
        ("--coordinator=127.0.0.1:61000 --hosts=2 --host-id=2", {}, "no host 2 among 2"),
        ("--hosts=2", {}, "go together"),
    ],
)
def test_a_mistake_is_one_line(start, words, variables, message):
    status, said, asked = start(*words.split(), **variables)
    assert (status, said.count("\n"), asked) == (2, 1, {})
    assert message in said


def test_a_port_in_use_is_named(start):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        status, said, asked = start(f"--coordinator={address}", "--hosts=2", "--host-id=0")
    assert (status, asked) == (2, {})
    assert f"cannot listen on {address}" in said


def test_the_coordinator_listens_on_its_own_address_alone(start):
    asked = start("--distributed", **slurm(0, 2))[2]
    address = f"127.0.0.1:{os.environ['JAX_COORDINATOR_PORT']}"
    assert asked["coordinator_address"] == asked["coordinator_bind_address"] == address
    assert (asked["num_processes"], asked["process_id"]) == (2, 0)


@pytest.mark.filterwarnings("always::prsmoother_jax.errors.TrustWarning")
def test_an_address_that_other_nodes_cannot_reach_draws_a_warning(start):
    assert "JAX_COORDINATOR_BIND_ADDRESS" in start("--distributed", **slurm(0, 2, nodes=2))[1]


@pytest.mark.parametrize(
    ("variables", "gpus", "phrase"),
    [
        (slurm(1, 2, nodes=2, CUDA_VISIBLE_DEVICES="0,1,2,3"), None, "every GPU"),
        (slurm(7, 8, nodes=2, CUDA_VISIBLE_DEVICES="0,1,2,3"), [3], "only GPU 3 "),
        (slurm(1, 2, CUDA_VISIBLE_DEVICES="4,5,6,7"), [2, 3], "only GPU 2, 3 "),
        (slurm(1, 2), [1], "only GPU 1 "),
        (slurm(3, 4, SLURM_GPUS_PER_TASK="2", CUDA_VISIBLE_DEVICES="0,1"), None, "every GPU"),
        (slurm(1, 2, nodes=2, JAX_LOCAL_DEVICE_IDS="0,2"), [0, 2], "only GPU 0, 2 "),
    ],
)
def test_tasks_share_out_their_nodes_gpus_and_say_so(start, variables, gpus, phrase):
    status, said, asked = start("--distributed", **variables)
    assert (status, asked["local_device_ids"]) == (0, gpus)
    assert phrase in said


def test_two_tasks_of_a_job_meet():
    script = (
        "import sys, jax, prsmoother_jax as prs\n"
        "def work(*_): sys.stderr.write(f'sees {jax.device_count()} as {jax.process_index()}')\n"
        "sys.exit(prs.tools.run_script('script', work))"
    )
    tasks = [
        python("-c", script, CONFIG, "--distributed", wait=False, **slurm(n, 2)) for n in (0, 1)
    ]
    try:
        for number, task in enumerate(tasks):
            assert f"sees 2 as {number}" in task.communicate(timeout=120)[1]
            assert task.returncode == 0
    finally:
        for task in tasks:
            task.kill()
