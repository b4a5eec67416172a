import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest

import prsmoother_jax as prs
from benchmarks import paper_learning
from benchmarks.paper_steps import training_step
from prsmoother_jax.amortized.family import FAMILIES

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
    assert [part for part in ("lapack", "callback", "f64") if part in program] == []


@pytest.mark.slow
@pytest.mark.parametrize(("name", "family"), paper_learning.CASES)
def test_each_network_learns_from_the_elbo_alone(tmp_path, monkeypatch, name, family):
    monkeypatch.delenv("XLA_FLAGS")  # The tests' unoptimised code would take over an hour.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prs.use_cpu_cores) as pool:
        work = pool.submit(paper_learning.before_and_after, name, family, str(tmp_path))
        before, after = work.result()
    assert after.elbo > before.elbo
    assert after.rmse < 0.8 * before.rmse
    assert all(after.errors[name] < error for name, error in before.errors.items())
