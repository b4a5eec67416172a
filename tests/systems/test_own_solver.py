"""A step that takes `dt` is given each gap of the record."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import BRIEF, TINY

import prsmoother_jax as prs

TIMES = np.array([0.0, 0.3, 0.35, 2.0, 4.5])
RECORD = pd.Series([2.1, 1.6, 1.8, 0.7, 0.3], pd.Index(TIMES, name="time"))


def decay(step, rate=0.5, **options):
    prior, noise = prs.priors.Normal(2.0, 1.0, (1,)), prs.noise.Gaussian(0.1)
    return prs.Model(step, lambda params, x: x, prior, noise, params=rate, **options)


def by_diffrax(rate, x, dt):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    steps = diffrax.PIDController(1e-5, 1e-7)
    solved = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, dt, dt / 4, x, rate, stepsize_controller=steps, throw=False
    )
    return solved.ys[0]


@pytest.mark.parametrize(
    ("step", "inputs"),
    [
        (lambda rate, x, dt: x * jnp.exp(-rate * dt), ()),
        (lambda rate, x, *, dt: x * jnp.exp(-rate * dt), ()),
        (lambda rate, x, dt: x * jnp.exp(-rate * dt), ("time",)),
        (lambda rate, x, u, dt: 2 * jnp.exp(-rate * (u + dt)), ("time",)),
        (lambda rate, x, dt, u: x * jnp.exp(-rate * dt) + 0 * u[0], ("time",)),
        (prs.external_step(lambda rate, x, dt: x * np.exp(-rate * dt)), ()),
    ],
)
def test_each_form_is_given_the_gaps(step, inputs):
    found = prs.rollout(decay(step, inputs=inputs), [2.0], 5, times=TIMES)
    np.testing.assert_allclose(found[:, 0], 2 * np.exp(-0.5 * TIMES), rtol=1e-5)


def test_a_dt_that_has_a_default_or_takes_an_input_is_left_alone():
    assert not decay(lambda rate, x, dt=0.1: x * dt).continuous
    assert not decay(lambda rate, x, dt: x * dt, inputs=("dt",)).continuous
    with pytest.warns(prs.TrustWarning, match="dt gets the input 'rain'"):
        decay(lambda rate, x, dt: x * dt, inputs=("rain",))


def test_a_gap_of_zero_changes_nothing_even_in_a_solver_that_divides_by_it():
    model = decay(lambda rate, x, dt: x + dt * (x * jnp.expm1(-rate * dt) / dt))
    value, slope = jax.value_and_grad(lambda x: model.advance(x, jnp.zeros(1))[0])(jnp.ones(1))
    assert value == slope == 1


def test_an_external_adjoint_is_given_the_gap_too():
    def adjoint(rate, x, dt, cotangent):
        kept = np.exp(-rate * dt)
        return -dt * kept * x @ cotangent, kept * cotangent

    model = decay(prs.external_step(lambda rate, x, dt: x * np.exp(-rate * dt), adjoint))
    slope = jax.grad(lambda x: model.advance(x, jnp.full(1, 3.0))[0])(jnp.ones(1))
    np.testing.assert_allclose(slope, np.exp(-1.5), rtol=1e-6)


@pytest.mark.slow
def test_an_adaptive_diffrax_step_gives_the_exact_posterior_and_forecast(key):
    model = decay(by_diffrax, prs.learn(0.3, bounds=(0.0, 2.0)))
    posterior = prs.assimilate(key, model, RECORD)
    ahead = prs.forecast(key, model, posterior, 2, times=[4.6, 7.0])
    rate, first = (a.ravel() for a in np.meshgrid(*np.linspace([0, 1], [2, 3], 300).T))
    paths = first[:, None] * np.exp(-rate[:, None] * np.append(TIMES, [4.6, 7.0]))
    weights = np.exp(-50 * np.sum((paths[:, :5] - RECORD.values) ** 2, 1) - (first - 2) ** 2 / 2)
    exact = np.column_stack([rate, paths])
    mean = np.average(exact, 0, weights)
    spread = np.sqrt(np.average((exact - mean) ** 2, 0, weights))
    parts = [posterior.parameters["params"], posterior.samples[..., 0], ahead.samples[..., 0]]
    found = np.column_stack(parts)
    np.testing.assert_allclose((found.mean(0) - mean) / spread, 0, atol=0.15)
    np.testing.assert_allclose(found.std(0) / spread, 1, atol=0.15)


@pytest.mark.slow
def test_a_fit_trains_through_an_adaptive_diffrax_step(key):
    readings = prs.simulate(key, decay(by_diffrax), 8, 5, times=TIMES).observations
    records = [pd.DataFrame(own, RECORD.index) for own in np.asarray(readings)]
    model = decay(by_diffrax, prs.learn(0.3))
    smoother = prs.fit(key, model, records, family="gauss", network=TINY, training=BRIEF)
    assert smoother.params != np.float32(0.3)
    paths = prs.smooth(key, smoother, records[0]).samples[..., 0]
    np.testing.assert_allclose(paths, paths[:, :1] * np.exp(-smoother.params * TIMES), atol=1e-3)
