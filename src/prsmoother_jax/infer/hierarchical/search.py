"""The modes of the shared values, with each record's own unknowns integrated out by Laplace:

    log p(theta | y) = log p(theta) + sum_i [log p(u_i*, y_i | theta) - log det(H_i) / 2] + c.

The joint density of theta and u would not do, as it has no bound where a spread goes to zero.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from prsmoother_jax.infer.hierarchical.conditionals import Conditionals
from prsmoother_jax.infer.hierarchical.gaussians import Gaussians, laplace, where
from prsmoother_jax.infer.problem import RouteFailed
from prsmoother_jax.kernels import Mode, ascend, populations

_SCOUTED_RECORDS = 8  # On which starts of the shared values are tried, or one for each of those.
_RESTARTS = 3
_OWN_STARTS, _LAST_OWN_STARTS = 6, 24  # For each record: on the way, and at the end.
_OTHER_MODES = 3  # Of one record, at most.
_RESTART_REACH = 3.0  # Unconstrained units, as a vague prior's draws would be absurd.
_NEGLIGIBLE = 12.0  # Nats below the heaviest mode.
_NEARBY, _PATIENT = 2, 20  # Newton iterations, from a nearby point's modes and from rough ones.


class Fit(NamedTuple):
    """A mode of the shared values, and of each record's own unknowns there."""

    terms: Conditionals
    shared: Mode  # In the first of the terms' `coordinates`.
    own: Gaussians  # (record,)

    @property
    def point(self) -> np.ndarray:
        """The shared values (p,)."""
        return self.terms.coordinates[0].to_points(self.shared.point[None])[0][0]


def find_fits(terms: Conditionals) -> list[Fit]:
    """Every mode that carries any weight. That above the user's start, if it does, comes first.

    After an earlier search, whose result the problem has as a hint, only that mode is sought.
    """
    frame, generator, count = terms.coordinates[0], terms.problem.generator, len(terms.records)
    if (known := terms.problem.hints.point) is not None:
        return _heavy(
            terms, [Mode.guess(frame.from_points(known[None, terms.shared_columns])[0][0])]
        )
    scouted = max(_SCOUTED_RECORDS, terms.shared_space.size)
    few = terms.only(np.sort(generator.permutation(count)[:scouted]))
    draws = terms.problem.space.draw(generator, _RESTARTS)[:, terms.shared_columns]
    moves = np.clip(frame.from_points(draws)[0] - frame.start, -_RESTART_REACH, _RESTART_REACH)
    fits = _heavy(few, [Mode.guess(point) for point in (frame.start, *(frame.start + moves))])
    if count <= scouted:
        return fits
    shrink = np.sqrt(scouted / count)
    return _heavy(terms, [fit.shared._replace(root=shrink * fit.shared.root) for fit in fits])


def own_modes(fit: Fit) -> tuple[Gaussians, np.ndarray]:
    """Each record's modes (mode, record), the heaviest first, and their shares of its mass."""
    found, masses = _from_starts(fit.terms, fit.point, fit.own, _LAST_OWN_STARTS)
    each, rows, kept = np.arange(masses.shape[1]), list[np.ndarray](), list[np.ndarray]()
    while not rows or (len(rows) <= _OTHER_MODES and np.any(masses > kept[0] - _NEGLIGIBLE)):
        rows.append(masses.argmax(0))
        kept.append(masses.max(0))
        away = np.sum(found.pick((rows[-1], each)).whiten(found.centre) ** 2, -1)
        masses = np.where(away > fit.terms.own_size + 9, masses, -np.inf)
    modes, weighty = found.pick((np.array(rows), each)), np.array(kept) > kept[0] - _NEGLIGIBLE
    return where(weighty, modes, modes.pick(0).repeated(len(rows))), weighty * softmax(kept, 0)


def _heavy(terms: Conditionals, starts: list[Mode]) -> list[Fit]:
    fits: list[Fit] = []
    for start in starts if terms.shared_space.size else starts[:1]:
        fit = _climbed(terms, start, [known.shared for known in fits])
        if fit and np.isfinite(fit.shared.log_mass):
            fits.append(fit)
    if not fits:
        raise RouteFailed("the likelihood is not finite near the parameters' start")
    heaviest = max(fit.shared.log_mass for fit in fits)
    return [fit for fit in fits if fit.shared.log_mass >= heaviest - _NEGLIGIBLE]


def _climbed(terms: Conditionals, start: Mode, known: list[Mode]) -> Fit | None:
    """Ascend, until fresh starts find no record a better mode. None if it meets a `known` one."""
    fit = _with_best_own(terms, start, None)
    for _ in range(3 if terms.shared_space.size else 0):
        if (ascended := _ascended(fit, known)) is None:
            return None
        fit = _with_best_own(*ascended)
        if not fit.shared.value > ascended.shared.value + 0.5:
            break
    return fit


def _with_prior(terms: Conditionals, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shared values (n, p), and the log prior (n,) of their `coordinates`."""
    points, log_slopes = terms.coordinates[0].to_points(coordinates)
    return points, log_slopes + terms.shared_space.log_prior(points)


def _ascended(fit: Fit, known: list[Mode]) -> Fit | None:
    def log_density(coordinates: np.ndarray) -> np.ndarray:
        points, prior = _with_prior(fit.terms, coordinates)
        density = functools.partial(fit.terms.log_density, points)
        masses = laplace(density, fit.own.repeated(len(points)), _NEARBY)[1]
        return populations.cleaned(prior + masses.sum(1))

    def moved(coordinates: np.ndarray) -> None:
        nonlocal fit
        points = _with_prior(fit.terms, coordinates[None])[0]
        density = functools.partial(fit.terms.log_density, points)
        own = laplace(density, fit.own.repeated(1), _PATIENT)[0].pick(0)
        fit = fit._replace(terms=fit.terms.linearised(points[0], own.centre), own=own)

    found = ascend(log_density, fit.shared, moved=moved, known=known)
    if found is None or any(mode.holds(found.point) for mode in known):
        return None
    return fit._replace(shared=found)


def _with_best_own(terms: Conditionals, shared: Mode, known: Gaussians | None) -> Fit:
    (point,), (prior,) = _with_prior(terms, shared.point[None])
    if known is None:
        terms = terms.linearised(point, terms.starts(point, _OWN_STARTS)[0])
    found, masses = _from_starts(terms, point, known, _OWN_STARTS)
    best = found.pick((masses.argmax(0), np.arange(masses.shape[1])))
    value = prior + masses.max(0).sum()
    return Fit(terms.linearised(point, best.centre), shared._replace(value=value), best)


def _from_starts(
    terms: Conditionals, shared: np.ndarray, known: Gaussians | None, count: int
) -> tuple[Gaussians, np.ndarray]:
    """The modes (count, record) above the `known` ones and draws of the prior, and their masses."""
    starts = terms.starts(shared, count)
    widths = np.maximum(np.median(np.abs(np.diff(starts, axis=0)), 0) / 4, 1e-9)
    roots = np.tile(widths[..., None] * np.eye(terms.own_size), (count, 1, 1, 1))
    if known is not None:
        starts[0], roots[0] = known
    density = functools.partial(terms.log_density, np.tile(shared, (count, 1)))
    found, masses = laplace(density, Gaussians(starts, roots), _PATIENT)
    return found, populations.cleaned(masses)
