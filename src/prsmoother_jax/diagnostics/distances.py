"""Distances between two sets of samples, (n, ...) and (m, ...), with Euclidean cost.

Land, which is NaN in every sample of both, is left out.
"""

from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError


def _points(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(first, np.float64), np.asarray(second, np.float64)
    if first.shape[1:] != second.shape[1:] or not (first.size and second.size):
        raise InputError(f"samples of shapes {first.shape} and {second.shape} cannot be compared")
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    sea = ~(np.isnan(first).all(0) & np.isnan(second).all(0))
    first, second = first[:, sea], second[:, sea]
    if not (sea.any() and np.isfinite(first).all() and np.isfinite(second).all()):
        raise InputError("cannot compare samples that are not finite")
    return first, second


def energy_distance(first: Any, second: Any) -> float:
    """The square root of 2 E|X - Y| - E|X - X'| - E|Y - Y'|, between the empirical measures."""
    from scipy.spatial.distance import cdist, pdist

    first, second = _points(first, second)
    within = sum(2 * pdist(points).sum() / len(points) ** 2 for points in (first, second))
    return float(np.sqrt(max(2 * cdist(first, second).mean() - within, 0.0)))


def wasserstein(first: Any, second: Any) -> float:
    """The exact joint 1-Wasserstein distance. It is much faster for sets of equal size."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    first, second = _points(first, second)
    if len(first) != len(second):
        from scipy.stats import wasserstein_distance_nd

        return float(wasserstein_distance_nd(first, second))
    costs = cdist(first, second)
    return float(costs[linear_sum_assignment(_reduced(costs))].mean())


def _reduced(costs: np.ndarray) -> np.ndarray:
    """Shift rows and columns by Sinkhorn's potentials.

    That keeps the best assignment, and makes the exact search for it several times faster.
    """
    costs = costs - costs.mean(0)
    costs -= costs.min(1, keepdims=True)
    costs -= costs.min(0)
    for blur in (costs.mean() or 1.0) / 4.0 ** np.arange(1, 5):
        kernel, columns = np.exp(-np.minimum(costs / blur, 60)), np.ones(len(costs))
        for _ in range(12):
            columns = 1 / ((1 / (kernel @ columns)) @ kernel)
        costs -= blur * np.log(columns)
        costs -= costs.min(1, keepdims=True)
    return costs
