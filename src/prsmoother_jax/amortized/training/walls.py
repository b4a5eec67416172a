"""Finding where a slack must not take the state: our addition.

A deterministic model may keep to a region, such as z > 0, outside which it blows up. A slack
knows nothing of that region, and neither does the networks' first state. So the model's simulations
are run again under a generous slack, and if some are lost, walls are sought that save them:

    x_{t+1} = clip(M(x_t) + slack w_t, floor, ceiling),  and likewise the first state.

A path is still a function of its first state and its shocks, so the ELBO is that of this model.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from prsmoother_jax.amortized.networks.interface import Layout
from prsmoother_jax.amortized.simulations import Pool
from prsmoother_jax.execution import full_precision, jit
from prsmoother_jax.model import Model, Transition, simulator_cost, steered_rollout, within

_PATHS = 256
_MOST_COST, _MOST_CHANNELS = 0.1, 32  # Of one trial, in the unit of `simulator_cost`.
# In units of the states' scale: how far rough networks move a first state, and each later one.
_FIRST_KICK, _KICK = 0.3, 0.1
# In ranges of the simulations: where a path is lost, and where the outer walls stand.
_REACH, _ROOM = 10.0, 2.0


def find_walls(model: Model, pool: Pool, scale: np.ndarray) -> np.ndarray | None:
    """The floor and ceiling (2, *state), or None if no wall is needed or none helps."""
    layout, length = Layout.of(model), pool.states.shape[1]
    if layout.channels > _MOST_CHANNELS or _PATHS * length * simulator_cost(model) > _MOST_COST:
        return None
    chosen, unit = np.arange(_PATHS) % len(pool.states), scale.reshape(-1, layout.channels)[0]
    # Fixed draws, so that a resumed fit finds the same walls.
    kicks = _KICK * scale * np.random.RandomState(0).standard_normal((_PATHS, length, *scale.shape))
    kicks[:, 0] *= _FIRST_KICK / _KICK
    rows = (pool.states[chosen, 0], pool.inputs[chosen], kicks.astype(scale.dtype))
    met = pool.states.reshape(-1, layout.channels)
    centre, extent = np.median(met, 0), np.ptp(met, axis=0) + unit

    def on_sites(walls: np.ndarray) -> np.ndarray:
        return np.tile(walls, math.prod(layout.sites)).reshape(2, *scale.shape).astype(scale.dtype)

    def lost(walls: np.ndarray) -> int:
        try:
            paths = np.asarray(_kicked(model, on_sites(walls), *rows))
        except (RuntimeError, ValueError):  # A solver may raise where it gives up.
            return _PATHS
        near = np.abs(paths.reshape(_PATHS, -1, layout.channels) - centre) < _REACH * extent
        return int(np.sum(~near.all((1, 2))))

    # Openings may lie wherever the prior put them, so only the windows' later halves count.
    walls = _fewest(lost, _places(pool.states[:, length // 2 :].reshape(-1, len(unit)), unit))
    if not np.isfinite(walls).any():
        return None
    # A rough network's first state may be far wilder than any kick, so close the other sides too.
    outer = np.stack([met.min(0) - _ROOM * extent, met.max(0) + _ROOM * extent])
    return on_sites(np.where(np.isfinite(walls), walls, outer))


def _places(met: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Where walls (2, channel) may stand: at zero if no state crosses it, or else well beyond all.

    Nearer ones could be in the way once the learned values have moved.
    """
    low, high = met.min(0), met.max(0)
    return np.stack([np.where(low >= 0, 0, low - unit), np.where(high <= 0, 0, high + unit)])


def _fewest(lost: Callable[[np.ndarray], int], places: np.ndarray) -> np.ndarray:
    """Walls at those `places`, added one by one while each halves the paths that are `lost`."""
    walls = np.outer([-np.inf, np.inf], np.ones(places.shape[1]))
    masks = np.eye(places.size, dtype=bool).reshape(-1, *places.shape)
    # Zero goes first: a wall further out also ends an overflow, but only once a path is astray.
    masks, count = masks[np.argsort(places.ravel() != 0, kind="stable")], lost(walls)
    while count:
        trials = (np.where(mask, places, walls) for mask in masks)
        better = next(((own, n) for own in trials if (n := lost(own)) <= count / 2), None)
        if better is None:
            break
        walls, count = better
    return walls


@jit()
@full_precision
def _kicked(
    model: Model, walls: jax.Array, first: jax.Array, inputs: jax.Array, kicks: jax.Array
) -> jax.Array:
    """Paths (path, time, *state), with `kicks` of that shape added to their states."""

    def steer(_: jax.Array, step: Transition, kick: jax.Array) -> tuple[jax.Array, None]:
        return within(walls, step.forecast + kick), None

    def path(first: jax.Array, inputs: jax.Array, kicks: jax.Array) -> jax.Array:
        first = within(walls, first + kicks[0])
        return steered_rollout(model, first, inputs, steer, kicks[1:])[0]

    return jax.vmap(path)(first, inputs, kicks)
