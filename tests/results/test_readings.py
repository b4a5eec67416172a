"""Predicted readings have each sensor's own noise, under each draw's own parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import prsmoother_jax as prs
from prsmoother_jax.records import Expected, as_observations
from prsmoother_jax.results import labelled

KEY, DRAWS = jax.random.key(0), 2000
MODEL = prs.Model(
    lambda p, x: x,
    lambda p, x, u: {"level": x + u[0], "cases": jnp.exp(x), "angle": x, "trace": x},
    prs.priors.Normal([0.0], 1.0),
    {
        "level": prs.noise.Gaussian(prs.learn(1.0)),
        "cases": prs.noise.Poisson(),
        "angle": prs.noise.Wrapped(prs.noise.Gaussian(3.0), period=4.0),
        "trace": prs.noise.Censored(prs.noise.Gaussian(1.0), lower=2.0),
    },
    inputs=("shift",),
)
SCALES = np.tile(np.float32([0.1, 2.0]), DRAWS // 2)


@pytest.fixture(scope="module")
def posterior():
    """A state of 2, with a sensor's scale that differs from draw to draw."""
    table = pd.DataFrame(
        {"time": range(3), "shift": [0.0, 10, 20], **dict.fromkeys(MODEL.sensors, 2)}
    )
    samples = np.full((DRAWS, 3, 1), 2, np.float32)
    found = prs.Posterior(
        samples[0], 0 * samples[0], samples, parameters={"observation_noise.level.scale": SCALES}
    )
    return labelled(found, MODEL, as_observations(Expected.of(MODEL), table))


def test_each_draw_has_its_own_parameters_and_fresh_noise(posterior):
    level, cases, angle, trace = np.moveaxis(posterior.readings(), -1, 0)
    scores = (level - [2, 12, 22]) / SCALES[:, None]
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(scores.T), np.eye(3), atol=4 / np.sqrt(DRAWS))
    assert not (cases % 1).any()
    assert [cases.mean(), cases.var()] == pytest.approx([np.exp(2)] * 2, rel=0.08)
    assert np.ptp(angle) <= 4
    assert np.mean(trace == 2) == pytest.approx(0.5, abs=0.03)
    assert not np.array_equal(posterior.readings(KEY), posterior.readings())


def test_tables_datasets_and_files_agree(posterior, tmp_path):
    table, dataset = posterior.to_dataframe("readings"), posterior.to_xarray()
    upper = 2 + 2 * stats.norm.ppf(0.9)  # Only the wide half of the draws reaches so far.
    np.testing.assert_allclose(table["level_upper"] - [0, 10, 20], upper, atol=0.25)
    np.testing.assert_allclose(table["level_std"], np.sqrt(np.mean(SCALES**2)), rtol=0.08)
    np.testing.assert_allclose(table["cases_lower"], stats.poisson(np.exp(2)).ppf(0.05), atol=1)
    np.testing.assert_array_equal(
        dataset["predicted_upper"].sel(sensor="level"), table["level_upper"]
    )
    np.testing.assert_array_equal(dataset["predicted_samples"], posterior.readings())
    prs.save(posterior, tmp_path / "saved.nc")
    bare = prs.load(tmp_path / "saved.nc")
    pd.testing.assert_frame_equal(bare.to_dataframe("readings"), table)
    np.testing.assert_array_equal(bare.readings(), posterior.readings())
    assert len(bare.summary()) == 2


def test_a_forecast_reads_with_the_inputs_of_each_time(posterior, tmp_path):
    plan = pd.DataFrame({"time": [3, 4], "shift": [30.0, 40.0]})
    prs.save(prs.forecast(KEY, MODEL, posterior, 2, inputs=plan), tmp_path / "ahead.nc")
    table = prs.load(tmp_path / "ahead.nc", MODEL).to_dataframe("readings")
    np.testing.assert_allclose(table["level_mean"], [32, 42], atol=0.1)
    with pytest.warns(prs.TrustWarning, match="not known at the forecast's last time"):
        short = prs.forecast(KEY, MODEL, posterior, 2, inputs=plan[:1]).readings()
    assert np.argwhere(np.isnan(short).any(0)).tolist() == [[1, 0]]
