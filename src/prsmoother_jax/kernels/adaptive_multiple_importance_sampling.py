"""Adaptive multiple importance sampling of a density p that is evaluated many points at a time.

Round r draws n_r points from a proposal q_r, which is refitted to all the weighted points so far.
Every point is weighted against all the proposals together, so that none is wasted:

    w(x) = p(x) / (sum_r n_r q_r(x) / sum_r n_r).

Cornuet, Marin, Mira and Robert (2012), Adaptive multiple importance sampling, Scandinavian Journal
of Statistics 39.
"""

import dataclasses

import numpy as np
import scipy

from prsmoother_jax.kernels.newton_ascent import Batched
from prsmoother_jax.kernels.populations import (
    Population,
    cleaned,
    largest_power,
    normalised,
    resample,
)
from prsmoother_jax.kernels.weights import effective_sample_size

_MOST_ROUNDS = 30  # Of `approach`. Each narrows the proposal by about a third.


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Student's t components, whose tails are safely heavier than most posteriors'."""

    shares: np.ndarray  # (m,)
    centres: np.ndarray  # (m, k)
    roots: np.ndarray  # (m, k, k)

    @classmethod
    def around(cls, points: np.ndarray) -> "Mixture":
        """One component, with the mean and the covariance of `points` (n, k) as its own."""
        spread = np.maximum(points.std(0), 1e-12 * (1 + np.abs(points).max(0)))
        scaled = (points - points.mean(0)) / spread
        root = np.linalg.cholesky(scaled.T @ scaled / len(scaled) + 1e-10 * np.eye(len(spread)))
        return cls(np.ones(1), points.mean(0)[None], (spread[:, None] * root)[None])

    @property
    def _df(self) -> float:
        return 4.0 + self.centres.shape[1]

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Points (count, k)."""
        chosen = resample(generator, np.log(self.shares), count)
        moves = generator.standard_normal((count, self.centres.shape[1]))
        moves /= np.sqrt(generator.chisquare(self._df, (count, 1)) / self._df)
        for number, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            moves[chosen == number] = centre + moves[chosen == number] @ root.T
        return moves

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        df, size = self._df, points.shape[1]
        squares = np.stack(
            [
                np.sum(((points - c) @ np.linalg.inv(r).T) ** 2, 1)
                for c, r in zip(self.centres, self.roots, strict=True)
            ],
            1,
        )
        constant = (
            scipy.special.gammaln((df + size) / 2)
            - scipy.special.gammaln(df / 2)
            - size / 2 * np.log(df * np.pi)
        )
        volumes = np.linalg.slogdet(self.roots)[1]
        return np.log(self.shares) + constant - volumes - (df + size) / 2 * np.log1p(squares / df)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """(n, k) -> (n,)."""
        return scipy.special.logsumexp(self._log_terms(points), 1)

    def defended(self) -> "Mixture":
        """With wider copies, to find a funnel that leaves the peak, if the dimensions are few."""
        if self.centres.shape[1] > 10:
            return self
        shares = np.concatenate([0.8 * self.shares, 0.2 * self.shares])
        return Mixture(
            shares, np.tile(self.centres, (2, 1)), np.concatenate([self.roots, 3 * self.roots])
        )

    def refitted(self, points: np.ndarray, log_weights: np.ndarray) -> "Mixture":
        """One EM step on weighted points, shrunk towards this mixture while they are few."""
        terms, size = self._log_terms(points), points.shape[1]
        owned = normalised(log_weights)[:, None] * np.exp(
            terms - scipy.special.logsumexp(terms, 1)[:, None]
        )
        centres, roots = [], []
        for weights, centre, root in zip(owned.T + 1e-300, self.centres, self.roots, strict=True):
            weights = weights / weights.sum()
            ess, mean = 1 / np.sum(weights**2), weights @ points
            trust = ess / (ess + 2 * size)
            covariance = (weights * (points - mean).T) @ (points - mean)
            centres.append(centre + ess / (ess + 2) * (mean - centre))
            left, lengths, _ = np.linalg.svd(trust * covariance + (1 - trust) * root @ root.T)
            roots.append(left * np.sqrt(np.maximum(lengths, 1e-15 * lengths[0])))
        shares = owned.sum(0) + 0.02  # A component that drew badly once may still recover.
        return Mixture(shares / shares.sum(), np.array(centres), np.array(roots))


def adaptive_importance(
    generator: np.random.Generator,
    log_density: Batched,
    proposal: Mixture,
    wanted: float,
    most: int,
) -> tuple[Population, Mixture]:
    """Draw and refit in rounds, until the effective sample size is `wanted` or `most` are drawn.

    The points come back in the order in which `log_density` saw them, with the last proposal.
    """
    size = proposal.centres.shape[1]
    points, values = np.zeros((0, size)), np.zeros(0)
    rounds: list[tuple[Mixture, int]] = []
    proposed = np.zeros(0)  # log sum_r n_r q_r, at each point
    while True:
        # Rounds grow with the total, so that they are few, and each can fit a covariance.
        count = int(min(max(wanted / 2, len(points) / 2, 16 * size), max(most - len(points), 1)))
        used = proposal.defended()
        new = used.draw(generator, count)
        earlier = [np.log(n) + mixture.log_prob(new) for mixture, n in rounds]
        proposed = np.append(
            proposed, scipy.special.logsumexp([np.full(count, -np.inf), *earlier], 0)
        )
        points = np.concatenate([points, new])
        values = np.append(values, cleaned(log_density(new)))
        proposed = np.logaddexp(proposed, np.log(count) + used.log_prob(points))
        rounds.append((used, count))
        log_weights = values - proposed + np.log(len(points))
        ess = effective_sample_size(log_weights)
        # While a few draws outweigh the rest, flatter weights still point the way.
        power = largest_power(log_weights, min(10 + 5 * size, len(points) / 4))
        proposal = proposal.refitted(points, power * log_weights)
        if ess >= wanted or len(points) >= most:
            return Population(points, log_weights, ess), proposal


def approach(generator: np.random.Generator, log_density: Batched, proposal: Mixture) -> Mixture:
    """Move a `proposal` that may be far off towards p, in small rounds, until it gains no more.

    Each round is fitted to its own points alone, with weights flattened enough to leave a share of
    them. Values of p may be noisy.

    Koblents and Míguez, A population Monte Carlo scheme with transformed weights and its
    application to stochastic kinetic models, arXiv 1208.5600.
    """
    count, levels = 64 + 32 * proposal.centres.shape[1], []
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(generator, count)
        values = cleaned(log_density(points))
        log_weights, alive = values - proposal.log_prob(points), np.isfinite(values).sum()
        if not alive:
            break
        power = largest_power(log_weights, min(count / 5, alive / 2))
        proposal = proposal.refitted(points, power * log_weights)
        levels.append(np.median(values[np.isfinite(values)]))
        if power > 0.5 or (len(levels) > 3 and max(levels[-3:]) < max(levels[:-3]) + 1):
            break
    return proposal
