"""Scores leave land out, and still refuse a failed result."""

import numpy as np
import pytest
from field_cases import LAND

import prsmoother_jax as prs
from prsmoother_jax import diagnostics

SCORES = {
    "rmse": lambda s, truth: diagnostics.rmse(s[0], truth, state_axes=truth.ndim - 1),
    "spread": lambda s, truth: diagnostics.spread_over_error(s.mean(0), s.std(0), truth),
    "crps": diagnostics.crps,
    "coverage": diagnostics.coverage,
    "ranks": diagnostics.rank_histogram,
    "energy": lambda s, truth: diagnostics.energy_distance(s[:, 0], truth),
    "wasserstein": lambda s, truth: diagnostics.wasserstein(s[:5, 0], truth),
}


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
def test_a_score_is_that_of_the_sea(score):
    values = np.where(LAND, np.nan, np.random.default_rng(0).normal(size=(21, 5, *LAND.shape)))
    samples, truth = values[1:], values[0]
    np.testing.assert_allclose(score(samples, truth), score(samples[..., ~LAND], truth[:, ~LAND]))
    failed = samples.copy()
    failed[0, 0, 0, 0] = np.nan
    for pair in (
        (failed, truth),
        (np.nan_to_num(samples), truth),
        (samples * np.nan, truth * np.nan),
    ):
        with pytest.raises(prs.InputError, match="not finite"):
            score(*pair)
