"""What a fit records about its own quality, and the plain warnings that follow from it."""

import math
from typing import Any

import jax
import numpy as np

from prsmoother_jax.diagnostics.replicas import Excess, compare_with_replicas, implied_noise
from prsmoother_jax.diagnostics.residuals import residual_checks
from prsmoother_jax.errors import FitError
from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.records.windowing import Dataset
from prsmoother_jax.training.evaluation import evaluate
from prsmoother_jax.training.health import parameter_moves

_SHOWN_SENSORS = 6
_EDGES = np.linspace(-5, 5, 41)
_KINDS = {"residuals": "observation", "shocks": "process"}
_LARGE_SLACK = 0.1  # Of the state's spread.
# By how much a statistic must differ from the replicas', however many windows there are.
_LEAST_EXCESS = {"rms": 0.15, "mean": 0.15, "autocorrelation": 0.15, "outliers": 0.005}
_TOO_NARROW = 1.3
_LONGER = "Train for longer, with Training(effort=3) or more steps"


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
    noise = {kind: part[finite] for kind, part in implied_noise(smoother, window, summary).items()}
    scores = noise["residuals"]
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
    if "shocks" in noise and not np.isnan(noise["shocks"]).all():
        checks["shocks"] = residual_checks(noise["shocks"], time_axis=1)
    if smoother.slack is not None and windows.length > 1:
        checks["relative_slack"] = float(np.exp(smoother.weights["slack"]))
    # The slack can swallow a wrong noise level and leave no mark on the residuals.
    if "relative_slack" in checks or any(_faults(checks.get(kind)) for kind in _KINDS):
        excess = compare_with_replicas(seed, smoother, window, summary)
        checks["excess"] = {name: list(found) for name, found in excess.items()}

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
def _predict(model: Model, paths: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(model.predict), (0, None))(paths, inputs)


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in values]


def fit_warnings(smoother: Smoother, notes: dict[str, Any]) -> list[str]:
    """Sentences for the user, from a fit's history and checks. Empty if all looks well."""
    checks = notes["checks"]
    found = _convergence_warnings(smoother, notes) + noise_warnings(checks)
    if (lacking := notes.get("spread", {}).get("after", 1.0)) > _TOO_NARROW:
        found.append(
            f"Too narrow: on the model's own simulations some errors are {lacking:.1f} times the "
            f"spread, even after calibration. {_LONGER}, or smooth with refine."
        )
    if poor := checks["poor_windows"]:
        kind = "held-out " if checks["held_out"] else ""
        found.append(
            f"Windows to distrust: {len(poor)} of {checks['windows']} {kind}windows fit much worse "
            f"than the rest (numbers {', '.join(map(str, poor[:10]))}). Smooth them with refine."
        )
    return found


def noise_warnings(checks: dict[str, Any]) -> list[str]:
    """Blame the model for the marks that its own simulations lack, and else the networks."""

    def exceeds(name: str, direction: float, least: float) -> bool:
        if "excess" not in checks:  # The earliest runs made no replicas, and so blame the model.
            return name != "surprise"
        excess = Excess(*checks["excess"][name])
        return math.copysign(1, direction) * excess.amount > max(excess.chance, least)

    wrong, rough = [], []
    for kind, what in _KINDS.items():
        faults = _faults(checks.get(kind))
        own = [
            text
            for name, (direction, text) in faults.items()
            if exceeds(f"{kind}.{name}", direction, _LEAST_EXCESS[name])
        ]
        if own:
            wrong.append(f"the {what} noise that the fit implies {' and '.join(own)}")
        elif "rms" in faults:
            rough.append(f"the {what} noise that the fit implies {faults['rms'][1]}")
    if slack := checks.get("relative_slack"):
        corrections = (
            "the model is deterministic, but each step needs corrections of "
            f"{slack:.1%} of the state's spread"
        )
        if exceeds("surprise", 1, 0.05 if slack > _LARGE_SLACK else 0.25):
            wrong.append(f"{corrections}, and it explains the data worse than its own simulations")
        elif slack > _LARGE_SLACK:
            rough.append(corrections)
    if wrong:
        return [
            f"Misspecified: {'; '.join(wrong)}. Rough networks do not explain this, so check the "
            "noise levels and the physics."
        ]
    if rough:
        return [
            f"Rough networks: {'; '.join(rough)}. They do about as badly on the model's own "
            f"simulations. {_LONGER}, or smooth with refine."
        ]
    return []


def _faults(checks: dict[str, float] | None) -> dict[str, tuple[float, str]]:
    """Departures that are both large and beyond sampling error, each with its sign and words."""
    if not checks:
        return {}
    error, faults = 4 / math.sqrt(checks["count"]), {}
    rms, mean, memory, outliers = (checks[name] for name in _LEAST_EXCESS)
    if abs(math.log(max(rms, 1e-9))) > max(0.2, error / math.sqrt(2)):
        faults["rms"] = (rms - 1, f"is {rms:.2f} times the stated size")
    if abs(mean) > max(0.2, error):
        faults["mean"] = (mean, f"has a mean of {mean:+.2f} standard deviations")
    if abs(memory) > max(0.2, error):
        faults["autocorrelation"] = (
            memory,
            f"has a correlation of {memory:+.2f} from step to step",
        )
    if outliers > max(0.01, 2 / checks["count"]):
        faults["outliers"] = (outliers, f"has {outliers:.1%} of outliers")
    return faults


def _convergence_warnings(smoother: Smoother, notes: dict[str, Any]) -> list[str]:
    history = [entry for entry in notes["history"] if entry["stage"] == "ELBO"]
    if len(history) < 4:
        return [f"Not converged: the ELBO stage was too short to tell. {_LONGER}."]
    earlier, last = history[int(0.7 * len(history))], history[-1]
    found = []
    if last["skipped"] - earlier["skipped"] > 0.05 * (last["step"] - earlier["step"]):
        found.append(f"Not converged: {last['skipped']} steps were skipped as non-finite.")
    calibration = notes["calibration"] or {}
    if not calibration.get("settled", True):
        found.append(
            f"Not converged: the learned values fail their check on simulations. {_LONGER}."
        )
    for name, moved in parameter_moves(smoother.model, earlier, last).items():
        if moved > 0.15 and name not in calibration.get("errors", ()):  # That ends their moves.
            found.append(f"Not converged: {name} was still moving late in training.")
    bounds = [entry["held_out_elbo"] for entry in history if entry.get("held_out_elbo") is not None]
    residuals = notes["checks"]["residuals"]
    if len(bounds) >= 3 and residuals:
        per_window = residuals["count"] / notes["checks"]["windows"]
        if bounds[-1] - bounds[-2] > max(0.1 * per_window, 2.0):
            found.append(f"Not converged: the held-out ELBO was still rising fast. {_LONGER}.")
    return found
