"""Runs and results that earlier releases wrote. Never regenerate these fixtures."""

import jax
import numpy as np
import pytest
import xarray as xr
from support import ROOT, decay_model

import prsmoother_jax as prs

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")
SHAPES = {"vector": (2,), "ring": (10,), "grid": (6, 6)}


def fixture_model(geometry):
    prior = prs.priors.Normal(0.0, 1.0, SHAPES[geometry])
    return decay_model(prs.learn(0.5), prior=prior, geometry=geometry, process_noise=None)


def basin_model():
    cells = prs.Geometry((5, 6), False, land=np.arange(30).reshape(5, 6) % 7 == 0)
    return decay_model(prior=prs.priors.Matern(cells, 2.0), geometry=cells, process_noise=None)


@pytest.mark.parametrize(
    "name", ["vector-tuned", "ring-tuned", "grid-tuned", "ring-paper", "grid-paper"]
)
def test_a_format_1_run_gives_the_posterior_it_gave(name):
    smoother = prs.load(FORMAT_1 / name, fixture_model(name.partition("-")[0]))
    with xr.open_dataset(FORMAT_1 / name / "posterior.nc") as stored:
        posterior = prs.smooth(
            jax.random.key(0), smoother, FORMAT_1 / name / "data.npz", num_samples=2
        )
        assert stored.attrs["prsmoother_format"] == 1
        assert smoother.params["decay"] == stored["decay"].item()
        np.testing.assert_allclose(posterior.samples, stored["samples"], atol=1e-4)


def test_a_format_2_run_keeps_its_geometry_and_its_calibrated_spread():
    smoother = prs.load(FORMAT_2 / "basin-calibrated", basin_model())
    with np.load(FORMAT_2 / "basin-calibrated" / "data.npz") as stored:
        posterior = prs.smooth(jax.random.key(0), smoother, stored["record"], num_samples=2)
        assert smoother.spread["revisions"].any()
        np.testing.assert_allclose(posterior.samples, stored["samples"], atol=1e-4)
