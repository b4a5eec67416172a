"""Kolmogorov flow, observed in the upper half."""

from _kolmogorov import base_config, get_defaults, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_defaults", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    # The unseen half makes the parameters' gradients noisy, so they need a higher rate to arrive.
    training = {"steps": 1400, "rehearsals": 2, "bias_moments": 0.8, "parameter_rate": 0.1}
    return base_config(preset, "half", training)
