"""Pooled and per-record values, against closed forms, quadrature and NUTS."""

import re

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm
from support import ROOT

import prsmoother_jax as prs

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.TrustWarning")
slow = pytest.mark.slow
STEPS, DECAY, SENSOR = 5, 0.7, 0.4


def assert_right(draws, mean, std):
    assert np.abs((draws.mean(0) - mean) / std).max() < 0.15
    assert np.abs(draws.std(0) / std - 1).max() < 0.15


def moments(weights, means, variances=0.0):
    mean = np.tensordot(weights, means, 1)
    return mean, np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))


def drifting(shock, logarithmic):
    """x' = DECAY x + drift + noise, with drift ~ N(mean + slope * weight, spread)."""
    return prs.Model(
        lambda params, x: DECAY * x + params["drift"],
        lambda params, x: jnp.exp(x) if logarithmic else x,
        prs.priors.Normal(0.0, 1.0, shape=1),
        (prs.noise.LogNormal if logarithmic else prs.noise.Gaussian)(SENSOR),
        process_noise=prs.noise.Gaussian(shock) if shock else None,
        params={
            "line": prs.learn(np.zeros(2), prior=distrax.Normal(0.0, 1.0)),
            "spread": prs.learn(0.3, positive=True, prior=distrax.Normal(0.0, 0.5)),
            "drift": prs.learn(
                0.0,
                per_record=True,
                prior=lambda params, inputs: distrax.Normal(
                    params["line"][0] + params["line"][1] * inputs[0], params["spread"]
                ),
            ),
        },
        inputs=("weight",),
    )


def drifting_map(shock):
    """From standard (first state, shocks) to the path, and the path of a unit drift."""
    powers = np.tril(DECAY ** np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
    return powers * np.append(1.0, np.full(STEPS - 1, shock)), powers[:, 1:].sum(1)


def exact_drifting(readings, weights, shock):
    """All is Gaussian given the spread, over which this sums."""
    (root, gain), design = drifting_map(shock), np.stack([np.ones_like(weights), weights], 1)
    spreads, parts = np.linspace(0.001, 2.5, 1250), []
    unit = np.append(1.0, gain)  # Of (drift, path).
    for spread in spreads:
        joint = spread**2 * np.outer(unit, unit) + np.pad(root @ root.T, (1, 0))
        inverse = np.linalg.inv(joint[1:, 1:] + SENSOR**2 * np.eye(STEPS))
        covariance = np.linalg.inv(np.eye(2) + gain @ inverse @ gain * design.T @ design)
        line = covariance @ (pull := design.T @ readings @ inverse @ gain)
        fit = len(weights) * np.linalg.slogdet(inverse)[1] - np.sum(readings @ inverse * readings)
        fit += np.linalg.slogdet(covariance)[1] + pull @ line - (spread / 0.5) ** 2
        kalman = joint[:, 1:] @ inverse
        left = unit - kalman @ gain
        variances = np.outer(np.sum(design @ covariance * design, 1), left**2)
        variances += np.diag(joint - kalman @ joint[1:])
        own = np.outer(design @ line, left) + readings @ kalman.T
        parts.append((fit / 2, line, np.diag(covariance), own, variances))
    fits, *rest = map(np.array, zip(*parts, strict=True))
    shares = softmax(fits)
    return moments(shares, spreads), moments(shares, *rest[:2]), moments(shares, *rest[2:])


@pytest.mark.parametrize(
    ("records", "spread", "shock", "logarithmic"),
    [
        pytest.param(10, 0.0, 0.3, False, id="funnel, by Kalman"),
        pytest.param(10, 0.4, 0.0, True, id="first states", marks=slow),
        pytest.param(10, 0.4, 0.3, True, id="paths by importance", marks=slow),
        pytest.param(300, 0.2, 0.3, False, id="many records", marks=slow),
    ],
)
def test_pooling_with_a_covariate_is_exact(key, records, spread, shock, logarithmic):
    generator, (root, gain) = np.random.default_rng(0), drifting_map(shock)
    weights = generator.normal(size=records)
    drifts = 0.5 - 0.3 * weights + spread * generator.normal(size=records)
    errors = generator.normal(size=(2, records, STEPS))
    readings = np.outer(drifts, gain) + errors[0] @ root.T + SENSOR * errors[1]
    record = (np.exp(readings) if logarithmic else readings)[..., None]
    # Only the first row is a covariate.
    inputs = (weights[:, None] + np.arange(STEPS))[..., None]
    found = prs.assimilate(key, drifting(shock, logarithmic), record, inputs=inputs)
    spread, line, own = exact_drifting(readings, weights, shock)
    assert found.ok and found.route == "hierarchical"
    assert_right(found.parameters["params.spread"], *spread)
    assert_right(found.parameters["params.line"], *line)
    paths = found.samples[..., 0].swapaxes(0, 1)
    assert_right(np.concatenate([found.parameters["params.drift"][..., None], paths], -1), *own)


@slow
def test_pooled_sensor_scales_of_a_stationary_process(key):
    model = prs.Model(
        lambda params, x: DECAY * x,
        lambda params, x: x,
        prs.priors.Stationary(),
        prs.noise.Gaussian(
            prs.learn(1.0, per_record=True, prior=lambda p: dist.LogNormal(p["mean"], 0.3))
        ),
        process_noise=prs.noise.Gaussian(0.3),
        params={"mean": prs.learn(0.0, prior=dist.Normal(-1.0, 1.0))},
    )
    lags = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    covariance = 0.09 / (1 - DECAY**2) * DECAY**lags
    generator = np.random.default_rng(0)
    readings = generator.multivariate_normal(np.zeros(8), covariance + 0.25 * np.eye(8), 6)
    found = prs.assimilate(key, model, readings[..., None]).parameters
    grid = np.linspace(-5, 2, 351)
    fits = np.array(
        [
            multivariate_normal(cov=covariance + np.exp(2 * s) * np.eye(8)).pdf(readings)
            for s in grid
        ]
    )
    joint = norm.pdf(grid[None, :, None], grid[:, None, None], 0.3) * fits  # (mean, scale, record)
    shares = softmax(norm.logpdf(grid, -1.0) + np.log(joint.sum(1)).sum(1))
    own = np.tensordot(shares, joint / joint.sum(1, keepdims=True), 1)
    assert_right(found["params.mean"], *moments(shares, grid))
    for draws, weights in zip(found["observation_noise.scale"].T, own.T, strict=True):
        assert_right(draws, *moments(weights, np.exp(grid)))


def still(observe, params, scale):
    known = prs.priors.Normal(0.0, 0.0, shape=1)
    return prs.Model(lambda params, x: x, observe, known, prs.noise.Gaussian(scale), params=params)


def test_unpooled_records_each_keep_both_of_their_modes(key):
    own = prs.learn(1.0, per_record=True, prior=distrax.Normal(0.3, 1.0))
    model = still(lambda params, x: x + params["a"] ** 2, {"a": own}, 0.2)
    readings = np.linspace(0.0, 2.0, 40)
    found = prs.assimilate(key, model, readings[:, None, None])
    grid = np.linspace(-3, 3, 3001)[:, None]
    shares = softmax(-0.5 * ((grid - 0.3) ** 2 + ((grid**2 - readings) / 0.2) ** 2), 0)
    mean = np.sum(shares * grid, 0)
    assert found.route == "hierarchical"
    assert_right(found.parameters["params.a"], mean, np.sum(shares * (grid - mean) ** 2, 0) ** 0.5)


@slow
def test_a_second_mode_of_the_shared_values_is_reported(key):
    params = {
        "root": prs.learn(1.0, prior=distrax.Normal(0.0, 2.0)),
        "a": prs.learn(1.0, per_record=True, prior=lambda p: distrax.Normal(p["root"] ** 2, 0.2)),
    }
    model = still(lambda params, x: x + params["a"], params, 0.2)
    with pytest.warns(prs.TrustWarning, match="another mode of the shared values, with about 50%"):
        found = prs.assimilate(
            key, model, np.linspace(1.8, 2.2, 8)[:, None, None], route="hierarchical"
        )
    assert not found.ok


@slow
@pytest.mark.parametrize("records", [1, 2])
def test_a_shared_vector_with_an_unknown_spread(key, records):
    params = {
        "spread": prs.learn(1.0, positive=True, prior=distrax.Normal(0.0, 1.0)),
        "effects": prs.learn(np.zeros(6), prior=lambda p: prs.priors.Normal(0.0, p["spread"])),
    }
    model = still(lambda params, x: x + params["effects"], params, np.sqrt(records))
    readings = np.array([1.5, -0.3, 0.4, -1.6, 0.9, 0.1])
    found = prs.assimilate(key, model, np.tile(readings, (records, 1, 1)))
    spreads = np.linspace(0.001, 5, 2500)
    total = 1 + spreads**2
    shares = softmax(-0.5 * (spreads**2 + 6 * np.log(total) + readings @ readings / total))
    kept = (1 - 1 / total)[:, None]
    assert_right(found.parameters["params.spread"], *moments(shares, spreads))
    assert_right(found.parameters["params.effects"], *moments(shares, kept * readings, kept))


def concentration(rates, dose, times):
    absorption, elimination, volume = rates.T[..., None]
    shape = jnp.exp(-elimination * times) - jnp.exp(-absorption * times)
    return dose / volume * absorption / (absorption - elimination) * shape


@slow
def test_an_oral_dose_study_from_one_file_matches_nuts(key, tmp_path):
    generator, centre = np.random.default_rng(3), np.array([0.0, -2.0, -1.0])
    truth = np.exp([0.4, -2.5, -0.7] + [0.4, 0.01, 0.15] * generator.normal(size=(12, 3)))
    times = [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24] * generator.uniform(0.9, 1.1, (12, 11))
    dose = generator.uniform(3, 6, (12, 1))
    readings = np.asarray(concentration(truth, dose, times)) + generator.normal(0, 0.5, (12, 11))
    table = {"ID": np.arange(12).repeat(11), "time": times.ravel(), "dose": dose.repeat(11)}
    pd.DataFrame(table | {"conc": readings.ravel()}).to_csv(tmp_path / "study.csv", index=False)

    def flow(params, x):
        absorbed = params["rates"][0] * x[0]
        return jnp.stack([-absorbed, absorbed - params["rates"][1] * x[1]])

    model = prs.Model(
        prs.ode(flow),
        lambda params, x, inputs: x[1:] * inputs[0] / params["rates"][2],
        prs.priors.Normal([1.0, 0.0], 0.0),
        prs.noise.Gaussian(prs.learn(1.0, prior=dist.HalfNormal(1.0))),
        params={
            "mean": prs.learn(centre, prior=dist.Normal(centre, 1.0)),
            "spread": prs.learn(np.full(3, 0.3), prior=dist.HalfNormal(0.5)),
            "rates": prs.learn(
                np.exp(centre),
                per_record=True,
                prior=lambda params: dist.LogNormal(params["mean"], params["spread"]),
            ),
        },
        inputs=("dose",),
        sensors=("conc",),
    )
    found = prs.assimilate(key, model, tmp_path / "study.csv")[0].parameters

    def reference():
        mean = numpyro.sample("params.mean", dist.Normal(centre, 1.0))
        spread = numpyro.sample("params.spread", dist.HalfNormal(np.full(3, 0.5)))
        scale = numpyro.sample("observation_noise.scale", dist.HalfNormal(1.0))
        effects = numpyro.sample("effects", dist.Normal(np.zeros((12, 3)), 1.0))
        rates = numpyro.deterministic("params.rates", jnp.exp(mean + spread * effects))
        numpyro.sample("conc", dist.Normal(concentration(rates, dose, times), scale), obs=readings)

    start = numpyro.infer.init_to_value(values={"params.mean": centre, "effects": 0 * truth})
    kernel = numpyro.infer.NUTS(reference, target_accept_prob=0.9, init_strategy=start)
    nuts = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=8000, progress_bar=False)
    with jax.enable_x64():
        nuts.run(jax.random.key(1))
        exact = jax.tree.map(np.asarray, nuts.get_samples())
    for name, draws in found.items():
        assert_right(draws, exact[name].mean(0), exact[name].std(0))


@slow
def test_the_manuals_recipes_run(capsys):
    page, names = (ROOT / "docs" / "populations.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    found = names["draws"]["params.log_rate"]
    assert np.abs((found.mean(0) - np.log(names["rates"][::5])) / found.std(0)).max() < 3.5
    assert names["weighted"][0].ok and not names["subjects"][0].notes
    assert re.search(r"```text\n(.*?)```", page, re.DOTALL)[1] in capsys.readouterr().out
