"""The most probable parameters of a state that is too large for any determinant.

The slope of the log-density's peak over the paths lacks only a determinant's to be that of the
evidence. The evidence's slope averages zero over readings that the model simulates, so the missing
term is minus the peak's mean slope on such bootstrap replicates. That is exact for a
linear-Gaussian model, and otherwise unbiased in large samples. Fisher scoring then iterates

    theta <- theta + I(theta)^-1 slope(theta),

with the expected information I from differences of the replicates' slopes.
"""

import math
from typing import NamedTuple

import numpy as np

from prsmoother_jax.infer.ensemble.four_d_var import FourDVar
from prsmoother_jax.infer.parameters.newton import newton_step
from prsmoother_jax.infer.problem import RouteFailed
from prsmoother_jax.model import Model, learned_leaves

_MOST_PARAMETERS = 24  # Each costs a solve whenever the information is measured.
_ITERATIONS = 30
# In unconstrained units. The curvature is measured again after a move, and before it is reported.
_LONGEST_STEP, _STALE, _FRESH, _PROBE = 1.0, 1.5, 0.15, 0.03
_WIDEST = 0.5  # Beyond which no Gaussian is likely to fit.
_SETTLED = 0.5  # Standard deviations.
_MANY_READINGS, _FINAL_REPLICATES = 20_000, 16


class Scored(NamedTuple):
    """A Gaussian for the parameters, and the unknowns (1, record, ...) of the paths' mode there."""

    point: np.ndarray  # (k,)
    root: np.ndarray  # (k, k)
    unknowns: np.ndarray
    doubts: tuple[str, ...]


def can_score(model: Model) -> bool:
    """Whether `score_parameters` takes the model."""
    count = sum(math.prod(leaf.free_shape) for leaf in learned_leaves(model).values())
    return count <= _MOST_PARAMETERS and model.prior.gaussian and not model.columns.record


def score_parameters(descent: FourDVar) -> Scored:
    """Climb from the parameters' start."""
    problem, space = descent.problem, descent.problem.space
    if not can_score(problem.model):
        raise RouteFailed(
            f"for so large a state it can draw at most {_MOST_PARAMETERS} parameters, which all "
            "records share, and needs a Gaussian prior on the first state"
        )
    # Many readings average themselves, so that a single replicate shows the curvature.
    many = np.sum(~np.isnan(problem.windows.observations)) > _MANY_READINGS
    count, probed = (3, 1) if many else (7, 4)
    seeds, simulated = problem.record_seeds(1 + count), np.arange(1 + count) > 0

    def measure(point: np.ndarray, starts: np.ndarray | None) -> tuple[np.ndarray, ...]:
        points = np.tile(point, (len(seeds), 1))
        found, slopes = descent.solve(points, seeds, starts, twins=simulated)
        slope = slopes[0] - slopes[1:].mean(0) + space.prior_gradients(point[None])[0]
        return slope, slopes, found.unknowns

    def information(point: np.ndarray, slopes: np.ndarray, starts: np.ndarray) -> np.ndarray:
        rows, probes = 1 + np.arange(probed), _PROBE * np.eye(space.size)
        changes, chosen = probes.repeat(probed, 0), np.tile(rows, space.size)
        points = np.tile(point, (len(chosen), 1))
        moved = descent.solve(points, seeds[chosen], starts[chosen], twins=True, changes=changes)[1]
        own = (moved - slopes[chosen]).reshape(space.size, probed, -1).mean(1)
        own -= space.prior_gradients(point + probes) - space.prior_gradients(point[None])
        return _positive(own / _PROBE)

    point, reach, settled = space.centre, _LONGEST_STEP, False
    slope, slopes, starts = measure(point, None)
    if not np.isfinite(slope).all():
        raise RouteFailed("the model's own simulations blow up at the parameters' start")
    measured_at, expected = point, information(point, slopes, starts)
    curvature = expected
    for iteration in range(_ITERATIONS):
        distance = np.sqrt(abs(newton_step(curvature, slope) @ slope) / space.size)
        problem.say(f"parameters, step {iteration + 1}: {distance:.1f} deviations to go")
        if settled := distance < _SETTLED:
            break
        step = newton_step(curvature, slope, reach)
        trial = measure(point + step, starts)
        if not trial[0] @ step > -0.8 * (slope @ step):  # It overshot, or blew up.
            reach = np.abs(step).max() / 2
            continue
        change, (slope, slopes, starts) = slope - trial[0], trial
        point, reach = point + step, min(2 * reach, _LONGEST_STEP)
        if np.abs(point - measured_at).max() > _STALE:
            measured_at, expected = point, information(point, slopes, starts)
            curvature = expected
        elif change @ step > 0:  # Real data may curve otherwise than replicates do, as BFGS finds.
            curvature = _bfgs_update(curvature, step, change)

    if np.abs(point - measured_at).max() > _FRESH:
        expected = information(point, slopes, starts)
    more = _FINAL_REPLICATES - count
    later = descent.solve(np.tile(point, (more, 1)), problem.record_seeds(more), twins=True)[1]
    slope += slopes[1:].mean(0) - np.concatenate([slopes[1:], later]).mean(0)
    step, covariance = newton_step(curvature, slope, _FRESH), np.linalg.inv(expected)
    doubts = ["the parameters had not settled"] * (not settled)
    if (widths := np.sqrt(np.diag(covariance))).max() > _WIDEST:
        name = space.names[np.argmax(widths)]
        doubts.append(f"the data say too little of {name} for the Gaussian that stands for it")
    root = np.linalg.cholesky((1 + 1 / _FINAL_REPLICATES) * covariance)
    return Scored(point + step, root, starts[:1], tuple(doubts))


def _bfgs_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    pushed = curvature @ step
    kept = curvature - np.outer(pushed, pushed) / (pushed @ step)
    return kept + np.outer(change, change) / (change @ step)


def _positive(matrix: np.ndarray) -> np.ndarray:
    """The nearest curvature that leaves no direction wider than the climb could measure."""
    if not np.isfinite(matrix).all():
        raise RouteFailed("the model's own simulations blow up near the parameters")
    units = np.sqrt(np.abs(np.diag(matrix)) + 0.25)
    sizes, axes = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(units, units))
    sizes = np.maximum(np.abs(sizes), 0.25 * np.sum((axes / units[:, None]) ** 2, 0))
    return (axes * sizes) @ axes.T * np.outer(units, units)
