"""Posteriors made by hand and labelled as a driver would, so that nothing need be solved."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import prsmoother_jax as prs
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.sources import as_observations
from prsmoother_jax.results.labels import labelled

SENSORS = ("<b>$a_{$</b>", "=1+1")
DAYS = pd.date_range("2024-02-25", periods=9, name="time")


def still(shape, observe=lambda params, x: x, noise=1.0, **options):
    prior = prs.priors.Normal(0.0, 1.0, shape)
    return prs.Model(lambda params, x: x, observe, prior, prs.noise.Gaussian(noise), **options)


# The first sensor reads the second state as it is. The other only seems to, at this gain.
GAUGES = still(
    (2,),
    lambda params, x: jnp.stack([x[1], params["gain"] * x[0]]),
    prs.learn(1.0),
    params={"gain": prs.learn(1.0)},
    sensors=SENSORS,
)


def made(model, data, count=40, **fields):
    source = as_observations(Expected.of(model), data)
    leading = (len(source.lengths),) * (source.form == "stack")
    shape = (*leading, count, source.lengths[0], *model.state_shape)
    samples = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    moments = samples.mean(len(leading)), samples.std(len(leading))
    return labelled(prs.Posterior(*moments, samples, **fields), model, source)


def assimilated(windows=None, **fields):
    """A record of dates, or else a stack, with gaps and parameter draws."""
    generator = np.random.default_rng(1)
    readings = generator.normal(size=(windows or 1, len(DAYS), 2))
    readings[:, 3], readings[0, 5, 1] = np.nan, np.nan
    draws = {
        name: generator.uniform(0.5, 2, 40) for name in ("params.gain", "observation_noise.scale")
    }
    data = readings if windows else pd.DataFrame(readings[0], DAYS, SENSORS)
    usual = {
        "parameters": draws,
        "route": "gauss_newton",
        "log_evidence": -12.5,
        "checks": {"tail": 0.25},
    }
    return made(GAUGES, data, **usual | fields), readings if windows else readings[0]
