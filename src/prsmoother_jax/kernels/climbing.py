"""Newton's method on a log-density that is evaluated many points at a time, on the host.

Derivatives are differences over a fair share of a standard deviation, along the axes of the last
curvature. Units then do not matter, and neither does a little roughness in the density.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# points (n, k) -> values (n,), or gradients (n, k)
Batched = Callable[[np.ndarray], np.ndarray]

_PROBE, _GRADIENT_PROBE = 0.5, 0.1  # In standard deviations.
_STEP_SIZES = np.array([8, 4, 2, 1.4, 1, 0.7, 0.4, 0.2, 0.1, 0.03, 0.01, 1e-3])
_REACH = 10.0  # The longest step and the widest spread, unless the point itself is further out.
_ITERATIONS = 60


class Peak(NamedTuple):
    """A maximum, and a root of the inverse curvature there."""

    point: np.ndarray  # (k,)
    root: np.ndarray  # (k, k)
    value: float
    sharp: bool = False  # Whether the climb settled, with the density curved in every direction.

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        return (
            self.value + np.linalg.slogdet(self.root)[1] + len(self.point) * np.log(2 * np.pi) / 2
        )

    @property
    def endless(self) -> np.ndarray:
        """Which entries (k,) have a spread as wide as the climb could measure."""
        return np.linalg.norm(self.root, axis=1) > 0.5 * max(_REACH, 2 * np.abs(self.point).max())

    def holds(self, point: np.ndarray) -> bool:
        """Whether `point` lies within the bulk of this peak."""
        return np.sum(np.linalg.solve(self.root, point - self.point) ** 2) < len(point) + 3


def climb(
    log_density: Batched,
    start: Peak,
    *,
    gradients: Batched | None = None,
    moved: Callable[[np.ndarray], Any] | None = None,
    known: Sequence[Peak] = (),
) -> Peak | None:
    """Climb from `start`. Returns None if the climb runs into a `known` peak, or stays below it.

    With `gradients`, an iteration costs k + 1 of them rather than about k^2 / 2 values. `moved` is
    told of each new point.
    """
    (point, root, value), stalls = start[:3], 0
    for _ in range(_ITERATIONS // 3 if known else _ITERATIONS):
        if any(peak.holds(point) for peak in known):
            return None
        if gradients is None:
            value, slope, curvature = _from_values(log_density, point, root)
        else:
            value, (slope, curvature) = (
                log_density(point[None])[0],
                _from_gradients(gradients, point, root),
            )
        if not np.isfinite(value):
            return Peak(point, root, -np.inf)
        if not (np.isfinite(slope).all() and np.isfinite(curvature).all()):
            root = root / 4
            continue
        sizes, axes = np.linalg.eigh(curvature)
        step = axes @ (axes.T @ slope / np.maximum(np.abs(sizes), 0.02))
        move, reach = root @ step, max(_REACH, 2 * np.abs(point).max())
        trials = point + _STEP_SIZES[:, None] * move * min(1, reach / (np.abs(move).max() + 1e-30))
        values = np.nan_to_num(log_density(trials), nan=-np.inf, neginf=-np.inf)
        gain = values.max() - value
        root = root @ axes / np.sqrt(np.clip(np.abs(sizes), 0.1, 1e4))
        left, lengths, _ = np.linalg.svd(root)
        root, capped = left * np.minimum(lengths, reach), lengths.max() > reach
        if gain > 0:
            point, value = trials[np.argmax(values)], values.max()
            if moved:
                moved(point)
        matched = np.abs(sizes).max() < 4 and (capped or np.abs(sizes).min() > 0.2)
        stalls = stalls + 1 if gain < 0.02 + 0.002 * len(point) else 0
        if stalls > (0 if matched else 4):
            return Peak(point, root, float(value), bool(sizes.min() > 0 and not capped))
    return None if any(peak.value > value for peak in known) else Peak(point, root, float(value))


def _from_values(
    log_density: Batched, point: np.ndarray, root: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    size, moves = len(point), _PROBE * root.T
    first, second = np.triu_indices(size, 1)
    pairs = moves[first] + moves[second]
    values = log_density(
        point + np.concatenate([np.zeros((1, size)), moves, -moves, pairs, -pairs])
    )
    with np.errstate(invalid="ignore"):
        up, down, both_up, both_down = np.split(
            values[1:] - values[0], np.cumsum([size, size, len(pairs)])
        )
        bends = up + down
        hessian = np.diag(bends)
        hessian[first, second] = hessian[second, first] = (
            both_up + both_down - bends[first] - bends[second]
        ) / 2
        return values[0], (up - down) / (2 * _PROBE), -hessian / _PROBE**2


def _from_gradients(
    gradients: Batched, point: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    slopes = (
        gradients(point + np.concatenate([np.zeros((1, len(point))), _GRADIENT_PROBE * root.T]))
        @ root
    )
    hessian = (slopes[1:] - slopes[0]) / _GRADIENT_PROBE
    return slopes[0], -(hessian + hessian.T) / 2


def promising(points: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` good `points` (n, k) that lie far from any better one, so on other hills."""
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf))[: max(len(points) // 2, 1)]
    best = points[order[np.isfinite(values[order])]]
    scaled = best / (points.std(0) + 1e-12)
    distances = np.linalg.norm(scaled[:, None] - scaled, axis=-1)
    to_better = np.where(np.tri(len(best), k=-1, dtype=bool), distances, np.inf).min(
        1, initial=np.inf
    )
    return best[np.argsort(-to_better / np.log2(2 + np.arange(len(best))))[:count]]
