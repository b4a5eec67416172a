"""The Kalman filter from a given Gaussian, and backward sampling. States are flat (d,).

With readings whitened to r = H dx + e, each step is

    P- = F P F^T + Q,    K = P- H^T (I + H P- H^T)^-1,    m = M(m) + K r,    P = P- - K H P-,

and paths are drawn back through x_t | x_{t+1} ~ N(m + J (x_{t+1} - M(m)), P - J F P), where
J = P F^T (P-)^-1. The same recursion gives the moments of the Rauch-Tung-Striebel smoother.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.infer.gaussian import exact_readings
from prsmoother_jax.infer.problem import standard_normal
from prsmoother_jax.kernels import (
    cholesky,
    half_solve,
    product,
    semidefinite_root,
    smoothed_mean,
    times,
)
from prsmoother_jax.model import (
    Demand,
    Model,
    Window,
    linear_misfit,
    linear_step,
    value_and_jacobian,
)

_JITTER = 1e-11  # Of each variance, as entries with no process noise can leave P singular.
_ROUNDING = (
    1e-14  # Of a variance, by which a very sharp sensor could otherwise leave it below zero.
)


class Filtered(NamedTuple):
    """The last state's Gaussian, and how the readings fitted."""

    mean: Any  # (d,)
    root: Any  # (d, d) lower triangle
    log_likelihood: Any
    squares: Any  # (time,) of the whitened innovations


def _definite(covariance: jax.Array, scale: jax.Array) -> jax.Array:
    return (covariance + covariance.T) / 2 + jnp.diag(_JITTER * jnp.diag(scale) + 1e-200)


def _root(covariance: jax.Array, scale: jax.Array) -> jax.Array:
    return cholesky(_definite(covariance, scale), _JITTER * jnp.diag(scale).min() + 1e-200)


def _analyse(model: Model, mean: jax.Array, covariance: jax.Array, *reading: jax.Array) -> Any:
    misfit, slope = linear_misfit(model, mean, *reading)
    seen = product(slope, covariance)
    total = jnp.eye(len(misfit)) + product(seen, slope.T)
    log_det, solved = half_solve(total, jnp.concatenate([seen, misfit[:, None]], 1))
    gain, square = solved[:, :-1].T, jnp.sum(solved[:, -1] ** 2)
    # The density's constant is that of a perfect reading. Taken from the real one, it would be
    # lost in rounding for a very sharp sensor.
    (observed, inputs), state = reading, mean.reshape(model.state_shape)
    perfect = jnp.where(jnp.isnan(observed), jnp.nan, model.predict(state, inputs))
    fit = model.reading_log_prob(state, perfect, inputs) - square / 2 - log_det
    narrowed = covariance - product(gain, gain.T) + jnp.diag(_ROUNDING * jnp.diag(covariance))
    return (mean + times(gain, solved[:, -1]), (narrowed + narrowed.T) / 2), (fit, square)


def _forward(model: Model, window: Window, mean: jax.Array, root: jax.Array) -> Any:
    def advance(state: Any, row: Any) -> Any:
        (mean, covariance), (inputs, *reading) = state, row
        forecast, jacobian = linear_step(model, mean, inputs)
        cross = product(jacobian, covariance)
        noise = model.transition(mean.reshape(model.state_shape), inputs).covariance
        ahead = product(cross, jacobian.T) + noise
        following, fit = _analyse(model, forecast, ahead, *reading)
        return following, (fit, (mean, covariance, forecast, ahead, cross))

    first, fit = _analyse(model, mean, product(root, root.T), *(part[0] for part in window[:2]))
    rows = (window.inputs[:-1], window.observations[1:], window.inputs[1:])
    (mean, covariance), (fits, steps) = jax.lax.scan(advance, first, rows)
    squares = jnp.append(fit[1], fits[1])
    return Filtered(mean, _root(covariance, covariance), fit[0] + fits[0].sum(), squares), steps


def filtered(model: Model, window: Window, mean: jax.Array, root: jax.Array) -> Filtered:
    """Across `window`, whose first state is N(mean, root root^T) before its readings."""
    if Demand.EXACT.holds(model):
        return _one_at_a_time(model, window, (mean, root))
    return _forward(model, window, mean, root)[0]


def _one_at_a_time(model: Model, window: Window, start: Any) -> Filtered:
    """By the filter that allows readings with no error, and a diffuse start."""
    found = exact_readings.filtered(model, window, start)[1]
    fit = exact_readings.evidence_terms(model, window, found).sum()
    return Filtered(found.last.mean, semidefinite_root(found.last.covariance), fit, found.squares)


def filtered_from_prior(model: Model, window: Window) -> Filtered:
    """Across a record from its start."""
    if Demand.EXACT.holds(model) or Demand.DIFFUSE.holds(model):
        return _one_at_a_time(model, window, None)
    prior = model.started(window.inputs[0]).prior
    mean, root = value_and_jacobian(prior.colour, jnp.zeros(model.state_shape))
    return filtered(model, window, mean, root)


def smoothed(
    model: Model, window: Window, mean: jax.Array, root: jax.Array, seed: jax.Array, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """As for `filtered`: the means and variances (time, d), and paths (count, time, d)."""
    if Demand.EXACT.holds(model):
        run = exact_readings.filtered(model, window, (mean, root))
        means, away = smoothed_mean(*run), exact_readings.departures(*run, seed, count)
        return means, jnp.mean(away**2, 0), means + away
    last, steps = _forward(model, window, mean, root)
    size = len(mean)
    draws = standard_normal(jax.random.key(seed), (len(window.inputs), size, count))

    def step_back(later: Any, row: Any) -> Any:
        (centre, spread, away), ((mean, covariance, forecast, ahead, cross), draw) = later, row
        solved = half_solve(_definite(ahead, ahead), jnp.concatenate([cross, jnp.eye(size)], 1))[1]
        gain = product(solved[:, :size].T, solved[:, size:])
        left = covariance - product(solved[:, :size].T, solved[:, :size])
        centre = mean + times(gain, centre - forecast)
        spread = left + product(product(gain, spread), gain.T)
        away = product(gain, away) + product(_root(left, covariance), draw)
        return (centre, spread, away), (centre, jnp.diag(spread), away)

    end = (last.mean, product(last.root, last.root.T), product(last.root, draws[-1]))
    earlier = jax.lax.scan(step_back, end, (steps, draws[:-1]), reverse=True)[1]
    means, variances, away = (
        jnp.concatenate([part, own[None]])
        for part, own in zip(earlier, (end[0], jnp.diag(end[1]), end[2]), strict=True)
    )
    return means, jnp.maximum(variances, 0), means + jnp.moveaxis(away, 2, 0)
