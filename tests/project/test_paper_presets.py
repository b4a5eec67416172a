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
    program = training_step(name, family, 8).lower(lowering_platforms=("cuda",)).as_text()
    assert "bf16" in program
    assert "lapack" not in program
