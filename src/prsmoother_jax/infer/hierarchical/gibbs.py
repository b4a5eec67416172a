"""Metropolis-within-Gibbs on many chains at once, in the parametrisation of `centring`.

Given the shared values, every record accepts or rejects its own proposal, so a sweep costs a few
runs of each record, and its acceptance does not fall as records are added. The shared values then
move with each record's z held. Each block gets an independent proposal and a local one.

A record's local proposal is preconditioned Crank-Nicolson, z' = z cos(a) + sqrt(s) e sin(a), with
the variance s drawn given z so that it leaves Student's t invariant rather than a Gaussian.

Cotter, Roberts, Stuart and White (2013), MCMC methods for functions, Statistical Science 28.
Nishihara, Murray and Adams (2014), Parallel MCMC with generalized elliptical slice sampling,
JMLR 15.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.infer.hierarchical.centring import Centring
from prsmoother_jax.infer.hierarchical.coordinates import Coordinates
from prsmoother_jax.infer.hierarchical.gaussians import Gaussians, where
from prsmoother_jax.kernels import Mixture

Generator = np.random.Generator

_TRIALS = 100
_FREEDOM = 6.0  # Of the t distributions that a record's proposals follow.


class Chains(NamedTuple):
    """Each field has a leading axis of chains."""

    shared: np.ndarray  # (p,)
    shared_prior: np.ndarray  # ()
    gaussians: Gaussians  # (record,) of the centring at `shared`
    own: np.ndarray  # (record, k)
    noise: np.ndarray  # (record, e)
    values: np.ndarray  # (record,) of `Conditionals.log_density`

    @classmethod
    def at(
        cls, centring: Centring, shared: np.ndarray, standard: np.ndarray, noise: np.ndarray
    ) -> "Chains":
        """With each record's own unknowns at the `standard` z (chain, record, k)."""
        terms, gaussians = centring.terms, centring.at(shared)
        own = gaussians.colour(standard)
        prior = terms.shared_space.log_prior(shared)
        return cls(shared, prior, gaussians, own, noise, terms.log_density(shared, own, noise))

    def under(self, centring: Centring) -> "Chains":
        """The same states, in another parametrisation."""
        return self._replace(gaussians=centring.at(self.shared))

    def moved_to(self, centring: Centring, shared: np.ndarray) -> "Chains":
        """With z and the noise as they are."""
        return self.at(centring, shared, self.gaussians.whiten(self.own), self.noise)

    @property
    def log_density(self) -> np.ndarray:
        """Of the shared values and z."""
        return self.shared_prior + np.sum(self.values + self.gaussians.log_volume, 1)


class SharedMoves(NamedTuple):
    """Proposals for the shared values, in some coordinates."""

    frame: Coordinates
    mixture: Mixture  # Of independent ones.
    walk: np.ndarray  # The root (p, p) of a random walk's steps.

    def fresh(self, generator: Generator, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New shared values, and the logarithm of the proposal's density back over that forth."""
        here, before = self.frame.from_points(shared)
        points, after = self.frame.to_points(new := self.mixture.draw(generator, len(here)))
        return points, self.mixture.log_prob(here) - self.mixture.log_prob(new) + after - before

    def nearby(self, generator: Generator, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Likewise."""
        here, before = self.frame.from_points(shared)
        steps = generator.standard_normal(here.shape) @ self.walk.T
        points, after = self.frame.to_points(here + steps)
        return points, after - before


class Proposals(NamedTuple):
    """All that a sweep's moves depend on."""

    centring: Centring
    others: Gaussians  # (mode, record), beside the heaviest
    mode_shares: np.ndarray  # (1 + mode, record): how often each is proposed
    shared: tuple[SharedMoves, ...]  # Empty if nothing is shared.
    own_angles: np.ndarray  # (record,)
    noise_angles: np.ndarray


def sweep(
    generator: Generator, how: Proposals, chains: Chains, gain: float
) -> tuple[Proposals, Chains]:
    """Every move once. Each local one's size is nudged by `gain` towards a good acceptance."""

    def nudged(angles: np.ndarray, taken: np.ndarray) -> np.ndarray:
        return np.minimum(angles * np.exp(gain * (taken - 0.4)), math.pi / 2)

    if chains.own.size:
        chains, _ = _move_records(generator, how, chains, *_fresh_own(generator, how, chains))
        chains, taken = _move_records(generator, how, chains, *_nearby_own(generator, how, chains))
        how = how._replace(own_angles=nudged(how.own_angles, taken))
    if chains.noise.size:
        new = _turned(chains.noise, generator.standard_normal(chains.noise.shape), how.noise_angles)
        chains, taken = _move_records(generator, how, chains, chains.own, 0.0, new)
        how = how._replace(noise_angles=nudged(how.noise_angles, taken))
    shared = []
    for moves in how.shared:
        for propose in (moves.fresh, moves.nearby):
            chains, share = _move_shared(generator, how, chains, *propose(generator, chains.shared))
        shared.append(moves._replace(walk=moves.walk * np.exp(gain * (share - 0.25))))
    return how._replace(shared=tuple(shared)), chains


def jump_acceptance(generator: Generator, how: Proposals, chains: Chains) -> float:
    """The chance that an independent proposal of the shared values is taken, from a few trials."""
    chances = []
    for _ in range(1 + _TRIALS // len(chains.shared)):
        shared, back = how.shared[0].fresh(generator, chains.shared)
        gain = chains.moved_to(how.centring, shared).log_density - chains.log_density + back
        chances.append(np.nan_to_num(np.exp(np.minimum(gain, 0))))
    return float(np.mean(chances))


def _accepted(generator: Generator, new: np.ndarray, old: np.ndarray, back: Any) -> np.ndarray:
    """`back` is the logarithm of the proposal's density back, over that forth."""
    return -generator.exponential(size=new.shape) < new - old + back


def _move_shared(
    generator: Generator, how: Proposals, chains: Chains, shared: np.ndarray, back: Any
) -> tuple[Chains, float]:
    new = chains.moved_to(how.centring, shared)
    taken = _accepted(generator, new.log_density, chains.log_density, back)
    return where(taken, new, chains), taken.mean()


def _move_records(
    generator: Generator, how: Proposals, chains: Chains, own: Any, back: Any, noise: Any = None
) -> tuple[Chains, np.ndarray]:
    noise = chains.noise if noise is None else noise
    values = how.centring.terms.log_density(chains.shared, own, noise)
    taken = _accepted(generator, values, chains.values, back)
    new = {"own": own, "noise": noise, "values": values}
    kept = {name: where(taken, part, getattr(chains, name)) for name, part in new.items()}
    return chains._replace(**kept), taken.mean(0)


def _fresh_own(generator: Generator, how: Proposals, chains: Chains) -> tuple[np.ndarray, Any]:
    """From Student's t about one of each record's modes."""
    leading = chains.values.shape
    modes = [chains.gaussians, *map(how.others.pick, range(len(how.others.centre)))]
    draws = generator.standard_normal(chains.own.shape)
    draws /= np.sqrt(generator.chisquare(_FREEDOM, (*leading, 1)) / _FREEDOM)
    own, chance = modes[0].colour(draws), generator.random(leading)
    for mode, passed in zip(modes[1:], np.cumsum(how.mode_shares, 0), strict=False):
        own = where(chance > passed, mode.colour(draws), own)

    def log_proposal(own: np.ndarray) -> np.ndarray:
        each = np.array([_log_t(mode.whiten(own)) - mode.log_volume for mode in modes])
        return np.logaddexp.reduce(each + np.log(how.mode_shares)[:, None])

    return own, log_proposal(chains.own) - log_proposal(own)


def _nearby_own(generator: Generator, how: Proposals, chains: Chains) -> tuple[np.ndarray, Any]:
    here = chains.gaussians.whiten(chains.own)
    squares = _FREEDOM + np.sum(here**2, -1, keepdims=True)
    variance = squares / generator.chisquare(_FREEDOM + here.shape[-1], squares.shape)
    new = _turned(here, np.sqrt(variance) * generator.standard_normal(here.shape), how.own_angles)
    return chains.gaussians.colour(new), _log_t(here) - _log_t(new)


def _turned(here: np.ndarray, draws: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return here * np.cos(angles)[:, None] + draws * np.sin(angles)[:, None]


def _log_t(points: np.ndarray) -> np.ndarray:
    return -(_FREEDOM + points.shape[-1]) / 2 * np.log1p(np.sum(points**2, -1) / _FREEDOM)
