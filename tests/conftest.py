import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

import prsmoother_jax as prs

# Compilation dominates these tests, so workers and subprocesses share one cache.
_OWNS_CACHES = "PRSMOOTHER_TEST_CACHES" not in os.environ
if _OWNS_CACHES:
    os.environ["PRSMOOTHER_TEST_CACHES"] = tempfile.mkdtemp(prefix="prsmoother-tests-")
_CACHES = Path(os.environ["PRSMOOTHER_TEST_CACHES"])
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHES / "jax"))
os.environ["XDG_CACHE_HOME"] = str(_CACHES)  # Nothing is left in the developer's home.
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
)
prs.use_cpu_cores()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name != "test_examples.py")  # The longest go first.


def pytest_sessionfinish():
    if _OWNS_CACHES:
        shutil.rmtree(_CACHES, ignore_errors=True)


def pytest_runtest_teardown():
    """Each compiled program holds memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture
def key():
    import jax

    return jax.random.key(0)
