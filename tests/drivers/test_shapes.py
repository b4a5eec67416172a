"""Unusual states, sensors and records, from fit to refinement."""

import dataclasses

import numpy as np
import pytest
from support import BRIEF, TINY, decay_model

import prsmoother_jax as prs


def every_third(params, state):
    return state.ravel()[::3]


@pytest.mark.parametrize(
    ("shape", "geometry", "length", "refine"),
    [
        ((), "vector", 1, True),
        pytest.param((3, 4), "vector", 3, True, marks=pytest.mark.slow),
        pytest.param((7, 2), "ring", 3, True, marks=pytest.mark.slow),
        pytest.param((6, 10, 2), "grid", 3, "lbfgs", marks=pytest.mark.slow),
    ],
)
def test_any_state_shape_with_sensors_elsewhere(key, shape, geometry, length, refine):
    model = decay_model(prior=prs.priors.Normal(0.0, 1.0, shape), geometry=geometry)
    if shape:
        model = dataclasses.replace(model, observe=every_third, bias=prs.learn(0.0))
    record = np.asarray(prs.simulate(key, model, 1, length).observations[0])
    network = dataclasses.replace(TINY, rounds=1)
    smoother = prs.fit(key, model, record.tolist(), network=network, training=BRIEF)
    rough, refined = (prs.smooth(key, smoother, record, refine=r) for r in (False, refine))
    exact = prs.baselines.rts_smoother(key, smoother.model, record)
    assert rough.samples.shape == (64, length, *shape)
    assert refined.elbo[0] < exact.log_likelihood + 1e-2
    # Perturbed solves have no density, and so keep the networks' bound.
    assert (
        rough.elbo[0] == refined.elbo[0] if refine == "lbfgs" else rough.elbo[0] < refined.elbo[0]
    )
    np.testing.assert_allclose(refined.mean, exact.mean, atol=0.02)
