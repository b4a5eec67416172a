"""Linear-Gaussian records in covariance form, for readings that have no error.

Such a reading has infinite information, which the information filter cannot hold. States are flat.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import replace
from prsmoother_jax.infer.gaussian.linearisation import linear_readings, linear_transition
from prsmoother_jax.infer.problem import standard_normal
from prsmoother_jax.kernels import (
    Filtering,
    StateSpace,
    smoothed_errors,
    times,
    univariate_filter,
)
from prsmoother_jax.model import Model, Window, diffuse_entries, value_and_jacobian


def _softened(model: Model) -> Model:
    noise = model.observation_noise
    return replace(model, observation_noise=noise.softened(model.observation_shape))


def state_space(model: Model, window: Window, path: Any = None, start: Any = None) -> StateSpace:
    """The model linearised along `path` (time, d), which a linear one does not need.

    `start` is a mean (d,) and a root (d, d) in place of the prior.
    """
    soft, exact = _softened(model), model.observation_noise.exact(model.observation_shape).ravel()
    size = int(np.prod(model.state_shape))
    path = jnp.zeros((len(window.inputs), size)) if path is None else path

    def step(state: jax.Array, inputs: jax.Array, following: jax.Array) -> tuple[jax.Array, ...]:
        own = linear_transition(model, jnp.zeros(size), state, inputs, following)
        return own.jacobian, following - own.defect - times(own.jacobian, state), own.noise

    def read(state: jax.Array, observed: jax.Array, inputs: jax.Array) -> tuple[jax.Array, ...]:
        rows = linear_readings(soft, state, observed, inputs)[: len(exact)]
        rows = rows.at[:, -1].add(times(rows[:, :-1], state))
        return rows, jnp.where(exact & ~jnp.isnan(observed).ravel(), 0.0, 1.0)

    taken = jax.vmap(step)(path[:-1], window.inputs[:-1], path[1:])
    steps = [jnp.concatenate([part, jnp.zeros((1, *part.shape[1:]))]) for part in taken]
    diffuse = diffuse_entries(model.prior) & (start is None)
    if start is None:
        prior = model.started(window.inputs[0]).prior
        mean, root = value_and_jacobian(prior.colour, jnp.zeros(model.state_shape))
        start = (mean, root * ~diffuse)
    readings = jax.vmap(read)(path, *window[:2])
    return StateSpace._make([*start, jnp.eye(size)[:, diffuse], *steps, *readings])


def evidence_terms(model: Model, window: Window, found: Filtering) -> jax.Array:
    """Each row's term (time,) of the log-evidence."""
    soft, state = _softened(model), jnp.zeros(model.state_shape)

    def constant(observed: jax.Array, inputs: jax.Array) -> jax.Array:
        perfect = jnp.where(jnp.isnan(observed), jnp.nan, soft.predict(state, inputs))
        return soft.reading_log_prob(state, perfect, inputs)

    return found.terms + jax.vmap(constant)(*window[:2])


def filtered(model: Model, window: Window, start: Any = None) -> tuple[StateSpace, Filtering]:
    """A linear model's record, and the filter's run through it."""
    system = state_space(model, window, start=start)
    return system, univariate_filter(system)


def departures(system: StateSpace, found: Filtering, seed: jax.Array, count: int) -> jax.Array:
    """(count, time, d): draws of the posterior, less its mean."""
    length, sensors = system.variances.shape
    shape = (length + 1, len(system.mean) + sensors, count)
    return smoothed_errors(system, found, standard_normal(jax.random.key(seed), shape))
