"""A record from named columns: a CSV file, a data frame, or one NetCDF variable per sensor."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.window import as_array
from prsmoother_jax.records.observations import (
    Expected,
    Observations,
    fold_name,
    from_array,
    is_time_name,
    match_names,
)


class Table(NamedTuple):
    """Columns that are parsed only when asked for, so that unused ones may hold anything."""

    names: Sequence[Any] | None  # None if there is no header.
    width: int
    numbers: Callable[[int], np.ndarray]
    times: Callable[[list[int]], np.ndarray]  # From one column, or from a date and a clock time.
    row_name: Callable[[int], str]
    stamps: np.ndarray | None = None  # Times that are not among the columns.
    rounding: float = 0


def from_table(expected: Expected, table: Table, inputs: Any = None) -> Observations:
    """Pick out the time, the inputs and the sensors."""
    model, names = expected.model, table.names
    count = math.prod(model.observation_shape)
    rest = list(range(table.width))
    if model.inputs and inputs is None:
        columns = match_names(model.inputs, names or [], "input")
        inputs = np.stack([table.numbers(column) for column in columns], -1)
        if np.isnan(inputs).any():
            row, column = np.argwhere(np.isnan(inputs))[0]
            raise InputError(
                f"the input {model.inputs[column]!r} is missing in {table.row_name(row)}"
            )
        rest = [column for column in rest if column not in columns]

    sensors = None
    if names is not None and expected.sensors is not None:
        sensors = match_names(expected.sensors, names, "sensor")
        rest = [column for column in rest if column not in sensors]
    spare = len(rest) - (count if sensors is None else 0)
    clock = [] if table.stamps is not None else _time_columns(table, rest, spare, sensors is None)
    if sensors is None:
        sensors = [column for column in rest if column not in clock]
    wrong_count = f"the model has {count} sensors, but the data have {{}} columns of them"
    if len(sensors) != count:
        raise InputError(wrong_count.format(len(sensors)) + "; name the model's sensors to choose")

    values = np.stack([table.numbers(column) for column in sensors], -1)
    values = values.reshape(len(values), *model.observation_shape)
    try:
        times = table.times(clock) if clock else table.stamps
        record = from_array(expected, values, inputs, times, table.row_name, table.rounding)
    except InputError as error:
        guessed = clock and not (names and is_time_name(names[clock[0]]))
        if guessed and (names is None or expected.sensors is None):
            raise InputError(
                f"{wrong_count.format(count + 1)}, or the first is time: {error}"
            ) from error
        raise
    found = names and tuple(str(names[column]).strip() for column in sensors)
    unique = found and len(set(map(fold_name, found))) == len(found)
    return dataclasses.replace(record, sensors=expected.sensors or (found if unique else None))  # type: ignore[arg-type]


def _time_columns(table: Table, rest: list[int], spare: int, by_position: bool) -> list[int]:
    names = table.names or [""] * table.width
    named = [column for column in rest if is_time_name(names[column])]
    if len(named) == 2 and {fold_name(names[column]) for column in named} == {"date", "time"}:
        return sorted(named, key=lambda column: fold_name(names[column]))
    if len(named) > 1:
        listed = ", ".join(str(names[column]) for column in named)
        raise InputError(f"several columns could be the time ({listed}); keep one")
    # Otherwise a leading column that is nothing else is the time, and is then checked as such.
    return named or ([0] if 0 in rest and (spare == 1 or not by_position) else [])


def from_pandas(expected: Expected, frame: Any, inputs: Any = None) -> Observations:
    """A DataFrame or Series. Its time is a column called so, or else its index."""
    import pandas as pd

    if frame.ndim == 1:
        frame = frame.to_frame(expected.sensors[0] if expected.sensors else frame.name or 0)
    if isinstance(inputs, pd.DataFrame | pd.Series):
        if not inputs.index.equals(frame.index):
            raise InputError("the inputs and the observations must have the same index")
        if inputs.ndim == 2 and expected.model.inputs:
            inputs = inputs.iloc[
                :, match_names(expected.model.inputs, list(inputs.columns), "input")
            ]
    labelled = all(isinstance(name, str) for name in frame.columns)
    has_column = any(is_time_name(name) for name in frame.columns if not _is_used(expected, name))
    counts_rows = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(
        pd.RangeIndex(len(frame))
    )
    if frame.index.nlevels > 1:
        raise InputError("a data frame must have one index level, its time")
    table = Table(
        names=list(frame.columns) if labelled else None,
        width=frame.shape[1],
        numbers=lambda i: as_array(frame.iloc[:, i], f"the values of column {frame.columns[i]!r}"),
        times=lambda columns: pandas_times([frame.iloc[:, column] for column in columns]),
        row_name="row {}".format,
        stamps=None if has_column or counts_rows else pandas_times([frame.index]),
    )
    return from_table(expected, table, inputs)


def _is_used(expected: Expected, name: Any) -> bool:
    return fold_name(name) in map(fold_name, (*(expected.sensors or ()), *expected.model.inputs))


def pandas_times(columns: list[Any]) -> np.ndarray:
    """Numbers or datetime64 (in UTC if zoned) from an index or column, or a date and a time."""
    import pandas as pd

    from prsmoother_jax.records.text_values import parse_times

    index = pd.Index(columns[0])
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # Daily stamps keep their local date; finer ones go to UTC, which has no clock changes.
        index = index.tz_localize(None) if index.is_normalized else index.tz_convert(None)
    if len(columns) == 1 and index.dtype.kind in "iufmM":
        return index.to_numpy()
    return parse_times(
        [" ".join(map(str, row)) for row in zip(*columns, strict=True)], "row {}".format
    )
