"""What a fit records about its own quality, and the plain warnings that follow from it."""

import math
from typing import Any

import jax
import numpy as np

from prsmoother_jax.diagnostics.residuals import residual_checks
from prsmoother_jax.errors import FitError
from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import learned_leaves
from prsmoother_jax.model.pytrees import replace
from prsmoother_jax.model.rollout import path_shocks
from prsmoother_jax.records.windowing import Dataset
from prsmoother_jax.training.evaluation import evaluate

_SHOWN_SENSORS = 6
_EDGES = np.linspace(-5, 5, 41)


def window_misfits(model: Model, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's mean squared residual and count, from (window, time, *observation)."""
    scores = np.asarray(residuals, np.float64).reshape(len(residuals), -1)
    counts = np.sum(~np.isnan(scores), 1)
    return np.nansum(scores**2, 1) / np.maximum(counts, 1), counts


def fits_poorly(misfits: np.ndarray, counts: np.ndarray, typical: float) -> np.ndarray:
    """Which windows miss their observations by clearly more than is `typical`."""
    from scipy.special import chdtri

    counts = np.maximum(counts, 1)
    return misfits > max(typical, 1.0) * np.maximum(chdtri(counts, 1e-5) / counts, 1.5)


def check_fit(
    seed: list[int], smoother: Smoother, data: Dataset, names: tuple[str, ...] | None
) -> dict[str, Any]:
    """Residual checks on held-out windows if there are any, as plain JSON values."""
    windows = data.held_out or data.tiles
    indices, summary = evaluate(seed, smoother, windows)
    finite = np.isfinite(summary.elbo)
    if finite.mean() < 0.5:
        raise FitError(
            f"the trained smoother gives a non-finite ELBO on {np.sum(~finite)} of {len(finite)} "
            "windows; lengthen the warm start, lower the learning rates or shorten the window"
        )
    model, window = smoother.model, windows.take(indices)
    misfits, counts = window_misfits(model, summary.residuals)
    scores = np.asarray(summary.residuals[finite], np.float64)
    typical = float(np.median(misfits[finite & (counts > 0)])) if counts[finite].any() else 1.0
    checks: dict[str, Any] = {
        "held_out": data.held_out is not None,
        "windows": len(indices),
        "elbo": float(summary.elbo[finite].mean()),
        "misfit": typical,
        "poor_windows": indices[~finite | fits_poorly(misfits, counts, typical)].tolist(),
        "residuals": residual_checks(scores, time_axis=1) if counts[finite].any() else None,
        "histogram": np.histogram(np.clip(scores[~np.isnan(scores)], -5, 5), _EDGES)[0].tolist(),
    }
    if model.noisy and windows.length > 1 and smoother.family.corrects:
        shocks = np.asarray(_shocks(model, summary.samples[finite, 0], window.inputs[finite]))
        if shocks.any():
            checks["shocks"] = residual_checks(np.where(shocks == 0, np.nan, shocks), time_axis=1)
    if smoother.slack is not None and windows.length > 1:
        checks["relative_slack"] = float(np.exp(smoother.weights["slack"]))

    shown = int(np.argmax(finite * (1 + counts)))
    observed = window.observations[shown].reshape(windows.length, -1)
    predicted = np.asarray(_predict(model, summary.samples[shown], window.inputs[shown]))
    predicted = predicted.reshape(len(predicted), *observed.shape)
    present = np.flatnonzero(~np.isnan(observed).all(0))
    chosen = np.linspace(0, len(present) - 1, min(len(present), _SHOWN_SENSORS)).astype(int)
    checks["sensors"] = [
        {
            "name": names[sensor] if names else f"sensor {sensor}",
            "observed": _plain(observed[:, sensor]),
            "predicted": [_plain(draw) for draw in predicted[..., sensor]],
        }
        for sensor in present[chosen]
    ]
    return checks


@jax.jit
@full_precision
def _shocks(model: Model, paths: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.vmap(path_shocks, (None, 0, 0))(model, paths, inputs)


@jax.jit
@full_precision
def _predict(model: Model, paths: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(model.predict), (0, None))(paths, inputs)


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in values]


def fit_warnings(smoother: Smoother, notes: dict[str, Any]) -> list[str]:
    """Sentences for the user, from a fit's history and checks. Empty if all looks well."""
    checks = notes["checks"]
    found = _convergence_warnings(smoother, notes)
    for name, what in (("residuals", "observation"), ("shocks", "process")):
        if checks.get(name) and (faults := _faults(checks[name])):
            found.append(
                f"Misspecified, or the networks are too rough: the {what} noise that the fit "
                f"implies {' and '.join(faults)}. Check the model, or train for longer."
            )
    if checks.get("relative_slack", 0) > 0.1:
        found.append(
            "Misspecified, or the networks are too rough: the model is deterministic, but each "
            f"step needs corrections of {checks['relative_slack']:.0%} of the state's spread."
        )
    if poor := checks["poor_windows"]:
        kind = "held-out " if checks["held_out"] else ""
        found.append(
            f"Windows to distrust: {len(poor)} of {checks['windows']} {kind}windows fit much worse "
            f"than the rest (numbers {', '.join(map(str, poor[:10]))}). Smooth them with refine."
        )
    return found


def _faults(checks: dict[str, float]) -> list[str]:
    """Departures that are both large and beyond sampling error."""
    error = 4 / math.sqrt(checks["count"])
    faults = []
    if abs(math.log(max(checks["rms"], 1e-9))) > max(0.2, error / math.sqrt(2)):
        faults.append(f"is {checks['rms']:.2f} times the stated size")
    if abs(checks["mean"]) > max(0.2, error):
        faults.append(f"has a mean of {checks['mean']:+.2f} standard deviations")
    if abs(checks["autocorrelation"]) > max(0.2, error):
        faults.append(f"has a correlation of {checks['autocorrelation']:+.2f} from step to step")
    if checks["outliers"] > max(0.01, 2 / checks["count"]):
        faults.append(f"has {checks['outliers']:.1%} of outliers")
    return faults


def _convergence_warnings(smoother: Smoother, notes: dict[str, Any]) -> list[str]:
    history = [entry for entry in notes["history"] if entry["stage"] == "ELBO"]
    if len(history) < 4:
        return ["Not converged: the ELBO stage was too short to tell. Train for longer."]
    earlier, last = history[int(0.7 * len(history))], history[-1]
    leaves, found = learned_leaves(smoother.model), []
    if last["skipped"] - earlier["skipped"] > 0.05 * (last["step"] - earlier["step"]):
        found.append(f"Not converged: {last['skipped']} steps were skipped as non-finite.")
    for name, value in earlier["parameters"].items():
        before = replace(leaves[name], value=np.asarray(value))
        moved = float(np.max(np.abs(before.to_free() - leaves[name].to_free())))
        if moved > 0.15:
            found.append(f"Not converged: {name} was still moving late in training.")
    bounds = [entry["held_out_elbo"] for entry in history if entry.get("held_out_elbo") is not None]
    residuals = notes["checks"]["residuals"]
    if len(bounds) >= 3 and residuals:
        per_window = residuals["count"] / notes["checks"]["windows"]
        if bounds[-1] - bounds[-2] > max(0.1 * per_window, 2.0):
            found.append(
                "Not converged: the held-out ELBO was still rising fast. Train for longer."
            )
    return found
