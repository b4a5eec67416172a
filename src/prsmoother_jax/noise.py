"""Noise models for `Model`."""

from prsmoother_jax.model.composed_noise import Censored, Wrapped
from prsmoother_jax.model.counts import Binomial, NegativeBinomial, Poisson
from prsmoother_jax.model.noise import Gaussian, LogNormal, StudentT

__all__ = [
    "Binomial",
    "Censored",
    "Gaussian",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Wrapped",
]
