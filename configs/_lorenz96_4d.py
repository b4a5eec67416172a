"""What the two 4-D Lorenz-96 configs share."""

from typing import Any

import jax
from ml_collections import ConfigDict

import prsmoother_jax as prs


def base_config(
    preset: str, length: int, network: dict[str, Any], training: dict[str, Any]
) -> ConfigDict:
    """`network` and `training` hold what the tuned preset sets for this case."""
    config = ConfigDict()
    config.preset = preset
    config.family = "flow"
    config.seed = 0
    config.length = length
    config.split = "test"  # Tune on "validation".
    config.windows = {"train": 262_144, "test": 100}
    config.samples = 1000
    config.reference_particles = 16_384
    config.other_families = ("gauss", "mean_field")
    # The share of the steps that the other families get. Longer windows take them longer to fit.
    config.other_budget = 0.1 if length == 1 else 0.4
    config.network = network
    # The ELBO alone drops modes, so simulations keep most of the weight.
    config.training = {
        "thinning": 0.0,
        "simulation_weight": 10.0,
        "learning_rate": 3e-4,
        "encoder_share": 0.5,
    } | training
    if preset == "paper":
        config.windows.train = 10_000_000
        config.other_budget = 1.0
        config.network = {"preset": "paper", "dtype": "bfloat16"}
        config.training = {
            **{"warm_start_steps": 0, "simulations": False, "thinning": 0.0, "slack": 0.37},
            **{"optimizer": "adam", "schedule": "exponential", "warmup": 0.01},
            **{"batch_size": 102_400, "steps": 100 * 10_000_000 // 102_400},
            **{"learning_rate": 5e-4, "parameter_rate": 5e-3},
        }
    elif preset == "smoke":
        config.windows = {"train": 64, "test": 2}
        config.samples, config.reference_particles, config.other_families = 32, 512, ()
        config.network = {"width": 8, "depth": 1, "rounds": 0, "flow_depth": 1}
        config.training = {"warm_start_steps": 0, "steps": 4, "batch_size": 4, "simulations": False}
    elif preset != "tuned":
        raise ValueError(f"the preset must be tuned, paper or smoke, not {preset!r}")
    return config


def square(params: Any, state: jax.Array) -> jax.Array:
    return state**2


def _model(spin_up: int) -> prs.Model:
    return prs.systems.lorenz96(
        4,
        observe=square,
        prior=prs.priors.Normal(0.0, 2.0, shape=(4,)),
        observation_noise=prs.noise.Gaussian(3.0),
        spin_up=spin_up,
    )


def get_model(config: ConfigDict) -> prs.Model:
    return _model(0)


def get_true_model(config: ConfigDict) -> prs.Model:
    """Both cases end at a path's tenth state; the one-step case scores it under the prior."""
    return _model(max(0, 10 - config.length))
