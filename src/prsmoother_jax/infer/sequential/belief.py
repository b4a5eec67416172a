"""What a filter keeps of the past, and what it gives back for the new rows."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from prsmoother_jax.infer.problem import Result

_MEMORY = 0.9  # Of the innovations, from one step to the next, so that a lost state shows soon.
_WORST_SURPRISE, _FALSE_ALARMS = 1.5, 1e-6  # Thousands of updates must pass without one.


class Belief(NamedTuple):
    """The joint posterior of the parameters and of each record's last state, as n points.

    With no `method` they are plain draws, from which any filter can start.
    """

    points: np.ndarray  # (n, k) in the problem's `Space`
    states: np.ndarray  # (n, record, d)
    roots: np.ndarray | None = None  # (n, record, d, d), if each state is a Gaussian's mean.
    method: str | None = None
    memory: dict[str, Any] = {}  # noqa: RUF012  The method's own numbers and arrays.


class Updated(NamedTuple):
    """The result's first step is the past's last, and its evidence is that of the new rows."""

    result: Result
    belief: Belief


def judged(updated: Updated, before: Belief, squares: np.ndarray, counts: np.ndarray) -> Updated:
    """Test recent innovations, from each step's sum of whitened `squares` and its readings."""
    recent = np.asarray(before.memory.get("innovations", np.zeros(2)))
    read = np.stack([squares, counts], 1)[counts > 0]
    worst = np.zeros(2)
    for step in read:
        recent = _MEMORY * recent + step
        excess = recent[0] / scipy.special.chdtri(recent[1], _FALSE_ALARMS)
        worst = max(worst, np.array([excess, recent[0] / recent[1]]), key=lambda pair: pair[0])
    result, belief = updated
    doubt = (
        f"the innovations have {worst[1]:.1f} times the expected variance, so a reading is wild, "
        "the model is wrong, or the filter has lost the state"
    )
    checks = {"surprise": recent[0] / recent[1]} if recent[1] else {}
    doubts = result.doubts + (doubt,) * bool(worst[0] > _WORST_SURPRISE)
    return Updated(
        result._replace(checks=result.checks | checks, doubts=doubts),
        belief._replace(memory=belief.memory | {"innovations": recent}),
    )


def covariance_root(anomalies: np.ndarray) -> np.ndarray:
    """A root (m, m) of the covariance of `anomalies` (n, m), whatever its rank and its units."""
    spread = np.sqrt(np.mean(anomalies**2, 0))
    scaled = anomalies / np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return spread[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def regression(given: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least-squares slopes (j, m) of anomalies `values` (n, m) on anomalies `given` (n, j)."""
    spread = np.sqrt(np.mean(given**2, 0))
    spread = np.where(spread > 0, spread, 1)
    scaled = given / spread
    slopes = np.linalg.lstsq(scaled.T @ scaled, scaled.T @ values, rcond=1e-12)[0]
    return slopes / spread[:, None]
