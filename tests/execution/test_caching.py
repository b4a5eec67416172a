import concurrent.futures
import contextlib
import errno
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from support import ROOT

from prsmoother_jax.execution import compiled, disk_cache, program_files
from prsmoother_jax.execution.program_files import ProgramFiles

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def run_script(home, decay):
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_CPP"))}
    variables |= {"XDG_CACHE_HOME": str(home), "PYTHONPATH": str(ROOT / "src")}
    command = [sys.executable, Path(__file__).with_name("cached_script.py"), str(decay)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_second_run_compiles_nothing_and_a_changed_constant_is_noticed(tmp_path):
    first, second, changed = (run_script(tmp_path, decay) for decay in (0.9, 0.9, 0.95))
    assert first["compiled"] > 0 and first["changed"] == []
    assert second == first | {"compiled": 0, "loaded": first["compiled"] + first["loaded"]}
    # The smoother's mean minimises a quadratic, here solved densely.
    steps = (np.eye(20)[1:] - 0.95 * np.eye(20)[:-1]) / 0.3
    precision = steps.T @ steps + np.eye(20) / 0.25 + np.diag(np.eye(20)[0])
    exact = np.linalg.solve(precision, np.sin(np.arange(20.0) / 3) / 0.25)
    np.testing.assert_allclose(changed["mean"], exact, atol=1e-5)


@contextlib.contextmanager
def setting(name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update(name, before)
        compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where programs go, in a process whose user has set nothing."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with setting("jax_compilation_cache_dir", None):
        yield tmp_path / "prsmoother"


def tripled():
    """From a function that this process has not compiled."""
    return float(compiled(lambda x: 3 * x)(np.float32(2)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:40] + b[:39:-1]])
def test_a_damaged_file_is_mended_in_silence(folder, damage):
    tripled()
    [file] = folder.iterdir()
    file.write_bytes(damaged := damage(file.read_bytes()))
    assert tripled() == 6
    assert file.read_bytes() != damaged
    mended = file.stat().st_ino
    assert tripled() == 6 and file.stat().st_ino == mended


@pytest.mark.filterwarnings("error")
def test_an_unusable_or_full_disk_costs_only_time(folder, monkeypatch):
    folder.touch()
    assert tripled() == 6
    folder.unlink()

    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert tripled() == 6
    assert [*folder.iterdir()] == []


@pytest.mark.parametrize(
    "off", [("jax_enable_compilation_cache", False), ("jax_compilation_cache_dir", "")]
)
def test_it_can_be_turned_off(folder, off):
    with setting(*off):
        assert tripled() == 6
    assert not folder.exists()


def test_a_cache_that_the_user_sets_is_used_instead_even_after_a_call(folder, tmp_path):
    tripled()
    ours = {*folder.iterdir()}
    with setting("jax_persistent_cache_min_compile_time_secs", 0.0):
        jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
        compiled(lambda x: 5 * x)(np.float32(2))
    assert {*folder.iterdir()} == ours and any((tmp_path / "own").iterdir())


def test_hosts_of_a_job_keep_nothing(folder, monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    assert tripled() == 6 and not folder.exists()


def test_calls_that_overlap_or_fail_leave_jax_as_it_was(folder):
    before, entered, leave = dict(jax.config.values), threading.Event(), threading.Event()

    @disk_cache()
    def other_call():
        entered.set()
        leave.wait(60)
        return jax.jit(lambda x: 7 * x)(np.float32(2))

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyError), disk_cache():
            other = pool.submit(other_call)
            entered.wait(60)
            raise KeyError
        leave.set()
        assert other.result() == 14
    jax.jit(lambda x: 9 * x)(np.float32(2))  # The user's own.
    assert dict(jax.config.values) == before and len([*folder.iterdir()]) == 1


def test_the_folder_is_bounded_and_keeps_what_is_used(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(10**5))
    for number in range(60):
        files = ProgramFiles(tmp_path, 10_000)
        files.put(str(number), bytes(1000))
        for file in tmp_path.iterdir():  # A file system's clock is coarse.
            os.utime(file, (0, file.stat().st_mtime - 10))
        assert files.get("0") == bytes(1000)
        assert sum(file.stat().st_size for file in tmp_path.glob("*.program")) <= 10_000
    files.put("large", bytes(10_000))
    assert [files.get(key) is None for key in ("1", "large", "59")] == [True, True, False]
    assert (tmp_path / "notes.txt").exists()


def test_writers_that_race_never_leave_a_reader_with_part_of_a_program(tmp_path):
    programs = [bytes([number]) * 10**5 for number in range(4)]

    def write_and_read(program):
        files = ProgramFiles(tmp_path, 10**8)
        return {files.put("key", program) or files.get("key") for _ in range(20)}

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(write_and_read, programs)) <= {*programs}
    assert len([*tmp_path.iterdir()]) == 1


def test_another_processor_does_not_load_it(tmp_path, monkeypatch):
    files = ProgramFiles(tmp_path, 10**6)
    files.put("key", b"code")
    assert files.get("key") == b"code"
    monkeypatch.setattr(program_files, "machine", lambda: "another")
    assert files.get("key") is None


@posix
def test_it_is_private_and_trusts_nothing_that_others_can_write(tmp_path):
    files = ProgramFiles(folder := tmp_path / "new", 10**6)
    files.put("key", b"code")
    [file] = folder.iterdir()
    assert [path.stat().st_mode & 0o077 for path in (folder, file)] == [0, 0]
    file.chmod(0o666)
    assert files.get("key") is None
    folder.chmod(0o777)
    files.put("other", b"code")
    assert [*folder.iterdir()] == [file]
