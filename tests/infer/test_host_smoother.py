"""The recursions in NumPy, against dense conditioning and against the compiled ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import Linear, hard_cases, python

import prsmoother_jax as prs
from prsmoother_jax.infer.gaussian import host_smoother


def cases():
    inputs, usual = np.sin(np.arange(12.0))[:, None], Linear()
    systems = {
        "no process noise": usual._replace(Q=0 * usual.Q),
        "precise sensors": usual._replace(R=1e-8 * usual.R),
        "unstable": usual._replace(A=1.5 * usual.A),
    }
    more = {name: (each, each.simulate(inputs), inputs) for name, each in systems.items()}
    return hard_cases(12) | more


@pytest.fixture
def only_on_host(monkeypatch):
    monkeypatch.setattr("prsmoother_jax.infer.routes.gauss_newton.find_modes", None)


@pytest.mark.parametrize("name", cases())
def test_it_is_exact(key, only_on_host, name):
    system, readings, inputs = cases()[name]
    found = prs.assimilate(key, system.model(), readings, inputs=inputs, progress=False)
    mean, std, evidence = system.posterior(readings, inputs)
    # The model and the result are held in float32.
    np.testing.assert_allclose((found.mean - mean) / std, 0, atol=2e-3)
    np.testing.assert_allclose(found.std, std, 1e-4)
    np.testing.assert_allclose(found.log_evidence, evidence, atol=1e-3)
    # 500 mirrored pairs leave a spread a standard error of 3%.
    np.testing.assert_allclose(found.samples.std(0), std, 0.15)


def test_it_agrees_with_the_compiled_smoother(key, monkeypatch):
    model = prs.Model(
        step=lambda params, x: jnp.array([x[0] + x[1], 0.8 * x[1]]),
        observe=lambda params, x: x[:1],
        prior=prs.priors.Normal(np.array([3.0, 1.0]), np.array([0.0, 2.0])),
        observation_noise=prs.noise.Gaussian(0.5),
        process_noise=prs.noise.Gaussian(np.array([0.0, 0.3])),
    )
    records = [3 + np.sqrt(np.arange(float(steps)))[:, None] for steps in (1, 9, 20)]
    on_host = prs.assimilate(key, model, records, progress=False)
    monkeypatch.setattr(host_smoother, "_MOST_STEPS", 0)
    for ours, theirs in zip(on_host, prs.assimilate(key, model, records), strict=True):
        assert not np.array_equal(ours.samples, theirs.samples)
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-5)
        np.testing.assert_allclose(ours.std, theirs.std, atol=1e-6)
        np.testing.assert_allclose(ours.log_evidence, theirs.log_evidence, 1e-9)
    # The first entry has no noise, so every draw must sum the second.
    draws = on_host[-1].samples
    np.testing.assert_allclose(np.diff(draws[..., 0]), draws[:, :-1, 1], atol=1e-5)


def test_a_first_answer_waits_for_no_library_that_it_does_not_use():
    script = (
        "import sys, jax, numpy, prsmoother_jax as prs; same = lambda params, x: x\n"
        "prior, noise = prs.priors.Normal(0.0, 1.0, shape=(1,)), prs.noise.Gaussian(1.0)\n"
        "model = prs.Model(same, same, prior=prior, observation_noise=noise, process_noise=noise)\n"
        "prs.assimilate(jax.random.key(0), model, numpy.ones((9, 1))); print(*sys.modules)"
    )
    heavy = {"flax", "optax", "distrax", "pandas", "xarray", "matplotlib"}
    heavy |= {f"scipy.{name}" for name in ("interpolate", "ndimage", "optimize", "spatial")}
    assert heavy & {*python("-c", script).split()} == set()
