"""Checks of a route's draws against the data and the model, which need no truth.

If the model is right and the posterior exact, a draw is as good as the truth. The noise that it
implies, in the readings and in the dynamics, is then a fresh draw of that noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from prsmoother_jax.model.linearize import misfit_near
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import path_shocks, reading_scores
from prsmoother_jax.model.window import Window
from prsmoother_jax.routes.problem import Problem, Result

LARGEST_BEND = 0.2
_DRAWS = 8
_FALSE_ALARMS = 0.005  # At most, over all the tests of one run.
_MOST_COLUMNS = 32  # Up to which each sensor, or entry of the state, is also tested alone.


def implied_noise(problem: Problem, result: Result) -> tuple[dict[str, float], list[str]]:
    """The size of the implied noises, and each way in which they are not as the model says."""
    chosen = problem.generator.choice(
        len(result.paths), min(_DRAWS, len(result.paths)), replace=False
    )
    scores = problem.each(
        _scores, result.points[chosen], result.paths[chosen], problem.record_seeds(len(chosen))
    )
    model, checks, faults = problem.model, {}, []
    kinds = (("observation", model.sensors), ("process", model.state_names))
    for (kind, names), values in zip(kinds, scores, strict=True):
        if values is not None and not np.isnan(values).all():
            checks[f"{kind}_noise_rms"] = float(np.sqrt(np.nanmean(values**2)))
            faults += [f"the {kind} noise{fault}" for fault in _faults(values, names)]
    return checks, faults


def _scores(
    model: Model, window: Window, path: jax.Array, seed: jax.Array
) -> tuple[jax.Array, jax.Array | None]:
    states = path.reshape(-1, *model.state_shape).astype(float)
    readings = reading_scores(jax.random.key(seed), model, states, window).reshape(len(path), -1)
    if not model.noisy or len(path) < 2:
        return readings, None
    shocks = path_shocks(model, states, window.inputs).reshape(len(path) - 1, -1)
    return readings, jnp.where(shocks == 0, jnp.nan, shocks)


def _faults(scores: np.ndarray, names: tuple[str, ...] | None) -> list[str]:
    """Departures of `scores` (draw, record, time, column) that are both large and beyond chance."""
    groups = {"": scores}
    if 1 < scores.shape[-1] <= _MOST_COLUMNS:
        labels = names or [f"entry {i}" for i in range(scores.shape[-1])]
        groups |= {f" of {label}": scores[..., [i]] for i, label in enumerate(labels)}
    limit = -ndtri(_FALSE_ALARMS / (16 * len(groups)))
    for label, values in groups.items():
        if not (count := np.sum(~np.isnan(values)) / len(values)):
            continue
        square, mean = np.nanmean(values**2), np.nanmean(values)
        products = values[:, :, 1:] * values[:, :, :-1]
        pairs = np.sum(~np.isnan(products)) / len(values)
        correlation = np.nansum(products) / max(pairs * len(values), 1) / square
        largest = np.median(np.nanmax(np.abs(values), (1, 2, 3)))
        # The cube root of a mean square is nearly Gaussian (Wilson and Hilferty).
        spread = (np.cbrt(square) - 1 + 2 / (9 * count)) * np.sqrt(4.5 * count)
        tests = {
            f"is {np.sqrt(square):.2f} times the stated size": abs(spread) > limit
            and abs(np.log(square)) > 0.15,
            f"has a mean of {mean:+.2f} standard deviations": abs(mean)
            > max(limit / np.sqrt(count), 0.1),
            f"has a correlation of {correlation:+.2f} from step to step": abs(correlation)
            > max(limit / np.sqrt(pairs + 1), 0.1),
            f"has an outlier of {largest:.0f} standard deviations": largest
            > 0.5 - ndtri(_FALSE_ALARMS / (8 * count * len(groups))),
        }
        if failed := [text for text, fails in tests.items() if fails]:
            return [f"{label} {' and '.join(failed)}"]
    return []


def bend(problem: Problem, result: Result) -> float:
    """About how far nonlinearity shifts a Gaussian posterior, in its standard deviations."""
    mean, spread = result.paths.mean(0), result.paths.std(0)
    chosen = problem.generator.choice(len(result.paths), min(32, len(result.paths)), replace=False)
    centre = np.tile(result.points.mean(0), (len(chosen), 1))
    curves, remainders = problem.each(_departures, centre, mean[None], result.paths[chosen] - mean)
    dynamics = (
        np.sqrt(np.mean(np.square(curves.mean(0)[:, :-1] / (spread[:, 1:] + 1e-300))))
        if problem.length > 1
        else 0
    )
    readings = np.sum(
        ~np.isnan(problem.windows.observations).reshape(*remainders.shape[1:], -1), -1
    )
    # A cubic term of variance v in a log-density moves its mean by sqrt(0.6 v).
    sensors = np.sqrt(
        0.6 * remainders.var(0).sum() / max(np.minimum(readings, problem.size).sum(), 1)
    )
    return float(np.nan_to_num(np.hypot(dynamics, sensors), nan=np.inf))


def _departures(
    model: Model, window: Window, centre: jax.Array, away: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """At each step, what a linear step and a quadratic misfit leave out."""

    def one(row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        state, move, observed, inputs = row
        points = jnp.stack([state + move, state - move, state]).reshape(3, *model.state_shape)
        up, down, middle = jax.vmap(model.advance, (0, None))(points, inputs)
        misfit = misfit_near(model, state, observed, inputs)
        ahead, behind, here = jax.vmap(misfit)(points)
        fits = jax.vmap(model.reading_log_prob, (0, None, None))(points[::2], observed, inputs)
        quadratic = jnp.sum(here**2 - (here + (ahead - behind) / 2) ** 2) / 2
        return ((up + down) / 2 - middle).ravel(), fits[0] - fits[1] - quadratic

    return jax.lax.map(one, (centre.astype(float), away.astype(float), *window[:2]))
