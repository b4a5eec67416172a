"""From whatever a user holds, a file or a Python object, to `Observations`."""

import dataclasses
import os
import warnings
from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning
from prsmoother_jax.model.window import as_array
from prsmoother_jax.records.assembly import assemble
from prsmoother_jax.records.dates import is_dated
from prsmoother_jax.records.limits import is_large_stack
from prsmoother_jax.records.names import match_names
from prsmoother_jax.records.observations import Expected, Observations
from prsmoother_jax.records.readers.objects import as_cells
from prsmoother_jax.records.reading import is_labelled, read, readings_of
from prsmoother_jax.records.screening import find_sentinels
from prsmoother_jax.records.tables import Readings


def as_observations(
    expected: Expected,
    data: Any,
    inputs: Any = None,
    *,
    errors: Any = None,
    times: Any = None,
    record: int = 0,
) -> Observations:
    """Accept a path, a `Source`, an array, a pandas or xarray object, or a list of records.

    `inputs`, `errors` and `times` go with the data's rows, where the data do not hold them.
    """
    if isinstance(data, Observations):
        return data
    times = None if times is None else as_times(times)
    if is_labelled(data):
        return _from_labelled(expected, data, inputs, errors, times, record)
    if isinstance(data, list | tuple) and _is_list_of_records(data):
        return _from_list(expected, data, inputs)
    mapped = _is_lazy(data) and len(data.shape) == len(expected.model.observation_shape) + 2
    readings = Readings(data if mapped else as_array(data), times, errors=errors, on_disk=mapped)
    source = assemble(expected, readings, inputs, record)
    warn_of_sentinels(source.values[0] if mapped else source.values)
    return source


def _is_lazy(data: Any) -> bool:
    """Whether it is a memory map, or another large array that is not NumPy's, such as HDF5's."""
    sliced = hasattr(data, "shape") and hasattr(data, "__getitem__")
    foreign = sliced and not isinstance(data, np.ndarray | jax.Array)
    return isinstance(data, np.memmap) or (foreign and is_large_stack(data.shape))


def as_times(times: Any) -> np.ndarray:
    """The argument `times` as an array of numbers or dates."""
    cells = as_cells(times if hasattr(times, "is_unique") else np.asarray(times))
    if not is_dated(cells) and cells.dtype.kind not in "iuf":
        raise InputError("times must be numbers or dates")
    return cells


def warn_of_sentinels(values: np.ndarray) -> None:
    """A plain array is used as it is, but not in silence."""
    for number in find_sentinels(np.asarray(values), [])[0]:
        text = f"{number:.10g} in the observations looks like a sentinel; if it is, put NaN there"
        warnings.warn(text, TrustWarning, stacklevel=4)


def _from_labelled(
    expected: Expected, data: Any, inputs: Any, errors: Any, times: Any, record: int
) -> Observations:
    source, wanted = read(data), expected.wanted
    if inputs is not None and isinstance(source.data, str | os.PathLike):
        raise InputError("a file must hold its own inputs")
    if hasattr(inputs, "iloc"):
        if hasattr(source.data, "iloc") and not inputs.index.equals(source.data.index):
            raise InputError("the inputs and the observations must have the same index")
        if inputs.ndim == 2 and wanted.inputs:
            names = [name for name in wanted.inputs if name != "time" or name in inputs]
            inputs = inputs.iloc[:, match_names(names, list(inputs.columns), "input")]
    given: dict[str, Any] = {"inputs": inputs, "errors": errors}
    wanted = wanted._replace(**{name: () for name, part in given.items() if part is not None})  # type: ignore[arg-type]
    with readings_of(source, wanted) as readings:
        if times is not None and readings.times is not None:
            raise InputError("times were given, but the data have their own")
        parts = {"errors": errors, "times": times}
        readings = dataclasses.replace(
            readings, **{k: v for k, v in parts.items() if v is not None}
        )
        found = assemble(expected, readings, inputs, record)
    for doubt in readings.notes.doubts:
        warnings.warn(doubt, TrustWarning, stacklevel=4)
    return found


def _is_list_of_records(data: Any) -> bool:
    if any(is_labelled(item) and not isinstance(item, str) for item in data):
        return all(is_labelled(item) or np.iterable(item) for item in data) and any(
            getattr(item, "ndim", 1) for item in data
        )
    if data and all(isinstance(item, str) and os.path.isfile(item) for item in data):
        return True
    sized = all(
        hasattr(item, "__len__") and np.ndim(item[:1] if isinstance(item, list) else item)
        for item in data
    )
    return sized and len({len(item) for item in data}) > 1


def _from_list(expected: Expected, data: Any, inputs: Any) -> Observations:
    if inputs is not None and len(inputs) != len(data):
        raise InputError(f"there are {len(data)} records, but inputs for {len(inputs)}")
    records = []
    for number, item in enumerate(data):
        try:
            own = None if inputs is None else inputs[number]
            record = as_observations(expected, item, own, record=number)
            if record.form != "record":
                raise InputError("it holds several records")
        except InputError as error:
            raise InputError(f"record {number}: {error}") from error
        # The first record's names and step bind the rest.
        sensors, step = expected.sensors or record.sensors, expected.time_step or record.time_step
        expected = expected._replace(sensors=sensors, time_step=step)
        records.append(record)
    values, known, times = (
        [getattr(record, name)[0] for record in records] for name in ("values", "inputs", "times")
    )
    step, sensors, units = expected.time_step, expected.sensors, records[0].units
    return Observations("list", values, known, times, step, sensors, units=units)
