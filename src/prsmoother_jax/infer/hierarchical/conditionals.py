"""Each record's term of the posterior, given the values theta that all records share:

    p(theta, u | y) = p(theta) prod_i p(u_i | theta) p(y_i | theta, u_i) / p(y).

A record's own unknowns u are its learned values and, if there is no process noise, its first state.
Otherwise its path is integrated out: by the Kalman filter if the model is linear, or else by one
importance draw about a reference path, whose weight is an unbiased estimate of the likelihood. The
standard normal `noise` behind that draw is then sampled along with u.

Arrays are `shared` (n, p), `own` (n, record, k) and `noise` (n, record, e).
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import PyTree, map_rows
from prsmoother_jax.infer.ensemble.simulation_smoother import filtered_path
from prsmoother_jax.infer.gaussian.diffuse import drawable
from prsmoother_jax.infer.gaussian.iterated_smoother import riccati_pass
from prsmoother_jax.infer.gaussian.record_modes import find_mode
from prsmoother_jax.infer.gaussian.sampling import (
    importance_draws,
    proposals,
    propose_first,
    propose_next,
)
from prsmoother_jax.infer.hierarchical.coordinates import Coordinates
from prsmoother_jax.infer.problem import Problem, RouteFailed
from prsmoother_jax.infer.search.evidence import MOST_MATRIX_VALUES, PATIENT_ITERATIONS
from prsmoother_jax.infer.space import Space, at_point, split_point
from prsmoother_jax.kernels import populations
from prsmoother_jax.model import (
    Demand,
    Model,
    Window,
    chosen_record,
    learned_leaves,
    log_likelihood,
    log_prior,
    shocked_rollout,
)

MOST_OWN = 24  # Unknowns of one record. Differences take the square of it.
_MOST_FIRST_ENTRIES = 6  # Beyond which a smoother places a first state better than differences do.
_BATCH_VALUES, _WIDTH = 2**16, 512


class Paths(enum.Enum):
    """How a record's path follows from its values."""

    ROLLOUT = "from the first state, which is among its own unknowns"
    KALMAN = "it is Gaussian, and is integrated out exactly"
    IMPORTANCE = "from the noise, by the smoother linearised along the reference path"


class Layout(NamedTuple):
    """Where a row of shared and then own unknowns goes in one record's model."""

    paths: Paths
    order: tuple[int, ...]  # The place in the row of each entry of that model's point.
    first: tuple[int, ...]  # The entries of the first state's latent with which the row ends.
    own_names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Conditionals:
    """The terms of some or all of a problem's records."""

    problem: Problem
    model: Model  # With one record's values.
    layout: Layout
    shared_space: Space
    own_space: Space
    shared_columns: np.ndarray  # (p,) in a point of the problem's space
    own_columns: np.ndarray  # (every record, the learned part of k)
    records: np.ndarray  # The numbers of those in use.
    references: np.ndarray  # Their paths (record, time, d), unless they are rollouts.

    @classmethod
    def of(cls, problem: Problem) -> "Conditionals":
        """For all the records. A lone one owns the values whose priors read others, if few."""
        space, model = problem.space, chosen_record(problem.model, 0)
        leaves = learned_leaves(model)
        names = _own_names(leaves, problem.records)
        is_own = np.isin(Space(leaves).names, names)
        columns = np.broadcast_to(space.record_columns, (problem.records, len(is_own)))
        paths, first = _treatment(problem, model)
        order = np.argsort(np.argsort(is_own, kind="stable"))
        # The space has the priors, which a model that stands in for the user's may lack.
        given = zip(sorted(leaves), sorted(space.leaves.items()), strict=True)
        shared = dict(item for name, item in given if name not in names)
        length = 0 if paths is Paths.ROLLOUT else problem.length
        return cls(
            problem,
            model,
            Layout(paths, tuple(order.tolist()), first, names),
            Space(shared, space.params),
            Space({name: leaves[name] for name in names}),
            columns[0, ~is_own],
            columns[:, is_own],
            np.arange(problem.records),
            np.zeros((problem.records, length, problem.size)),
        )

    @property
    def coordinates(self) -> tuple[Coordinates, ...]:
        """Of the shared values."""
        return Coordinates.each(self.shared_space)

    @property
    def own_size(self) -> int:
        return self.own_columns.shape[1] + len(self.layout.first)

    @property
    def noise_size(self) -> int:
        return self.references[0].size * (self.layout.paths is Paths.IMPORTANCE)

    def only(self, chosen: np.ndarray) -> "Conditionals":
        """Of the records in these places."""
        return dataclasses.replace(
            self, records=self.records[chosen], references=self.references[chosen]
        )

    def linearised(self, shared: np.ndarray, own: np.ndarray) -> "Conditionals":
        """With the most probable paths at `shared` (p,) and `own` (record, k) as references."""
        if self.layout.paths is Paths.ROLLOUT:
            return self
        found = self._each(_mode, shared[None], own[None], width=16)[0]
        usable = np.isfinite(found).all((1, 2), keepdims=True)
        return dataclasses.replace(self, references=np.where(usable, found, self.references))

    def log_prior(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """log p(u | theta) (n, record, ...), for `own` (n, record, ..., k)."""
        values = self._each(_log_prior, shared, own, width=8 * _WIDTH)
        if not self.own_space.proper:
            learned = own[..., : self.own_space.size]
            values = values - 0.5 * np.sum(self.own_space.overreach(learned) ** 2, -1)
        return populations.cleaned(values)

    def log_likelihood(self, shared: np.ndarray, own: np.ndarray, noise: Any = None) -> np.ndarray:
        """log p(y | theta, u), likewise. Without `noise`, a path is the most probable one."""
        noise = np.zeros((*own.shape[:-1], self.noise_size)) if noise is None else noise
        return populations.cleaned(
            self._each(_log_likelihood, shared, own, noise, width=self._width)
        )

    def log_density(self, shared: np.ndarray, own: np.ndarray, noise: Any = None) -> np.ndarray:
        """The sum of those two."""
        return self.log_prior(shared, own) + self.log_likelihood(shared, own, noise)

    def paths(self, shared: np.ndarray, own: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(n, record, time, d)."""
        seeds = self.problem.seeds(len(own) * own.shape[1]).reshape(own.shape[:2])
        return self._each(_path, shared, own, noise, seeds, width=self._width)

    def points(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """In the problem's space. Records that are not in use stay at their start."""
        points = np.tile(self.problem.space.centre, (len(shared), 1))
        points[:, self.shared_columns] = shared
        points[:, self.own_columns[self.records]] = own[..., : self.own_space.size]
        return points

    def starts(self, shared: np.ndarray, count: int) -> np.ndarray:
        """(count, record, k): the given start, and then draws of the prior given `shared`."""
        space, generator = self.problem.space, self.problem.generator
        points = space.draw(generator, count)
        points[:, self.shared_columns] = shared
        points = space.redraw_dependent(generator, points, tuple(self.shared_space.leaves))
        points[0] = space.centre if self.problem.hints.point is None else self.problem.hints.point
        own = points[:, self.own_columns[self.records]]
        if not self.layout.first:
            return own
        draws = generator.standard_normal((*own.shape[:2], len(self.layout.first)))
        draws[0] = 0.0
        rows = np.tile(shared, (count, 1)), np.concatenate([own, draws], -1)
        return np.concatenate([own, self._each(_first_latent, *rows, width=_WIDTH)], -1)

    @property
    def _width(self) -> int:
        size = self.problem.size
        each = self.problem.length * (size if self.layout.paths is Paths.ROLLOUT else size**2)
        return int(np.clip(_BATCH_VALUES // each, 8, min(_WIDTH, 32 * self.problem.records)))

    def _each(self, function: Any, shared: Any, own: Any, *arrays: Any, width: int) -> np.ndarray:
        """`function` of each row of `own` (n, record, ..., k) and of `arrays`, which are alike.

        A row with NaN gives NaN, at no cost.
        """
        leading, count = own.shape[:-1], int(np.prod(own.shape[:-1]))
        spread = (1,) * (len(leading) - 2)
        rows = np.empty((*leading, shared.shape[1] + own.shape[-1]))
        rows[..., : shared.shape[1]] = shared.reshape(len(shared), 1, *spread, shared.shape[1])
        rows[..., shared.shape[1] :] = own
        records = np.broadcast_to(self.records.reshape(-1, *spread), leading)
        flat = [a.reshape(count, *a.shape[len(leading) :]) for a in (rows, records, *arrays)]
        wanted = ~np.isnan(flat[0].sum(1))
        if wanted.all() or not wanted.any():
            found = map_rows(_call, self._held, flat, function, self.layout, width=width)
        else:
            flat = [part[wanted] for part in flat]
            some = map_rows(_call, self._held, flat, function, self.layout, width=width)
            found = np.full((count, *some.shape[1:]), np.nan)
            found[wanted] = some
        return found.reshape(leading + found.shape[1:])

    @functools.cached_property
    def _held(self) -> PyTree:
        """On the device, and of all the records, so that any few of them share one program."""
        references = np.zeros((self.problem.records, *self.references.shape[1:]))
        references[self.records] = self.references
        return jax.device_put((self.model, self.problem.windows, references))


def _own_names(leaves: dict[str, Any], records: int) -> tuple[str, ...]:
    alone = {k: v for k, v in leaves.items() if v.per_record or v.dependent}
    if records == 1 and Space(alone).size <= MOST_OWN - _MOST_FIRST_ENTRIES:
        return tuple(alone)
    return tuple(name for name, leaf in leaves.items() if leaf.per_record)


def _treatment(problem: Problem, model: Model) -> tuple[Paths, tuple[int, ...]]:
    """Of the paths, and the entries of the first state that are then a record's own unknowns."""
    if not (model.noisy or Demand.EXACT.holds(model)):
        slope = map_rows(_first_slope, model, (problem.windows.inputs[:1, 0],))[0]
        unknown = tuple(np.flatnonzero(slope).tolist())
        if len(unknown) <= (0 if problem.linear else _MOST_FIRST_ENTRIES):
            return Paths.ROLLOUT, unknown
    if not problem.differentiable or problem.length * problem.size**2 > MOST_MATRIX_VALUES // 16:
        raise RouteFailed("its smoother needs a step with a gradient, and a small state")
    return Paths.KALMAN if problem.linear else Paths.IMPORTANCE, ()


def _first_slope(model: Model, inputs: jax.Array) -> jax.Array:
    prior = model.started(inputs).prior
    return prior.slope(prior.from_standard(jnp.zeros(model.state_shape))).ravel()


class _Record(NamedTuple):
    """One record at one row of unknowns."""

    model: Model
    window: Window
    reference: jax.Array
    point: jax.Array
    first: jax.Array  # The unknown entries of its first state's latent.
    layout: Layout

    def filled(self, others: jax.Array) -> jax.Array:
        """`first` among `others` (*state)."""
        entries = np.array(self.layout.first, int)
        return others.ravel().at[entries].set(self.first).reshape(others.shape)

    @property
    def latent(self) -> jax.Array:
        return self.filled(self.model.prior.from_standard(jnp.zeros(self.model.state_shape)))

    @property
    def floor(self) -> jax.Array:
        return jnp.zeros(self.reference.shape[1])


def _call(held: PyTree, row: jax.Array, number: jax.Array, *rest: Any) -> jax.Array:
    (model, windows, references), (*arrays, function, layout) = held, rest
    window, reference = jax.tree.map(lambda part: part[number], (windows, references))
    point, first = row[np.array(layout.order, int)], row[len(layout.order) :]
    model = at_point(model, point).started(window.inputs[0])
    return function(_Record(model, window, reference, point, first, layout), *arrays)


def _first_latent(record: _Record) -> jax.Array:
    """For a row that ends with standard normal draws instead."""
    prior = drawable(record.model, record.window).prior
    latent = prior.from_standard(record.filled(jnp.zeros(prior.shape)))
    return latent.ravel()[np.array(record.layout.first)]


def _log_prior(record: _Record) -> jax.Array:
    model, free = record.model, split_point(learned_leaves(record.model), record.point)
    covariates = record.window.inputs[:1, : len(model.inputs)]
    total = log_prior(model, {name: free[name] for name in record.layout.own_names}, covariates)
    return total + model.prior.latent_log_prob(record.latent) if record.layout.first else total


def _log_likelihood(record: _Record, noise: jax.Array) -> jax.Array:
    if record.layout.paths is Paths.KALMAN:
        # From the mode itself. Extrapolated from a far path, rounding could make it huge.
        return find_mode(*record[:3], record.floor, jnp.array(1), True)[0].sum()
    states, log_ratio = _states(record, noise)
    return log_ratio + log_likelihood(record.model, states, record.window)


def _states(record: _Record, noise: jax.Array) -> tuple[jax.Array, Any]:
    """The path (time, *state), and the logarithm of its prior density over its proposal's."""
    model, inputs = record.model, record.window.inputs
    if record.layout.paths is Paths.ROLLOUT:
        return shocked_rollout(model, model.prior.place(record.latent), inputs, None), 0.0
    laplace = riccati_pass(model, record.window, record.reference, record.floor)
    draws = noise.reshape(record.reference.shape)

    def advance(state: jax.Array, row: Any) -> tuple[jax.Array, Any]:
        following, log_ratio = propose_next(model, record.floor, row[0], row[1], state, row[2])
        return following, (following, log_ratio)

    first, log_ratio = propose_first(model, laplace, draws[0])
    later, ratios = jax.lax.scan(advance, first, (proposals(laplace), inputs[:-1], draws[1:]))[1]
    states = jnp.concatenate([first[None], later]).reshape(-1, *model.state_shape)
    return states, log_ratio + ratios.sum()


def _path(record: _Record, noise: jax.Array, seed: jax.Array) -> jax.Array:
    if record.layout.paths is Paths.KALMAN:
        return importance_draws(*record[:3], record.floor, seed, 1)[0][0]
    return _states(record, noise)[0].reshape(len(record.window.inputs), -1)


def _mode(record: _Record) -> jax.Array:
    model, window, linear = record.model, record.window, record.layout.paths is Paths.KALMAN
    start = record.reference if linear else filtered_path(drawable(model, window), window)
    return find_mode(model, window, start, record.floor, jnp.array(PATIENT_ITERATIONS), linear)[1]
