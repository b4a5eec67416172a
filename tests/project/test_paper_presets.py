import jax
import pytest

from benchmarks.paper_steps import training_step
from prsmoother_jax.families.family import FAMILIES

CASES = [("l96_4d_10step", family) for family in ("flow", "gauss", "mean_field")]
CASES += [
    (name, family) for name in ("nonlinear_noisy", "kolmogorov_realistic") for family in FAMILIES
]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        case if case[1] == "noisy_flow" else pytest.param(*case, marks=pytest.mark.slow)
        for case in CASES
    ],
)
def test_the_full_size_training_step_lowers_for_cuda(name, family):
    step, arguments = training_step(name, family, 8)
    exported = jax.export.export(step, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "bf16" in exported.mlir_module()
