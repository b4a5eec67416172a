"""Rough paths, found independently of each other, from which Gauss-Newton can start."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.baselines import smoothed_mean
from prsmoother_jax.infer.gaussian.diffuse import drawable
from prsmoother_jax.infer.problem import Problem
from prsmoother_jax.infer.smc.particle_smoother import MOST_STATES, particle_paths
from prsmoother_jax.model import Model, Window


def rough_paths(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Paths (n, record, time, d) at the parameters `point`. Each call gives new ones."""
    model, size = problem.model, problem.size
    if problem.linear:
        return np.zeros((1, problem.records, problem.length, size))
    sensors = model.observation_noise
    kalman = sensors.additive and not (sensors.varies or model.positive)
    if kalman and (size > MOST_STATES or not model.noisy):
        members = int(np.clip(2 * size, 48, 256))
        count = 2 if size > MOST_STATES else 4
        return problem.each(
            _ensemble_path,
            np.tile(point, (count, 1)),
            problem.record_seeds(count),
            options=(members,),
        )
    no_mode = np.zeros((1, 1, 1, size))
    particles = int(np.clip(2**19 // (problem.length * problem.records), 128, 2048))
    found = problem.each(
        particle_paths,
        np.tile(point, (8, 1)),
        problem.record_seeds(8),
        no_mode,
        options=(particles, 1, False),
    )
    return found[0][:, :, 0]


def with_first_guesses(problem: Problem, given: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`rough_paths` that are the `given` ones (n, record, time, d), as far as those serve."""

    def starts(point: np.ndarray) -> np.ndarray:
        if problem.linear or not len(given):
            return rough_paths(problem, point)
        # They share their choice of mode, so they alone would never show another.
        few = problem.size <= MOST_STATES
        return np.concatenate([given, rough_paths(problem, point)]) if few else given

    return starts


def _ensemble_path(model: Model, window: Window, seed: jax.Array, members: int) -> jax.Array:
    return smoothed_mean(jax.random.key(seed), drawable(model, window), window, members).reshape(
        len(window.inputs), -1
    )


def roughness(model: Model, window: Window, path: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The RMS (d,) by which `path` (time, d) departs from its forecasts, and its noise."""

    def one(
        state: jax.Array, inputs: jax.Array, following: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        step = model.transition(state.reshape(model.state_shape), inputs)
        return jnp.nan_to_num((following - step.forecast.ravel()) ** 2, posinf=0), step.diagonal

    squares, noise = jax.vmap(one)(path, window.inputs, jnp.concatenate([path[1:], path[-1:]]))
    own = ~model.has_ended(window.inputs)[:, None]
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(own, jnp.abs(noise), jnp.nan), 0))
    return jnp.sqrt(jnp.sum(squares, 0, where=own) / (own.sum() + 1)), typical
