"""Priors for `Model`."""

from prsmoother_jax.model.priors import Normal
from prsmoother_jax.model.spectral_priors import Isotropic, Spectral

__all__ = ["Isotropic", "Normal", "Spectral"]
