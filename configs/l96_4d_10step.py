"""4-D Lorenz-96 observed through x^2, for ten steps, over which the dynamics settle most signs."""

from _lorenz96_4d import base_config, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    network = {"width": 48, "depth": 4, "rounds": 1, "patch": 10, "flow_depth": 4}
    training = {"warm_start_steps": 7000, "steps": 500, "batch_size": 128}
    return base_config(preset, 10, network, training)
