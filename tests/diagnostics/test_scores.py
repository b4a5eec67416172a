import numpy as np
import ot
import pytest
import scoringrules
from scipy import stats
from support import decay_model

import prsmoother_jax as prs
from prsmoother_jax import diagnostics


def draws(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def test_rmse_takes_the_root_before_the_mean():
    errors = np.array([[3.0, 3.0], [0.0, 0.0]])
    assert diagnostics.rmse(errors, 0 * errors) == 1.5
    assert diagnostics.rmse(errors, 0 * errors, state_axes=2) == pytest.approx(np.sqrt(4.5))
    with pytest.raises(prs.InputError, match="not finite"):
        diagnostics.rmse([np.nan], [0.0])


def test_crps_agrees_with_scoringrules():
    samples, truth = draws(6, 9, 4), draws(6, 4)
    expected = scoringrules.crps_ensemble(truth, samples.swapaxes(1, 2), estimator="fair").mean()
    assert diagnostics.crps(samples, truth, sample_axis=1) == pytest.approx(expected)


def test_exact_samples_look_calibrated_and_narrow_ones_do_not():
    truth, *samples = draws(40, 20_000)
    samples = np.array(samples)
    assert diagnostics.coverage(samples, truth) == pytest.approx(0.9, abs=0.01)
    assert diagnostics.coverage(samples / 2, truth) < 0.65
    assert stats.chisquare(diagnostics.rank_histogram(samples, truth)).pvalue > 1e-3
    assert diagnostics.spread_over_error(0 * truth, 0 * truth + 0.5, truth) == pytest.approx(
        0.5, abs=0.01
    )


@pytest.mark.parametrize("count", [30, 20])
def test_wasserstein_agrees_with_pot(count):
    first, second = draws(30, 4), 1 + draws(count, 4, 1)[..., 0]
    expected = ot.emd2([], [], ot.dist(first, second, "euclidean"))
    assert diagnostics.wasserstein(first, second) == pytest.approx(expected)


def test_energy_distance_agrees_with_scipy():
    first, second = draws(50), 1 + draws(70)
    assert diagnostics.energy_distance(first, second) == pytest.approx(
        stats.energy_distance(first, second)
    )


@pytest.mark.parametrize("noise", [prs.noise.Gaussian(0.5), prs.noise.StudentT(0.5, 2.0)])
def test_residuals_of_the_truth_are_standard_and_a_bias_shows(key, noise):
    model = decay_model(observation_noise=noise)
    states, observations = (np.array(part[0]) for part in prs.simulate(key, model, 1, 2000))
    observations[::7] = np.nan
    good, biased = (
        diagnostics.residual_checks(diagnostics.predictive_residuals(model, path, observations))
        for path in (states, states - 0.5)
    )
    assert (good["mean"], good["rms"], good["autocorrelation"]) == pytest.approx(
        (0, 1, 0), abs=0.07
    )
    assert biased["mean"] > 0.5
    assert biased["autocorrelation"] > 0.25
