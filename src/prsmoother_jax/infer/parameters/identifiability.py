"""Which learned values the data left as they were, and which they fix only in combination.

Both come from comparing the posterior's draws with the prior's. In units of the prior's spread, a
direction along which the posterior is still wide lies outside the likelihood-informed subspace.
Values that move along such a direction, yet keep a relation that the prior did not impose, are
known only through it. A correlation alone is no sign, as it may join two well-known values.

Cui, Martin, Marzouk, Solonen and Spantini (2014), Likelihood-informed dimension reduction for
nonlinear inverse problems, Inverse Problems 30.
"""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from prsmoother_jax.infer.space import FLAT_REACH, Space, split_point

Notes = tuple[tuple[str, str], ...]  # An entry, such as "params.rate[2]", and what is true of it.

UNINFORMED = "not informed by the data"
_FEWEST_DRAWS, _PRIOR_DRAWS = 200, 1024
_MOST_ENTRIES, _MOST_JOINED = 4096, 48  # That are looked at alone, and together.
_KEPT_SPREAD, _LARGEST_SHIFT = (
    0.85,
    0.3,
)  # In the prior's standard deviations, if nothing is learned.
_WIDE = 0.4  # Likewise, the least spread along a direction that the data leave open.
_TIGHT = 0.3  # A relation's spread at most, over that of its terms and over its own in the prior.


def identifiability(space: Space, points: np.ndarray) -> Notes:
    """For posterior `points` (n, k). Fields, and values with no prior or bound, are left out."""
    others = Space({k: v for k, v in space.leaves.items() if not hasattr(v.prior, "of_logarithm")})
    kept = np.isin(space.names, list(others.leaves))
    if not space.dependent.any():  # A field's prior is costly to draw from.
        space, points, kept = others, points[:, kept], kept[kept]
    judged = kept & ~space.unheld
    if len(points) < _FEWEST_DRAWS or space.size > _MOST_ENTRIES or not judged.any():
        return ()
    return _notes(space, points, _prior_draws(space), judged)


def _prior_draws(space: Space) -> np.ndarray:
    generator = np.random.default_rng(0)  # They only describe the prior, so any will do.
    draws = space.draw(generator, _PRIOR_DRAWS)
    proper = [space.leaves[name].has_prior for name in space.names]
    even = generator.uniform(-FLAT_REACH, FLAT_REACH, draws.shape)
    return np.where(proper, draws, space.centre + even)


def _notes(space: Space, points: np.ndarray, prior: np.ndarray, judged: np.ndarray) -> Notes:
    names, both = _entries(space, np.concatenate([points, prior]))
    judged = judged & (names != "")
    idle = [j for j in np.flatnonzero(judged) if _is_uninformed(points[:, j], prior[:, j])]
    loose = _loose(points, prior, _few(space, judged))
    values = _Values(names[loose], both[: len(points), loose], both[len(points) :, loose])
    through = collections.defaultdict(list)
    for relation in max((list(_relations(form)) for form in values.forms()), key=_merit):
        for name in relation.names:
            through[name].append(relation.text)
    joined = {name: f"known only through {' and '.join(texts)}" for name, texts in through.items()}
    return tuple((dict.fromkeys(names[idle], UNINFORMED) | joined).items())


def _entries(space: Space, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's name (k,), or "" if it is not one number of a value, and its values (n, k)."""
    names, found = np.full(space.size, "", object), np.zeros_like(points)
    values = space.values(points)
    for name, columns in split_point(space.leaves, np.arange(space.size)).items():
        leaf, shape = space.leaves[name], values[name].shape[1:]
        places: np.ndarray = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        if leaf.packing and not hasattr(leaf.packing, "places"):  # Its unknowns are not entries.
            continue
        places = (leaf.packing.pack(places) if leaf.packing else places).ravel()
        labels = [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
        names[columns.ravel()] = np.array(labels if len(labels) > 1 else [name])[places]
        found[:, columns.ravel()] = values[name].reshape(len(points), -1)[:, places]
    return names, found


def _is_uninformed(posterior: np.ndarray, prior: np.ndarray) -> bool:
    """By the draws' normal scores under the prior, which suit one of any shape."""
    scores = ndtri((np.searchsorted(np.sort(prior), posterior) + 0.5) / (len(prior) + 1))
    return bool(scores.std() > _KEPT_SPREAD and abs(scores.mean()) < _LARGEST_SHIFT)


def _few(space: Space, judged: np.ndarray) -> np.ndarray:
    """The entries to look at together: the shared ones, and those of as many records as fit."""
    order = np.array(list(dict.fromkeys(space.record_columns.ravel())))
    return np.sort(order[judged[order]][:_MOST_JOINED])


def _loose(points: np.ndarray, prior: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Those `entries` that owe most of their variance to directions that the data leave open."""
    scaled = (points[:, entries] - points[:, entries].mean(0)) / _spread(prior[:, entries])
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    wide = variances > _WIDE**2
    return entries[axes[:, wide] ** 2 @ variances[wide] > scaled.var(0) / 2]


def _spread(draws: np.ndarray) -> np.ndarray:
    """Like the standard deviation, for tails of any weight."""
    return np.diff(np.quantile(draws, [0.16, 0.84], 0), axis=0)[0] / 2


@dataclasses.dataclass(frozen=True)
class _Values:
    """Some entries, or their logarithms."""

    names: np.ndarray  # (m,)
    posterior: np.ndarray  # (n, m)
    prior: np.ndarray
    logarithms: bool = False

    def forms(self) -> Iterator["_Values"]:
        """For products, of the entries that keep one sign; and for sums."""
        kept = np.abs(np.sign(self.posterior).mean(0)) == 1
        posterior, prior = (
            np.log(np.abs(part[:, kept]) + 1e-300) for part in (self.posterior, self.prior)
        )
        yield _Values(self.names[kept], posterior, prior, logarithms=True)
        yield self


class _Relation(NamedTuple):
    names: tuple[str, ...]
    text: str
    slack: float  # Its spread, over that of its last term.


def _merit(relations: list[_Relation]) -> float:
    return -sum(np.log(relation.slack + 1e-9) for relation in relations)


def _relations(values: _Values) -> Iterator[_Relation]:
    """Regress each entry on the earlier ones that are still free, with the terms that matter."""
    spreads = values.posterior.std(0) + 1e-300
    scaled = (values.posterior - values.posterior.mean(0)) / spreads
    free: list[int] = []
    for entry in range(len(values.names)):
        slopes, slack = _regression(scaled, entry, free)
        terms = [
            other
            for other, slope in zip(free, slopes, strict=True)
            if abs(slope) > max(slack, 0.05)
        ]
        slopes, slack = _regression(scaled, entry, terms)
        terms.append(entry)
        weights = np.append(-slopes, 1.0) / spreads[terms]
        before, after = (
            _spread(part[:, terms] @ weights) for part in (values.prior, values.posterior)
        )
        if slack < _TIGHT and after < _TIGHT * before:
            names = tuple(values.names[terms])
            yield _Relation(names, _written(names, weights / weights[0], values.logarithms), slack)
        else:
            free.append(entry)


def _regression(scaled: np.ndarray, entry: int, others: list[int]) -> tuple[np.ndarray, float]:
    slopes = np.linalg.lstsq(scaled[:, others], scaled[:, entry])[0]
    return slopes, float(np.std(scaled[:, entry] - scaled[:, others] @ slopes)) if others else 1.0


def _written(names: tuple[str, ...], weights: np.ndarray, logarithms: bool) -> str:
    """Such as "a * b^2 / c" or "a + 2 b - c"."""
    parts = []
    for name, weight in zip(names, weights, strict=True):
        size = abs(weight)
        size = next((n for n in (1, 2, 3, 0.5) if abs(size / n - 1) < 0.1), float(f"{size:.2g}"))
        term = name if size == 1 else f"{name}^{size:g}" if logarithms else f"{size:g} {name}"
        parts += [("*/" if logarithms else "+-")[bool(weight < 0)], term]
    return " ".join(parts[1:])
