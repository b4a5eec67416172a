"""Reading a variable's values: whole, along chosen dimensions, or a window at a time."""

import math
import warnings
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.records.forms import Variable
from prsmoother_jax.records.limits import check_record_size
from prsmoother_jax.records.options import ReadOptions
from prsmoother_jax.records.readers.objects import as_cells
from prsmoother_jax.records.screening import without_sentinels


def whole(variable: Variable) -> np.ndarray:
    """All the values, as the cells of a column would be."""
    check_record_size(1, math.prod(variable.values.shape))
    values = variable.values[...]
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    return as_cells(values.reshape(-1)).reshape(variable.values.shape)


class Reordered:
    """An array on disk, seen with its axes in the model's order and without the others."""

    def __init__(self, values: Any, order: list[int], name: str, options: ReadOptions) -> None:
        self._values, self._order, self._name, self._options = values, order, name, options
        self.shape = tuple(values.shape[axis] for axis in order)

    def __len__(self) -> int:
        return self.shape[0]

    def raw(self, part: slice = slice(None)) -> np.ndarray:
        """Floats with NaN where masked, but with any sentinels still in place."""
        dropped = [axis for axis in range(len(self._values.shape)) if axis not in self._order]
        index = tuple(
            part if a == self._order[0] else slice(None) for a in sorted(self._order + dropped)
        )
        values = np.ma.asanyarray(self._values[index])
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self._name} holds {values.dtype}, not real numbers")
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        values = np.asarray(values.filled(np.nan)).transpose(self._order + dropped)
        return values.reshape(len(values), *self.shape[1:])

    def __getitem__(self, record: int | slice) -> np.ndarray:
        doubts: list[str] = []
        values = self.raw(record if isinstance(record, slice) else slice(record, record + 1))
        values = without_sentinels(values, self._name, self._options, doubts)
        for doubt in doubts:
            warnings.warn(doubt, TrustWarning, stacklevel=caller_level())
        return values if isinstance(record, slice) else values[0]


def along(name: str, variable: Variable, dims: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """A variable's values, repeated along those of `dims` that it lacks."""
    sizes = dict(zip(variable.dims, variable.values.shape, strict=True))
    if not sizes or any(size > 1 and dim not in dims for dim, size in sizes.items()):
        raise InputError(f"{name!r} must lie along {dims}, not {list(variable.dims)}")
    order = [variable.dims.index(dim) for dim in dims if dim in sizes] or [0]
    values = Reordered(variable.values, order, repr(name), ReadOptions()).raw()
    return np.broadcast_to(values.reshape([sizes.get(dim, 1) for dim in dims]), shape)
