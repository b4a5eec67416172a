"""The analysis RMSEs that DAPPER documents for the set-ups of Sakov and co-authors."""

import jax
import numpy as np
import pytest

import prsmoother_jax as prs
from prsmoother_jax import baselines


def ring():
    prior = prs.priors.Normal(np.eye(40)[0], np.sqrt(0.001))
    return prs.systems.lorenz96(interval=0.05, substeps=1, prior=prior), 2400, 400


def butterfly():
    options = {
        "prior": prs.priors.Normal([1.509, -1.531, 25.46], np.sqrt(2)),
        "observation_noise": prs.noise.Gaussian(np.sqrt(2)),
    }
    return prs.systems.lorenz63(interval=0.25, substeps=25, **options), 4000, 64


@pytest.mark.parametrize(
    ("setup", "method", "options", "documented"),
    [
        (ring, baselines.enkf, {"members": 40, "inflation": 1.06}, 0.22),
        (ring, baselines.etkf, {"members": 24, "inflation": 1.013, "rotation": True}, 0.18),
        (
            ring,
            baselines.letkf,
            {"members": 7, "inflation": 1.04, "rotation": True, "radius": 4},
            0.22,
        ),
        (butterfly, baselines.etkf, {"members": 10, "inflation": 1.02, "rotation": True}, 0.60),
        (
            butterfly,
            baselines.ienks,
            {
                "members": 10,
                "inflation": 1.02,
                "rotation": True,
                "lag": 1,
                "iterations": 10,
                "filtering": True,
            },
            0.31,
        ),
    ],
)
def test_the_documented_score_is_reproduced(setup, method, options, documented):
    model, length, burn_in = setup()
    states, observations = prs.simulate(jax.random.key(1), model, 3, length)
    scores = [
        prs.diagnostics.rmse(
            method(jax.random.key(n), model, y, **options).mean[burn_in:], x[burn_in:]
        )
        for n, (x, y) in enumerate(zip(states, observations, strict=True))
    ]
    # These filters are tuned to the edge of stability, so one run in a few loses track.
    assert np.median(scores) == pytest.approx(documented, rel=0.1)
