"""The bootstrap particle filter, which proposes from the dynamics and weights by the readings:

    x_t ~ p(. | x_{t-1}),    W_t = W_{t-1} p(y_t | x_t).

Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
estimation, IEE Proceedings F 140.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.baselines.common import despite_failures, forecast_member, prepared, reported
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import disk_cache, full_precision, jit
from prsmoother_jax.kernels import (
    Analysis,
    ParticleModel,
    sequential_importance_resampling,
    systematic_indices,
)
from prsmoother_jax.model import Model, Window, check_count, draw_next
from prsmoother_jax.results import Posterior


@disk_cache()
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
    particle gets zero weight; if two particles or fewer are left with any, `ok` is False.
    """
    check_count("particles", particles, 2)
    check_count("num_samples", num_samples)
    if not 0 <= threshold <= 1:
        raise InputError(f"the threshold must lie between 0 and 1, not {threshold}")
    model, window, source = prepared(model, observations, inputs)
    return reported(
        despite_failures(
            model, lambda: _filter(key, model, window, threshold, particles, num_samples), None
        ),
        model,
        source,
        "the particle filter collapsed: at some step, two particles or fewer had any weight",
    )


def bootstrap_model(model: Model, window: Window) -> ParticleModel:
    """The model and its record, with the prior and the dynamics as the proposals."""
    keyed = bool(model.non_gaussian_dynamics)
    shape, prior = model.state_shape, model.started(window.inputs[0]).prior

    def start(key: jax.Array, draw: jax.Array) -> tuple[jax.Array, float]:
        state = prior.colour(draw.reshape(shape)) if prior.gaussian else prior.sample(key)
        return state.ravel(), 0.0

    def move(time: jax.Array, state: jax.Array, draw: jax.Array) -> tuple[jax.Array, float]:
        if keyed:
            return draw_next(draw, model, state.reshape(shape), window.inputs[time]).ravel(), 0.0
        return forecast_member(model, state, window.inputs[time], draw), 0.0

    def weigh(time: jax.Array, state: jax.Array) -> jax.Array:
        reading = window.observations[time], window.inputs[time]
        return model.reading_log_prob(state.reshape(shape), *reading)

    return ParticleModel(len(window.inputs), math.prod(shape), start, move, weigh, keyed)


@jit(4, 5)
@full_precision
def _filter(
    key: jax.Array, model: Model, window: Window, threshold: float, count: int, kept: int
) -> Posterior:
    def summary(key: jax.Array, step: Analysis) -> tuple[jax.Array, ...]:
        chosen = systematic_indices(key, step.weights, kept, shuffle=True)
        return step.mean, jnp.sqrt(step.variance), step.at(chosen)

    (mean, std, samples), ess, evidence = sequential_importance_resampling(
        key, bootstrap_model(model, window), count, summary, threshold
    )
    shape = (len(mean), *model.state_shape)
    return Posterior(
        mean.reshape(shape),
        std.reshape(shape),
        samples.swapaxes(0, 1).reshape(kept, *shape),
        # After a gross outlier, the two most extreme particles tie about one time in ten.
        ok=ess.min() > min(2.5, 0.75 * count),
        ess=ess.min(),
        log_likelihood=evidence.sum(),
    )
