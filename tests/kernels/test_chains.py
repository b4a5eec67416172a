"""Markov chains, their diagnostics, and the samplers that start them, on known densities."""

import numpy as np
import pytest
from scipy import signal

from prsmoother_jax.kernels import Mixture, approach, populations, run_chains, temper
from prsmoother_jax.kernels.chain_diagnostics import r_hat_and_ess


def banana(points):
    """x is standard normal, and y is x^2 to within 0.1. The density's mass is 0.2 pi."""
    x, y = points.T
    return -(x**2) / 2 - ((y - x**2) / 0.1) ** 2 / 2


def test_an_autoregression_has_its_known_effective_size():
    shocks = np.random.default_rng(0).normal(size=(4100, 16, 1))
    draws = signal.lfilter([1], [1, -0.8], shocks, 0)[100:]
    r_hat, ess = r_hat_and_ess(draws)
    assert r_hat < 1.01 and ess == pytest.approx(draws.size * 0.2 / 1.8, rel=0.15)


@pytest.mark.parametrize("spoil", [lambda x: x + 2, lambda x: 8 * x, lambda x: 0 * x])
def test_r_hat_sees_one_chain_that_differs(spoil):
    draws = np.random.default_rng(0).normal(size=(500, 4, 2))
    draws[:, 0, 1] = spoil(draws[:, 0, 1])
    assert r_hat_and_ess(draws)[0] > 1.1


@pytest.mark.parametrize("noise", [0.0, 0.8])
def test_chains_follow_a_curved_ridge_even_if_its_density_is_only_estimated(noise):
    generator = np.random.default_rng(0)

    def estimate(points, seeds):
        return banana(points) + noise * generator.normal(size=len(points)) - noise**2 / 2

    chains = run_chains(generator, estimate, generator.normal(size=(256, 2)), 64, 4000, 4000)
    draws = chains.points.reshape(-1, 2)
    assert chains.r_hat < 1.05 and chains.ess > 2000
    np.testing.assert_allclose(draws.mean(0), [0, 1], atol=0.1)
    np.testing.assert_allclose(draws.std(0), [1, np.sqrt(2.01)], rtol=0.1)
    assert chains.log_mass == pytest.approx(np.log(0.2 * np.pi), abs=0.1)


def test_tempering_with_leaps_finds_a_sharp_density_in_fewer_evaluations():
    def run(leaps):
        generator, calls = np.random.default_rng(0), []

        def log_densities(points):
            calls.append(None)
            return -np.sum(points**2, 1) / 2, -np.sum((points - 1) ** 2, 1) / 2e-4

        return temper(
            generator, log_densities, generator.normal(size=(512, 4)), 999, leaps=leaps
        ), calls

    found, calls = run(True)
    assert len(calls) < len(run(False)[1]) / 2
    np.testing.assert_allclose(found.points.mean(0), 1, atol=0.002)
    np.testing.assert_allclose(found.points.std(0), 0.01, rtol=0.15)
    assert found.log_mass == pytest.approx(4 * np.log(0.01), abs=0.6)


def test_a_proposal_approaches_a_distant_noisy_peak():
    generator = np.random.default_rng(0)

    def log_density(points):
        return -np.sum((points - 3) ** 2, 1) / 2e-4 + generator.normal(size=len(points))

    found = approach(generator, log_density, Mixture(np.ones(1), np.zeros((1, 4)), np.eye(4)[None]))
    assert np.abs(found.centres - 3).max() < 0.01 and np.abs(found.roots).max() < 0.03


def test_stratified_draws_keep_a_long_tails_spread():
    generator = np.random.default_rng(0)
    points = generator.normal(size=(50_000, 2))
    chosen = populations.stratified(generator, points, 1000)
    assert abs(np.sum(points[chosen, 0] > 2.5) - np.sum(points[:, 0] > 2.5) / 50) <= 1.5
