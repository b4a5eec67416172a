"""The amortized posterior of a batch of windows, spread over devices."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.inference.summary import Summary, amortized_summary
from prsmoother_jax.model.pytrees import PyTree
from prsmoother_jax.model.window import Window
from prsmoother_jax.training.data import WindowSet
from prsmoother_jax.training.devices import Devices, as_key, draw_key_data

_BATCH_VALUES = 2**20  # Of samples on one device at once.
_EVALUATION_WINDOWS = 64
_EVALUATION_DRAWS = 4


class WindowBatch(NamedTuple):
    """This host's rows of a batch. The batch is padded; its first `size` rows count."""

    devices: Devices
    keys: np.ndarray
    window: Window
    size: int

    def map(
        self,
        function: Callable[..., PyTree],
        shared: PyTree,
        *options: Hashable,
        extra: PyTree = (),
        vectorize: bool = True,
    ) -> Any:
        """`function(key, shared, window, *extra row, *options)` for each window that counts."""
        mine = self.devices.local_rows(len(self.keys))
        extra = jax.tree.map(lambda part: part[np.minimum(mine, self.size - 1)], extra)
        rows = (self.keys[mine], self.window, extra)
        # What is not vectorized is an iterative solver, which a GPU's short products would stall.
        with jax.default_matmul_precision(None if vectorize else "highest"):
            result = self.devices.map(_call, shared, rows, function, *options, vectorize=vectorize)
        return jax.tree.map(lambda part: part[: self.size], result)


def _call(shared: PyTree, row: PyTree, function: Callable[..., PyTree], *options: Any) -> PyTree:
    keys, window, extra = row
    return function(as_key(keys), shared, window, *extra, *options)


def batches(
    seed: list[int],
    devices: Devices,
    windows: WindowSet,
    values_per_window: int,
    indices: np.ndarray | None = None,
) -> Iterator[WindowBatch]:
    """Equal batches of bounded memory. A window's key does not depend on how they are cut."""
    indices = np.arange(len(windows)) if indices is None else indices
    per_device = np.clip(_BATCH_VALUES // values_per_window, 1, 32)
    size = devices.count * min(int(per_device), -(-len(indices) // devices.count))
    keys = draw_key_data(np.random.default_rng(seed), len(indices))
    for start in range(0, len(indices), size):
        rows = np.minimum(np.arange(start, start + size), len(indices) - 1)
        window = windows.take(indices[rows[devices.local_rows(size)]])
        yield WindowBatch(devices, keys[rows], window, min(size, len(indices) - start))


def evaluation_indices(smoother: Smoother, windows: WindowSet) -> np.ndarray:
    """A few windows, spread evenly: fewer, the larger the state."""
    values = windows.length * math.prod(smoother.model.state_shape)
    count = min(len(windows), _EVALUATION_WINDOWS, max(2, _BATCH_VALUES // values))
    return np.linspace(0, len(windows) - 1, count).astype(int)


def evaluate(
    seed: list[int], smoother: Smoother, windows: WindowSet, indices: np.ndarray | None = None
) -> tuple[np.ndarray, Summary]:
    """The windows' indices and a few draws for each, by default of `evaluation_indices`."""
    indices = evaluation_indices(smoother, windows) if indices is None else indices
    devices = Devices.for_batch()
    shared = devices.replicate(smoother)
    values = _EVALUATION_DRAWS * windows.length * math.prod(smoother.model.state_shape)
    parts = [
        batch.map(amortized_summary, shared, _EVALUATION_DRAWS)
        for batch in batches(seed, devices, windows, values, indices)
    ]
    return indices, jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
