"""Noise models for `Model`."""

from prsmoother_jax.model.noise import Gaussian, LogNormal, StudentT

__all__ = ["Gaussian", "LogNormal", "StudentT"]
