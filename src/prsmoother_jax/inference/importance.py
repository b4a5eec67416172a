"""Importance resampling, and the diagnostics of importance weights."""

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.baselines.resampling import systematic_indices, weighted_moments
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.inference.amortized import draw_path, encode
from prsmoother_jax.inference.summary import Summary, sample_residuals
from prsmoother_jax.model.window import Window

_CHUNK = 512
_MIN_DRAWS = 20_480


def importance_summary(key: jax.Array, smoother: Smoother, window: Window, count: int) -> Summary:
    """Resample `count` of many amortized draws. The ELBO is the importance-weighted bound."""
    draw_key, resample_key = jax.random.split(key)
    total = max(_MIN_DRAWS, -(-16 * count // _CHUNK) * _CHUNK)
    encoding = encode(smoother, window)
    draws = jax.lax.map(
        lambda key: draw_path(key, smoother, window, encoding),
        jax.random.split(draw_key, total),
        batch_size=_CHUNK,
    )
    usable = jnp.isfinite(draws.log_weight) & jnp.isfinite(draws.states).reshape(total, -1).all(1)
    log_weights = jnp.where(usable, draws.log_weight, -jnp.inf)
    weights = jax.nn.softmax(log_weights)
    samples = draws.states[systematic_indices(resample_key, weights, count, shuffle=True)]
    bound = jax.nn.logsumexp(log_weights) - jnp.log(total)
    misfit = sample_residuals(smoother.model, samples[0], window)
    return Summary(*weighted_moments(draws.states, weights), samples, bound, log_weights, misfit)


def effective_sample_size(log_weights: np.ndarray) -> float:
    """(sum w)^2 / sum w^2 for log-weights (draw,). Non-finite draws have no weight."""
    finite = log_weights[np.isfinite(log_weights)].astype(np.float64)
    if not finite.size:
        return 0.0
    weights = np.exp(finite - finite.max())
    return float(weights.sum() ** 2 / np.sum(weights**2))


def pareto_k(log_weights: np.ndarray) -> float:
    """The tail index of importance weights, as in Pareto-smoothed importance sampling.

    Uses Zhang and Stephens' estimator. Gives 0 if the weights are all but equal, and infinity if
    there are under 25 draws to judge by.
    """
    ordered = np.sort(log_weights[np.isfinite(log_weights)].astype(np.float64))
    if len(ordered) > 1 and ordered[-1] - ordered[0] < 0.05:
        return 0.0
    if len(ordered) < 25:
        return np.inf
    size = int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))
    weights = np.exp(np.maximum(ordered[-size - 1 :] - ordered[-1], -600))
    excess = weights[1:] - weights[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile <= 0:  # Ties: either a flat top, or one draw that outweighs all the rest.
        return 0.0 if weights[0] > 0.5 else np.inf
    points = 30 + int(np.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(1)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    estimate = np.average(grid, weights=np.exp(profile - profile.max()))
    shape = np.log1p(-estimate * excess).mean()
    return float((size * shape + 5) / (size + 10))  # A weak prior at 0.5 steadies short tails.
