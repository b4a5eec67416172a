"""Priors for `Model`."""

from prsmoother_jax.model import (
    From,
    Isotropic,
    MaternPrior as Matern,
    Normal,
    Spectral,
    Stationary,
)

__all__ = ["From", "Isotropic", "Matern", "Normal", "Spectral", "Stationary"]
