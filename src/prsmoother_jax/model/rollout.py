"""The one scan that carries a state through time, and the densities of its paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.noise import HALF_LOG_TWO_PI, Gaussian
from prsmoother_jax.model.parameters import float_type
from prsmoother_jax.model.pytrees import PyTree
from prsmoother_jax.model.window import Window, as_inputs, check_count

# (previous state, its forecast, this step's context) -> (next state, anything to keep)
Steer = Callable[[jax.Array, jax.Array, PyTree], tuple[jax.Array, PyTree]]


def steered_rollout(
    model: Model, first: jax.Array, inputs: jax.Array, steer: Steer, contexts: PyTree
) -> tuple[jax.Array, PyTree]:
    """Run the simulator for len(inputs) - 1 steps, letting `steer` adjust each forecast.

    Returns the states (time, *state) and what `steer` kept (time - 1, ...).
    """

    def advance(state: jax.Array, row: PyTree) -> tuple[jax.Array, PyTree]:
        step_inputs, context = row
        following, kept = steer(state, model.advance(state, step_inputs), context)
        return following, (following, kept)

    _, (states, kept) = jax.lax.scan(advance, first, (inputs[:-1], contexts))
    return jnp.concatenate([first[None], states]), kept


def shocked_rollout(
    model: Model, first: jax.Array, inputs: jax.Array, shocks: jax.Array | None
) -> jax.Array:
    """States (time, *state), with standard normal `shocks` (time - 1, *state) as process noise."""
    noise = model.process_noise

    def add(_: jax.Array, forecast: jax.Array, shock: Any) -> tuple[jax.Array, None]:
        return forecast if noise is None or shock is None else forecast + noise.colour(shock), None

    return steered_rollout(model, first, inputs, add, shocks)[0]


def path_shocks(model: Model, noise: Gaussian, states: jax.Array, inputs: jax.Array) -> jax.Array:
    """The whitened shocks (time - 1, *state) that produce `states`."""
    return jax.vmap(noise.whiten)(states[1:] - jax.vmap(model.advance)(states[:-1], inputs[:-1]))


def step_keys(key: jax.Array, length: int) -> jax.Array:
    """One key a step. Unlike a split, step t's key does not depend on the window's length."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(length))


def standard_draws(key: jax.Array, length: int, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal values (length, *shape) that padding the window does not change."""
    return jax.vmap(lambda key: jax.random.normal(key, shape, float_type()))(step_keys(key, length))


def rollout(
    model: Model,
    initial_state: Any,
    length: int,
    *,
    key: jax.Array | None = None,
    inputs: Any = None,
) -> jax.Array:
    """Run the simulator from `initial_state` (*state), which is the first of `length` states.

    Process noise is drawn if `key` is given. `inputs` is (length, len(model.inputs)).
    Returns (length, *state).
    """
    check_count("length", length)
    first = jnp.asarray(initial_state, float_type())
    if first.shape != model.state_shape:
        raise InputError(f"the state has shape {first.shape}, not {model.state_shape}")
    shocks = None
    if key is not None and model.process_noise is not None:
        shocks = standard_draws(key, length - 1, first.shape)
    return shocked_rollout(model, first, as_inputs(model, inputs, (length,)), shocks)


def log_likelihood(model: Model, states: jax.Array, window: Window) -> jax.Array:
    """log p(observations | states), for states (time, *state)."""
    predicted = jax.vmap(model.predict)(states, window.inputs)
    return jnp.sum(jax.vmap(model.observation_noise.log_prob)(window.observations, predicted))


def log_transitions(
    model: Model, noise: Gaussian, states: jax.Array, inputs: jax.Array
) -> jax.Array:
    """log p(later states | first state) under `noise`, over the entries that have any."""
    shape = model.state_shape
    scale = noise.spread(shape) if noise.covariance is None else jnp.diag(noise.factor(shape))
    noisy = scale > 0
    constant = jnp.sum(noisy * (jnp.log(jnp.where(noisy, scale, 1.0)) + HALF_LOG_TWO_PI))
    shocks = path_shocks(model, noise, states, inputs)
    return -0.5 * jnp.sum(shocks**2) - len(shocks) * constant


def window_log_joint(model: Model, states: Any, window: Window) -> jax.Array:
    """log p(states, observations), with no transition term for a deterministic model."""
    states = jnp.asarray(states, float_type())
    if states.shape != (expected := (len(window.observations), *model.state_shape)):
        raise InputError(f"the states have shape {states.shape}, not {expected}")
    total = model.prior.log_prob(states[0]) + log_likelihood(model, states, window)
    if model.process_noise is None:
        return total
    return total + log_transitions(model, model.process_noise, states, window.inputs)


def residuals(model: Model, states: jax.Array, window: Window) -> jax.Array:
    """Misfits (time, *observation) in units of the observation noise, zero where missing."""
    predicted = jax.vmap(model.predict)(states, window.inputs)
    return jax.vmap(model.observation_noise.residual)(window.observations, predicted)
