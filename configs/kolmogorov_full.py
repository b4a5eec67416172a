"""Kolmogorov flow, observed at every point."""

from _kolmogorov import base_config, get_defaults, get_model, get_true_model
from ml_collections import ConfigDict

__all__ = ["get_config", "get_defaults", "get_model", "get_true_model"]


def get_config(preset: str = "tuned") -> ConfigDict:
    training = {"steps": 1200, "rehearsals": 2, "bias_moments": 0.35, "averaging": 0.5}
    return base_config(preset, "full", training)
