"""Scores against the true states.

`samples` is shaped like `truth` with one more axis at `sample_axis`: 0 for one window, and 1 for
a stack of windows. Land, which is NaN in the truth and in every sample, is left out.
"""

from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError


def _aligned(estimate: Any, truth: Any, sample_axis: int | None = None) -> tuple[np.ndarray, ...]:
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    if sample_axis is not None:
        estimate = np.moveaxis(estimate, sample_axis, 0)
    shape = estimate.shape if sample_axis is None else estimate.shape[1:]
    if shape != truth.shape:
        raise InputError(f"the estimate has shape {shape}, but the truth has {truth.shape}")
    land = np.isnan(truth)
    sound = np.where(land, np.isnan(estimate), np.isfinite(estimate) & np.isfinite(truth))
    if not sound.all() or (land.size and land.all()):
        raise InputError("cannot score values that are not finite, unless both are NaN, as on land")
    return estimate, truth


def _at_sea(estimate: Any, truth: Any, sample_axis: int | None = None) -> tuple[np.ndarray, ...]:
    estimate, truth = _aligned(estimate, truth, sample_axis)
    sea = ~np.isnan(truth)
    return (estimate, truth) if sea.all() else (estimate[..., sea], truth[sea])


def rmse(estimate: Any, truth: Any, *, state_axes: int = 1) -> float:
    """The root mean square over the last `state_axes` axes, then the mean over all the others."""
    estimate, truth = _aligned(estimate, truth)
    squares = np.square(estimate - truth, dtype=np.float64)
    axes = tuple(range(-state_axes, 0))
    counts = np.sum(~np.isnan(squares), axes)
    return float(np.sqrt(np.nansum(squares, axes)[counts > 0] / counts[counts > 0]).mean())


def spread_over_error(mean: Any, std: Any, truth: Any) -> float:
    """RMS spread over RMS error of the mean, for arrays of one shape. Calibrated is 1."""
    (mean, truth), (std, _) = _at_sea(mean, truth), _at_sea(std, truth)
    variance, error = (np.square(part, dtype=np.float64).mean() for part in (std, mean - truth))
    return float(np.sqrt(variance / error))


def crps(samples: Any, truth: Any, *, sample_axis: int = 0) -> float:
    """The mean continuous ranked probability score, without bias from the number of samples."""
    samples, truth = _at_sea(samples, truth, sample_axis)
    errors, count = np.sort(samples - truth, 0), len(samples)
    ranks = (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    return float(np.abs(errors).mean(dtype=np.float64) - ranks @ errors.reshape(count, -1).mean(1))


def coverage(samples: Any, truth: Any, level: float = 0.9, *, sample_axis: int = 0) -> float:
    """The share of true values inside the samples' central interval of probability `level`."""
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, not {level}")
    samples, truth = _at_sea(samples, truth, sample_axis)
    # With these plotting positions, exact samples cover `level` however few they are.
    low, high = np.quantile(samples, [0.5 - level / 2, 0.5 + level / 2], 0, method="weibull")
    return float(np.mean((low <= truth) & (truth <= high)))


def rank_histogram(samples: Any, truth: Any, *, sample_axis: int = 0) -> np.ndarray:
    """Counts (sample + 1,) of the truth's rank among the samples. Calibrated is flat."""
    samples, truth = _at_sea(samples, truth, sample_axis)
    return np.bincount(np.ravel(np.sum(samples < truth, 0)), minlength=len(samples) + 1)
