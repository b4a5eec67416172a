"""Stiff equations, against SciPy's solvers and closed forms."""

import re

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import BRIEF, ROOT, TINY

import prsmoother_jax as prs
from prsmoother_jax.kernels import rodas4
from prsmoother_jax.model import for_records, with_solver_along, with_sound_integrator, with_step

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")

RATES = np.array([0.04, 3e7, 1e4])
DECADES = np.append(0, np.logspace(-4, 5, 19))
UNITS = np.array([1, 1e4, 1])


def robertson(rates, y, xp=jnp):
    slow, fast, back = rates[0] * y[0], rates[1] * y[1] ** 2, rates[2] * y[1] * y[2]
    return xp.array([back - slow, slow - fast - back, fast])


def lsoda(rhs, first, times):
    return solve_ivp(rhs, times[[0, -1]], first, "LSODA", times, rtol=1e-9, atol=1e-15).y.T


def exact_robertson(rates):
    return lsoda(lambda _, y: robertson(rates, y, np), [1.0, 0, 0], DECADES)


def known_start(step, first, **options):
    prior = prs.priors.Normal(np.array(first, float), 0.0)
    return prs.Model(step, lambda params, x: x, prior, prs.noise.Gaussian(0.02), **options)


def assert_right(draws, values, log_weights):
    """`draws` (n, ...) have the moments of the weighted `values`."""
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(values, 0, weights)
    spread = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    np.testing.assert_allclose((np.mean(draws, 0, float) - mean) / spread, 0, atol=0.15)
    np.testing.assert_allclose(np.std(draws, 0, float) / spread, 1, atol=0.15)


def test_robertsons_kinetics_are_followed_over_nine_decades():
    model = known_start(prs.ode(robertson), [1, 0, 0], params=RATES)
    found = prs.rollout(model, [1.0, 0, 0], len(DECADES), times=DECADES)
    np.testing.assert_allclose(found, exact_robertson(RATES), rtol=1e-4, atol=1e-12)


def test_derivatives_of_both_modes_and_of_second_order_match_a_closed_form():
    def solved(rate):  # A fast entry that is drawn to a slow one.
        def slope(t, y):
            return jnp.array([-rate * y[0], 1e6 * (y[0] - y[1])])

        return rodas4(slope, jnp.array([1.0, 0.0]))[1]

    rates = jnp.array([0.5, 2.0])
    both = jax.jit(jax.vmap(lambda rate: jax.jvp(jax.grad(solved), (rate,), (1.0,))))(rates)
    np.testing.assert_allclose(both, np.exp(-rates) * np.array([[-1], [1]]), rtol=2e-4)


def test_the_solver_crosses_a_jump_from_rest_and_stops_at_a_pole():
    def solved(gain):
        return rodas4(lambda t, y: (t > 0.3) + gain * y**2, jnp.zeros(1))[0]

    found = jax.jit(jax.vmap(solved))(jnp.array([-1e6, 100.0]))
    np.testing.assert_allclose(found, [1e-3, np.nan], rtol=1e-4)


def test_one_stiff_row_of_a_long_record_is_noticed():
    rates = np.where(np.arange(200) == 77, 1e5, 0.1)
    step = prs.ode(lambda params, x, rate: 1 - rate * x, 1.0)
    found = prs.rollout(known_start(step, [0], inputs=("rate",)), [0.0], 200, inputs=rates)
    expected = [0.0]
    for rate in rates[:-1]:
        expected.append(1 / rate + (expected[-1] - 1 / rate) * np.exp(-rate))
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize(("width", "most"), [(0.003, 512), (3.0, 1)])
def test_the_implicit_solver_finds_a_pulse_but_takes_long_steps_without_one(width, most):
    def rhs(width, x, time):
        return jnp.array([1e5 * (jnp.exp(-(((time[0] - 1.47) / width) ** 2)) - x[0]), x[0]])

    model = known_start(prs.ode(rhs, stiff=True), [0, 0], params=width, inputs=("time",))
    found = prs.rollout(model, [0.0, 0.0], 4, times=np.arange(4.0))
    area = width * np.sqrt(np.pi) * np.diff(stats.norm.cdf([0, 3], 1.47, width / np.sqrt(2)))
    np.testing.assert_allclose(found[-1, 1], area, rtol=1e-3)
    rows = np.column_stack([np.arange(4), np.ones(4)]).astype(np.float32)
    assert with_sound_integrator(model, rows).step.substeps <= most


@pytest.mark.parametrize(
    "step",
    [
        prs.ode(lambda params, x: 30 * x[::-1] * np.array([1, -1])),
        prs.ode(lambda params, x: -x, 1.0),
    ],
    ids=["many turns in a gap", "a fixed interval"],
)
def test_an_equation_that_is_not_stiff_keeps_to_rk4(step):
    model = known_start(step, [1, 0])
    rows = np.full((20, model.columns.width), 3.0, np.float32)
    assert not with_sound_integrator(model, rows).step.stiff


def test_a_fairly_fast_rate_of_one_record_costs_only_substeps():
    step, rate = prs.ode(lambda rate, x: -rate * x), prs.learn(1.0, per_record=True)
    model = with_step(for_records(known_start(step, [1], params=rate), 2), substeps=4)
    rows, paths = np.array([[1.0, 0], [1.0, 1]]), np.ones((1, 2, 1))
    mild, fast = (
        with_solver_along(model, rows, paths, {"params": np.array([[1.0, own]])}).step
        for own in (10.0, 1e4)
    )
    assert (mild.stiff, mild.substeps, fast.stiff) == (None, 15, True)


def test_the_solver_can_be_named_for_use_under_jit():
    model = known_start(prs.ode(lambda rate, x: rate * (2 - x), 1.0, stiff=True), [0], params=1e7)
    np.testing.assert_allclose(jax.jit(lambda m: prs.rollout(m, [0.0], 2))(model)[1], 2, rtol=1e-5)
    with pytest.raises(prs.InputError, match="stiff must be"):
        prs.ode(robertson, stiff="yes")


@pytest.mark.slow
def test_every_recipe_runs_and_follows_its_record():
    page, names = (ROOT / "docs" / "stiff.md").read_text("utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == 3
    for block in blocks:
        exec(block, names)
        model, record = names["model"], names["record"]
        record = record.set_index("time") if "time" in record else record
        path = prs.rollout(model, model.prior.mean * np.ones(1), len(record), times=record.index)
        misfit = (jax.vmap(model.predict)(path) - record.values) / model.observation_noise.scale
        assert np.abs(misfit).max() < 4, block


@pytest.mark.slow
def test_robertsons_rates_match_importance_sampling(key):
    readings = exact_robertson(RATES) * UNITS + np.random.default_rng(0).normal(0, 0.02, (20, 3))
    centre = np.log([0.1, 1e7, 3e3])
    model = prs.Model(
        prs.ode(lambda logs, y: robertson(jnp.exp(logs), y)),
        lambda logs, y: y * UNITS,
        prs.priors.Normal([1.0, 0, 0], 0.0),
        prs.noise.Gaussian(0.02),
        params=prs.learn(centre, prior=distrax.Normal(centre, 2.0)),
    )
    posterior = prs.assimilate(key, model, pd.DataFrame(readings, pd.Index(DECADES, name="time")))
    draws = posterior.parameters["params"]
    normal = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(512))
    points = draws.mean(0) + 1.3 * normal @ np.linalg.cholesky(np.cov(draws.T)).T
    paths = np.array([exact_robertson(np.exp(point)) for point in points])
    log_weights = stats.norm.logpdf(paths * UNITS, readings, 0.02).sum((1, 2))
    log_weights += (stats.norm.logpdf(points, centre, 2.0) + normal**2 / 2).sum(1)
    assert_right(draws, points, log_weights)
    # Earlier, the first entry's spread is below the rounding of float32.
    assert_right(posterior.samples[:, 3:], paths[:, 3:], log_weights)


@pytest.mark.slow
@pytest.mark.parametrize("interval", [None, 1.0])
def test_a_rate_that_starts_mild_is_followed_into_stiff_values(key, interval):
    """The readings say only that the rate is high, so the prior's upper tail must survive."""
    times = np.arange(8.0)
    readings = (times > 0) + np.random.default_rng(1).normal(0, 0.02, 8)
    step = prs.ode(lambda log, x: jnp.exp(log) * (1 - x), interval)
    model = known_start(step, [0], params=prs.learn(0.0, prior=distrax.Normal(2.0, 2.0)))
    posterior = prs.assimilate(key, model, pd.Series(readings, pd.Index(times, name="time")))
    grid = np.linspace(-4, 14, 2000)
    log_weights = stats.norm.logpdf(1 - np.exp(-np.exp(grid)[:, None] * times), readings, 0.02)
    log_weights = log_weights.sum(1) + stats.norm.logpdf(grid, 2, 2)
    assert_right(posterior.parameters["params"], grid, log_weights)
    np.testing.assert_allclose(prs.forecast(key, model, posterior, 3).samples, 1, atol=1e-4)


@pytest.mark.slow
def test_a_fit_keeps_its_implicit_solver_when_it_is_loaded(key, tmp_path):
    model = prs.Model(
        prs.ode(lambda params, x: jnp.array([-0.1 * x[0], 1e5 * (x[0] - x[1])]), 1.0),
        lambda params, x: x[1:],
        prs.priors.Normal(0.0, 1.0, (2,)),
        prs.noise.Gaussian(0.3),
    )
    windows = prs.simulate(key, model, 8, 4).observations
    options = {"family": "gauss", "network": TINY, "training": BRIEF}
    with pytest.warns(prs.TrustWarning):  # So brief a fit is rough.
        prs.fit(key, model, windows, run=tmp_path, **options)
        samples = prs.smooth(key, prs.load(tmp_path, model), windows).samples
    # One step leaps the transient, of which RODAS4 leaves about 9 / (rate * gap).
    leap = np.abs(samples[..., 0, 1] - samples[..., 0, 0])
    assert (
        np.abs(samples[..., 1, 1] - np.exp(-0.1) * samples[..., 0, 0]) < 1e-4 * leap + 1e-5
    ).all()
