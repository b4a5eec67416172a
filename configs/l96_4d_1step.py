"""4-D Lorenz-96 observed through x^2, for one step: up to 16 modes."""

from _lorenz96_4d import base_config, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    network = {"width": 32, "depth": 2, "rounds": 0, "flow_depth": 4}
    training = {"warm_start_steps": 2000, "steps": 500, "batch_size": 256}
    training["burn_in"] = 0  # The reference is the posterior under the prior, not the climate.
    return base_config(preset, 1, network, training)
