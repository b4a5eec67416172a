"""A particle filter at each of many parameters, as an unbiased estimate of their likelihood."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from prsmoother_jax.infer.problem import Problem, RouteFailed
from prsmoother_jax.infer.smc.particle_smoother import particle_paths
from prsmoother_jax.kernels import Mixture, approach
from prsmoother_jax.model import Model, Window, draw_operations

WORK = 1.5e9  # Particles times steps times entries that a route may spend.
MEMORY = 2**26  # Values in one filter's history.
PARAMETER_DRAWS = 2000  # Filters that the work must stretch to, when each has its own parameters.
# Variances of the log-likelihood's estimate. Noise v divides the effective sample size by exp(v).
_WANTED_NOISE, _LARGEST_NOISE = 0.8, 6.0
_PATHS_EACH = 16  # From one filter, so that a rare regime's chance rests on more than one.
_STEP_MICROSECONDS, _OPERATION_MICROSECONDS = 0.08, 1e-5  # For one particle.


def most_particles(problem: Problem, filters: int) -> int:
    """That each of so many `filters` can afford. A model that has no other route gets more."""
    work = WORK * (4 if problem.model.non_gaussian_dynamics else 1)
    values = problem.length * (problem.size + 2)
    return max(int(min(work / (filters * problem.records * values), MEMORY / values)), 32)


class Smoothed(NamedTuple):
    """What each of n filters gives."""

    log_likelihood: Any  # (n,)
    path: Any  # (n, record, time, d), as are the moments of a few more.
    mean: Any
    variance: Any


@dataclasses.dataclass(frozen=True)
class Filters:
    """Filters of `count` particles, guided by the Gaussian at any `mode` (record, time, d)."""

    problem: Problem
    count: int
    mode: np.ndarray | None = None

    @property
    def modes(self) -> np.ndarray:
        """As `Problem.each` takes them."""
        return np.zeros((1, 1, 1, self.problem.size)) if self.mode is None else self.mode[None]

    @property
    def microseconds(self) -> float:
        """Roughly what one costs. It sets budgets, so it must not come from a clock."""
        problem, model = self.problem, self.problem.model
        operations = draw_operations(model) if model.non_gaussian_dynamics else 0.0
        each = _STEP_MICROSECONDS + _OPERATION_MICROSECONDS * operations
        return each * self.count * problem.records * problem.length

    def run(self, points: np.ndarray, seeds: np.ndarray | None = None) -> Smoothed:
        """At each of `points` (n, k). The same `seeds` (n, record) give the same result."""
        problem, drawn = self.problem, bool(self.problem.model.non_gaussian_dynamics)
        # Small filters run side by side, as far as their histories and particles stay in the cache.
        width = max(1, min(2**21 // (problem.length * problem.size), 2048) // self.count)
        evidence, *paths = problem.each(
            _smoothed,
            points,
            problem.record_seeds(len(points)) if seeds is None else seeds,
            self.modes,
            options=(self.count, _PATHS_EACH if drawn else 1, self.mode is not None),
            width=width,
            quick=not drawn,
        )
        return Smoothed(evidence.sum(1), *paths)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """(n,) of the parameters' posterior, with the filters' noise."""
        return self.run(points).log_likelihood + self.problem.space.log_prior(points)

    def located(self, proposal: Mixture | None) -> Mixture:
        """Roughly where the parameters lie, sought from a `proposal` or from their prior."""
        problem = self.problem
        if proposal is None:
            points = problem.space.draw(problem.generator, 256)
            proposal = Mixture(np.ones(1), points.mean(0)[None], np.diag(points.std(0))[None])
        problem.say(f"seeking the parameters, with filters of {self.count:,} particles")
        return approach(problem.generator, self.log_density, proposal)

    def steadied(self, proposal: Mixture) -> tuple["Filters", float]:
        """With enough particles for a steady log-likelihood at its centre, and its variance."""
        own, most = self, most_particles(self.problem, PARAMETER_DRAWS)
        points = np.tile(proposal.centres[np.argmax(proposal.shares)], (32, 1))
        while True:
            noise = _noise(own.run(points).log_likelihood)
            if noise < _WANTED_NOISE or 2 * own.count > most:
                break
            count = min(most, own.count * np.clip(2 * noise, 2, 16))  # It goes as 1 / count.
            own = dataclasses.replace(own, count=int(count))
        if not noise < _LARGEST_NOISE:
            raise RouteFailed(
                f"even {own.count:,} particles leave the parameters' likelihood too noisy to use"
            )
        return own, noise


def _noise(repeats: np.ndarray) -> float:
    """The variance of log-likelihoods. Filters that died count by the draws that they waste."""
    alive = repeats[np.isfinite(repeats)]
    return float(alive.var() + np.log(len(repeats) / len(alive))) if len(alive) > 4 else np.inf


def _smoothed(
    model: Model, window: Window, seed: jax.Array, mode: jax.Array, *options: Any
) -> Smoothed:
    paths, evidence, _ = particle_paths(model, window, seed, mode, *options)
    return Smoothed(evidence, paths[0], paths.mean(0), paths.var(0))
