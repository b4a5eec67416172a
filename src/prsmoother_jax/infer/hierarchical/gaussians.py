"""Many small Gaussians at once, each fitted to a log-density by Newton's method.

Derivatives are differences along the Gaussian's own axes, so units do not matter and the density
needs no gradient. All arrays share their leading axes, written `...`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]  # (..., s, k) -> (..., s). NaN need not be tried.

_FINE = 0.03  # Of a standard deviation, for the differences of a search.
_STEP_SIZES = np.array([1.0, 0.3, 0.03])
_LEAST_CURVATURE = 1 / 16  # So that an iteration widens a Gaussian fourfold at most.
_SETTLED, _ABSURD = 1e-3, 1e30  # Nats.


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(..., m, k) by (..., k)."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def where(chosen: np.ndarray, first: Any, second: Any) -> Any:
    """Between two arrays, or named tuples of them, whose leading axes are those of `chosen`."""
    if isinstance(first, tuple):
        return type(first)(*(where(chosen, *pair) for pair in zip(first, second, strict=True)))
    return np.where(chosen.reshape(chosen.shape + (1,) * (first.ndim - chosen.ndim)), first, second)


class Gaussians(NamedTuple):
    """Of centre + root z, for a standard normal z."""

    centre: np.ndarray  # (..., k)
    root: np.ndarray  # (..., k, k), upper triangular

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.einsum("...ii->...i", self.root)).sum(-1)

    def colour(self, draws: np.ndarray) -> np.ndarray:
        """Points (..., k) for standard `draws`."""
        return self.centre + times(self.root, draws)

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """Invert `colour`."""
        rest = points - self.centre
        for i in reversed(range(rest.shape[-1])):
            rest[..., i] /= self.root[..., i, i]
            rest[..., :i] -= self.root[..., :i, i] * rest[..., i, None]
        return rest

    def stencil(self, reach: float) -> np.ndarray:
        """Points (..., s, k) at which to find a `quadratic`, the first of them the centre."""
        offsets = _stencil(self.centre.shape[-1])[0]
        return self.centre[..., None, :] + np.tensordot(self.root, reach * offsets.T, 1).swapaxes(
            -1, -2
        )

    def completed(self, slope: np.ndarray, curvature: np.ndarray, least: float) -> "Gaussians":
        """Those whose log-densities have this slope and curvature, along these ones' axes."""
        root = _inverse_root(curvature, least)
        step = times(root, times(root.swapaxes(-1, -2), slope))
        return Gaussians(self.colour(step), self.root @ root)

    def pick(self, index: Any) -> "Gaussians":
        """Along the leading axes."""
        return Gaussians(self.centre[index], self.root[index])

    def repeated(self, count: int) -> "Gaussians":
        """Along a new leading axis."""
        return Gaussians(*(np.broadcast_to(part, (count, *part.shape)) for part in self))


@functools.cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (s, k), and the map (s, k + k k) from values there to the slope and curvature."""
    units, (first, second) = np.eye(size), np.triu_indices(size, 1)
    half = np.concatenate([units, (units[first] + units[second]) / np.sqrt(2)])
    offsets = np.concatenate([np.zeros((1, size)), half, -half])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), size**2)
    return offsets, np.linalg.pinv(np.concatenate([offsets, -squares / 2], 1)).T


def quadratic(values: np.ndarray, size: int, reach: float) -> tuple[np.ndarray, ...]:
    """The slope (..., k) and minus the Hessian at a `stencil`, and where its values were finite."""
    finite = (np.abs(values) < _ABSURD).all(-1)
    values = np.where(finite[..., None], values, 0.0)
    terms = np.tensordot(values - values[..., :1], _stencil(size)[1], 1)
    curvature = terms[..., size:].reshape(*finite.shape, size, size)
    return terms[..., :size] / reach, curvature / reach**2, finite


def _inverse_root(matrices: np.ndarray, least: float) -> np.ndarray:
    """An upper triangular R with R R^T = A^-1, by Cholesky's elimination.

    Where A is not safely positive definite, pivots are raised so that the factor stays bounded.
    """
    size = matrices.shape[-1]
    rest = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()  # Each entry's batch is then contiguous.
    root, bound = np.zeros_like(rest), np.abs(rest).max((0, 1), initial=least)
    root[range(size), range(size)] = 1.0
    for i in range(size):
        below = np.square(rest[i + 1 :, i]).max(0, initial=0) / bound
        scale = np.maximum(np.maximum(np.abs(rest[i, i]), least), below) ** -0.5
        column = rest[i + 1 :, i] * scale
        root[:, i] *= scale
        root[:, i + 1 :] -= root[:, i, None] * column
        rest[i + 1 :, i + 1 :] -= column[:, None] * column
    return np.moveaxis(root, (0, 1), (-2, -1))


def laplace(
    log_density: LogDensity, start: Gaussians, iterations: int
) -> tuple[Gaussians, np.ndarray]:
    """Laplace's Gaussians at the modes above `start`, and their log masses plus a constant."""
    here, leading = start, start.centre.shape[:-1]
    if not start.centre.shape[-1]:
        return here, log_density(here.stencil(_FINE))[..., 0]
    active, damping, value = np.ones(leading, bool), np.ones(leading), np.full(leading, -np.inf)

    def where_active(points: np.ndarray) -> np.ndarray:
        return log_density(where(active, points, np.nan))

    for _ in range(iterations):
        moved, before, after, stuck = _newton_step(where_active, here, damping)
        change = np.abs(after - before) + np.abs(moved.log_volume - here.log_volume) / 10
        here, value = where(active, moved, here), np.where(active, after, value)
        # A step that gains nothing is tried again, far shorter. NaN means no density at all.
        damping = np.where(stuck, damping / 100, 1.0)
        active = active & (change + (damping == 1 / 100) > _SETTLED)
        if not active.any():
            break
    return here, value + here.log_volume


def _newton_step(
    log_density: LogDensity, here: Gaussians, damping: np.ndarray
) -> tuple[Gaussians, np.ndarray, np.ndarray, np.ndarray]:
    """The next Gaussians, the density at the old and new centres, and where no step gained."""
    values = log_density(here.stencil(_FINE))
    slope, curvature, finite = quadratic(values, here.centre.shape[-1], _FINE)
    aim = here.completed(slope, curvature, _LEAST_CURVATURE)
    step = (damping[..., None] * (aim.centre - here.centre))[..., None, :]
    trials = here.centre[..., None, :] + np.append(_STEP_SIZES, 0)[:, None] * step
    reached = np.concatenate([log_density(trials[..., :-1, :]), values[..., :1]], -1)
    # Near a mode the full step is always taken, so that the result is smooth in the density.
    best = np.argmax(reached + _SETTLED * np.eye(reached.shape[-1])[0], -1)[..., None]
    centre = np.take_along_axis(trials, best[..., None], -2)[..., 0, :]
    moved = Gaussians(centre, where(finite, aim.root, here.root / 8))
    after = np.take_along_axis(reached, best, -1)[..., 0]
    return moved, values[..., 0], after, best[..., 0] == len(_STEP_SIZES)
