"""Priors for `Model`."""

from prsmoother_jax.model.bounded_priors import From
from prsmoother_jax.model.matern import MaternPrior as Matern
from prsmoother_jax.model.priors import Normal
from prsmoother_jax.model.spectral_priors import Isotropic, Spectral

__all__ = ["From", "Isotropic", "Matern", "Normal", "Spectral"]
