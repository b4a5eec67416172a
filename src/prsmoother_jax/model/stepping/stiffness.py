"""Telling when an equation is stiff, so that an implicit solver should take the place of RK4.

RK4 is stable only while h rho < 2.78, for a substep h and the spectral radius rho of the
equation's Jacobian. An equation is stiff where that limit, and not accuracy, sets the substeps.
Here rho is found by power iteration, along a few paths through the whole record.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import is_concrete, jit, replace
from prsmoother_jax.model.events import eventful
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type, learned_leaves, resolve, with_values
from prsmoother_jax.model.stepping.clock import with_step
from prsmoother_jax.model.stepping.stepper import Stepper

Draws = Mapping[str, Any]  # Learned values (n, *its shape), by name.

_STABLE = 2.78
_MOST_ENTRIES = 256  # Of a state, as the implicit solver inverts a dense matrix.
_PATHS, _ROWS = 16, 32  # In one program.
_WORK = 2**20  # Substeps of one entry on each path, beyond which rows are only sampled.
_MILD = 10  # Substeps, up to which RK4 is the cheaper for any size of state.
_NEAR_LIMIT = 0.7  # The share of it from which draws may have been turned back by instability.
_HEADROOM, _MOST_POOLED = 4, 128  # Over the substeps that records' own rates need, and in all.
_EXTREME = 1000  # Substeps that no search could afford, whatever the size.


class _Block(NamedTuple):
    """Some rows of a survey, on a leading axis."""

    inputs: Any
    substeps: Any
    shock: Any  # (path, *state), like the next
    visited: Any


def may_switch(model: Model) -> bool:
    """Whether its solver is RK4, and is ours to change."""
    step = model.step
    if not (isinstance(step, Stepper) and step.has_implicit and step.stiff is None):
        return False
    # The implicit solver takes the Jacobian in forward mode.
    suited = math.prod(model.state_shape) <= _MOST_ENTRIES and not model.code[0].reverse_only
    return suited and model.concrete and (step.chosen or step.usual is not None)


def implicit(model: Model) -> Model:
    """The model with its implicit solver."""
    return with_step(model, stiff=True, substeps=1)


def with_substeps(model: Model, count: Any) -> Model:
    """For a `count` that is traced, so that one program tries them all."""
    return replace(model, step=replace(model.step, substeps=count), code=())


def stable_substeps(model: Model, rows: np.ndarray, states: Any, count: int) -> int | None:
    """`count`, doubled until RK4 is stable through all `rows`, or None if the equation is stiff.

    Paths start from `states` (n, *state), or else from the prior.
    """
    step: Any = model.step
    most = max(_MILD, step.chosen * math.prod(model.state_shape) ** 2 / 10)
    tried = count
    while (needed := _typical(_survey(model, rows, states, tried, {}))) > tried and tried < most:
        tried *= 2
    if needed <= tried and needed <= max(most, tried / 4):
        return tried
    # Paths that blow up under either solver are the equation's own.
    if np.isfinite(needed) or _outlasts(implicit(model), model, rows, states, tried):
        return None
    return count


def states_met(model: Model, rows: np.ndarray, states: Any) -> np.ndarray | None:
    """The states (n, *state) on the paths that get through all `rows`, or None unless most do."""
    step: Any = model.step
    needed, met = _walk(model, rows, states, step.substeps, {})
    if not np.isfinite(_typical(needed)):
        return None
    return met[:, np.isfinite(needed).all(0)].reshape(-1, *model.state_shape)


def with_solver_for(model: Model, inputs: Any, states: Any, draws: Draws) -> Model:
    """The implicit model, if RK4 nears its limit on the way from `states` (n, *state).

    The learned values are the most extreme of a posterior's `draws`.
    """
    if not may_switch(model):
        return model
    step: Any = model.step
    rows = np.reshape(inputs, (math.prod(np.shape(inputs)[:-1]), -1))
    values = {name: np.asarray(own)[_extremes(draws)] for name, own in draws.items()}
    needed = _survey(model, rows, states, step.substeps, values).max(0)
    if np.isinf(needed).any():  # Paths that blow up under either solver are the equation's own.
        needed[np.isinf(_survey(implicit(model), rows, states, 1, values).max(0))] = 0
    return implicit(model) if needed.max() > _NEAR_LIMIT * step.substeps else model


def with_solver_along(model: Model, rows: np.ndarray, paths: np.ndarray, draws: Draws) -> Model:
    """As `with_solver_for`, on a posterior's own `paths` (n, row, *state), or more substeps."""
    step: Any = model.step
    chosen = _extremes(draws) if draws else _few(np.arange(len(paths)))
    values = {name: np.asarray(own)[chosen] for name, own in draws.items()}
    needed = _survey(model, rows, None, 0, values, paths[chosen].swapaxes(0, 1)).max()
    if needed <= _NEAR_LIMIT * step.substeps:
        return model
    # Among many records some rate is always fairly fast, which more substeps serve more cheaply.
    if model.columns.record and _HEADROOM * needed <= _MOST_POOLED:
        return with_step(model, substeps=math.ceil(_HEADROOM * needed))
    return implicit(model)


def with_solver_for_priors(model: Model, rows: np.ndarray, draws: Draws) -> Model:
    """The implicit model, if many of the priors' `draws` are very stiff from the first state on."""
    longest = eventful(model, rows[[np.argmax(model.columns.split(rows).span.sum(1))]], rows)
    values = {name: _few(own) for name, own in draws.items()}
    needed = _survey(model, longest, None, 0, values)
    return implicit(model) if np.mean(needed > _EXTREME) >= 0.2 else model


def _outlasts(other: Model, model: Model, rows: np.ndarray, states: Any, count: int) -> bool:
    lost = [
        np.isinf(_survey(own, rows, states, substeps, {})).mean()
        for own, substeps in ((other, 1), (model, count))
    ]
    return bool(lost[0] < lost[1] / 2)


def _typical(needed: np.ndarray) -> float:
    """The most (row, path) that each path needs, leaving out the wildest of a broad prior."""
    return float(np.sort(needed.max(0))[5 * _PATHS // 8])


def _few(values: Any) -> np.ndarray:
    return np.asarray(values)[np.linspace(0, len(values) - 1, _PATHS).astype(int)]


def _extremes(draws: Draws) -> np.ndarray:
    """Which draws have the least or the most of some entry."""
    table = np.concatenate([np.reshape(own, (len(own), -1)) for own in draws.values()], 1)
    return _few(np.unique(np.append(table.argmax(0), table.argmin(0))))


def _survey(model: Model, *arguments: Any) -> np.ndarray:
    return _walk(model, *arguments)[0]


def _walk(
    model: Model, rows: np.ndarray, states: Any, count: int, values: Draws, visited: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The substeps (row, path) that stability needs, or infinity once lost; and the next states.

    Paths are run with `count` substeps, unless the states `visited` (row, path, *state) are given.
    """
    kind, shape = float_type(), (_PATHS, *model.state_shape)
    kept = _sampled(rows, _WORK // (max(count, 8) * math.prod(model.state_shape)))
    values = {
        name: np.asarray(values.get(name, [leaf.value] * _PATHS), kind)
        for name, leaf in learned_leaves(model).items()
    }
    # Fixed draws, which compile far faster than JAX's own.
    draws = np.random.RandomState(0).standard_normal((_ROWS + 1, *shape)).astype(kind)
    fresh, given = states is None or not is_concrete(states), visited is not None
    states = draws[0] if fresh else _few(states).astype(kind)
    found = np.full((len(kept) + _ROWS, _PATHS), np.inf)
    met: list[np.ndarray] = []
    for start in range(0, len(kept), _ROWS):
        places = np.arange(start, start + _ROWS)
        own = kept[np.minimum(places, len(kept) - 1)]
        block = _Block(
            np.asarray(rows[own], kind),
            np.where(places < len(kept), count, min(count, 1)),
            draws[1:],
            visited[own].astype(kind) if given else draws[1:],
        )
        with jax.ensure_compile_time_eval():
            ends = _paths(model, values, states, block, fresh and not start, given)
        following, needed = map(np.asarray, ends)
        met.extend(following)
        states = following[-1]
        found[places] = np.where(np.isnan(needed), np.inf, needed)
        if not (given or np.isfinite(states).any()):
            break
    return found[: len(kept)], np.array(met[: len(kept)])


def _sampled(rows: np.ndarray, most: int) -> np.ndarray:
    """The places of evenly spaced `rows`, and of those at which an input or the gap is extreme."""
    even = np.linspace(0, len(rows) - 1, min(max(most, _ROWS), len(rows))).astype(int)
    return np.unique(np.concatenate([even, rows.argmax(0), rows.argmin(0)]))


@jit()
def _paths(
    model: Model, values: Draws, states: jax.Array, block: _Block, fresh: Any, given: Any
) -> tuple[jax.Array, jax.Array]:
    """`_walk` for a block, with the next states first. `fresh` states are standard normal draws."""
    step: Any = model.step

    def path(values: Draws, state: jax.Array, block: _Block) -> tuple[jax.Array, jax.Array]:
        own = with_values(model, values)

        def advance(state: jax.Array, row: _Block) -> tuple[jax.Array, Any]:
            state = jnp.where(given, row.visited, state)
            known = model.columns.split(row.inputs)
            context = own.context(own.after_events(state, row.inputs), row.inputs)
            rate = step.fastest_rate(resolve(context.params), context.state, known.inputs)
            span = known.span[0] if model.continuous else step.interval
            running = with_substeps(own, row.substeps)
            following = running.transition(state, row.inputs).apply(row.shock)
            sound = jnp.isfinite(following).all()
            return following, (following, jnp.where(sound, span * rate, jnp.inf))

        first = own.of_record(block.inputs[0]).started(block.inputs[0]).prior.colour(state)
        return jax.lax.scan(advance, jnp.where(fresh, first, state), block)[1]

    states, rates = jax.vmap(path, (0, 0, _Block(None, None, 1, 1)), 1)(values, states, block)
    return states, rates / _STABLE
