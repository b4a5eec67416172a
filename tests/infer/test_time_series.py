"""Exact readings, first states and covariances, against statsmodels and quadrature."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support import ROOT, Linear

import prsmoother_jax as prs
from prsmoother_jax.noise import Gaussian
from prsmoother_jax.priors import Normal, Stationary

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")
KEY = jax.random.key(0)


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
    record = 1000 + np.nancumsum(ar2_record()) + 0 * ar2_record()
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
