import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import prsmoother_jax as prs
from prsmoother_jax import baselines
from prsmoother_jax.baselines import transforms

MODEL = prs.systems.lorenz96(12, spin_up=200)


@pytest.fixture(scope="module")
def window():
    return [np.asarray(part[0]) for part in prs.simulate(jax.random.key(0), MODEL, 1, 30)]


def quietly(method, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", prs.TrustWarning)
        return method(*arguments, **options)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_4d_var_ends_at_the_minimum_that_scipy_finds(key, window, optimizer):
    states, observations = window

    @jax.jit
    def residuals(first):
        return jnp.append(prs.rollout(MODEL, first, 30) - observations, first / 10)

    best = least_squares(residuals, states[0], jax.jit(jax.jacfwd(residuals)))
    found = quietly(baselines.four_d_var, key, MODEL, observations, optimizer=optimizer)
    assert found.checks["stopped_short"] == 0
    assert np.sum(residuals(found.mean[0]) ** 2) / 2 < best.cost + 0.05
    assert "does not check its own accuracy" in " ".join(str(found).split())


@pytest.mark.parametrize(("method", "few"), [(baselines.four_d_var, 5), (baselines.ienks, 2)])
def test_a_search_that_is_cut_off_says_so(key, window, method, few):
    with pytest.warns(prs.TrustWarning, match=f"not converged after {few} iterations"):
        found = method(key, MODEL, window[1], iterations=few)
    assert found.ok
    assert found.checks["stopped_short"] > 0.05
    assert "not converged" in found.warnings[0]


def test_the_ienks_converges_by_default(key, window):
    found = quietly(baselines.ienks, key, MODEL, window[1], climatology=True)
    assert found.checks["stopped_short"] == 0


@pytest.mark.parametrize("size", [0.3, 1e3], ids=["cholesky", "eigenvectors"])
def test_a_rotated_analysis_has_the_kalman_mean_and_covariance(key, size):
    generator = np.random.default_rng(0)
    ensemble, sensor = generator.normal(size=(9, 5)), size * generator.normal(size=(3, 5))
    innovation, spread = size * generator.normal(size=3), (ensemble - ensemble.mean(0)) / np.sqrt(8)
    parts = (transforms.random_rotation(key, 9), spread @ sensor.T, innovation, ensemble)
    found = np.asarray(transforms.rotated_analysis(*map(jnp.asarray, parts)))
    before = spread.T @ spread
    gain = before @ sensor.T @ np.linalg.inv(sensor @ before @ sensor.T + np.eye(3))
    np.testing.assert_allclose(found.mean(0), ensemble.mean(0) + gain @ innovation, atol=1e-3)
    np.testing.assert_allclose(np.cov(found.T), before - gain @ sensor @ before, atol=1e-3)
