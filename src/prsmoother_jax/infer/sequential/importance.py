"""Iterated batch importance sampling of a linear-Gaussian model's parameters.

Each point carries its log posterior density and the Kalman filter's Gaussian of the last state. New
rows multiply its weight by their exact likelihood, p(y_new | theta, y_past). When the weights grow
uneven, fresh points are drawn where the posterior has gone. Only a short past is read again for
those. Their density and Gaussian are smooth in theta, and so can be interpolated from old points.

Chopin (2002), A sequential particle filter method for static models, Biometrika 89.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from prsmoother_jax.infer.problem import Problem, Result, RouteFailed
from prsmoother_jax.infer.sequential import kalman_filter, short_records
from prsmoother_jax.infer.sequential.belief import (
    Belief,
    Updated,
    covariance_root,
    judged,
    regression,
)
from prsmoother_jax.kernels import Mixture, effective_sample_size, populations
from prsmoother_jax.model import Window

_MOST_POINTS, _VALUES = 4096, 2**22  # The second bounds the entries of all their covariances.
_EVEN_ENOUGH, _COLLAPSED = 0.25, 0.04  # Shares of the points that the weights leave.
_ROUNDS = 8  # Of fresh points in one update. Each narrows them several times.
_COMPONENTS, _NODES = 3, 2000
_NEGLIGIBLE = 30.0  # Nats below the peak, beyond which a point would only spoil the interpolation.


class _Past(NamedTuple):
    """What the past says at each of n points."""

    log_density: np.ndarray  # (n,) up to a constant
    means: np.ndarray  # (n, record, d)
    roots: np.ndarray  # (n, record, d, d)


def count_points(parameters: int, records: int, size: int) -> int:
    """How many points there is room for."""
    return min(_VALUES // (records * size**2), _MOST_POINTS) if parameters else 1


def importance_update(problem: Problem, belief: Belief, record: Problem | None = None) -> Updated:
    """Plain draws are first replaced by weighted points, exactly if their `record` is given."""
    count = count_points(problem.space.size, problem.records, problem.size)
    short = _short_record(problem, belief, record)
    points, past, proposal, source = _start(problem, belief, short or record, count)
    log_proposal = proposal.log_prob(points) if proposal else np.zeros(1)
    mass = populations.log_mean(past.log_density - log_proposal)
    for remaining in reversed(range(_ROUNDS)):
        found = problem.each(kalman_filter.filtered, points, *past[1:], width=_width(problem))
        sound = np.isfinite(found.root).all((1, 2, 3))
        fit = np.where(sound, found.log_likelihood.sum(1), -np.inf)
        log_weights = populations.cleaned(past.log_density + fit - log_proposal)
        if not (ess := effective_sample_size(log_weights)):
            raise RouteFailed("the Kalman filter is not finite")
        if ess >= _EVEN_ENOUGH * len(points) or not remaining:
            break
        problem.say("drawing parameters")
        points, proposal = _fresh_points(problem.generator, points, log_weights, count)
        past, log_proposal = source(points), proposal.log_prob(points)
        mass = mass if belief.method else populations.log_mean(past.log_density - log_proposal)
    weights = populations.normalised(log_weights)
    result = _drawn(problem, points, past, log_weights)._replace(
        log_evidence=populations.log_mean(log_weights) - mass,
        checks={"parameter_ess": ess} if problem.space.size else {},
        doubts=_doubts(problem, ess / len(points), weights, past.log_density),
    )
    memory = {
        "log_density": populations.cleaned(past.log_density + fit),
        "proposal": proposal and dataclasses.astuple(proposal),
        "record": short_records.extended(short, problem),
    }
    following = Belief(points, found.mean, found.root, "importance", memory)
    seen = ~np.isnan(problem.windows.observations).reshape(problem.records, problem.length, -1)
    squares = found.squares[np.argmax(populations.cleaned(past.log_density + fit))].sum(0)
    return judged(Updated(result, following), belief, squares, seen.sum((0, 2)))


def _short_record(problem: Problem, belief: Belief, record: Problem | None) -> Problem | None:
    rows = record.own_records()[0] if record else belief.memory.get("record")
    return short_records.buffered(problem, Window(*rows)) if rows else None


def _width(problem: Problem) -> int:
    """Points that run side by side, while their matrices stay in the cache."""
    return int(np.clip(2**12 // problem.size**2, 1, 256)) if problem.space.size else 1


def _start(
    problem: Problem, belief: Belief, record: Problem | None, count: int
) -> tuple[np.ndarray, _Past, Mixture | None, Callable[[np.ndarray], _Past]]:
    """Points, the past at them, their proposal, and the past at any other points."""
    if belief.roots is not None:
        past = _Past(belief.memory["log_density"], belief.states, belief.roots)
        proposal = belief.memory["proposal"] and Mixture(*belief.memory["proposal"])
        source = functools.partial(_interpolated, belief.points, past, proposal)
        source = functools.partial(_replayed, record) if record else source
        return belief.points, past, proposal, source
    source = functools.partial(_replayed, record) if record else functools.partial(_fitted, belief)
    points, proposal = np.zeros((1, 0)), None
    if problem.space.size:
        even = np.zeros(len(belief.points))
        points, proposal = _fresh_points(problem.generator, belief.points, even, count)
    return points, source(points), proposal, source


def _replayed(record: Problem, points: np.ndarray) -> _Past:
    found = record.each(kalman_filter.filtered_from_prior, points, width=_width(record))
    prior = record.space.log_prior(points)
    return _Past(populations.cleaned(prior + found.log_likelihood.sum(1)), found.mean, found.root)


def _fitted(draws: Belief, points: np.ndarray) -> _Past:
    """From the Gaussian that fits the draws, as a long record's posterior is close to one."""
    (count, *shape), centre = draws.states.shape, draws.points.mean(0)
    given, states = draws.points - centre, (draws.states - draws.states.mean(0)).reshape(count, -1)
    slopes = regression(given, states)
    left = (states - given @ slopes).reshape(count, *shape)
    roots = np.stack([covariance_root(own) for own in left.swapaxes(0, 1)])
    whitened = np.linalg.solve(_spread(given), (points - centre).T)
    means = draws.states.mean(0) + ((points - centre) @ slopes).reshape(-1, *shape)
    roots = np.broadcast_to(roots, (len(points), *roots.shape))
    return _Past(-np.sum(whitened**2, 0) / 2, means, roots)


def _spread(anomalies: np.ndarray) -> np.ndarray:
    """A root of their covariance that can be inverted."""
    covariance = anomalies.T @ anomalies / len(anomalies)
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24))


def _interpolated(known: np.ndarray, past: _Past, proposal: Mixture, points: np.ndarray) -> _Past:
    """By cubic radial basis functions and a quadratic, which is exact for a Gaussian posterior."""
    log_proposal, fresh_proposal = proposal.log_prob(known), proposal.log_prob(points)
    centre, size = points.mean(0), points.shape[1]
    whiten = np.linalg.inv(_spread(points - centre)).T
    known, points = (known - centre) @ whiten, (points - centre) @ whiten
    around = scipy.spatial.KDTree(known).query(points, 8 + 2 * size)[1]
    nearest, drop = around[:, 0], past.log_density.max() - past.log_density
    # Old points beside the new ones, and then the closest others if those are few.
    rank = np.linalg.norm(known, axis=1)
    rank[nearest[:_NODES]] = 0
    usable = drop < _NEGLIGIBLE + 2 * size
    nodes = np.lexsort((rank, ~usable))[: min(_NODES, max(usable.sum(), 2 * (size + 1) ** 2))]
    table = np.concatenate([part.reshape(len(known), -1) for part in past], 1)
    if not np.isfinite(table[nodes]).all():
        raise RouteFailed("too few values of the parameters explain the past")
    spline = scipy.interpolate.RBFInterpolator(known[nodes], table[nodes], kernel="cubic", degree=2)
    found = spline(points)
    # Outside the old points a polynomial could do anything, so each keeps within its neighbours.
    low, high = table[nearest], table[nearest]
    for others in around.T:
        low, high = np.fmin(low, table[others]), np.fmax(high, table[others])
    heaviest = (past.log_density - log_proposal)[around].max(1)
    log_density = np.where(usable[nearest], found[:, 0], table[nearest, 0])
    log_density = np.minimum(log_density, heaviest + fresh_proposal)
    found = np.clip(found, low, high)
    means, roots = np.split(found[:, 1:], [past.means[0].size], 1)
    return _Past(
        log_density,
        means.reshape(-1, *past.means.shape[1:]),
        roots.reshape(-1, *past.roots.shape[1:]),
    )


def _fresh_points(
    generator: np.random.Generator, points: np.ndarray, log_weights: np.ndarray, count: int
) -> tuple[np.ndarray, Mixture]:
    """Draws from a heavy-tailed mixture that fits the weighted points, and that mixture."""
    least = min(20 + 10 * points.shape[1], np.isfinite(log_weights).sum() / 4)
    log_weights = log_weights * populations.largest_power(log_weights, least)
    even = points[populations.resample(generator, log_weights, len(points))]
    centres = even[np.arange(_COMPONENTS) % len(even)]
    roots = np.stack([_spread(even - even.mean(0))] * _COMPONENTS)
    mixture = Mixture(np.full(_COMPONENTS, 1 / _COMPONENTS), centres, roots)
    for _ in range(10):
        mixture = mixture.refitted(points, log_weights)
    return mixture.defended().draw(generator, count), mixture.defended()


def _drawn(problem: Problem, points: np.ndarray, past: _Past, log_weights: np.ndarray) -> Result:
    """Points by their weights, with paths for each across the new rows."""
    count = min(problem.draws, len(points))
    order = np.argsort(points[:, 0]) if points.size else np.zeros(1, int)
    chosen = order[populations.resample(problem.generator, log_weights[order], count)]
    each = -(-problem.draws // count)
    means, variances, paths = problem.each(
        kalman_filter.smoothed,
        points[chosen],
        past.means[chosen],
        past.roots[chosen],
        problem.record_seeds(count),
        options=(each,),
        width=_width(problem),
    )
    paths = paths.swapaxes(1, 2).reshape(-1, *means.shape[1:])
    moments = (means.mean(0), np.sqrt(variances.mean(0) + means.var(0)))
    return Result(paths, points[chosen].repeat(each, 0), None, {}, moments=moments)


def _doubts(
    problem: Problem, share: float, weights: np.ndarray, earlier: np.ndarray
) -> tuple[str, ...]:
    if share < _COLLAPSED:
        return (f"the parameters' weights have collapsed onto {share:.1%} of their points",)
    remote = earlier < earlier.max() - _NEGLIGIBLE / 2 - problem.space.size
    if weights @ remote > 0.5:
        return ("the new rows pull the parameters to where the past had ruled them out",)
    return ()
