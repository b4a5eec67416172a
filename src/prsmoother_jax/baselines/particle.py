"""The bootstrap particle filter."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.baselines.common import forecast_member, reported
from prsmoother_jax.baselines.resampling import systematic_indices, weighted_moments
from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type
from prsmoother_jax.model.posterior import Posterior
from prsmoother_jax.model.rollout import step_keys
from prsmoother_jax.model.window import Window, as_window, check_count

_CHUNK_VALUES = 4096  # Particles are stepped in chunks that stay in the processor's cache.


def particle_filter(
    key: jax.Array,
    model: Model,
    observations: Any,
    *,
    inputs: Any = None,
    particles: int = 10_000,
    num_samples: int = 1000,
    threshold: float = 0.5,
) -> Posterior:
    """Each state given the observations so far. Memory does not grow with the window.

    It resamples when the effective sample size falls below `threshold` times `particles`, and
    `ess` is the lowest that it reached. Samples are independent from step to step. A non-finite
    particle gets zero weight; if one particle or none is left with any, `ok` is False.
    """
    check_count("particles", particles, 2)
    check_count("num_samples", num_samples)
    if not 0 <= threshold <= 1:
        raise InputError(f"the threshold must lie between 0 and 1, not {threshold}")
    window = as_window(model, observations, inputs)
    return reported(
        _filter(key, model, window, threshold, particles, num_samples),
        "the particle filter collapsed: at some step, one particle or none had any weight",
    )


@functools.partial(jax.jit, static_argnums=(4, 5))
def _filter(
    key: jax.Array, model: Model, window: Window, threshold: float, count: int, kept: int
) -> Posterior:
    shape = model.state_shape
    first_key, key = jax.random.split(key)
    draws = jax.random.normal(first_key, (count, *shape), float_type())
    first = jax.vmap(model.prior.colour)(draws).reshape(count, -1)
    chunk = max(16, _CHUNK_VALUES // first.shape[1]) if jax.default_backend() == "cpu" else count

    def cycle(carry: tuple[jax.Array, jax.Array], row: Any) -> tuple[Any, Any]:
        (states, log_weights), (key, observed, inputs, earlier_inputs, moves) = carry, row
        shock_key, resample_key, sample_key = jax.random.split(key, 3)

        def step(pair: tuple[jax.Array, Any]) -> jax.Array:
            return forecast_member(model, pair[0], earlier_inputs, pair[1])

        def forecast() -> jax.Array:
            noisy = model.process_noise is not None
            shocks = jax.random.normal(shock_key, states.shape, states.dtype) if noisy else None
            return jax.lax.map(step, (states, shocks), batch_size=chunk)

        def fit(state: jax.Array) -> jax.Array:
            predicted = model.predict(state.reshape(shape), inputs)
            value = model.observation_noise.log_prob(observed, predicted)
            return jnp.where(jnp.isfinite(value) & jnp.isfinite(state).all(), value, -jnp.inf)

        states = jax.lax.cond(moves, forecast, lambda: states)
        updated = log_weights + jax.lax.map(fit, states, batch_size=chunk)
        peak = jnp.max(updated)
        alive = jnp.isfinite(peak)
        relative = jnp.where(alive, updated - peak, log_weights)
        weights = jnp.exp(relative)
        total = jnp.sum(weights)
        weights, log_weights = weights / total, relative - jnp.log(total)
        ess = jnp.where(alive, 1 / jnp.sum(weights**2), 0.0)
        samples = states[systematic_indices(sample_key, weights, kept, shuffle=True)]
        outputs = (*weighted_moments(states, weights), samples, ess, peak + jnp.log(total))

        def resample() -> tuple[jax.Array, jax.Array]:
            return states[systematic_indices(resample_key, weights, count)], uniform

        return jax.lax.cond(
            ess < threshold * count, resample, lambda: (states, log_weights)
        ), outputs

    length, uniform = len(window.inputs), jnp.full(count, -jnp.log(count), first.dtype)
    earlier = jnp.roll(window.inputs, 1, 0)
    rows = (step_keys(key, length), *window[:2], earlier, jnp.arange(length) > 0)
    mean, std, samples, ess, evidence = jax.lax.scan(cycle, (first, uniform), rows)[1]
    return Posterior(
        mean.reshape(length, *shape),
        std.reshape(length, *shape),
        samples.swapaxes(0, 1).reshape(kept, length, *shape),
        ok=ess.min() > 1.5,
        ess=ess.min(),
        log_likelihood=evidence.sum(),
    )
