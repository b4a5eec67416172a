"""Weighted points on the host, as the samplers of a fixed density share them."""

from typing import NamedTuple

import numpy as np
import scipy

from prsmoother_jax.kernels.weights import effective_sample_size


class Population(NamedTuple):
    """Points (n, k) with log-weights (n,), whose mean weight is the density's total mass."""

    points: np.ndarray
    log_weights: np.ndarray
    ess: float

    @property
    def log_mass(self) -> float:
        return log_mean(self.log_weights)


def log_mean(log_weights: np.ndarray) -> float:
    """The logarithm of the mean weight."""
    return float(scipy.special.logsumexp(log_weights) - np.log(len(log_weights)))


def cleaned(values: np.ndarray) -> np.ndarray:
    """Log-densities in which a failed evaluation counts as impossible."""
    return np.where(np.isfinite(values), values, -np.inf)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights (n,) that sum to 1, and are equal if none is finite."""
    log_weights = cleaned(log_weights)
    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights))
    return np.exp(log_weights - scipy.special.logsumexp(log_weights))


def resample(generator: np.random.Generator, log_weights: np.ndarray, count: int) -> np.ndarray:
    """`count` indices by systematic resampling, in random order."""
    edges = np.cumsum(normalised(log_weights))
    places = (np.arange(count) + generator.random()) / count * edges[-1]
    return generator.permutation(np.searchsorted(edges, places))


def stratified(generator: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """`count` indices of equally weighted `points` (n, k), such that each tail gets its due."""
    away = (points - points.mean(0)) / (points.std(0) + 1e-300)
    farthest = np.abs(away).argmax(1)
    order = np.lexsort((away[np.arange(len(away)), farthest], farthest))
    return order[resample(generator, np.zeros(len(order)), count)]


def largest_power(log_weights: np.ndarray, ess: float, most: float = 1.0) -> float:
    """How far the weights may be raised, up to `most`, while they keep `ess`."""
    powers = most * 0.8 ** np.arange(200)
    return next((p for p in powers if effective_sample_size(p * log_weights) >= ess), powers[-1])
