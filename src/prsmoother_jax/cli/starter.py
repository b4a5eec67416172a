"""A config for the prsmoother command. Replace the pendulum with your own model.

prsmoother simulate --config=FILE.py --seed=1 --out=data.nc
prsmoother assimilate --config=FILE.py --data=data.nc --out=posterior.nc
prsmoother report --result=posterior.nc

Or, to train once for many windows:

prsmoother simulate --config=FILE.py --windows=64 --seed=1 --out=data.nc
prsmoother fit --config=FILE.py --data=data.nc --run=run
prsmoother smooth --config=FILE.py --data=data.nc --run=run --out=posterior.nc
prsmoother report --run=run
"""

from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

import prsmoother_jax as prs


def get_config(preset: str = "tuned") -> ConfigDict:
    """Settings. Override one with --config.NAME=VALUE, or choose a preset with FILE.py:smoke."""
    config = ConfigDict()
    config.family = "noisy_flow"
    config.seed = 0
    config.length = 40  # Steps in each simulated window.
    config.sensor_noise = 0.1
    config.training = {  # Any option of prs.Training. config.network takes those of prs.Network.
        "tuned": {"warm_start_steps": 500, "steps": 500},
        "smoke": {"warm_start_steps": 10, "steps": 10, "calibrate": False},
    }[preset]
    config.data = {"missing": ()}  # Values that mean missing in your files, such as (-999,).
    return config


def pendulum(params: dict[str, jax.Array], state: jax.Array) -> jax.Array:
    """The rate of change of the state, written with jax.numpy."""
    angle, speed = state
    return jnp.array([speed, -params["gravity"] * jnp.sin(angle) - 0.2 * speed])


def make_model(config: ConfigDict, gravity: Any) -> prs.Model:
    """The physics, the sensors and their noise."""
    return prs.Model(
        step=prs.ode(pendulum, interval=0.1, substeps=2),
        observe=lambda params, state: state[:1],
        prior=prs.priors.Normal(0.0, [0.7, 1.0]),
        observation_noise=prs.noise.Gaussian(config.sensor_noise),
        process_noise=prs.noise.Gaussian([0.01, 0.05]),
        params={"gravity": gravity},
        sensors=("angle",),  # Matched to the columns of a CSV file.
    )


def get_model(config: ConfigDict) -> prs.Model:
    """The model to fit. prs.learn marks what is unknown, and where to start."""
    return make_model(config, prs.learn(6.0, positive=True))


def get_true_model(config: ConfigDict) -> prs.Model:
    """Optional: the model that simulate draws from. Fitting never calls it."""
    return make_model(config, 9.81)
