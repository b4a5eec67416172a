"""Fields with walls, land, Matérn covariances and off-grid sensors, against a Kalman smoother."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from field_cases import CASES, LAND, basin, line, matern, ships

import prsmoother_jax as prs
from prsmoother_jax.diagnostics.report import render_result_report
from prsmoother_jax.storage.results import write_result

SMALL = {
    "network": prs.Network(width=8, depth=1, rounds=1, flow_depth=1),
    "training": prs.Training(warm_start_steps=0, steps=25, batch_size=2, simulations=0),
    "progress": False,
}


@pytest.mark.parametrize("name", CASES)
def test_assimilate_is_exact(key, name):
    case = CASES[name]()
    posterior = prs.assimilate(key, case.model, case.record, inputs=case.inputs, progress=False)
    assert posterior.ok and max(case.errors(posterior)) < 1e-3
    assert posterior.log_evidence == pytest.approx(case.smoothed()[2], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_refined_fit_is_exact_and_can_be_stored(key, name, tmp_path):
    case = CASES[name]()
    prs.save(prs.fit(key, case.model, case.record, inputs=case.inputs, **SMALL), tmp_path / "run")
    smoother = prs.load(tmp_path / "run", CASES[name]().model)
    posterior = prs.smooth(key, smoother, case.record, inputs=case.inputs, refine=True)
    assert max(case.errors(posterior)) < 1e-3
    assert posterior.elbo[0] == pytest.approx(case.smoothed()[2], abs=1.5)  # A mean of 64 draws.


def exact_parameters(make, length, scale):
    """The log-likelihood on a grid between the bounds of the length and the scale."""
    case, factors = make(), np.linspace(0.25, 4, 61)
    grid = np.stack(np.meshgrid(length * factors[1::2], scale * factors[1::2]), -1).reshape(-1, 2)
    name = "process" if make is line else "first"
    covariances = (matern(case.model.domain, *point) for point in grid)
    cases = (dataclasses.replace(case, **{name: own}) for own in covariances)
    return grid, np.array([own.smoothed(case.record)[2] for own in cases])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "part", "truth"), [(line, "process_noise", (3.0, 0.4)), (ships, "prior", (2.5, 1.0))]
)
def test_assimilate_finds_the_posterior_of_length_and_scale(key, make, part, truth):
    grid, logs = exact_parameters(make, *truth)
    weights = np.exp(logs) / np.exp(logs).sum()
    mean = weights @ grid
    std = np.sqrt(weights @ (grid - mean) ** 2)
    case = make(learned=True)
    posterior = prs.assimilate(key, case.model, case.record, inputs=case.inputs, progress=False)
    draws = np.stack([posterior.parameters[f"{part}.{name}"] for name in ("length", "scale")], 1)
    # Three standard errors of the 150 effective draws that the route demands.
    np.testing.assert_array_less(np.abs(draws.mean(0) - mean), 0.25 * std)
    np.testing.assert_allclose(draws.std(0), std, 0.25)
    assert posterior.log_evidence == pytest.approx(np.log(np.exp(logs).mean()), abs=0.15)


@pytest.mark.slow
def test_a_nonlinear_sensor_beside_land_gives_nearly_the_linear_posterior(key):
    case = basin()
    model = dataclasses.replace(
        case.model, observe=lambda params, x: x + 1e-4 * jnp.log(x + 9 * ~LAND)
    )
    posterior = prs.assimilate(key, model, case.record, progress=False)
    assert posterior.ok and max(case.errors(posterior)) < 0.1  # From some hundreds of draws.


@pytest.mark.slow
def test_fit_learns_length_and_scale(key):
    case = line(learned=True)
    smoother = prs.fit(key, case.model, case.record, **SMALL)
    found = line(*(smoother.estimates[f"process_noise.{name}"] for name in ("length", "scale")))
    found.record = case.record
    # The estimate is the mode in unconstrained units, which the bounds pull a little inwards.
    assert found.smoothed()[2] > exact_parameters(line, 3.0, 0.4)[1].max() - 0.5
    assert max(found.errors(prs.smooth(key, smoother, case.record, refine=True))) < 1e-3


def test_land_is_nan_in_every_form_of_a_result_which_is_accepted_back(key, tmp_path):
    case = basin()
    posterior = prs.baselines.rts_smoother(key, case.model, case.record)
    assert max(case.errors(posterior)) < 1e-3
    ahead = prs.forecast(key, case.model, posterior, 2)
    assert ahead.ok and (np.isnan(ahead.samples) == LAND).all()
    sample = np.asarray(posterior.samples[0])
    residuals = prs.diagnostics.predictive_residuals(case.model, sample, case.record)
    np.testing.assert_allclose(residuals, (case.record - sample) / 0.2, atol=1e-4)
    frame = posterior.to_dataframe()
    assert (frame["upper"].isna().to_numpy().reshape(-1, *LAND.shape) == LAND).all()
    assert "x[0,2]" not in repr(posterior)
    write_result(tmp_path / "result.nc", posterior)
    with xr.open_dataset(tmp_path / "result.nc") as stored:
        np.testing.assert_array_equal(stored["y"], [3, 2, 1, 0])
        for name in ("mean", "std", "samples", "predicted_median"):
            assert (stored[name].isnull().to_numpy() == LAND).all()
        assert "<img" in render_result_report("basin", stored)


def test_a_training_step_can_be_traced_with_error_bars():
    prior, noise = prs.priors.Normal(shape=1), prs.noise.Gaussian(1.0)
    model = prs.Model(lambda p, x: x, lambda p, x: x, prior, noise, errors=("bar",))
    step = prs.tools.training_step(model, 2, 3, family="gauss", network=prs.Network(rounds=0))
    assert (2, 3, model.columns.width) in [value.shape for value in step.jaxpr.in_avals]
