"""40-D Lorenz-96, observed through min(x^2, 5)."""

from _lorenz96 import base_config, get_defaults, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_defaults", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    training = {"warm_start_steps": 7000, "steps": 2500}
    return base_config(preset, "nonlinear", 0.0, {"depth": 4}, training)
