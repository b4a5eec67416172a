"""The Kalman filter and Rauch-Tung-Striebel smoother in square-root form, which survives float32.

    analysis:   x_a = x_f + K (y - H x_f),             K = P_f H^T (H P_f H^T + R)^-1
    smoothing:  x_s = x_a + G (x_s' - x_f'),           G = P_a M^T P_f'^-1

A prime marks the next step. On a nonlinear model they linearise about the filter's mean, as the
extended filter does.

Rauch, Tung and Striebel (1965), Maximum likelihood estimates of linear dynamic systems, AIAA
Journal 3.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.baselines.common import prepared, reported
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import disk_cache, full_precision, jit
from prsmoother_jax.kernels import invert, log_det, lower_root, solve_rows
from prsmoother_jax.model import (
    Model,
    Window,
    check_count,
    linear_misfit,
    linear_step,
    process_factor,
    standard_draws,
    value_and_jacobian,
)
from prsmoother_jax.results import Posterior
from prsmoother_jax.systems import require_adjoint


class _Step(NamedTuple):
    """Covariances are `root @ root.T`."""

    mean: jax.Array
    root: jax.Array
    forecast: jax.Array
    gain: jax.Array  # x[t] | x[t + 1] has mean `mean + gain @ (x[t + 1] - forecast)`
    backward_root: jax.Array  # and this root.
    log_likelihood: jax.Array


@disk_cache()
def kalman_filter(
    key: jax.Array, model: Model, observations: Any, *, inputs: Any = None, num_samples: int = 64
) -> Posterior:
    """Each state given the observations so far. Samples are independent from step to step."""
    check_count("num_samples", num_samples)
    model, window, source = prepared(model, observations, inputs, "kalman_filter")
    require_adjoint(model, "kalman_filter")
    posterior = _kalman(key, model, window, num_samples, False)
    return reported(posterior, model, source, "the Kalman filter became non-finite")


@disk_cache()
def rts_smoother(
    key: jax.Array, model: Model, observations: Any, *, inputs: Any = None, num_samples: int = 64
) -> Posterior:
    """Each state given all observations. Samples are whole paths."""
    check_count("num_samples", num_samples)
    model, window, source = prepared(model, observations, inputs, "rts_smoother")
    require_adjoint(model, "rts_smoother")
    posterior = _kalman(key, model, window, num_samples, True)
    return reported(posterior, model, source, "the RTS smoother became non-finite")


def _filter(model: Model, window: Window) -> _Step:
    if not model.prior.gaussian:
        raise InputError(
            "kalman_filter and rts_smoother need a Gaussian prior, not priors.From; use assimilate"
        )
    size = math.prod(model.state_shape)

    def advance(prior: tuple[jax.Array, ...], row: tuple[jax.Array, ...]) -> tuple[Any, _Step]:
        (mean, root), (observed, inputs) = prior, row
        # Least squares in the prior's whitened coordinates: no covariance is ever subtracted.
        misfit, slope = linear_misfit(model, mean, observed, inputs)
        data = jnp.concatenate([slope @ root, misfit[:, None]], 1)
        moved, shrink = solve_rows(data, jnp.eye(size, size + 1))
        mean, root = mean + root @ moved, root @ shrink

        evidence = model.reading_log_prob(mean.reshape(model.state_shape), observed, inputs)
        evidence += log_det(shrink) - 0.5 * moved @ moved

        forecast, jacobian = linear_step(model, mean, inputs)
        noise = process_factor(model, mean, inputs)
        joint = lower_root(jnp.block([[jacobian @ root, noise], [root, jnp.zeros_like(root)]]))
        ahead, cross = joint[:size, :size], joint[size:, :size]
        # A direction that the forecast has lost says nothing about the past.
        lost = jnp.abs(jnp.diag(ahead)) <= 1e-6 * jnp.linalg.norm(ahead, axis=1)
        gain = cross @ _pseudo_inverse(ahead, lost.any())
        backward = jnp.concatenate([joint[size:, size:], (cross - gain @ ahead) * lost.any()], 1)
        return (forecast, ahead), _Step(mean, root, forecast, gain, backward, evidence)

    prior = model.started(window.inputs[0]).prior
    start = value_and_jacobian(prior.colour, jnp.zeros(model.state_shape))
    return jax.lax.scan(advance, start, window[:2])[1]


def _pseudo_inverse(lower: jax.Array, singular: jax.Array) -> jax.Array:
    units = jnp.maximum(jnp.linalg.norm(lower, axis=1), 1e-30)
    return jax.lax.cond(
        singular,
        lambda: jnp.linalg.pinv(lower / units[:, None], rtol=1e-5) / units,
        lambda: invert(lower.T).T,
    )


def _smooth(steps: _Step, window: Window, draws: jax.Array) -> tuple[jax.Array, ...]:
    """Means, roots and path samples (time, sample, d)."""
    size = steps.mean.shape[1]
    seen = ~jnp.isnan(window.observations).reshape(len(draws), -1).all(1)
    later_data = jnp.append(jax.lax.cummax(seen.astype(int), reverse=True)[1:], 0) > 0

    def retreat(later: tuple[jax.Array, ...], row: Any) -> tuple[Any, Any]:
        (mean, root, samples), (step, draw, informed) = later, row
        mean = step.mean + step.gain @ (mean - step.forecast)
        root = lower_root(jnp.concatenate([step.backward_root, step.gain @ root], 1))
        samples = step.mean + (samples - step.forecast) @ step.gain.T + draw @ step.backward_root.T
        # With no later data the filter's moments stand, free of the backward pass's rounding.
        current = (
            jnp.where(informed, mean, step.mean),
            jnp.where(informed, root, step.root),
            samples,
        )
        return current, current

    last = (steps.mean[-1], steps.root[-1], steps.mean[-1] + draws[-1, :, :size] @ steps.root[-1].T)
    rows = jax.tree.map(lambda part: part[:-1], (steps, draws, later_data))
    earlier = jax.lax.scan(retreat, last, rows, reverse=True)[1]
    return tuple(jnp.concatenate([a, b[None]]) for a, b in zip(earlier, last, strict=True))


@jit(3, 4)
@full_precision
def _kalman(key: jax.Array, model: Model, window: Window, count: int, smooth: bool) -> Posterior:
    steps = _filter(model, window)
    length, size = steps.mean.shape
    draws = standard_draws(key, length, (count, 2 * size if smooth else size))
    if smooth:
        mean, root, samples = _smooth(steps, window, draws)
    else:
        mean, root = steps.mean, steps.root
        samples = mean[:, None] + draws @ root.swapaxes(1, 2)
    shape = (length, *model.state_shape)
    return Posterior(
        mean.reshape(shape),
        jnp.linalg.norm(root, axis=2).reshape(shape),
        samples.swapaxes(0, 1).reshape(count, *shape),
        ok=jnp.isfinite(samples).all(),
        log_likelihood=steps.log_likelihood.sum(),
    )
