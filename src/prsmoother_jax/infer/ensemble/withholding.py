"""The spread of an ensemble that has not locked on, measured at sensors that were withheld.

Between sparse sensors a few dozen members understate their error, and no innovation shows it. So
the record is assimilated once without some sensors, whose readings then tell by how much, as in
split conformal prediction.
"""

from typing import Any

import jax
import numpy as np
import scipy

from prsmoother_jax.execution import map_rows
from prsmoother_jax.infer.ensemble.answer import Answer
from prsmoother_jax.infer.ensemble.cost import displaced
from prsmoother_jax.infer.ensemble.unknowns import Kinds
from prsmoother_jax.infer.space import moved
from prsmoother_jax.model import Model, Window, misfit_near

_UNLOCKED = 1 / 3  # The spread, as a share of how far the state ranges.
_WITHHELD, _FEWEST_SENSORS, _FEWEST_READINGS = 0.2, 8, 50
_LEVEL, _WIDEST = 0.9, 4.0


def has_locked_on(rough: Answer) -> bool:
    """Whether the ensemble ends up far narrower than the range of its own mean."""
    late = rough.path_anomalies[:, 2 * len(rough.path) // 3 :]
    variance = np.einsum("ntd,ntd->d", late, late) / (late.size / late.shape[2])
    shares = variance / np.maximum(variance + rough.path.var(0), 1e-300)
    return bool(np.sum(shares) <= _UNLOCKED**2 * np.count_nonzero(shares))


def choose(generator: np.random.Generator, observations: np.ndarray) -> np.ndarray:
    """Booleans (*observation) for the sensors to withhold. There are none if too few are read."""
    withheld = np.zeros(observations.shape[1:], bool)
    read = np.flatnonzero(~np.isnan(observations).all(0))
    if (count := int(_WITHHELD * len(read))) >= _FEWEST_SENSORS:
        withheld.flat[generator.choice(read, count, replace=False)] = True
    return withheld


def widening(
    model: Model, kinds: Kinds, window: Window, withheld: np.ndarray, answer: Answer
) -> float:
    """The factor on the `answer`'s spread with which its intervals hold `withheld` readings."""
    model, columns = moved(model, answer.scales, kinds.scales), np.flatnonzero(withheld)
    shared = jax.device_put((model, window, answer.path, columns))
    errors = np.concatenate(
        [
            map_rows(_errors, shared, (displaced(model, answer.path, own)[None], step[None]), kinds)
            for own, step in zip(
                answer.path_anomalies, answer.step + answer.step_anomalies, strict=True
            )
        ]
    )
    centre, variance = errors.mean(0), errors.var(0, ddof=1)
    telling = variance > 1  # Elsewhere a reading's own noise hides the error.
    if np.count_nonzero(telling) < _FEWEST_READINGS:
        return 1.0
    reach = scipy.stats.t.ppf((1 + _LEVEL) / 2, len(errors) - 1)
    needed = ((centre[telling] / reach) ** 2 - 1) / variance[telling]
    return float(np.sqrt(np.clip(np.quantile(needed, _LEVEL), 1, _WIDEST**2)))


def _errors(shared: Any, path: jax.Array, step: jax.Array, kinds: Kinds) -> jax.Array:
    """One member's whitened errors (time, column)."""
    model, window, centre, columns = shared
    model = moved(model, step, kinds.physical)

    def one(near: jax.Array, state: jax.Array, observed: jax.Array, inputs: jax.Array) -> jax.Array:
        misfit = misfit_near(model, near, observed, inputs)
        return misfit(state.reshape(model.state_shape)).ravel()[columns]

    return jax.vmap(one)(centre, path, *window[:2])
