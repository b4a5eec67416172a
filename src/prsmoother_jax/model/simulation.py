"""Drawing states and observations from a model."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import is_concrete, jit
from prsmoother_jax.fields import fill_land
from prsmoother_jax.model.demands import Demand, refuse_demands
from prsmoother_jax.model.events import without_events
from prsmoother_jax.model.hierarchy import for_new_records
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type
from prsmoother_jax.model.precision.resolution import FLOAT32_CURES, rounding_doubts
from prsmoother_jax.model.rollouts import random_rollout
from prsmoother_jax.model.stepping.substeps import with_sound_integrator
from prsmoother_jax.model.window import Window, as_inputs, check_count


class Simulation(NamedTuple):
    """Simulated windows."""

    states: Any  # (window, time, *state)
    observations: Any  # (window, time, *observation)


def draw_start(key: jax.Array, model: Model, inputs: jax.Array) -> jax.Array:
    """A spun-up state. One row of `inputs` is held throughout the spin-up."""
    start_key, noise_key = jax.random.split(key)
    prior = model.of_record(inputs).started(inputs).prior
    state = prior.sample(start_key) if model.start is None else model.start(start_key)
    state = fill_land(model.domain, jnp.asarray(model.flatten(state), float_type()))
    if not model.spin_up:
        return state
    held = jnp.broadcast_to(without_events(model, inputs, True), (model.spin_up + 1, len(inputs)))
    return random_rollout(noise_key, model, state, held)[-1]


def draw_states(key: jax.Array, model: Model, inputs: jax.Array) -> jax.Array:
    """One spun-up path (len(inputs), *state)."""
    start_key, noise_key = jax.random.split(key)
    first = draw_start(start_key, model, inputs[0])
    return random_rollout(noise_key, model, first, inputs)


def draw_observations(
    key: jax.Array, model: Model, states: jax.Array, inputs: jax.Array
) -> jax.Array:
    """Noisy observations (time, *observation) of `states`, wherever anything can be read."""

    def one(key: jax.Array, state: jax.Array, inputs: jax.Array) -> jax.Array:
        noise, predicted = model.sensor(state, inputs)
        return model.readable(noise.sample(key, predicted).astype(state.dtype), inputs)

    return jax.vmap(one)(jax.random.split(key, len(states)), states, inputs)


def read_like(key: jax.Array, model: Model, states: jax.Array, window: Window) -> jax.Array:
    """Readings (time, *observation) of `states`, missing where those of `window` are."""
    drawn = draw_observations(key, model, states, window.inputs)
    return jnp.where(jnp.isnan(window.observations), jnp.nan, drawn)


def observe_path(key: jax.Array, model: Model, states: jax.Array, inputs: jax.Array) -> jax.Array:
    """Like `draw_observations`, with NaN where the model has no sensor."""
    observations = model.observation_noise.recorded(draw_observations(key, model, states, inputs))
    if model.sensor_mask is None:
        return observations
    return jnp.where(model.sensor_mask, observations, jnp.nan)


def simulate(
    key: jax.Array,
    model: Model,
    num_windows: int,
    length: int,
    *,
    inputs: Any = None,
    times: Any = None,
    errors: Any = None,
) -> Simulation:
    """Simulate independent windows at the model's current parameters.

    `inputs` is (num_windows, length, len(model.inputs)). A model in continuous time needs `times`
    (length,), and one with error bars needs `errors` (length, sensors). Returns states
    (num_windows, length, *state) and observations (num_windows, length, *observation).
    """
    check_count("num_windows", num_windows)
    check_count("length", length)
    if model.start is None:
        refuse_demands(model, "simulate, without the model's start=,", [Demand.DIFFUSE])
    known = {"times": times, "errors": errors, "record": np.arange(num_windows)}
    inputs = as_inputs(model, inputs, (num_windows, length), **known)
    model = for_new_records(key, model, num_windows, inputs[:, 0, : len(model.inputs)])
    model = with_sound_integrator(model, inputs)
    simulation = _simulate(jax.random.split(key, num_windows), model, inputs)
    if is_concrete(simulation):
        if Demand.DEPENDENT.holds(model) and jnp.isnan(simulation.states[:, 0]).any():
            raise InputError(
                "the first state has no distribution at these parameters, as when the dynamics "
                "have no stationary law"
            )
        check_finite_states(simulation.states)
        for doubt in rounding_doubts(model, simulation.observations[0], inputs[0], FLOAT32_CURES):
            warnings.warn(doubt, TrustWarning, stacklevel=caller_level())
    return simulation._replace(states=model.exported(simulation.states))


def check_finite_states(states: Any) -> None:
    """Refuse simulated states that have blown up."""
    if not jnp.isfinite(states).all():
        raise InputError(
            "the simulation blew up; shorten the integrator's step or narrow the prior"
        )


@jit()
@functools.partial(jax.vmap, in_axes=(0, None, 0))
def _simulate(key: jax.Array, model: Model, inputs: jax.Array) -> Simulation:
    state_key, noise_key = jax.random.split(key)
    states = draw_states(state_key, model, inputs)
    return Simulation(states, observe_path(noise_key, model, states, inputs))
