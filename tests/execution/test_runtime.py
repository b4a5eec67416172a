import importlib.util

import pytest
from support import python

from prsmoother_jax.execution import runtime

FLAGS = "import os, prsmoother_jax as p; p.use_cpu_cores(1); print(os.environ['XLA_FLAGS'])"
OWN = "--xla_cpu_enable_fast_math=false"


@pytest.mark.parametrize(
    ("platforms", "plugin", "tuned"),
    [("cpu", True, True), ("", True, False), ("cuda,cpu", False, False), ("", False, True)],
)
def test_less_optimisation_is_asked_only_where_no_gpu_can_compile(
    tmp_path, platforms, plugin, tuned
):
    if plugin:
        (tmp_path / "jax_plugins" / "xla_cuda13").mkdir(parents=True)
        (tmp_path / "jax_plugins" / "xla_cuda13" / "__init__.py").touch()
    elif tuned and importlib.util.find_spec("jax_plugins"):
        pytest.skip("an accelerator's plugin is installed")
    flags = python("-c", FLAGS, cwd=tmp_path, JAX_PLATFORMS=platforms, XLA_FLAGS=OWN).split()
    assert flags[0] == OWN
    assert ("--xla_backend_optimization_level=1" in flags) == (tuned and runtime.knows_flags())


def test_nothing_needs_the_modules_that_windows_lacks():
    script = (
        "import os, sys; sys.modules.update(resource=None, fcntl=None)\n"
        "vars(os).pop('sched_getaffinity', None); os.environ.pop('JAX_NUM_CPU_DEVICES')\n"
        "import prsmoother_jax as prs; prs.use_cpu_cores()\n"
        "import benchmarks.run, benchmarks.commands, experiments.l96_40d, experiments.kolmogorov\n"
        "print(experiments.common.peak_gb())"
    )
    assert python("-c", script).strip() == "None"
