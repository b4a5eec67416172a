"""Noise models for `Model`."""

from prsmoother_jax.model.composed_noise import Censored, Wrapped
from prsmoother_jax.model.counts import Binomial, NegativeBinomial, Poisson
from prsmoother_jax.model.matern import MaternNoise as Matern
from prsmoother_jax.model.noise import Gaussian, LogNormal, StudentT

__all__ = [
    "Binomial",
    "Censored",
    "Gaussian",
    "LogNormal",
    "Matern",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Wrapped",
]
