"""A model's learned values as one unconstrained vector, with their prior."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, map_rows, replace
from prsmoother_jax.model import (
    Learned,
    Model,
    draw_dependent,
    draw_shaped,
    joint_log_prior,
    learned_leaves,
    with_free_values,
)

# A value with no prior is flat in its unconstrained units. One with a bound would then have endless
# room just beside it, so past a factor of about 1,000 from its start the density falls away.
FLAT_REACH = 7.0
_WIDTH = 2048  # Points in one compiled batch.
_AT_BOUND = 16.0  # Unconstrained units, from which float32 rounds a value onto its bound.
_START_SPREAD = 2.0  # Of where searches for such values begin.


def split_point(leaves: dict[str, Learned], point: Any) -> dict[str, Any]:
    """(..., k) -> each learned value's unconstrained entries (..., *its shape), by name."""
    parts, end = {}, 0
    for name in sorted(leaves):
        shape, start = leaves[name].free_shape, end
        end += int(np.prod(shape))
        parts[name] = point[..., start:end].reshape(point.shape[:-1] + shape)
    return parts


def at_point(model: Model, point: jax.Array) -> Model:
    """The model with its learned values at `point` (k,), or as they are if that is empty."""
    return (
        with_free_values(model, split_point(learned_leaves(model), point)) if point.size else model
    )


def moved(model: Model, step: Any, names: tuple[str, ...] | None = None) -> Model:
    """The model with its learned values, or those of `names`, a `step` (k,) from where they are."""
    leaves = {k: v for k, v in learned_leaves(model).items() if names is None or k in names}
    parts = split_point(leaves, step) if step.size else {}
    free = {name: leaves[name].to_free() for name in parts}
    return with_free_values(model, {k: v + parts[k].astype(v.dtype) for k, v in free.items()})


@dataclasses.dataclass(frozen=True)
class Space:
    """Points are (k,), and a batch of them is (n, k)."""

    leaves: dict[str, Learned]
    # What priors that are functions may read.
    params: PyTree = None
    covariates: np.ndarray | None = None  # (record, inputs)

    @classmethod
    def of(cls, model: Model, records: Sequence[Any]) -> "Space":
        """That of all the model's learned values, for `records` of (readings, inputs, ...)."""
        leaves = learned_leaves(model)
        if not any(leaf.dependent for leaf in leaves.values()):
            return cls(leaves)
        covariates = [record[1][0, : len(model.inputs)] for record in records]
        return cls(leaves, model.params, np.array(covariates, float))

    @property
    def _priors(self) -> PyTree:
        return self.leaves, self.params, self.covariates

    def _joined(self, entries: Any) -> np.ndarray:
        parts = [
            np.broadcast_to(entries(leaf), leaf.free_shape).ravel()
            for _, leaf in sorted(self.leaves.items())
        ]
        return np.concatenate([np.zeros(0), *parts])

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """Where the user starts."""
        return map_rows(_centre, self.leaves, (np.zeros(1),))[0] if self.leaves else np.zeros(0)

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        return self._joined(lambda leaf: not leaf.has_prior) > 0

    @functools.cached_property
    def _fenced(self) -> np.ndarray:
        return self._flat & (
            self._joined(lambda leaf: np.isfinite(leaf.bounds[0]) | np.isfinite(leaf.bounds[1])) > 0
        )

    @property
    def size(self) -> int:
        return len(self._flat)

    @property
    def proper(self) -> bool:
        """Whether every value has a prior, without which there is no evidence."""
        return not self._flat.any()

    @property
    def names(self) -> list[str]:
        """Of the value that each entry belongs to."""
        return [
            name for name, leaf in sorted(self.leaves.items()) for _ in np.ndindex(leaf.free_shape)
        ]

    @property
    def dependent(self) -> np.ndarray:
        """Which entries (k,) have a prior that is a function of other values."""
        return self._joined(lambda leaf: leaf.dependent) > 0

    @property
    def per_record(self) -> np.ndarray:
        """Which entries (k,) belong to one record alone."""
        return self._joined(lambda leaf: leaf.per_record) > 0

    @functools.cached_property
    def record_columns(self) -> np.ndarray:
        """The entries (record or 1, m) of a point that make up that of each record's own model."""
        records = max((leaf.records for leaf in self.leaves.values()), default=0) or 1
        parts = [
            own.reshape(records, -1)
            if self.leaves[name].records
            else np.tile(own.ravel(), (records, 1))
            for name, own in split_point(self.leaves, np.arange(self.size)).items()
        ]
        return np.concatenate([np.zeros((records, 0), int), *parts], 1)

    @property
    def unheld(self) -> np.ndarray:
        """Which entries (k,) have neither a prior nor a bound."""
        return self._flat & ~self._fenced

    def overreach(self, points: np.ndarray) -> np.ndarray:
        """How far (n, k) each entry lies past the flat part of its range."""
        return self._fenced * np.maximum(np.abs(points - self.centre) - FLAT_REACH, 0)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """(n,), up to the share of the priors that their bounds cut off."""
        own = (
            0.0 if self._flat.all() else map_rows(_log_prior, self._priors, (points,), width=_WIDTH)
        )
        return own - 0.5 * np.sum(self.overreach(points) ** 2, 1)

    @property
    def prior_parts(self) -> PyTree:
        """What `traced_log_prior` takes."""
        return None if self._flat.all() else self._priors, self._fenced, self.centre

    def prior_gradients(self, points: np.ndarray) -> np.ndarray:
        """(n, k) of `log_prior`."""
        own = (
            0.0
            if self._flat.all()
            else map_rows(_prior_gradient, self._priors, (points,), width=64)
        )
        return own - np.sign(points - self.centre) * self.overreach(points)

    def log_start_over_prior(self, points: np.ndarray) -> np.ndarray:
        """(n,): how much likelier `draw` makes each point than `log_prior` does."""
        moves = (points - self.centre)[:, self._flat] / _START_SPREAD
        broad = -np.sum(moves**2 / 2 + np.log(_START_SPREAD * np.sqrt(2 * np.pi)), 1)
        return broad + 0.5 * np.sum(self.overreach(points) ** 2, 1)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Points from the priors, and from a broad Gaussian about the start where there is none."""
        points = self.centre + _START_SPREAD * generator.standard_normal((count, self.size))
        drawn = self._draw_priors(generator, count)[0]
        for name, column in split_point(self.leaves, np.arange(self.size)).items():
            if self.leaves[name].has_prior:  # Without a distribution, it is uniform in its bounds.
                uniform = generator.logistic(size=(count, column.size))
                points[:, column.ravel()] = drawn.get(name, uniform)
        return self.redraw_dependent(generator, points)

    def redraw_dependent(
        self, generator: np.random.Generator, points: np.ndarray, held: tuple[str, ...] = ()
    ) -> np.ndarray:
        """With each value whose prior reads others drawn given those, unless it is `held`."""
        names = tuple(k for k, v in self.leaves.items() if v.dependent and k not in held)
        if not names:
            return points
        rows = (points, generator.integers(2**31, size=len(points)))
        return map_rows(_redrawn, self._priors, rows, names, width=16)

    def log_mass(self, generator: np.random.Generator) -> float:
        """Of the priors, inside their bounds."""
        # A field's prior from `priors` is never cut off, and its draws are large.
        cut = {k: v for k, v in self.leaves.items() if not hasattr(v.prior, "of_logarithm")}
        return Space(cut)._draw_priors(generator, 4 * _WIDTH)[1]

    def _draw_priors(
        self, generator: np.random.Generator, count: int
    ) -> tuple[dict[str, np.ndarray], float]:
        """Draws (count, entries) by rejection, and the logarithm of the share that is kept."""
        leaves = {k: v for k, v in self.leaves.items() if v.prior is not None and not v.dependent}
        drawn: dict[str, np.ndarray] = {}
        log_mass = 0.0
        for tries in (2 * count, 32 * count + 2**16) if leaves else ():
            trials = map_rows(
                _draw_free, leaves, (generator.integers(2**31, size=tries),), width=_WIDTH
            )
            drawn, log_mass, enough = {}, 0.0, True
            for name, leaf in leaves.items():
                drawn[name], kept = _accepted(leaf, trials[name].reshape(tries, -1), count)
                if not kept.all() and tries > 2 * count:
                    raise InputError(f"the bounds of {name} leave almost none of its prior")
                log_mass += np.sum(np.log(np.maximum(kept, 1) / tries))
                enough &= kept.min() >= count / 2
            if enough:
                break
        return drawn, log_mass

    def points(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """Invert `values`. One that has been rounded onto its bound stays just inside."""
        rows = ({name: np.asarray(values[name], float) for name in self.leaves},)
        points = map_rows(_point, self.leaves, rows, width=_batch_width(rows[0]))
        return np.nan_to_num(points, posinf=_AT_BOUND, neginf=-_AT_BOUND)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each learned value (n, *its shape), by name."""
        return map_rows(_values, self.leaves, (points,), width=_WIDTH) if self.leaves else {}


def traced_log_prior(parts: PyTree, point: jax.Array) -> jax.Array:
    """`Space.log_prior` of one point (k,), inside a compiled function."""
    priors, fenced, centre = parts
    overreach = fenced * jnp.maximum(jnp.abs(point - centre) - FLAT_REACH, 0)
    return (0.0 if priors is None else _log_prior(priors, point)) - 0.5 * jnp.sum(overreach**2)


def _accepted(leaf: Learned, trials: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` of the `trials` (n, entries) in bounds, repeated if need be, and how many were."""
    inside = np.isfinite(trials)
    if getattr(leaf.prior, "event_shape", ()):  # Its entries stand or fall together.
        inside = inside.all(1, keepdims=True)
    kept, order = inside.sum(0), np.argsort(~inside, 0, kind="stable")
    rows = np.take_along_axis(order, np.arange(count)[:, None] % np.maximum(kept, 1), 0)
    return np.take_along_axis(trials, rows, 0), kept


def _centre(leaves: dict[str, Learned], _: jax.Array) -> jax.Array:
    return jnp.concatenate([leaves[name].to_free().ravel() for name in sorted(leaves)])


def _batch_width(values: dict[str, np.ndarray]) -> int:
    return int(np.clip(2**22 // sum(own[0].size for own in values.values()), 1, _WIDTH))


def _point(leaves: dict[str, Learned], values: dict[str, jax.Array]) -> jax.Array:
    own = {name: replace(leaf, value=values[name]) for name, leaf in leaves.items()}
    return _centre(own, jnp.zeros(()))


def _values(leaves: dict[str, Learned], point: jax.Array) -> dict[str, jax.Array]:
    return {name: leaves[name].from_free(free) for name, free in split_point(leaves, point).items()}


def _log_prior(priors: PyTree, point: jax.Array) -> jax.Array:
    leaves, params, covariates = priors
    return joint_log_prior(leaves, params, split_point(leaves, point), covariates)


def _prior_gradient(priors: PyTree, point: jax.Array) -> jax.Array:
    return jax.grad(_log_prior, 1)(priors, point)


def _redrawn(priors: PyTree, point: jax.Array, seed: jax.Array, names: tuple[str, ...]) -> Any:
    leaves, params, covariates = priors
    held = {name: value for name, value in _values(leaves, point).items() if name not in names}
    drawn = draw_dependent(jax.random.key(seed), leaves, params, held, covariates)
    free = split_point(leaves, point)
    free |= {name: replace(leaves[name], value=drawn[name]).to_free() for name in names}
    return jnp.concatenate([part.ravel() for part in free.values()])


def _draw_free(leaves: dict[str, Learned], seed: jax.Array) -> dict[str, jax.Array]:
    """A draw of each value, with NaN where it is out of bounds."""
    drawn, keys = {}, jax.random.split(jax.random.key(seed), len(leaves))
    for (name, leaf), key in zip(leaves.items(), keys, strict=True):
        value = draw_shaped(leaf.prior, key, leaf.free_shape)
        inside = (value > np.asarray(leaf.bounds[0])) & (value < np.asarray(leaf.bounds[1]))
        drawn[name] = jnp.where(inside, replace(leaf.packed, value=value).to_free(), jnp.nan)
    return drawn
