"""Tests that scores are standard normal and white, which every check of a posterior shares.

If the model is right and the posterior exact, a draw is as good as the truth. The noise that it
implies, in the readings and in the dynamics, is then a fresh draw of that noise.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy

_NORMAL = NormalDist()  # SciPy's would add a third to the wait for a small model's first answer.
_FALSE_ALARMS = 0.005  # At most, over all the tests of one posterior.
_TESTS = 10  # Five statistics, of the readings' noise and of the dynamics'.
_OUTLIER = 4.0  # Standard deviations.
_POOR_WINDOW, _POOR_MISFIT = 1e-5, 1.5  # A chance, and the least ratio of mean squares.


class Fault(NamedTuple):
    """A statistic that is too high (`sign` 1) or too low (-1), with words that say so."""

    sign: float
    text: str


def statistics(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Each statistic (n,) of `scores` (n, time, ...), which are NaN where missing.

    `count` is of the scores and `pairs` of neighbours in time. With no scores, the rest are NaN.
    """
    scores = np.asarray(scores, np.float64)
    axes, products = tuple(range(1, scores.ndim)), scores[:, 1:] * scores[:, :-1]
    count, pairs = (np.sum(~np.isnan(part), axes) for part in (scores, products))
    with np.errstate(all="ignore"):
        square = np.nansum(scores**2, axes) / count
        lagged = np.nansum(products, axes) / np.maximum(pairs, 1)
        return {
            "count": count,
            "pairs": pairs,
            "mean": np.nansum(scores, axes) / count,
            "rms": np.sqrt(square),
            "autocorrelation": np.where(square == 0, 0.0, lagged / square),
            "outliers": np.sum(np.abs(scores) > _OUTLIER, axes) / count,
            "largest": np.fmax.reduce(np.abs(scores), axes, initial=np.nan),
        }


def least_departure(name: str, tolerance: float) -> float:
    """What matters in a statistic, if `tolerance` does in the mean or in the log of the rms."""
    return tolerance / 20 if name == "outliers" else tolerance


def faults(found: Mapping[str, float], tolerance: float, groups: int = 1) -> dict[str, Fault]:
    """Which of one row's `statistics` are beyond both chance and the method's `tolerance`.

    `pairs` and `largest` may be left out. Chance is shared between the tests, and between the
    `groups` of scores that are tested, by Bonferroni's rule.
    """
    count, rms, mean = found["count"], found["rms"], found["mean"]
    if not count:
        return {}
    memory, outliers, largest = found["autocorrelation"], found["outliers"], found.get("largest", 0)
    level = _FALSE_ALARMS / (_TESTS * groups)
    limit = -_NORMAL.inv_cdf(level / 2)
    # The cube root of a mean square is nearly Gaussian (Wilson and Hilferty).
    spread = (np.cbrt(rms) ** 2 - 1 + 2 / (9 * count)) * np.sqrt(4.5 * count)
    expected = count * 2 * _NORMAL.cdf(-_OUTLIER)
    as_many = scipy.special.gammainc(count * outliers, expected) if outliers else 1.0  # Poisson.
    tests = {  # The departure, whether it is beyond chance, and the words.
        "rms": (np.log(max(rms, 1e-9)), abs(spread) > limit, f"is {rms:.2f} times the stated size"),
        "mean": (
            mean,
            abs(mean) * np.sqrt(count) > limit,
            f"has a mean of {mean:+.2f} standard deviations",
        ),
        "autocorrelation": (
            memory,
            abs(memory) * np.sqrt(found.get("pairs", count)) > limit,
            f"has a correlation of {memory:+.2f} from step to step",
        ),
        "outliers": (outliers, as_many < level, f"has {outliers:.1%} of outliers"),
        "largest": (
            largest,
            largest > 0.5 - _NORMAL.inv_cdf(level / (2 * count)),  # Methods are roughest in tails.
            f"has an outlier of {largest:.0f} standard deviations",
        ),
    }
    return {
        name: Fault(float(np.sign(departure)), text)
        for name, (departure, clear, text) in tests.items()
        if clear and abs(departure) > least_departure(name, tolerance)
    }


def window_misfits(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's mean square and count (window,), from `residuals` (window, time, ...)."""
    found = statistics(residuals)
    return np.where(found["count"] > 0, found["rms"] ** 2, 0.0), found["count"]


def fits_poorly(misfits: np.ndarray, counts: np.ndarray, typical: float) -> np.ndarray:
    """Which windows (window,) miss their readings by clearly more than is `typical`."""
    counts = np.maximum(counts, 1)
    by_chance = scipy.special.chdtri(counts, _POOR_WINDOW) / counts
    return misfits > max(typical, 1.0) * np.maximum(by_chance, _POOR_MISFIT)
