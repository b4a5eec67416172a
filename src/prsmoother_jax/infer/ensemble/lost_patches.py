"""Patches where the filter lost the state, and polishing then settled in a local minimum.

There the path cannot obey the dynamics, so its errors stand far above those elsewhere. Started
again from the prior's centre, such a patch is drawn into the basin of what surrounds it.
"""

import numpy as np
import scipy

from prsmoother_jax.execution import map_rows
from prsmoother_jax.infer.ensemble import polishing
from prsmoother_jax.infer.ensemble.cost import Cost
from prsmoother_jax.infer.ensemble.domains import cells_of
from prsmoother_jax.infer.ensemble.polishing import Count, Polished

# Local squared errors are lost above so many times their median, if they also near the slack.
_LOST, _LEAST_LOST = 40, 0.5
_MARGINS = 15, 13  # Steps and cells: a patch is wider than the part of it that stands out.
_TRIES, _TRIED_AGAIN = 2, 2**18  # A larger path always has some patch left, and each try is dear.


def mended(found: Polished, count: Count) -> Polished:
    """With each lost patch started again, for as long as that lowers the cost."""
    centre = map_rows(_prior_centre, found.cost, (np.zeros(1),))[0]
    errors, total, _ = polishing.evaluate(*found[:2])
    for _ in range(_TRIES if found.cost.unit.size <= _TRIED_AGAIN else 1):
        if not (lost := _lost(found.cost, errors.steps)).any():
            break
        start = found.point._replace(path=np.where(lost, centre, found.point.path))
        trial = polishing.polish(found.cost, start, found.ladder, count)
        errors, lower, _ = polishing.evaluate(found.cost, trial.point)
        if trial.needs_slack or not lower < total - 1:
            break
        found, total = trial, lower
    return found


def _prior_centre(cost: Cost, zero: np.ndarray) -> np.ndarray:
    prior = cost.model.of_record(cost.window.inputs[0]).prior
    return prior.colour(zero + np.zeros(prior.shape)).ravel()


def _lost(cost: Cost, steps: np.ndarray) -> np.ndarray:
    """Booleans (time, d), from the steps' whitened errors (time - 1, d)."""
    lost = np.zeros(cost.unit.shape, bool)
    if not steps.any():
        return lost
    geometry, entries = cells_of(cost.model)
    squares = np.mean(np.concatenate([steps[:1], steps])[:, entries] ** 2, 2)
    ends = ["nearest", *("wrap" if wraps else "nearest" for wraps in geometry.wraps)]
    local = scipy.ndimage.uniform_filter(squares.reshape(-1, *geometry.shape), 3, mode=ends)
    sizes = [_MARGINS[0], *[_MARGINS[1]] * len(geometry.shape)]
    cells = scipy.ndimage.maximum_filter(
        local > max(_LOST * np.median(local[local > 0]), _LEAST_LOST), sizes, mode=ends
    )
    lost[:, entries] = cells.reshape(len(lost), -1, 1)
    return lost & (cost.unit > 0)
