"""40-D Lorenz-96, observed directly."""

from _lorenz96 import base_config, get_defaults, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_defaults", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    # The ELBO would choose a slack near 0.07, which widens the samples by a tenth.
    training = {"warm_start_steps": 500, "steps": 2500, "slack": 0.053, "learn_slack": False}
    training |= {"simulation_weight": 1.0, "encoder_share": 0.5}
    return base_config(preset, "linear", 0.0, {"depth": 2}, training)
