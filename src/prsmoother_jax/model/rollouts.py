"""The one scan that carries a state through time, and how its paths fit the readings."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, map_batch, replace
from prsmoother_jax.fields import fill_land
from prsmoother_jax.model.chance import draw_next
from prsmoother_jax.model.matern import MaternNoise
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import chosen_record, float_type
from prsmoother_jax.model.stepping.substeps import with_sound_integrator
from prsmoother_jax.model.transition import Transition
from prsmoother_jax.model.window import Window, as_inputs, check_count, without_positions

_LARGE_STATE = 4096  # Entries from which a batch of states outgrows the cache.

# (previous state, its transition, this step's context) -> (next state, anything to keep)
Steer = Callable[[jax.Array, Transition, PyTree], tuple[jax.Array, PyTree]]


def is_small(model: Model) -> bool:
    """Whether work on several states is quicker together than in turn."""
    return math.prod(model.state_shape) < _LARGE_STATE


def steered_rollout(
    model: Model, first: jax.Array, inputs: jax.Array, steer: Steer, contexts: PyTree
) -> tuple[jax.Array, PyTree]:
    """Run the simulator for len(inputs) - 1 steps, letting `steer` adjust each forecast.

    Returns the states (time, *state) and what `steer` kept (time - 1, ...).
    """
    first = fill_land(model.domain, first)
    root = _steady_root(model, first, inputs)

    def advance(state: jax.Array, row: PyTree) -> tuple[jax.Array, PyTree]:
        step_inputs, context = row
        following, kept = steer(state, model.transition(state, step_inputs, root), context)
        return following, (following, kept)

    _, (states, kept) = jax.lax.scan(advance, first, (inputs[:-1], contexts))
    return jnp.concatenate([first[None], states]), kept


def _steady_root(model: Model, state: jax.Array, inputs: jax.Array) -> Any:
    """That of a field of noise, which XLA would work out again at every step; else None."""
    steady = isinstance(model.process_noise, MaternNoise) and not model.process_noise.varies
    return model.noise_root(state, inputs[0]) if steady else None


def shocked_rollout(
    model: Model, first: jax.Array, inputs: jax.Array, shocks: jax.Array | None
) -> jax.Array:
    """States (time, *state), with standard normal `shocks` (time - 1, *state) as process noise."""
    return steered_rollout(
        model, first, inputs, lambda _, t, shock: (t.apply(shock), None), shocks
    )[0]


def path_shocks(model: Model, states: jax.Array, inputs: jax.Array) -> jax.Array:
    """The whitened shocks (time - 1, *state) that produce `states`."""
    root, rows = _steady_root(model, states[0], inputs), (states[:-1], inputs[:-1], states[1:])

    def shock(row: tuple[jax.Array, ...]) -> jax.Array:
        return model.transition(row[0], row[1], root).shock_to(row[2])

    return map_batch(shock, rows, is_small(model))


def step_keys(key: jax.Array, length: int) -> jax.Array:
    """One key a step. Unlike a split, step t's key does not depend on the window's length."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(length))


def standard_draws(key: jax.Array, length: int, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal values (length, *shape) that padding the window does not change."""
    return jax.vmap(lambda key: jax.random.normal(key, shape, float_type()))(step_keys(key, length))


def random_rollout(key: jax.Array, model: Model, first: jax.Array, inputs: jax.Array) -> jax.Array:
    """States (len(inputs), *state) from `first`, with the model's process noise."""
    if not model.non_gaussian_dynamics:
        shocks = standard_draws(key, len(inputs) - 1, first.shape) if model.noisy else None
        return shocked_rollout(model, first, inputs, shocks)

    def advance(state: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        following = draw_next(row[0], model, state, row[1])
        return following, following

    first = fill_land(model.domain, first)
    states = jax.lax.scan(advance, first, (step_keys(key, len(inputs) - 1), inputs[:-1]))[1]
    return jnp.concatenate([first[None], states])


def rollout(
    model: Model,
    initial_state: Any,
    length: int,
    *,
    key: jax.Array | None = None,
    inputs: Any = None,
    times: Any = None,
    record: int | None = None,
) -> PyTree:
    """Run the simulator from `initial_state` (*state), which is the first of `length` states.

    Process noise is drawn if `key` is given. `inputs` is (length, len(model.inputs)), and a model
    in continuous time needs `times` (length,). `record` is as for `log_joint`.
    Returns (length, *state).
    """
    check_count("length", length)
    if key is None and model.draws_steps:
        raise InputError("a random_step has no path without noise, so give rollout a key")
    model = chosen_record(model, record)
    first = jnp.asarray(model.flatten(initial_state), float_type())
    if first.shape != model.state_shape:
        raise InputError(f"the state has shape {first.shape}, not {model.state_shape}")
    inputs = without_positions(model, inputs, (length,))
    inputs = as_inputs(model, inputs, (length,), times=times, errors=unit_errors(model))
    model = with_sound_integrator(model, inputs, fill_land(model.domain, first)[None])
    if key is None:
        quiet = replace(model, process_noise=None)
        return model.exported(shocked_rollout(quiet, first, inputs, None))
    return model.exported(random_rollout(key, model, first, inputs))


def unit_errors(model: Model) -> np.ndarray | None:
    """Error bars for steps at which nothing is read."""
    return np.ones(len(model.errors)) if model.errors else None


def log_likelihood(model: Model, states: jax.Array, window: Window) -> jax.Array:
    """log p(observations | states), for states (time, *state)."""
    return jnp.sum(jax.vmap(model.reading_log_prob)(states, *window[:2]))


def misfits(model: Model, states: jax.Array, window: Window) -> jax.Array:
    """Least-squares residuals (time, *observation) in units of the noise, zero where missing."""

    def one(state: jax.Array, observed: jax.Array, inputs: jax.Array) -> jax.Array:
        noise, predicted = model.sensor(state, inputs)
        return noise.least_squares(observed, predicted)(noise, predicted)

    return jax.vmap(one)(states, *window[:2])


def reading_scores(key: jax.Array, model: Model, states: jax.Array, window: Window) -> jax.Array:
    """Residuals (time, *observation) that are standard normal for true states; NaN if missing."""

    def one(key: jax.Array, state: jax.Array, observed: jax.Array, inputs: jax.Array) -> jax.Array:
        noise, predicted = model.sensor(state, inputs)
        return jnp.where(jnp.isnan(observed), jnp.nan, noise.scores(key, observed, predicted))

    return jax.vmap(one)(step_keys(key, len(states)), states, *window[:2])
