"""Localisation measures distance through the sea."""

import numpy as np
import pytest
from field_cases import ships

import prsmoother_jax as prs
from prsmoother_jax.baselines.localization import localize


def tapers(geometry, shape, cell):
    """The weight (*shape) that the analysis of `cell` gives to the reading of each other."""
    prior, noise = prs.priors.Normal(shape=shape), prs.noise.Gaussian(1.0)
    model = prs.Model(lambda p, x: x, lambda p, x: x, prior, noise, geometry=geometry)
    local = localize(model, 2.0)
    return local.taper[local.state_group.reshape(shape)[cell]].reshape(shape)


def test_a_taper_wraps_only_where_the_geometry_does():
    taper = tapers("channel", (12, 12), (0, 0))
    assert taper[0, -1] == taper[0, 1] == taper[1, 0] > 0.8
    assert not taper[-1].any()


@pytest.mark.parametrize("size", [15, 45])  # In the larger, a group of cells spans the land.
def test_a_taper_goes_around_land(size):
    land = np.zeros((size, size), bool)
    land[1:, 7] = True
    geometry = prs.Geometry(land.shape, False, land=land)
    for near, far in ((np.s_[:, :7], np.s_[:, 8:]), (np.s_[:, 8:], np.s_[:, :7])):
        cell = (13, 6 if near[1].stop else 8)
        taper = tapers(geometry, land.shape, cell)
        assert not taper[far].any()
        np.testing.assert_allclose(taper[near], tapers("basin", land.shape, cell)[near], atol=1e-6)
    assert tapers(geometry, land.shape, (1, 6))[1, 8] > 0.1  # Through the strait.


@pytest.mark.parametrize(
    "options", [{"lag": None}, pytest.param({"lag": 5, "shift": 2}, marks=pytest.mark.slow)]
)
def test_local_ensembles_follow_moving_sensors(key, options):
    case, method = ships(), prs.baselines.ienks if "shift" in options else prs.baselines.letkf
    found = method(
        key, case.model, case.record, inputs=case.inputs, members=100, radius=8.0, **options
    )
    off, spread = case.errors(found)
    # 18 readings and 100 members leave a sampling error of up to sqrt(18 / 100).
    assert off < 0.42 and spread < 0.15
