"""From whatever a user holds, a file or a Python object, to `Observations`."""

import dataclasses
import os
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.model import as_array
from prsmoother_jax.records.assembly import assemble
from prsmoother_jax.records.forms import Ids, Owner, Readings
from prsmoother_jax.records.input_tables import inputs_beside, with_event_rows
from prsmoother_jax.records.limits import is_large_stack
from prsmoother_jax.records.names import is_time_name, match_names
from prsmoother_jax.records.observations import Expected, Observations, as_list, is_stack
from prsmoother_jax.records.populations import assemble_each, assemble_one
from prsmoother_jax.records.readers.objects import as_cells
from prsmoother_jax.records.reading import is_labelled, read, readings_of
from prsmoother_jax.records.screening import find_sentinels
from prsmoother_jax.records.time.dates import is_dated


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
    source = assemble(expected, *_beside(expected, inputs, readings), record)
    warn_of(readings.notes.doubts)
    warn_of_sentinels(source.values[0] if mapped else source.values)
    return source


def ids_in(expected: Expected, data: Any) -> tuple[Any, ...]:
    """Those of labelled data, if they have any."""
    with readings_of(read(data), expected.wanted._replace(inputs=(), errors=())) as readings:
        return readings.ids.labels if readings.ids else ()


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


def warn_of(doubts: Iterable[str]) -> None:
    """Give each doubt about the data as a warning."""
    for doubt in doubts:
        warnings.warn(doubt, TrustWarning, stacklevel=caller_level())


def warn_of_sentinels(values: np.ndarray) -> None:
    """A plain array is used as it is, but not in silence."""
    warn_of(
        f"{number:.10g} in the observations looks like a sentinel; if it is, put NaN there"
        for number in find_sentinels(np.asarray(values), [])[0]
    )


def _from_labelled(
    expected: Expected, data: Any, inputs: Any, errors: Any, times: Any, record: int
) -> Observations:
    source, wanted = read(data), expected.wanted
    if inputs is not None:
        if isinstance(source.data, str | os.PathLike):
            raise InputError("a file must hold its own inputs")
        if not (wanted.events and _has_times(inputs)):  # Doses keep to a clock of their own.
            inputs = _by_index(inputs, source.data, wanted.inputs)
        wanted = wanted._replace(inputs=(), events=())
    with readings_of(source, wanted if errors is None else wanted._replace(errors=())) as readings:
        if errors is not None:
            readings = dataclasses.replace(readings, errors=errors)
        if times is not None:
            if readings.times is not None:
                raise InputError("times were given, but the data have their own")
            readings = dataclasses.replace(readings, times=times)
        if readings.ids is None:
            found = assemble(expected, *_beside(expected, inputs, readings), record)
        else:
            found = _from_ids(expected, readings, readings.ids, inputs, record)
    warn_of(dict.fromkeys(readings.notes.doubts))
    return found


def _from_ids(
    expected: Expected, readings: Readings, ids: Ids, inputs: Any, record: int
) -> Observations:
    """Every record, or the one that is `expected`. Plain `inputs` go with the table's rows."""
    plain = inputs is not None and not is_labelled(inputs)
    if plain and len(inputs := as_array(inputs, "inputs")) != len(ids.records):
        raise InputError(f"the table has {len(ids.records)} rows, but the inputs {len(inputs)}")

    def beside(own: Readings, rows: np.ndarray, owner: Owner) -> tuple[Readings, Any]:
        return _beside(expected._replace(owner=owner), inputs[rows] if plain else inputs, own)

    if (owner := expected.owner) is None:
        return assemble_each(expected, readings, beside)
    return assemble_one(expected, readings, ids.rows_of(owner), owner, beside, record)


def _beside(expected: Expected, inputs: Any, readings: Readings) -> tuple[Readings, Any]:
    """The readings, and labelled inputs for their rows: by name, and by time if both have times."""
    if not is_labelled(inputs):
        return readings, inputs
    model, owner = expected.model, expected.owner
    if not (stacked := is_stack(model, tuple(readings.values.shape))):
        readings = with_event_rows(model, readings, inputs, owner)
    leading = tuple(readings.values.shape[: 1 + stacked])
    return readings, inputs_beside(model, inputs, leading, readings.times, readings.zoned, owner)


def _has_times(inputs: Any) -> bool:
    if not hasattr(inputs, "iloc"):
        return False
    return any(map(is_time_name, [*inputs.index.names, *getattr(inputs, "columns", ())]))


def _by_index(inputs: Any, data: Any, names: tuple[str, ...]) -> Any:
    """Two pandas objects with one index go row by row, whatever it is. Else both need dates."""
    if not (hasattr(inputs, "iloc") and hasattr(data, "iloc")):
        return inputs
    if not inputs.index.equals(data.index):
        if inputs.index.dtype.kind == data.index.dtype.kind == "M":
            return inputs
        raise InputError("the inputs and the observations must have the same index")
    if inputs.ndim == 2 and names:
        needed = [name for name in names if name != "time" or name in inputs]
        inputs = inputs.iloc[:, match_names(needed, list(inputs.columns), "input")]
    return as_array(inputs, "inputs")


def _is_list_of_records(data: Any) -> bool:
    if any(is_labelled(item) and not isinstance(item, str) for item in data):
        whole = all(is_labelled(item) or np.iterable(item) for item in data)
        return whole and any(getattr(item, "ndim", 1) for item in data)
    return bool(data) and (all(map(_is_file, data)) or _is_ragged(data))


def _is_file(item: Any) -> bool:
    return isinstance(item, str) and os.path.isfile(item)


def _is_ragged(data: Any) -> bool:
    sized = all(
        hasattr(item, "__len__") and np.ndim(item[:1] if isinstance(item, list) else item)
        for item in data
    )
    return sized and len(set(map(len, data))) > 1


def _from_list(expected: Expected, data: Any, inputs: Any) -> Observations:
    if inputs is not None and len(inputs) != len(data):
        raise InputError(f"there are {len(data)} records, but inputs for {len(inputs)}")
    records = []
    for number, item in enumerate(data):
        record = _one_of_a_list(expected, item, None if inputs is None else inputs[number], number)
        # The first record's names and step bind the rest.
        sensors, step = expected.sensors or record.sensors, expected.time_step or record.time_step
        expected = expected._replace(sensors=sensors, time_step=step)
        records.append(record)
    if {"local", "UTC"} <= {record.clock for record in records}:
        return _from_list(expected._replace(utc=True), data, inputs)
    return as_list(records, expected)


def _one_of_a_list(expected: Expected, data: Any, inputs: Any, number: int) -> Observations:
    try:
        record = as_observations(expected, data, inputs, record=number)
    except InputError as error:
        raise InputError(f"record {number}: {error}") from error
    if record.form != "record":
        raise InputError(f"record {number}: it holds several records")
    return record
