"""Exact readings, first states and covariances, against statsmodels and quadrature."""

import itertools
import re
from dataclasses import replace

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support import ROOT, Linear

import prsmoother_jax as prs
from prsmoother_jax.noise import Gaussian
from prsmoother_jax.priors import Normal, Stationary

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")
KEY = jax.random.key(0)
EXP = distrax.Lambda(jnp.exp)


def assimilate(model, record, **options):
    return prs.assimilate(KEY, model, record, progress=False, **options)


def ar2(coefficients=(0.6, 0.25), shock=1.0, **options):
    parts = {
        "prior": Stationary(),
        "observation_noise": Gaussian(0.0),
        "process_noise": Gaussian(shock if hasattr(shock, "value") else [shock, 0.0]),
        "params": {
            "ar": coefficients if hasattr(coefficients, "value") else np.array(coefficients)
        },
    }
    return prs.Model(
        lambda params, x: jnp.stack([params["ar"] @ x, x[0]]),
        lambda params, x: x[:1],
        **(parts | options),
    )


def ar2_record(length=60):
    generator, values = np.random.default_rng(1), np.zeros(length + 50)
    for t in range(2, len(values)):
        values[t] = 0.6 * values[t - 1] + 0.25 * values[t - 2] + generator.normal()
    values = values[50:]
    values[[1, 7, 20, 21, 22, 23, 40, 42, length - 1]] = np.nan
    return values


def assert_smoothed(posterior, oracle, unit=1.0, entries=slice(None)):
    """Both are exact, so only a float32 result's rounding parts them."""
    spread = np.sqrt(np.abs(np.diagonal(oracle.smoothed_state_cov)))
    for found, exact in ((posterior.mean, oracle.smoothed_state.T), (posterior.std, spread)):
        np.testing.assert_allclose(found[:, entries] / unit, exact[:, entries], 1e-5, 1e-5)
    drawn = np.std(np.asarray(posterior.samples, float), 0)[:, entries] / unit
    np.testing.assert_allclose(drawn, spread[:, entries], 0.15, 1e-5)  # 500 pairs err by 3%.


def assert_right(draws, values, weights):
    """Against a quadrature's `values` (n, ...) and `weights` (n,)."""
    mean = np.average(values, 0, weights)
    spread = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    assert np.abs((np.mean(draws, 0) - mean) / spread).max() < 0.15
    np.testing.assert_allclose(np.std(draws, 0), spread, 0.15)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_readings_with_no_error_from_a_stationary_start(unit):
    record = ar2_record()
    oracle = SARIMAX(record, order=(2, 0, 0)).smooth([0.6, 0.25, 1.0])
    model, evidence = ar2(shock=unit), oracle.llf - np.isfinite(record).sum() * np.log(unit)
    posterior = assimilate(model, unit * record)
    assert_smoothed(posterior, oracle, unit, slice(1))
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert prs.log_evidence(model, unit * record) == pytest.approx(evidence, 1e-5)


def trend(prior=None, sensor=0.7, **options):
    return prs.Model(
        lambda params, x: jnp.stack([x[0] + x[1], x[1]]),
        lambda params, x: x[:1],
        prior or Normal(0.0, np.inf, shape=2),
        Gaussian(sensor),
        **({"process_noise": Gaussian([0.5, 0.1])} | options),
    )


@pytest.mark.parametrize("sensor", [0.7, 0.0])
def test_a_diffuse_start(sensor):
    level, speed, error = np.random.default_rng(0).normal(size=(3, 60))
    record = 1000 + np.cumsum(0.5 * level + np.cumsum(0.1 * speed)) + sensor * error
    record[np.isnan(ar2_record())] = np.nan
    oracle = UnobservedComponents(record, "lltrend", use_exact_diffuse=True)
    oracle = oracle.smooth([sensor**2, 0.25, 0.01])
    posterior = assimilate(trend(sensor=sensor), record)
    assert_smoothed(posterior, oracle)
    assert posterior.log_evidence == pytest.approx(oracle.llf, abs=1e-6)
    assert prs.log_evidence(trend(sensor=sensor), record) == pytest.approx(oracle.llf, abs=0.01)


def test_a_diffuse_level_beside_a_stationary_cycle():
    record = 50 + ar2_record()
    oracle = UnobservedComponents(record, "llevel", autoregressive=1, use_exact_diffuse=True)
    oracle = oracle.smooth([0.25, 0.04, 1.0, 0.7])
    model = prs.Model(
        lambda params, x: {"level": x["level"], "wave": 0.7 * x["wave"]},
        lambda params, x: x["level"] + x["wave"],
        {"level": Normal(0.0, np.inf), "wave": Stationary()},
        Gaussian(0.5),
        process_noise={"level": Gaussian(0.2), "wave": Gaussian(1.0)},
    )
    posterior = assimilate(model, record)
    np.testing.assert_allclose(posterior.mean["wave"], oracle.smoothed_state[1], atol=1e-5)
    assert posterior.log_evidence == pytest.approx(oracle.llf, abs=1e-6)


def test_one_shock_drives_position_and_speed():
    push, inputs = np.array([0.5, 1.0, 0.0]), np.zeros((12, 1))
    system = Linear(Q=0.3 * np.outer(push, push))
    record = system.simulate(inputs)
    record[4] = np.nan
    mean, std, evidence = system.posterior(record, inputs)
    model = system.model(
        process_noise=Gaussian(covariance=lambda params, x: system.Q),
        observation_noise=Gaussian(covariance=lambda params, x: system.R),
    )
    for posterior in (
        assimilate(system.model(), record, inputs=inputs),
        assimilate(model, record, inputs=inputs),
        prs.baselines.rts_smoother(KEY, system.model(), record, inputs=inputs),
    ):
        np.testing.assert_allclose(posterior.mean, mean, atol=1e-4)
        np.testing.assert_allclose(posterior.std, std, atol=1e-4)
    assert posterior.log_likelihood == pytest.approx(evidence, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "record", "message"),
    [
        (lambda: ar2((0.6, 0.4)), ar2_record(), "no stationary law"),
        (lambda: ar2(shock=0.0), ar2_record(), "in row 0, contradicts"),
        (trend, np.append(1.0, np.full(59, np.nan)), "undetermined in entry 1,"),
        (
            lambda: trend(process_noise=Gaussian(covariance=lambda p, x: [[1, 2], [2, 1]])),
            ar2_record(),
            "process noise is not symmetric positive",
        ),
    ],
)
def test_a_record_with_no_posterior_is_explained(model, record, message):
    with pytest.raises(prs.InputError, match=message):
        assimilate(model(), record)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prs.fit(KEY, ar2(), np.ones(9)), "fit cannot serve readings with no error"),
        (lambda: prs.log_joint(ar2(), np.ones((9, 2)), np.ones(9)), "readings with no error"),
        (lambda: prs.baselines.enkf(KEY, trend(), np.ones(9)), "a diffuse first state"),
        (lambda: prs.simulate(KEY, trend(), 1, 9), "a diffuse first state"),
        (lambda: assimilate(trend(), np.ones(9), route="ensemble"), "a diffuse first state"),
        (lambda: replace(ar2(), step=lambda params, x: jnp.sin(x)), "needs a linear step"),
        (lambda: trend(positive=True), "cannot be diffuse"),
        (lambda: ar2(observation_noise=prs.noise.StudentT(0.0)), "unless it is Gaussian"),
        (lambda: Normal(covariance=np.ones((2, 2))), "must be positive definite"),
        (lambda: Gaussian(covariance=prs.learn(np.ones((2, 2)))), "must start positive definite"),
        (lambda: prs.learn(np.ones(2), prior=Normal(0.0, np.inf, 2)), "only a first state"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(call, message):
    with pytest.raises(prs.InputError, match=message):
        call()


def recipes():
    page, names = (ROOT / "docs" / "time_series.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
        yield names["model"], names["record"]


@pytest.mark.slow
def test_every_recipe_has_an_evidence():
    evidences = [prs.log_evidence(*recipe) for recipe in recipes()]
    assert len(evidences) == 9 and np.isfinite(evidences).all()


def quadrature(log_density, *axes):
    """Points (n, k) on an even grid, their weights, and the logarithm of the integral."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    values = np.array([log_density(*point) for point in points])
    weights = np.exp(values - values.max())
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    return points, weights / weights.sum(), values.max() + np.log(weights.sum() * cell)


def assert_states_right(posterior, smooth, points, weights, rows=slice(None), entries=slice(None)):
    """Against the mixture of the results of `smooth` at 200 evenly spaced quantiles of a grid."""
    chosen = points[np.searchsorted(np.cumsum(weights), (np.arange(200) + 0.5) / 200)]
    each = [smooth(*point) for point in chosen]
    means = np.array([own.smoothed_state.T for own in each])[:, rows, entries]
    variances = np.array([np.diagonal(own.smoothed_state_cov) for own in each])[:, rows, entries]
    spread = np.sqrt(variances.mean(0) + means.var(0))
    assert np.abs((posterior.mean[rows, entries] - means.mean(0)) / spread).max() < 0.15
    np.testing.assert_allclose(posterior.std[rows, entries], spread, 0.15)


@pytest.mark.slow
def test_an_autoregression_with_gaps_and_unknown_coefficients():
    record, wide = ar2_record(), distrax.Normal(0.0, 1.0)
    oracle = SARIMAX(record, order=(2, 0, 0))

    def log_density(first, second, log_shock):
        if abs(second) >= 1 or abs(first) >= 1 - second:
            return -np.inf
        prior = -(first**2 + second**2 + log_shock**2) / 2 - 1.5 * np.log(2 * np.pi)
        return oracle.loglike([first, second, np.exp(2 * log_shock)]) + prior

    axes = np.linspace(-0.2, 1.3, 26), np.linspace(-0.55, 0.9, 24), np.linspace(-0.6, 0.4, 9)
    points, weights, evidence = quadrature(log_density, *axes)
    shock = prs.learn([1.0, 0.0], positive=True, prior=distrax.Transformed(wide, EXP))
    model = ar2(prs.learn([0.1, 0.1], prior=wide), shock)
    whole, past = assimilate(model, record), assimilate(model, record[:45])
    for posterior in (whole, prs.update(KEY, model, past, record[45:], progress=False)):
        shocks = posterior.parameters["process_noise.scale"]
        assert_right(posterior.parameters["params.ar"], points[:, :2], weights)
        assert_right(np.log(shocks[:, 0]), points[:, 2], weights)
        assert not shocks[:, 1].any()
        assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)

    def smooth(first, second, log_shock):
        return oracle.smooth([first, second, np.exp(2 * log_shock)], return_ssm=True)

    gaps = np.isnan(record)
    assert_states_right(whole, smooth, points, weights, gaps, slice(1))
    np.testing.assert_allclose(whole.mean[~gaps, 0], record[~gaps], atol=1e-6)


@pytest.mark.slow
def test_a_season_whose_lags_have_no_noise():
    generator = np.random.default_rng(3)
    season = np.cumsum(0.3 * generator.normal(size=(20, 4)), 0) + np.array([3, -1, 0, -2])
    record = 20 + np.cumsum(0.5 * generator.normal(size=80)) + season.ravel()
    record += 0.5 * generator.normal(size=80)
    record[[5, 30, 31]] = np.nan
    oracle = UnobservedComponents(record, "llevel", seasonal=4, use_exact_diffuse=True)
    model = prs.Model(
        lambda params, x: jnp.stack([x[0], -x[1:].sum(), x[1], x[2]]),
        lambda params, x: x[0] + x[1],
        Normal(0.0, np.inf, shape=4),
        Gaussian(0.5),
        process_noise=Gaussian(prs.learn([0.5, 0.1, 0, 0], positive=True)),
    )
    posterior = assimilate(model, record)

    def smooth(*logs):
        return oracle.smooth([0.25, *np.exp(2 * np.array(logs))], return_ssm=True)

    axes = np.linspace(-1.6, 0.2, 19), np.linspace(-4, 0, 30)
    points, weights, _ = quadrature(lambda *logs: smooth(*logs).llf, *axes)
    assert_right(posterior.parameters["process_noise.scale"][:, :2], np.exp(points), weights)
    assert_states_right(posterior, smooth, points, weights)


def correlated_walk(**options):
    generator, spread = np.random.default_rng(0), [[1.0, 0.3], [0.3, 0.25]]
    record = np.cumsum(generator.multivariate_normal([0, 0], spread, 40), 0)
    record += generator.multivariate_normal([0, 0], spread, 40)
    record[[3, 9], [0, 1]] = np.nan
    noises = dict.fromkeys(["process_noise", "observation_noise"], Gaussian(covariance=spread))
    oracle = KalmanSmoother(2, 2, transition=np.eye(2), design=np.eye(2), selection=np.eye(2))
    oracle.bind(record)
    oracle.initialize_known(np.zeros(2), 4 * np.eye(2))
    oracle["state_cov"] = oracle["obs_cov"] = np.array(spread)
    parts = {"prior": Normal(0.0, 2.0, shape=2), **noises, **options}
    return prs.Model(lambda params, x: x, lambda params, x: x, **parts), record, oracle


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "matrix"), [("process_noise", "state_cov"), ("observation_noise", "obs_cov")]
)
def test_a_learned_covariance(name, matrix):
    model, record, oracle = correlated_walk(**{name: Gaussian(covariance=prs.learn(np.eye(2)))})
    posterior = assimilate(model, record)

    def log_density(first, second, correlation):
        deviations = np.exp([first, second])
        oracle[matrix] = np.outer(deviations, deviations) * [[1, correlation], [correlation, 1]]
        prior = -(first**2 + second**2) / (2 * np.log(10) ** 2) - np.log(
            4 * np.pi * np.log(10) ** 2
        )
        return oracle.loglike() + prior

    axes = np.linspace(-1.2, 0.8, 16), np.linspace(-1.8, 0.2, 16), np.linspace(-0.98, 0.98, 50)
    points, weights, evidence = quadrature(log_density, *axes)
    drawn = posterior.parameters[f"{name}.covariance"]
    deviations = np.sqrt(np.diagonal(drawn, 0, 1, 2))
    assert_right(np.c_[np.log(deviations), drawn[:, 0, 1] / deviations.prod(1)], points, weights)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("route", [None, "gauss_newton"])
def test_a_first_state_that_is_a_dose_over_a_volume(route):
    times = np.arange(8)
    record = 4 * np.exp(-0.3 * times) + 0.3 * np.random.default_rng(0).normal(size=8)
    model = prs.Model(
        lambda params, x: jnp.exp(-params["rate"]) * x,
        lambda params, x: x,
        Normal(lambda params, inputs: inputs[0] / params["volume"], 0.0),
        Gaussian(0.3),
        params={"rate": prs.learn(0.5, positive=True), "volume": prs.learn(10.0, positive=True)},
        inputs=("dose",),
        positive=True,
    )
    posterior = assimilate(model, record, inputs=100.0 * (times == 0)[:, None], route=route)

    def path(rate, volume):
        return 100 * np.exp(-volume - np.exp(rate) * times)

    axes = np.linspace(-2, -0.5, 50), np.linspace(2.8, 3.6, 50)
    points, weights, _ = quadrature(lambda *at: -np.sum((record - path(*at)) ** 2) / 0.18, *axes)
    drawn = np.log([posterior.parameters[f"params.{name}"] for name in ("rate", "volume")]).T
    assert_right(drawn, points, weights)
    assert_right(posterior.samples, np.array([path(*at) for at in points]), weights)


def grid_smoother(grid, first, transition, likelihoods):
    """Each step's weights (time, n) on a `grid` (n,) of a scalar state, and the log-evidence."""
    forward, evidence = [], 0.0
    for likelihood in likelihoods:
        joint = likelihood * (forward[-1] @ transition if forward else first) * (grid[1] - grid[0])
        forward.append(joint / joint.sum())
        evidence += np.log(joint.sum())
    backward = np.ones(len(grid))
    for t in reversed(range(len(forward) - 1)):
        backward = transition @ (likelihoods[t + 1] * backward)
        forward[t] = forward[t] * (backward := backward / backward.sum())
    return forward, evidence


@pytest.mark.slow
@pytest.mark.parametrize("start", ["diffuse", "stationary"])
def test_counts_from_an_open_start(start):
    record = np.array([np.nan, np.nan, 150, 230, 180, 90, 60, 110, 140, 300])
    prior = Normal(0.0, np.inf) if start == "diffuse" else Stationary()
    model = prs.Model(
        lambda params, x: 1 + 0.8 * x,
        lambda params, x: jnp.exp(x),
        prior,
        prs.noise.Poisson(),
        process_noise=Gaussian(0.4),
    )
    posterior = assimilate(model, record)
    grid = np.linspace(0, 10, 1000)
    first = stats.norm.pdf(0) if start == "diffuse" else stats.norm.pdf(grid, 5, 0.4 / 0.6)
    likelihoods = np.nan_to_num(stats.poisson.pmf(record[:, None], np.exp(grid)), nan=1.0)
    steps = stats.norm.pdf(grid, 1 + 0.8 * grid[:, None], 0.4)
    weights, evidence = grid_smoother(grid, first, steps, likelihoods)
    for drawn, own in zip(np.reshape(posterior.samples, (-1, 10)).T, weights, strict=True):
        assert_right(drawn, grid, own)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)
    assert prs.log_evidence(model, record) == pytest.approx(evidence, abs=0.05)


@pytest.mark.slow
def test_sensors_whose_correlation_follows_the_state():
    record = np.array([[1.0, 1.3], [0.2, 0.4], [1.5, np.nan], [-0.4, 0.1], [1.9, 1.6], [0.9, 1.2]])
    grid = np.linspace(-4, 5, 400)

    def covariance(params, x):
        return jnp.eye(2) + 0.8 * jnp.tanh(x[0]) * (1 - jnp.eye(2))

    model = prs.Model(
        lambda params, x: x,
        lambda params, x: jnp.tile(x, 2),
        Normal(shape=1),
        Gaussian(covariance=covariance),
        process_noise=Gaussian(0.2),
    )
    posterior = assimilate(model, record)
    (one, other), tie = record.T[..., None] - grid, 0.8 * np.tanh(grid)
    given = np.nan_to_num(stats.norm.pdf(other, tie * one, np.sqrt(1 - tie**2)), nan=1.0)
    steps = stats.norm.pdf(grid, grid[:, None], 0.2)
    weights, _ = grid_smoother(grid, stats.norm.pdf(grid), steps, stats.norm.pdf(one) * given)
    for drawn, own in zip(posterior.samples[..., 0].T, weights, strict=True):
        assert_right(drawn, grid, own)


def ricker(rate, **options):
    parts = {"prior": Normal(0.0, np.inf), "process_noise": Gaussian(0.3), "params": {"r": rate}}
    return prs.Model(
        lambda params, x: x + params["r"] * (1 - jnp.exp(x)),
        lambda params, x: x,
        observation_noise=Gaussian(0.0),
        **(parts | options),
    )


@pytest.mark.slow
def test_a_nonlinear_series_with_no_error_and_gaps():
    generator, record, grid = np.random.default_rng(4), [0.3], np.linspace(-3, 2.5, 200)
    for _ in range(29):
        record.append(generator.normal(record[-1] + 1.3 * (1 - np.exp(record[-1])), 0.3))
    record, gaps = np.array(record), [5, 12, 13, 14, 22, 29]
    record[gaps] = np.nan
    supports = [grid if np.isnan(value) else np.array([value]) for value in record]

    def smooth(rate):
        """The density of the readings, and of each state with them, by sums over the gaps."""
        steps = [
            stats.norm.pdf(after, (before + rate * (1 - np.exp(before)))[:, None], 0.3)
            * (grid[1] - grid[0] if len(after) > 1 else 1)
            for before, after in itertools.pairwise(supports)
        ]
        ahead = [*itertools.accumulate(steps, np.matmul, initial=np.array([stats.norm.pdf(0)]))]
        behind = itertools.accumulate(steps[::-1], lambda b, s: s @ b, initial=np.ones(len(grid)))
        behind = [*behind][::-1]
        return ahead[-1].sum(), [ahead[t] * behind[t] for t in gaps]

    rates = np.linspace(0.3, 2.3, 41)
    weights, joints = map(np.array, zip(*map(smooth, rates), strict=True))
    posterior = assimilate(ricker(prs.learn(1.0, bounds=(0.3, 2.3))), record)
    assert_right(posterior.parameters["params.r"], rates, weights)
    for t, own in zip(gaps, joints.sum(0), strict=True):
        assert_right(posterior.samples[:, t], grid, own)
    np.testing.assert_allclose(np.delete(posterior.mean, gaps), np.delete(record, gaps), atol=1e-6)
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum() * 0.05 / 2), abs=0.1)
    whole = record[15:22]  # With no gap, Laplace's method has nothing to approximate.
    means = whole[:-1] + 1.3 * (1 - np.exp(whole[:-1]))
    exact = stats.norm.logpdf(whole[1:], means, 0.3).sum() + stats.norm.logpdf(0)
    assert prs.log_evidence(ricker(1.3), whole) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_noise": None}, "with no process noise"),
        ({"process_noise": Gaussian(0.0)}, "as none does in row 1"),
        ({"prior": Normal(1.0, 1.0), "positive": True}, "with a positive state"),
    ],
)
def test_a_nonlinear_model_needs_gaussian_noise_before_each_exact_reading(options, message):
    with pytest.raises(prs.InputError, match=message):
        assimilate(ricker(1.0, **options), np.ones(5))


def test_log_evidence_says_why_it_is_minus_infinity():
    with pytest.warns(prs.TrustWarning, match="no stationary law"):
        assert prs.log_evidence(ar2((0.6, 0.5)), ar2_record()) == -np.inf


def test_a_stationary_state_is_not_guessed_too_short():
    def model(step):
        return prs.Model(step, lambda p, x: x, Stationary(), Gaussian(), process_noise=Gaussian())

    assert model(lambda params, x: 0.5 * x).state_shape == (1,)
    with pytest.raises(prs.InputError, match=r"give priors.Stationary\(shape\)"):
        model(lambda params, x: x.at[0].set(0.5 * x[0] + 0.2 * x[1]))


def test_the_prior_of_scales_may_have_parts_for_the_zeros():
    leaf = prs.learn([0.5, 0, 0.1], positive=True, prior=distrax.Gamma(np.array([2.0, 3, 4]), 5.0))
    exact = stats.gamma.logpdf([0.5, 0.1], [2, 4], scale=0.2).sum() + np.log(0.5 * 0.1)
    assert jax.jit(lambda: leaf.log_prior(leaf.to_free()))() == pytest.approx(exact, abs=1e-5)
    drawn = jax.jit(lambda: leaf.prior.sample(KEY, (2000,)))()
    np.testing.assert_allclose(np.mean(drawn, 0), [0.4, 0.8], atol=0.04)
