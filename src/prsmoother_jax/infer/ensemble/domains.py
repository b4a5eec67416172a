"""Where a model's states and sensors lie, for local analyses. Distances are in cells."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from prsmoother_jax.execution import depends_on, full_precision, jit
from prsmoother_jax.fields import Geometry, embed
from prsmoother_jax.kernels import Neighbours, Patches
from prsmoother_jax.model import Model

_SHORTEST_AXIS = 8  # Without a geometry, a shorter axis is taken to count variables.
_CLOSEST_NODES = 3  # Cells. The weights hardly change over less.
_NEIGHBOURS = 96  # A few for each member, which is all that one analysis can fit.
_CHECKED_SENSORS = 128  # At each cycle, for the radius.
_PROBES = 8
_MEMBERS_PER_ENTRY = 3  # Under a taper. On Lorenz-96 that is near the best radius.


def cells_of(model: Model) -> tuple[Geometry, np.ndarray]:
    """The model's geometry, and the entries (cell, variable) of a flat state in each of its cells.

    Without one, the long axes are taken for periodic space. Wrapping where there is a wall only
    lets in a few chance correlations.
    """
    shape, entries = model.state_shape, np.arange(math.prod(model.state_shape))
    if model.domain is not None:
        return model.domain, entries.reshape(math.prod(model.domain.shape), -1)
    if model.structure is not None and len(set(model.structure.shapes)) == 1:
        shape = (len(model.structure.shapes), *model.structure.shapes[0])
    axes = [axis for axis, size in enumerate(shape) if size >= _SHORTEST_AXIS][-3:]
    cells = tuple(shape[axis] for axis in axes) or (1,)
    entries = np.moveaxis(entries.reshape(shape), axes, range(len(axes)))
    return Geometry(cells, True), entries.reshape(math.prod(cells), -1)


class Domains:
    """Nodes about as far apart as the sensors, and the sensors that each can see.

    Args:
        rows: (cell, n) the rows of the ensemble that lie in each cell.
        readings: How many a step typically has.
        states: A few (n, d), at which to find what each sensor reads.
    """

    def __init__(self, model: Model, rows: np.ndarray, readings: float, states: np.ndarray) -> None:
        geometry, entries = cells_of(model)
        sizes = np.array(geometry.shape)
        self.gap = float((geometry.sea.sum() / readings) ** (1 / len(sizes)))
        self.spacing = max(self.gap, _CLOSEST_NODES)
        nodes, self.patches = _patches(geometry, rows, self.spacing)
        self._axes, self._variables = len(sizes), rows.shape[1]
        self._nodes = embed(geometry, nodes)
        centres = embed(geometry, np.indices(geometry.shape).reshape(len(sizes), -1).T)
        self._places = np.empty((entries.size, centres.shape[1]))
        self._places[entries] = centres[:, None]
        self._model, self._states, self._extent = model, states, float(sizes.max())
        reads = functools.partial(model.predict, states[0].reshape(model.state_shape))
        self._moving = depends_on(reads, jnp.zeros(model.columns.width))
        self._known: tuple[Any, ...] = (None, None)

    def narrowest(self, members: int) -> float:
        """The least radius: one that reaches the sensors, and as many entries as `members` can fit.

        Cross-validation looks one analysis ahead, and misses what too tight a taper costs later.
        """
        cells = members / _MEMBERS_PER_ENTRY / self._variables
        return max(self.spacing / 2, cells ** (1 / self._axes) / math.sqrt(2 * math.pi))

    def at(self, seen: np.ndarray, inputs: np.ndarray) -> Neighbours:
        """The sensors nearest to each node, of those `seen` (p,) at a step with these `inputs`."""
        key = (inputs[: len(self._model.inputs)].tobytes() * self._moving, seen.tobytes())
        if key[0] != self._known[0]:
            found = _locate(self._model, self._states, self._places, inputs)
            self._sensors, self._footprints = map(np.asarray, found)
        if key != self._known:
            self._seen, self._known = np.flatnonzero(seen), key
            self._tree = scipy.spatial.KDTree(self._sensors[self._seen])
            near = self._nearest(self._nodes)
            # Past this, the taper would be cut off by the list's end.
            self.widest = min(np.median(near.distances[:, -1]) / 2, 4 * self._extent)
            self.widest = 4 * self._extent if len(self._seen) <= _NEIGHBOURS else self.widest
            self._near = jax.device_put(near)
        return self._near

    def around_some(self, generator: np.random.Generator) -> Neighbours:
        """Those nearest to a few of the sensors of the last call to `at`, themselves first."""
        chosen = generator.permutation(self._seen)
        count = min(len(self._sensors), _CHECKED_SENSORS)
        near = self._nearest(self._sensors[np.resize(chosen, count)])
        near.distances[len(chosen) :] = np.inf
        return near

    def _nearest(self, places: np.ndarray) -> Neighbours:
        distances, found = self._tree.query(
            places, 1 + np.arange(min(_NEIGHBOURS, len(self._sensors)))
        )
        sensors = np.append(self._seen, 0)[found].astype(np.int32)
        # A sensor that averages over a region is near all of it.
        return Neighbours(sensors, np.maximum(distances - self._footprints[sensors], 0))


def _patches(geometry: Geometry, rows: np.ndarray, gap: float) -> tuple[np.ndarray, Patches]:
    """The places (node, axes) of nodes about `gap` apart, and their bilinear weights."""
    middle = np.array(geometry.shape)[None] // 2
    steps = embed(geometry, middle - np.eye(middle.size)) - embed(geometry, middle)
    cells, weights, axes = np.zeros((1, 1), int), np.ones((1, 1)), []
    for size, wraps, step in zip(geometry.shape, geometry.wraps, steps, strict=True):
        length = size if wraps else size - 1
        count = int(np.clip(round(length * np.linalg.norm(step) / gap), 1, max(length, 1)))
        apart = max(length, 1) / count
        axes.append(apart * np.arange(count + (not wraps)))
        own = np.floor(axes[-1] - apart).astype(int)[:, None] + 1 + np.arange(math.ceil(2 * apart))
        shares = np.maximum(1 - np.abs(own - axes[-1][:, None]) / apart, 0)
        shares *= wraps | ((own >= 0) & (own < size))
        cells = size * cells[:, None, :, None] + own[:, None] % size
        weights = weights[:, None, :, None] * shares[:, None]
        cells, weights = (a.reshape(len(a) * len(own), -1) for a in (cells, weights))
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(len(cells), -1)
    own_rows = rows[cells].reshape(len(cells), -1).astype(np.int32)
    return places, jax.device_put(Patches(own_rows, weights.repeat(rows.shape[1], 1)))


@jit()
@full_precision
def _locate(
    model: Model, states: jax.Array, places: jax.Array, inputs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The centre (p, m) and the RMS radius (p,) of what each sensor reads.

    They are moments of the entries' `places` (d, m), weighted by the squares of the sensor's
    Jacobian J. For random signs e, the mean of (J e)(J e c) is the sum of J^2 c.
    """
    origin = places.mean(0)

    def probe(row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        state, key = row
        signs = jax.random.rademacher(key, state.shape, float)
        _, slope = jax.linearize(
            lambda x: model.predict(x.reshape(model.state_shape), inputs).ravel(), state
        )
        plain, placed = slope(signs), jax.vmap(slope, 1, 1)(signs[:, None] * (places - origin))
        return plain**2, plain[:, None] * placed, jnp.sum(placed**2, 1)

    keys = jax.random.split(jax.random.key(0), _PROBES)  # Any signs will do.
    each = jax.lax.map(probe, (states[np.arange(_PROBES) % len(states)], keys))
    total, first, second = (jnp.nansum(part, 0) for part in each)
    # One that reads no state, or none just here, is taken to be everywhere.
    centre = jnp.nan_to_num(first / total[:, None])
    spread = jnp.nan_to_num(second / total - jnp.sum(centre**2, 1), nan=1e30)
    return origin + centre, jnp.sqrt(jnp.maximum(spread, 0))
