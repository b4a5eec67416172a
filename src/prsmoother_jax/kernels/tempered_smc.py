"""Tempered sequential Monte Carlo, for densities that are evaluated many points at a time.

Points from p_0 are carried to p_1 through the densities p_0^(1 - b) p_1^b. Each rise in b weights
them by (p_1 / p_0)^rise, resamples, and moves them by Metropolis steps. The product of the mean
weights estimates the mass of p_1.

Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers, J. R. Stat. Soc. B 68.
"""

from collections.abc import Callable

import numpy as np

from prsmoother_jax.kernels.adaptive_multiple_importance_sampling import Mixture
from prsmoother_jax.kernels.populations import (
    Population,
    cleaned,
    largest_power,
    log_mean,
    resample,
)

_KEPT_SHARE = 0.7  # Of the effective sample size, at each rise in b.
_ACCEPTANCE = 0.25  # About the best rate for a random walk in several dimensions.
_LEAP_WORTH = 2.0  # Moves of that walk, for one independent proposal that is taken.


def temper(
    generator: np.random.Generator,
    log_densities: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    points: np.ndarray,
    most: int,
    thoroughness: float = 3.0,
    report: Callable[[float], None] = lambda power: None,
    leaps: bool = False,
) -> Population | None:
    """Carry `points` (n, k), drawn from the first of two `log_densities`, to the second.

    After each rise, a point moves about `thoroughness` times. Returns None if that takes over
    `most` evaluations of the population. With `leaps`, many proposals are independent draws from a
    fit to the points, for as long as those pay. That saves evaluations in a few dimensions.
    """
    count, size = points.shape
    start, target = map(cleaned, log_densities(points))
    power, log_mass, scale = 0.0, 0.0, 2.38 / np.sqrt(2 * size)  # The best scale for a Gaussian.
    share = 0.8 * leaps
    while power < 1:
        if not (alive := np.isfinite(target).sum()):
            return None
        rise = largest_power(target - start, _KEPT_SHARE * alive, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        log_mass += log_mean(rise * (target - start))
        kept = resample(generator, rise * (target - start), count)
        points, start, target, moves = points[kept], start[kept], target[kept], 0.0
        report(power)
        # A random walk mixes in a time that grows with the dimension. The last points are kept.
        while moves < thoroughness * max(1, size / 8) * (2 if power == 1 else 1):
            if (most := most - 1) < 0:
                return None
            trial, afar, correction = _proposed(generator, points, scale, share)
            trial_start, trial_target = map(cleaned, log_densities(trial))
            with np.errstate(invalid="ignore"):
                gain = power * (trial_target - target) + (1 - power) * (trial_start - start)
            taken = np.log(generator.random(count)) < gain + correction
            points = np.where(taken[:, None], trial, points)
            start = np.where(taken, trial_start, start)
            target = np.where(taken, trial_target, target)
            moves += np.mean(taken * np.where(afar, _LEAP_WORTH, 1))
            scale *= np.exp(taken[~afar].mean() - _ACCEPTANCE)
            share = leaps * (
                0.8 if _LEAP_WORTH * taken[afar].sum() > _ACCEPTANCE * afar.sum() else 0.1
            )
    return Population(points, np.full(count, log_mass), len(np.unique(points[:, 0])))


def _proposed(
    generator: np.random.Generator, points: np.ndarray, scale: float, share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Trials, which of them are leaps, and log q(point | trial) / q(trial | point)."""
    trial, count = _differential_evolution(generator, points, scale), len(points)
    if not share:
        return trial, np.zeros(count, bool), np.zeros(count)
    fitted, afar = Mixture.around(points), generator.permutation(count) < share * count
    trial = np.where(afar[:, None], fitted.draw(generator, count), trial)
    return trial, afar, afar * (fitted.log_prob(points) - fitted.log_prob(trial))


def _differential_evolution(
    generator: np.random.Generator, points: np.ndarray, scale: float
) -> np.ndarray:
    """Proposals x + g (x_a - x_b), as differences between points have the density's own shape.

    ter Braak (2006), A Markov chain Monte Carlo version of the genetic algorithm Differential
    Evolution, Statistics and Computing 16.
    """
    # Now and then a whole difference, which jumps between modes.
    sizes = np.where(generator.random((len(points), 1)) < 0.05, 1.0, scale)
    return points + sizes * (generator.permutation(points) - generator.permutation(points))
