"""Observations from arrays with named dimensions: NetCDF variables and xarray objects."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.window import as_array
from prsmoother_jax.records.dates import decode_dates, is_calendar
from prsmoother_jax.records.limits import MAX_VALUES, check_record_size
from prsmoother_jax.records.observations import (
    Expected,
    Observations,
    fold_name,
    from_array,
    is_stack,
    is_time_name,
    match_names,
)
from prsmoother_jax.records.tables import Table, from_table

_WINDOW_NAMES = ("window", "windows", "record", "sample", "batch", "member", "realization")
_ROW_NAMES = ("y", "lat", "latitude", "row")


class Variable(NamedTuple):
    """An array that is read only when `values` is indexed."""

    dims: tuple[str, ...]
    values: Any
    attributes: dict[str, Any]


class _Reordered:
    """A stack on disk, seen with its axes in the model's order."""

    def __init__(self, values: Any, order: list[int]) -> None:
        self._values, self._order = values, order
        self.shape = tuple(values.shape[axis] for axis in order)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, record: int | slice) -> np.ndarray:
        index = [slice(None)] * len(self.shape)
        index[self._order[0]] = record if isinstance(record, slice) else slice(record, record + 1)
        values = as_array(self._values[tuple(index)]).transpose(self._order)
        return values if isinstance(record, slice) else values[0]


def from_variables(
    expected: Expected, variables: dict[str, Variable], name: str | None, inputs: Any = None
) -> Observations:
    """Find the observations among `variables`, which include the coordinates."""
    model = expected.model
    ignored = {"state", "states", *map(fold_name, model.inputs)}
    ignored |= {fold_name(v.attributes.get("bounds", "")) for v in variables.values()}
    data = [
        key
        for key, variable in variables.items()
        if variable.dims not in ((), (key,))
        and fold_name(key) not in ignored
        and not is_time_name(key)
        and np.dtype(variable.values.dtype).kind in "iuf"
    ]
    usual = [key for key in data if fold_name(key) in ("observation", "observations")]
    if name is None and not usual and expected.sensors:
        present = {fold_name(key) for key in data if len(variables[key].dims) == 1}
        if present & set(map(fold_name, expected.sensors)):
            return _from_columns(expected, variables, data, inputs)
    if name is not None:
        usual = [list(variables)[match_names([name], list(variables), "variable")[0]]]
    highest = max((len(variables[key].dims) for key in data), default=0)
    candidates = usual or [key for key in data if len(variables[key].dims) == highest]
    if len(candidates) != 1:
        raise InputError(
            f"there is no variable called observation among {', '.join(variables) or 'none'}; "
            "choose one with --variable"
        )
    return _from_variable(expected, variables, variables[candidates[0]], inputs)


def _from_columns(
    expected: Expected, variables: dict[str, Variable], data: list[str], inputs: Any
) -> Observations:
    dims = variables[data[match_names(expected.sensors or (), data, "sensor")[0]]].dims
    wanted = set(map(fold_name, (*(expected.sensors or ()), *expected.model.inputs)))
    names = [k for k, v in variables.items() if v.dims == dims and fold_name(k) in wanted]
    check_record_size(variables[names[0]].values.shape[0], len(names))
    times, rounding = _times(variables, dims[0])

    def numbers(column: int) -> np.ndarray:
        return as_array(variables[names[column]].values[...], f"the values of {names[column]}")

    table = Table(names, len(names), numbers, np.array, "row {}".format, times, rounding)
    record = from_table(expected, table, inputs)
    return dataclasses.replace(record, coordinates=_coordinates(variables, {"time": dims[0]}))


def _from_variable(
    expected: Expected, variables: dict[str, Variable], variable: Variable, inputs: Any
) -> Observations:
    model = expected.model
    order, stacked = _axis_order(model.observation_shape, variables, variable)
    dims = [variable.dims[axis] for axis in order]
    leading, axes = dims[: 1 + stacked], dims[1 + stacked :]
    values: Any = _Reordered(variable.values, order)
    coordinates = _coordinates(variables, {dim: dim for dim in axes} | {"time": leading[-1]})
    if stacked:
        coordinates |= _coordinates(variables, {"window": leading[0]})

    labels = coordinates.get(axes[0], [None])[0] if len(axes) == 1 else None
    names = tuple(map(str, labels)) if labels is not None and labels.dtype.kind in "UO" else None
    if not (names and expected.sensors):
        is_stack(model, values.shape)
    check_record_size(values.shape[stacked], math.prod(values.shape[1 + stacked :]))
    on_disk = (
        stacked and math.prod(values.shape) > MAX_VALUES // 2 and not (names and expected.sensors)
    )
    values = values if on_disk else values[:]
    if names and expected.sensors:
        columns = match_names(expected.sensors, names, "sensor")
        values, names = values[..., columns], expected.sensors
        coordinates[axes[0]] = (np.array(names), {})

    if model.inputs and inputs is None:
        columns = match_names(model.inputs, list(variables), "input")
        known = [list(variables.values())[column] for column in columns]
        inputs = np.stack([_along(v, leading, values.shape[: 1 + stacked]) for v in known], -1)
    times, rounding = _times(variables, leading[-1])
    record = from_array(expected, values, inputs, times, "time index {}".format, rounding, on_disk)
    return dataclasses.replace(
        record, sensors=expected.sensors or names, axes=tuple(axes), coordinates=coordinates
    )


def _along(variable: Variable, dims: list[str], shape: tuple[int, ...]) -> np.ndarray:
    if not variable.dims or not set(variable.dims) <= set(dims):
        raise InputError(f"an input must lie along {dims}, not {list(variable.dims)}")
    values = as_array(variable.values[...], "inputs")
    values = values.transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
    absent = [axis for axis, dim in enumerate(dims) if dim not in variable.dims]
    return np.broadcast_to(np.expand_dims(values, absent), shape)


def _axis_order(
    sensors: tuple[int, ...], variables: dict[str, Variable], variable: Variable
) -> tuple[list[int], bool]:
    """The axes as ([window,] time, *sensors), and whether there is a window axis."""
    dims, shape = variable.dims, variable.values.shape
    rest = list(range(len(dims)))
    stacked = len(dims) == len(sensors) + 2

    def is_time(dim: str) -> bool:
        coordinate = variables.get(dim)
        return is_time_name(dim) or bool(coordinate and _is_dated(coordinate))

    def pick(named: list[int]) -> int:
        # Without a telling name, take the first axis that leaves the sensors' sizes behind.
        sizes = [shape[axis] for axis in rest]
        spare = [axis for axis in rest if sizes.count(shape[axis]) > sensors.count(shape[axis])]
        chosen = (named or spare or rest)[0]
        rest.remove(chosen)
        return chosen

    timed = [axis for axis in rest if is_time(dims[axis])]
    windows = [axis for axis in rest if fold_name(dims[axis]) in _WINDOW_NAMES]
    if not stacked:
        order = [pick(timed)]
    elif timed:
        order = [pick(timed[-1:]), pick(windows)][::-1]
    else:
        order = [pick(windows), pick([])]
    if len(rest) >= 2 and fold_name(dims[rest[1]]) in _ROW_NAMES:
        rest[:2] = rest[1::-1]
    elif (
        tuple(shape[axis] for axis in rest[::-1]) == sensors != tuple(shape[axis] for axis in rest)
    ):
        rest.reverse()
    return order + rest, stacked


def _is_dated(variable: Variable) -> bool:
    dated = np.dtype(variable.values.dtype).kind == "M"
    return dated or " since " in str(variable.attributes.get("units", ""))


def _time_variable(variables: dict[str, Variable], dim: str) -> Variable | None:
    along = [v for k, v in variables.items() if v.dims == (dim,) and (k == dim or is_time_name(k))]
    return along[0] if along else None


def _times(variables: dict[str, Variable], dim: str) -> tuple[np.ndarray | None, float]:
    """The times along `dim`, decoded if they are ordinary dates, and their precision."""
    if (variable := _time_variable(variables, dim)) is None:
        return None, 0
    stored = variable.values[...]
    if np.ma.is_masked(stored):
        raise InputError(f"time index {np.argmax(np.ma.getmaskarray(stored))} has no time")
    stored = np.asarray(stored)
    if stored.dtype.kind in "OU" and not is_calendar(stored):
        from prsmoother_jax.records.tables import pandas_times

        return pandas_times([stored]), 0
    return decode_dates(stored, variable.attributes)


def _coordinates(variables: dict[str, Variable], dims: dict[str, str]) -> dict[str, Any]:
    found = {}
    for name, dim in dims.items():
        variable = _time_variable(variables, dim) if name == "time" else variables.get(dim)
        if variable is not None and variable.dims == (dim,):
            found[name] = (np.asarray(variable.values[...]), variable.attributes)
    return found


def from_xarray(expected: Expected, data: Any, inputs: Any = None) -> Observations:
    """A DataArray or a Dataset."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name="observation")
    variables = {
        str(name): Variable(tuple(map(str, array.dims)), array, dict(array.attrs))
        for name, array in dataset.variables.items()
    }
    return from_variables(expected, variables, None, inputs)
