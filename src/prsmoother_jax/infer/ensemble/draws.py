"""Members made into posterior draws, by randomized maximum likelihood at the polished path.

Each solves min |J dz - e|^2 for a fresh draw e of the errors. It starts from its own departure from
the ensemble's mean, which is about right in whatever the iterations do not reach.
"""

import numpy as np
import scipy

from prsmoother_jax.infer.ensemble import polishing, unknowns
from prsmoother_jax.infer.ensemble.incremental import Point
from prsmoother_jax.infer.ensemble.polishing import Polished
from prsmoother_jax.infer.problem import Problem, RouteFailed

_DRAWS_AT_ONCE = 2  # So that two cores share them, and progress shows.


def solved_anomalies(
    problem: Problem, found: Polished, anomalies: Point, solves: int, count: polishing.Count
) -> Point:
    """The members' departures from the mode, of which the first `solves` get a solve each.

    A large state averages itself, so those few tell by how much to narrow the others at each step.
    """
    iterations = int(1.5 * found.iterations)  # One solve must do what several steps did.
    before = _sizes(anomalies.path[solves:], found.cost.unit), anomalies.draw.std(0)
    for first in range(0, solves, _DRAWS_AT_ONCE):
        own = slice(first, min(first + _DRAWS_AT_ONCE, solves))
        starts = Point(anomalies.path[own], anomalies.draw[own])
        targets = polishing.perturbations(found, problem.seeds(len(starts.path)))
        solved = polishing.solve_each(found.cost, found.point, targets, starts, iterations)[0]
        if not np.isfinite(solved.path).all():
            raise RouteFailed("a draw is not finite")
        anomalies.path[own], anomalies.draw[own] = solved
        count(iterations * len(starts.path))
    if solves < len(anomalies.path):
        after = _sizes(anomalies.path[:solves], found.cost.unit)
        ratios = scipy.ndimage.uniform_filter1d(after / (before[0] + 1e-300), 5)
        anomalies.path[solves:] *= np.sqrt(ratios)[:, None]
        for entries in unknowns.entries(found.cost.model, found.cost.kinds.physical).values():
            wanted, present = (
                np.mean(anomalies.draw[:solves, entries] ** 2),
                np.mean(before[1][entries] ** 2),
            )
            anomalies.draw[solves:, entries] *= np.sqrt(wanted / (present + 1e-300))
    return anomalies


def _sizes(paths: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The mean square (time,) of `paths` (n, time, d), in `unit`s."""
    weights = np.where(unit > 0, unit, np.inf) ** -2.0
    return np.einsum("ntd,ntd,td->t", paths, paths, weights) / max(len(paths), 1)
