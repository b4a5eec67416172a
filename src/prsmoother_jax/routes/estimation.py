"""Maximum-likelihood parameters and their standard errors, for small problems.

An imperfect posterior biases the ELBO's estimates, and the ELBO has no useful curvature. Here the
states are integrated out by a Laplace approximation instead, which is exact for a linear-Gaussian
model.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from prsmoother_jax.errors import TrustWarning
from prsmoother_jax.execution.batching import WindowSet, batches
from prsmoother_jax.execution.devices import Devices
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import free_values, log_prior, with_free_values
from prsmoother_jax.model.priors import Prior
from prsmoother_jax.model.pytrees import PyTree
from prsmoother_jax.model.window import Window, for_window
from prsmoother_jax.routes.gauss_newton import find_mode, log_evidence

_REACH = 5.0  # How far a parameter may move, in its unconstrained units.


class Calibration(NamedTuple):
    """Unconstrained estimates and standard errors by name, and the time steps they rest on."""

    free: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    log_likelihood: float
    steps: int


def calibrate(
    seed: list[int],
    model: Model,
    inside: Prior,
    tiles: WindowSet,
    indices: np.ndarray,
    rough: tuple[np.ndarray, np.ndarray],
) -> Calibration | None:
    """Calibrate from a `rough` mean and spread of each window. Warns and returns None on failure.

    `inside` is the prior of a window that starts inside a record.
    """
    from scipy.optimize import minimize

    devices = Devices.for_batch()
    shared = devices.replicate((model, inside))
    groups = list(batches(seed, devices, tiles, 1, indices))
    offsets = np.cumsum([0] + [group.size for group in groups])
    start, unravel = ravel_pytree(free_values(model))
    paths, spreads, rough_paths = *rough, True

    def solve(point: np.ndarray) -> tuple[float, np.ndarray]:
        at = (shared, *devices.replicate((point.astype(start.dtype), rough_paths)))
        parts = [
            group.map(_laplace, at, extra=(paths[first:], spreads[first:]), vectorize=False)
            for group, first in zip(groups, offsets, strict=False)
        ]
        evidence, modes = (np.concatenate(rows) for rows in zip(*parts, strict=True))
        total = float(np.sum(evidence, dtype=np.float64))
        total += (
            float(log_prior(model, unravel(jax.numpy.asarray(point, start.dtype))))
            * len(indices)
            / len(tiles)
        )
        return (-total if np.isfinite(total) else 1e30), modes

    def cost(point: np.ndarray) -> float:
        return solve(point)[0]

    point = np.asarray(start, np.float64)
    bounds = [(value - _REACH, value + _REACH) for value in point]
    for radius in (0.1, 0.02):  # The second pass starts from better paths.
        settings = {"initial_tr_radius": radius, "final_tr_radius": radius / 100}
        settings["maxfev"] = 40 + 25 * len(point)
        point = minimize(cost, point, method="COBYQA", bounds=bounds, options=settings).x
        value, modes = solve(point)
        if value < 1e30:
            paths, rough_paths = modes, False
    hessian = _hessian(cost, point)
    if value >= 1e30 or not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() <= 0:
        warnings.warn(
            "the likelihood has no clear maximum, so the data may not determine every learned "
            "value; keeping the ELBO's estimates, without intervals",
            TrustWarning,
            stacklevel=2,
        )
        return None
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    free, spread = (
        jax.tree.map(np.asarray, unravel(jax.numpy.asarray(v))) for v in (point, errors)
    )
    return Calibration(free, spread, -value, len(indices) * tiles.length)


def _laplace(
    key: jax.Array, at: PyTree, window: Window, path: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    (model, inside), point, gradually = at
    free = ravel_pytree(free_values(model))[1](point)
    model = for_window(with_free_values(model, free), window, inside)
    mode = find_mode(model, window, path, spread, tolerance=0.005, gradually=gradually)
    return log_evidence(mode), mode.path.reshape(path.shape)


def _hessian(cost: Callable[[np.ndarray], float], point: np.ndarray) -> np.ndarray:
    """Differences over about one standard error, far above rounding, along the principal axes."""
    centre, axes = cost(point), 0.02 * np.eye(len(point))

    def rise(move: np.ndarray) -> float:
        return cost(point + move) + cost(point - move) - 2 * centre

    for final in (False, True):
        rises = np.zeros(len(point))
        for i in range(len(point)):
            rises[i] = rise(axes[i])
            for _ in range(4):
                if 0.3 < rises[i] < 3 or (rises[i] < 3 and np.linalg.norm(axes[i]) > 1):
                    break
                axes[i] *= np.clip(max(rises[i], 1e-9) ** -0.5, 0.05, 5)
                rises[i] = rise(axes[i])
        local = np.diag(rises)
        for i, j in itertools.combinations(range(len(point)), 2):
            both = rise(axes[i] + axes[j]) - rise(axes[i] - axes[j])
            local[i, j] = local[j, i] = both / 4
        if not final:
            axes = np.linalg.eigh(local)[1].T @ axes
    inverse = np.linalg.inv(axes)
    return inverse @ local @ inverse.T
