"""40-D Lorenz-96, observed directly."""

from _lorenz96 import base_config, get_defaults, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_defaults", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    training = {"warm_start_steps": 1000, "steps": 3000}
    return base_config(preset, "linear", 0.0, training)
