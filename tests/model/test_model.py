import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Linear, decay_model, python

import prsmoother_jax as prs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": lambda params, x: x[:1]}, "step turns a state"),
        ({"step": lambda params, x: np.sin(x)}, "step.*failed under jax.jit"),
        ({"step": lambda params, x, inputs: x}, r"step\(params, state\) failed.*inputs"),
        ({"bias": np.zeros(3)}, "bias has shape"),
        ({"sensors": ("a",)}, "1 sensors are named"),
        ({"geometry": "grid"}, "grid state has"),
        ({"params": {"decay": "fast"}}, "params.decay"),
        ({"observation_noise": 1.0}, "noise model"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(change, message):
    with pytest.raises(prs.InputError, match=message):
        dataclasses.replace(decay_model(), **change)


def test_an_impulse_acts_on_the_following_step():
    system, inputs = Linear(), np.array([0.0, 1.0, 0.0, 0.0])
    states = prs.rollout(system.model(), np.zeros(3), 4, inputs=inputs)
    np.testing.assert_allclose(
        states, [[0] * 3, [0] * 3, system.B[:, 0], system.A @ system.B[:, 0]], atol=1e-6
    )


def test_log_joint_is_the_sum_of_its_gaussians():
    system, inputs = Linear(), np.ones((4, 1))
    observations, states = system.simulate(inputs), np.random.default_rng(0).normal(size=(4, 3))
    terms = [
        (states[0] - system.mean, system.P),
        (states[1:] - states[:-1] @ system.A.T - system.B.T, system.Q),
        (observations - states @ system.C.T - system.bias, system.R),
    ]
    expected = sum(stats.multivariate_normal(cov=cov).logpdf(x).sum() for x, cov in terms)
    found = jax.jit(prs.log_joint)(system.model(), states, observations, inputs=inputs)
    assert found == pytest.approx(expected, rel=1e-5)


def test_simulations_have_the_models_moments_and_mask(key):
    model = decay_model(sensor_mask=[True, False], bias=3.0)
    states, observations = prs.simulate(key, model, 4000, 2)
    assert np.std(states[:, 1]) == pytest.approx(np.hypot(0.9, 0.4), abs=0.03)
    assert np.mean(observations[..., 0] - states[..., 0]) == pytest.approx(3, abs=0.03)
    assert np.isnan(observations[..., 1]).all()
    with pytest.raises(prs.InputError, match="blew up"):
        prs.simulate(key, dataclasses.replace(model, params={"decay": 3e38}), 4000, 2)


def test_the_spectral_prior_follows_the_papers_formula():
    field = np.random.default_rng(0).normal(size=(12, 8))
    ky, kx = np.meshgrid(np.fft.fftfreq(12, 1 / 12), np.fft.fftfreq(8, 1 / 8), indexing="ij")
    laplacian = 4 * np.sin(np.pi * ky / 12) ** 2 + 4 * np.sin(np.pi * kx / 8) ** 2
    wall = 1 + 5 / (1 + np.exp(-12 * (np.hypot(kx, ky) - 3)))
    precision = (1e-3 + laplacian + 0.1 * laplacian**2) * wall
    power = np.abs(np.fft.fft2(field, norm="ortho")) ** 2
    expected = 0.5 * np.sum(np.log(precision / (2 * np.pi)) - precision * power)
    prior = prs.priors.Spectral((12, 8), cutoff=3)
    assert jax.jit(prior.log_prob)(field) == pytest.approx(expected, rel=1e-5)


def test_a_flat_isotropic_prior_is_white_noise():
    field = np.random.default_rng(0).normal(size=(6, 7, 2))
    prior = prs.priors.Isotropic((6, 7, 2), np.full(5, 2.0))
    expected = stats.norm(0, 2).logpdf(field).sum()
    assert jax.jit(prior.log_prob)(field) == pytest.approx(expected, rel=1e-5)


def test_a_large_jitted_batch_agrees_with_numpy():
    """jaxlib 0.10.2 gets this wrong by 5%. It runs with XLA's default flags."""
    error = python(
        "-c",
        "import jax, numpy as np\n"
        "g = np.random.default_rng(0); M = g.normal(size=(3, 3)); r = g.normal(size=(32769, 3))\n"
        "found = jax.jit(jax.vmap(lambda r: ((M @ r) ** 2).sum()))(r)\n"
        "print(np.abs(found / ((r @ M.T) ** 2).sum(1) - 1).max())",
        fast=True,
    )
    assert float(error) < 1e-3


def test_importing_changes_no_setting_and_help_needs_no_jax():
    python(
        "-c",
        "import os, sys, prsmoother_jax as prs, prsmoother_jax.cli.main\n"
        "assert 'jax' not in sys.modules\n"
        "import jax\n"
        "before = dict(jax.config.values), os.environ.get('XLA_FLAGS')\n"
        "[getattr(prs, name) for name in prs.__all__]\n"
        "assert {k: jax.config.values[k] for k in before[0]} == before[0]\n"
        "assert os.environ.get('XLA_FLAGS') == before[1]\n"
        "prs.use_cpu_cores(3); assert jax.device_count() == 3",
    )


def test_a_model_is_differentiable_as_a_pytree():
    gradient = jax.grad(lambda model: jnp.sum(prs.rollout(model, jnp.ones(2), 3)[-1]))
    assert gradient(decay_model(prs.learn(0.5))).params["decay"].value == pytest.approx(2.0)
