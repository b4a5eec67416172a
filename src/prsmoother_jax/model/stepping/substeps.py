"""Checking an integrator's substeps on what it will meet, and choosing them if they are ours.

The error of a step is estimated as in step doubling: |M_n(x) - M_4n(x)| for n substeps, as a share
of the states' spread. The count is doubled until that is small enough.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import TrustWarning, caller_level
from prsmoother_jax.execution import is_concrete, jit
from prsmoother_jax.model.events import eventful
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import resolve
from prsmoother_jax.model.stepping.clock import is_clocked, keeping_time, with_step
from prsmoother_jax.model.stepping.stepper import AMPLE_SUBSTEPS, Stepper
from prsmoother_jax.model.stepping.stiffness import (
    implicit,
    may_switch,
    stable_substeps,
    states_met,
    with_substeps,
)

_PATHS, _STEPS = 8, 8  # Of a trial, which so costs little beside any run.
_BLOCK, _MOST_DRAWS = 128, 2**17 - 1  # Entries. A program holds its draws as a constant.
_MOST_SUBSTEPS = 5000  # An equation that needs more needs another integrator.
# Errors of one step, as shares of the states' spread: for a user's substeps, and for our choice.
_TOLERATED, _AIMED_FOR = 0.02, 2e-4
_AIMED_FOR_IN_TIME = 5e-3  # Looser, as the error at a forcing's jump falls only as the substep.
_TOLERATED_BEND = 0.5
# The search for pulses: its work in substeps of one entry, its substeps, and its rows at once.
_SEARCH_WORK, _COARSEST, _FINEST, _ROWS = 2**24, 127, 4095, 64
_IMPLICIT_WORK = 128  # For each of those, as the implicit solver needs only to touch a pulse.


class _Trial(NamedTuple):
    """What a few short paths show."""

    error: Any  # One step's typical worst, as a share of `spread`.
    bend: Any
    state: Any  # (*state) a typical one of those met
    spread: Any  # (*state) of those met


def with_sound_integrator(
    model: Model, inputs: Any, states: Any = None, *, bends: bool = True
) -> Model:
    """Check the integrator on the states that it will meet, and warn if it is too coarse.

    Substeps that the user left to us are chosen instead, and so is the solver of a stiff `ode`.
    `inputs` is (..., width) of a run, and
    paths start from `states` (n, *state) or else from the prior. Traced values are not checked.
    """
    step = model.step
    if not (isinstance(step, Stepper) and step.checked and is_concrete(inputs)):
        return model
    if is_clocked(model):
        model = keeping_time(model, np.asarray(inputs)[..., model.inputs.index("time")])
    if not model.concrete:
        return model
    rows = _flat(inputs)
    if step.stiff:
        return _checked_implicit(model, rows, states)
    needed, trial = _for_states(model, *_samples(model, rows, states))
    if may_switch(model):
        if (stable := stable_substeps(model, rows, states, needed)) is None:
            return _checked_implicit(implicit(model), rows, states)
        needed = stable
    if bends and trial.bend > _TOLERATED_BEND:
        _warn(
            "the sde is too far from linear across the longest gaps for a Gaussian step; add rows "
            "of missing values inside them, or use assimilate, which does"
        )
    needed, fault = _verdict(model, rows, needed, trial)
    if fault:
        _warn(fault)
    return with_step(model, substeps=needed)


def _checked_implicit(model: Model, rows: np.ndarray, states: Any) -> Model:
    """It controls its own error, but may give up, or step over a pulse."""
    step: Any = model.step
    if (met := states_met(model, rows, states)) is None:
        _warn(
            "the stiff solver cannot cross some gaps: the equation blows up from the states that "
            "it starts at, or needs thousands of steps, for which add rows of missing values"
        )
        return model
    if not is_clocked(model):
        return model
    # Its error is relative, so a pulse is held to the states' sizes rather than to their spread.
    sizes = np.abs(met).max(0)
    trial = _Trial(0.0, 0.0, met[len(met) // 2], sizes + 1e-6 * sizes.max() + 1e-30)
    needed, fault = _verdict_in_time(model, rows, step.substeps, trial)
    if fault:
        _warn(fault)
    return with_step(model, substeps=needed)


def largest_bend(model: Model, inputs: Any, states: Any = None) -> float:
    """`Stepper.bend` over the longest gaps of `inputs`, with arguments as above."""
    assert isinstance(model.step, Stepper)
    return float(_try(model, *_samples(model, _flat(inputs), states), model.step.substeps).bend)


def _warn(message: str) -> None:
    warnings.warn(message, TrustWarning, stacklevel=caller_level())


def _for_states(model: Model, rows: np.ndarray, states: Any) -> tuple[int, _Trial]:
    """The substeps that a few paths need, and their trial at so many."""
    step: Any = model.step

    @functools.cache
    def trial(substeps: int) -> _Trial:
        with jax.ensure_compile_time_eval():
            return jax.tree.map(np.asarray, _try(model, rows, states, substeps))

    first = 1 if step.chosen and step.substeps == AMPLE_SUBSTEPS else step.substeps
    aim = _AIMED_FOR if step.chosen else _TOLERATED
    needed = _doubled(lambda count: trial(count).error, first, aim, _MOST_SUBSTEPS)
    return needed, trial(needed)


def _doubled(error: Callable[[int], float], count: int, aim: float, most: int) -> int:
    """`count`, doubled until its `error` meets the `aim` or it reaches `most`."""
    while not error(count) <= aim and count < most:
        count *= 2
    return count


def _verdict(model: Model, rows: np.ndarray, needed: int, trial: _Trial) -> tuple[int, str | None]:
    """The substeps to run with, and what the user must hear about them."""
    step: Any = model.step
    if not trial.error <= _TOLERATED:
        return step.substeps, (
            f"the integrator does not settle even at substeps={needed}: the equation is "
            "very stiff, or blows up from the states that it starts at"
        )
    if is_clocked(model):
        return _verdict_in_time(model, rows, needed, trial)
    if step.chosen or needed == step.substeps:
        return needed, None
    return step.substeps, (
        f"the integrator is unstable or inaccurate at substeps={step.substeps} on the states "
        f"that it will meet, so the result is wrong; it needs substeps={needed}"
    )


def _verdict_in_time(
    model: Model, rows: np.ndarray, needed: int, trial: _Trial
) -> tuple[int, str | None]:
    """As `_verdict`, for an equation that may do at any one time what it does at no other."""
    step: Any = model.step
    ours = step.chosen or step.usual is not None
    error, finest = _errors_in_time(model, rows, trial, needed)
    needed = _doubled(error, needed, _AIMED_FOR_IN_TIME if ours else _TOLERATED, finest // 4)
    if not error(needed) <= _TOLERATED:
        return needed if ours else step.substeps, (
            f"the integrator does not settle even at substeps={needed}: the equation changes too "
            "quickly with time, as in a very short pulse; spread the pulse over a longer time"
        )
    if ours or needed == step.substeps:
        return needed, None
    return step.substeps, (
        f"the integrator is unstable or inaccurate at substeps={step.substeps}, as when it steps "
        f"over a pulse in time that is shorter than a substep, so the result is wrong; it needs "
        f"substeps={needed}"
    )


def _errors_in_time(
    model: Model, rows: np.ndarray, trial: _Trial, least: int
) -> tuple[Callable[[int], float], int]:
    """The worst error of any of `rows` by the substeps, and the far finer substeps that judge it.

    Doubling alone cannot find a pulse, as both counts may step over it and so agree.
    """
    rows = np.unique(rows, axis=0)  # Windows often share their times.
    size = math.prod(model.state_shape) ** (1 + getattr(model.step, "stochastic", False))
    size *= _IMPLICIT_WORK if getattr(model.step, "stiff", None) else 1
    finest = int(np.clip(_SEARCH_WORK // (len(rows) * size), _COARSEST, _FINEST))
    finest = max(finest, 4 * least) | 1  # Odd, so that its stages fall between the others'.
    blocks = np.resize(rows, (-(-len(rows) // _ROWS), _ROWS, rows.shape[1]))

    def ends(substeps: int) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.concatenate([_ends(model, part, trial.state, substeps) for part in blocks])

    exact = ends(finest)
    sound = np.isfinite(exact).reshape(len(exact), -1).all(1)
    exact = exact[sound]
    # The trial's paths may have met no pulse, and so not have moved at all.
    spread = np.maximum(trial.spread, np.abs(exact[:, 0] - trial.state).max(0, initial=0))

    @functools.cache
    def error(substeps: int) -> float:
        if not sound.any():
            return 0.0
        errors = ends(substeps)[sound] - exact
        # Under a broad prior, a forcing is small beside the spread. So what sets one step's error
        # apart from the others' is held to the size of the forcing's own effect.
        effect = np.minimum(np.ptp(exact, axis=0) + 0.01 * spread, spread)
        apart = np.abs(errors - np.median(errors, 0)) / effect
        return float(np.maximum(np.abs(errors) / spread, apart).max())

    return error, finest


def _flat(inputs: Any) -> np.ndarray:
    return np.asarray(inputs).reshape(math.prod(np.shape(inputs)[:-1]), -1)


def _samples(model: Model, rows: np.ndarray, states: Any) -> tuple[np.ndarray, Any]:
    """A few rows, the longest gap first, and a few states if they are known."""

    def few(values: np.ndarray, count: int) -> np.ndarray:
        return values[np.linspace(0, len(values) - 1, count).astype(int)]

    if model.continuous:
        rows = rows[np.argsort(-model.columns.split(rows).span[:, 0])]
    known = states is not None and is_concrete(states)
    moving = rows[~model.takes_no_time(rows)]
    chosen = eventful(model, few(moving if len(moving) else rows, _STEPS), rows)
    return chosen, few(np.asarray(states), _PATHS) if known else None


@jit()
def _ends(model: Model, rows: jax.Array, state: jax.Array, substeps: int) -> jax.Array:
    """The forecast and its noise (row, 2, *state), from one `state` under each of `rows`."""

    def end(row: jax.Array) -> jax.Array:
        step = with_substeps(model, substeps).transition(state, row)
        return jnp.stack([step.forecast, step.spread(state.shape)])

    return jax.vmap(end)(rows)


@jit()
def _try(model: Model, rows: jax.Array, states: Any, substeps: int) -> _Trial:
    """Paths from `states` through `rows`, with each step set against four times the substeps."""
    step: Any = model.step
    coarse, fine = with_substeps(model, substeps), with_substeps(model, 4 * substeps)
    # Fixed draws, which compile far faster than JAX's own.
    shape = (_STEPS + 1, _PATHS, *model.state_shape)
    few = np.random.RandomState(0).standard_normal(min(math.prod(shape), _MOST_DRAWS))
    draws = jnp.resize(few.astype(rows.dtype), shape)

    def advance(state: jax.Array, row: jax.Array, shock: jax.Array) -> tuple[jax.Array, Any]:
        exact, rough = fine.transition(state, row), coarse.transition(state, row)
        spread = exact.spread(state.shape)
        error = jnp.abs(rough.forecast - exact.forecast) + jnp.abs(
            rough.spread(state.shape) - spread
        )
        known = model.columns.split(row)
        context = model.context(exact.forecast, row)
        span = known.span[0] if model.continuous else step.interval
        bend = step.bend(
            resolve(context.params), context.state, model.unflatten(spread), known.inputs, span
        )
        return exact.apply(shock), (state, error, bend)

    def advance_all(states: jax.Array, row: Any) -> tuple[jax.Array, Any]:
        return jax.vmap(advance, (0, None, 0))(states, *row)

    first = jax.vmap(coarse.started(rows[0]).prior.colour)(draws[0]) if states is None else states
    _, (met, errors, bends) = jax.lax.scan(advance_all, first, (rows, draws[1:]))
    sound = jnp.isfinite(met)
    centre = jnp.mean(met, (0, 1), where=sound)
    spread = jnp.mean(jnp.abs(met - centre), (0, 1), where=sound) + 0.02 * jnp.abs(centre)
    # An entry that hardly moves, such as the far end of a rod, is not held to its own tiny scale.
    spread += 1e-6 * spread.max() + 1e-30
    worst = jnp.stack([_typical_worst((errors / spread).max(0).reshape(_PATHS, -1)), bends.max(0)])
    worst = jnp.where(jnp.isnan(worst), jnp.inf, worst)
    error, bend = jnp.sort(worst)[:, 5 * _PATHS // 8]
    return _Trial(error, bend, met[-1, jnp.argsort(worst[0])[_PATHS // 4]], spread)


def _typical_worst(errors: jax.Array) -> jax.Array:
    """Of (path, d). The very worst grows with a state's size, so it is averaged over blocks."""
    blocks = -(-errors.shape[1] // _BLOCK)
    padded = jnp.pad(errors, ((0, 0), (0, -errors.shape[1] % blocks)))
    return padded.reshape(len(errors), -1, blocks).max(1).mean(1)
