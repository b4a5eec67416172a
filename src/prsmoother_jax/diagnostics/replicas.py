"""Telling a wrong model from rough networks, which leave the same marks on residuals.

A replica of a window is simulated from the fitted model, with the window's gaps and inputs and
from its estimated first state. The model is right for a replica, so its marks are the networks'.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from prsmoother_jax.execution.batching import HeldWindows
from prsmoother_jax.execution.devices import as_key, draw_key_data
from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import path_shocks, random_rollout
from prsmoother_jax.model.simulation import read_like
from prsmoother_jax.model.window import Window
from prsmoother_jax.routes.summary import Summary
from prsmoother_jax.training.evaluation import evaluate

_WANTED_WINDOWS, _MAX_VALUES = 48, 2**21  # Over all replicas.
_FALSE_ALARMS = 3e-4  # For each of some ten statistics.
_STREAM = 3  # Beneath the fit's seed, after those of training.


class Excess(NamedTuple):
    """How much higher a statistic is on the real windows, and how much chance could explain."""

    amount: float
    chance: float


def implied_noise(smoother: Smoother, window: Window, summary: Summary) -> dict[str, np.ndarray]:
    """One sample's "residuals", and its "shocks" if it has any: (window, time, ...) with NaN."""
    noise = {"residuals": np.asarray(summary.residuals, np.float64)}
    if smoother.model.noisy and window.inputs.shape[1] > 1 and smoother.family.corrects:
        shocks = np.asarray(_shocks(smoother.model, summary.samples[:, 0], window.inputs))
        noise["shocks"] = np.where(shocks == 0, np.nan, shocks.astype(np.float64))
    return noise


def compare_with_replicas(
    seed: list[int], smoother: Smoother, window: Window, summary: Summary
) -> dict[str, Excess]:
    """For a batch and its summary, the excess of each statistic, such as "residuals.rms"."""
    count, values = len(window.inputs), summary.mean.size
    copies = max(3, min(math.ceil(_WANTED_WINDOWS / count), _MAX_VALUES // values))
    generator, replicas = np.random.default_rng([*seed, _STREAM]), []
    for copy in range(1, copies + 1):
        keys = draw_key_data(generator, count)
        starts = summary.samples[:, copy % summary.samples.shape[1], 0]
        replica = window._replace(
            observations=np.asarray(_replicate(keys, smoother.model, starts, window))
        )
        _, found = evaluate(
            [*seed, _STREAM, copy], smoother, HeldWindows(replica), np.arange(count)
        )
        replicas.append(_statistics(smoother, replica, found))
    weights = np.sum(~np.isnan(window.observations.reshape(count, -1)), 1)
    return {
        name: _excess(real, np.stack([replica[name] for replica in replicas]), weights)
        for name, real in _statistics(smoother, window, summary).items()
    }


def _statistics(smoother: Smoother, window: Window, summary: Summary) -> dict[str, np.ndarray]:
    """One number for each window, which is not finite where there is nothing to measure."""

    def mean(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), -1)
        return np.nansum(flat, 1) / np.sum(~np.isnan(flat), 1)

    with np.errstate(all="ignore"):
        readings = np.sum(~np.isnan(window.observations.reshape(len(summary.elbo), -1)), 1)
        found = {"surprise": -summary.elbo / readings}
        for kind, noise in implied_noise(smoother, window, summary).items():
            square = np.maximum(mean(noise**2), 0.01)
            found[f"{kind}.rms"] = 0.5 * np.log(square)
            found[f"{kind}.mean"] = mean(noise)
            found[f"{kind}.autocorrelation"] = mean(noise[:, 1:] * noise[:, :-1]) / square
            found[f"{kind}.outliers"] = mean(np.where(np.isnan(noise), np.nan, np.abs(noise) > 4))
    return {name: np.where(np.isfinite(summary.elbo), v, np.nan) for name, v in found.items()}


def _excess(real: np.ndarray, replicas: np.ndarray, weights: np.ndarray) -> Excess:
    """From `real` (window,) and `replicas` (copy, window)."""
    from scipy.special import stdtrit

    usable = np.isfinite(real) & (np.isfinite(replicas).sum(0) > 1) & (weights > 0)
    if not usable.any():
        return Excess(0.0, 0.0)
    copies = np.ma.masked_invalid(replicas[:, usable])
    shares, counts = weights[usable] / weights[usable].sum(), copies.count(0)
    differences = real[usable] - copies.mean(0)
    amount = float(shares @ differences)
    variance = np.sum(shares**2 * copies.var(0, ddof=1) * (1 + 1 / counts))
    if usable.sum() >= 8:  # The networks may have lost one real window, and no replica.
        variance = max(variance, np.sum(shares**2 * (differences - amount) ** 2))
    return Excess(amount, float(stdtrit(np.sum(counts - 1), 1 - _FALSE_ALARMS) * variance**0.5))


@jax.jit
@full_precision
def _replicate(keys: jax.Array, model: Model, starts: jax.Array, batch: Window) -> jax.Array:
    def one(key: jax.Array, first: jax.Array, window: Window) -> jax.Array:
        path_key, noise_key = jax.random.split(as_key(key))
        states = random_rollout(path_key, model, first, window.inputs)
        return read_like(noise_key, model, states, window)

    return jax.vmap(one)(keys, starts, batch)


@jax.jit
@full_precision
def _shocks(model: Model, paths: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.vmap(path_shocks, (None, 0, 0))(model, paths, inputs)
