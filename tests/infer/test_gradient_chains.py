"""The route mcmc on more unknowns than a random walk can serve."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prsmoother_jax as prs
from prsmoother_jax.infer.smc import gradient_chains
from prsmoother_jax.kernels import Transport, fit_transport

KEY = jax.random.key(0)
Gaussian, Normal = prs.noise.Gaussian, prs.priors.Normal


def bent_gaussian():
    """44 parameters and two records of 3 states, Gaussian once each parameter is put in a sinh."""
    generator = np.random.default_rng(0)
    mixing, sensing = generator.normal(size=(36, 44)) / 4, generator.normal(size=(36, 3))
    prior = distrax.Transformed(distrax.Normal(1.0, 1.0), distrax.Lambda(jnp.arcsinh, jnp.sinh))
    model = prs.Model(
        lambda params, x: 0.5 * x,
        lambda params, x: mixing @ jnp.sinh(params["w"]) + sensing @ x,
        Normal(0.0, 1.0, shape=(3,)),
        Gaussian(1.0),
        params={"w": prs.learn(np.zeros(44), prior=prior)},
    )
    by_state = np.kron(np.eye(2), np.vstack([sensing, sensing / 2]))
    design, centre = np.hstack([np.tile(mixing, (4, 1)), by_state]), np.r_[np.ones(44), np.zeros(6)]
    readings = design @ generator.normal(centre) + generator.normal(size=144)
    covariance = np.linalg.inv(np.eye(50) + design.T @ design)
    mean = covariance @ (centre + design.T @ readings)
    return model, readings.reshape(2, 2, 36), mean, np.sqrt(np.diag(covariance))


def assert_exact(found, mean, std):
    assert (found.route, found.warnings) == ("mcmc", ())
    firsts = np.asarray(found.samples)[:, :, 0]
    draws = np.hstack([np.sinh(found.parameters["params.w"]), *firsts])
    assert np.abs((draws.mean(0) - mean) / std).max() < 0.15
    assert np.abs(draws.std(0) / std - 1).max() < 0.15


def test_fifty_unknowns_agree_with_a_closed_form(caplog):
    model, records, *exact = bent_gaussian()
    found = prs.assimilate(KEY, model, records, route="mcmc", progress=False)
    assert_exact(found, *exact)
    assert "at most 400,000 gradients" in caplog.text and found.checks["gradients"] < 400_000


@pytest.mark.slow
def test_they_follow_gauss_newton_unasked():
    model, records, *exact = bent_gaussian()
    assert_exact(prs.assimilate(KEY, model, records, progress=False), *exact)


def test_dear_gradients_are_refused(monkeypatch):
    monkeypatch.setattr(gradient_chains, "_SECONDS", 1e-3)
    with pytest.raises(prs.FitError, match="gradients cost too much"):
        prs.assimilate(KEY, *bent_gaussian()[:2], route="mcmc", progress=False)


def test_chaos_is_refused():
    prior = Normal(0.0, 0.5, shape=(45,))
    model = prs.Model(lambda _, x: jnp.sin(4 * x), lambda _, x: x, prior, Gaussian(0.1))
    record = prs.simulate(KEY, model, 1, 40).observations[0]
    with pytest.raises(prs.FitError, match="too chaotic"):
        prs.assimilate(KEY, model, record, route="mcmc", progress=False)


def test_a_few_draws_whiten_a_narrow_gaussian():
    generator = np.random.default_rng(0)
    root = generator.normal(size=(20, 20)) * np.logspace(-2, 1, 20)
    shocks = generator.normal(size=(60, 20))
    fitted = fit_transport(shocks @ root.T, -shocks @ np.linalg.inv(root))
    whitened = np.linalg.solve(fitted.width[:, None] * fitted.root, root)
    np.testing.assert_allclose(np.linalg.svd(whitened)[1], 1, atol=0.01)


def test_a_transport_carries_gradients_back():
    mean, knee, skew, z, *rows = np.random.default_rng(0).normal(size=(7, 3))
    transport = Transport(mean, np.array(rows), knee, np.full(3, 0.7), skew)

    def pulled_back(z):
        x, slope = transport.forward(z)
        return jnp.sum(jnp.log(slope) - x**2 / 2)

    x, gradient = transport.pushed(z, np.asarray(jax.grad(pulled_back)(z)))
    np.testing.assert_allclose(gradient, -x, rtol=1e-3)
    np.testing.assert_allclose(transport.inverse(x[None])[0], z)
