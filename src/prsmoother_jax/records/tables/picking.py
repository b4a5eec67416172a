"""Picking a model's readings out of tables: files, frames, and variables along one dimension."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import names as naming
from prsmoother_jax.records.forms import Column, Ids, Notes, Readings, Table, names_of, pick
from prsmoother_jax.records.limits import check_record_size
from prsmoother_jax.records.options import ReadOptions, Wanted, option
from prsmoother_jax.records.screening import without_flagged, without_sentinels
from prsmoother_jax.records.tables import dosing
from prsmoother_jax.records.tables.cells import column_order
from prsmoother_jax.records.tables.ids import as_ids, check_one_record, find_ids, owners_in
from prsmoother_jax.records.tables.long import as_labels, find_labels, unstack
from prsmoother_jax.records.tables.time_columns import Clock, TimeFinder
from prsmoother_jax.records.time.dates import time_kind
from prsmoother_jax.records.time.text_dates import compact_dates
from prsmoother_jax.records.time.zones import Zoned, share_dates


def from_tables(tables: list[Table], wanted: Wanted, options: ReadOptions) -> Readings:
    """The readings in tables that may each have a clock of their own, or in the sheet that fits."""
    if len(tables) > 1 and any(table.sheet for table in tables):
        return _from_sheets(tables, wanted, options)
    return _joined(tables, wanted, options)


def _from_sheets(tables: list[Table], wanted: Wanted, options: ReadOptions) -> Readings:
    named = [t for t in tables if naming.found_among(wanted.sensors, names_of(t.columns))]
    fitting, failures = _fitting(named or tables, tables, wanted, options)
    if len(fitting) > 1:
        sheets = naming.listing(list(fitting))
        raise InputError(f"the sheets {sheets} could each be the data; set {option('sheet')}")
    if not fitting and len(named) > 1:
        return _joined(named, wanted, options)
    sheet, readings = next(iter(fitting.items()), (None, None))
    if readings is None or (failures and not named and readings.times is None):
        raise InputError(f"{failures[0]}; or choose another with {option('sheet')}")
    readings.notes.aside += _other_sheets(tables, sheet)
    return readings


def _other_sheets(tables: list[Table], chosen: str | None) -> list[str]:
    return [f"sheet {table.sheet!r}" for table in tables if table.sheet != chosen]


def _fitting(
    likely: list[Table], tables: list[Table], wanted: Wanted, options: ReadOptions
) -> tuple[dict[str | None, Readings], list[str]]:
    """The readings in each `likely` sheet that fits, and why any sheet does not.

    Sheets with times outrank a cover sheet with a few numbers.
    """
    fitting, failures = {}, []
    for table in sorted(tables, key=lambda table: -len(table.columns[0].cells)):
        try:
            fitting[table.sheet] = _joined([table], wanted, options)
        except InputError as error:
            failures.append(f"sheet {table.sheet!r}: {error}")
    fitting = {k: v for k, v in fitting.items() if k in [table.sheet for table in likely]}
    return {k: v for k, v in fitting.items() if v.times is not None} or fitting, failures


def _joined(tables: list[Table], wanted: Wanted, options: ReadOptions) -> Readings:
    if not tables or not all(table.columns and len(table.columns[0].cells) for table in tables):
        raise InputError("the observations are empty")
    notes, columns = Notes(), []
    for table in tables:
        notes.aside += table.notes
        notes.doubts += table.doubts
    doubts = list(notes.doubts)
    try:
        for table in tables:
            columns += _timed(table, wanted, options, notes, len(tables) == 1)
        return _picked(columns, wanted, options, notes)
    except InputError as error:  # What a reader doubted may well be the cause.
        raise InputError("; ".join([str(error), *doubts])) from error


def _picked(columns: list[Column], wanted: Wanted, options: ReadOptions, notes: Notes) -> Readings:
    """The sensors, error bars and inputs among timed columns, on one axis."""
    has_time = naming.found_among(["time"], names_of(columns))
    known = [name for name in wanted.inputs if name != "time" or has_time]
    bars = list(dict.fromkeys(filter(None, wanted.errors)))
    inputs, errors = pick(columns, known, "input"), pick(columns, bars, "error bar")
    rest = _without(columns, inputs + errors)
    sensors = _sensors(rest, wanted, options, notes)
    sensors = [sensors[i] for i in column_order(names_of(sensors), wanted, notes)]
    _set_aside(_without(rest, sensors), sensors[0], wanted, options, notes)

    used, count = _on_one_clock([*sensors, *errors, *inputs], notes), len(sensors)
    times, rows = _one_axis(used)
    values, sides = _numbers(used, rows, times, count, options, notes)
    shape = (len(values), *((count,) if wanted.shape is None else wanted.shape))
    return Readings(
        values[:, :count].reshape(shape),
        times,
        functools.partial(_place, used, rows, times),
        max(column.rounding for column in used),
        dict(zip(known, values[:, count + len(errors) :].T, strict=True)),
        _error_bars(values[:, count:], bars, wanted),
        sides.reshape(shape) if sides.any() else None,
        notes=notes,
        labels={"sensors": wanted.sensors or _names(sensors), "units": _units(sensors)},
        zoned=_zoned(used, times, rows),
        ids=_ids(used, rows, len(values), notes),
    )


def _set_aside(
    spare: list[Column], sensor: Column, wanted: Wanted, options: ReadOptions, notes: Notes
) -> None:
    notes.aside += [f"column {column.name!r}" for column in spare]
    if wanted.senses and not notes.layout:
        check_one_record(sensor, 0, spare, options, notes)


def _ids(columns: list[Column], rows: list[Any], length: int, notes: Notes) -> Ids | None:
    """Of the merged rows, if the columns have any."""
    if notes.id is None or columns[0].owners is None:
        return None
    owners = np.empty(length, object)
    for column, at in zip(columns, rows, strict=True):
        owners[at] = column.owners
    return as_ids(notes.id, owners, notes.doubts)


def _error_bars(values: np.ndarray, bars: list[str], wanted: Wanted) -> np.ndarray | None:
    """Each sensor's column among `bars`. Any serves for a sensor that has none."""
    return values[:, [bars.index(name or bars[0]) for name in wanted.errors]] if bars else None


def _without(columns: list[Column], taken: list[Column]) -> list[Column]:
    gone = set(taken)
    return [column for column in columns if column not in gone]


def _numbers(
    used: list[Column], rows: list[Any], times: Any, count: int, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Values (row, column), and the sides of limits in the first `count`, which are sensors."""
    length = len(used[0].cells if times is None else times)
    check_record_size(length, len(used))
    values, sides = np.full((length, len(used)), np.nan), np.zeros((length, count), np.int8)
    for index, (column, at) in enumerate(zip(used, rows, strict=True)):
        values[at, index], side = _screened(column, options, notes)
        if side is None:
            continue
        if index >= count:
            raise InputError(
                f"{column.place(int(np.argmax(side != 0)))}: {column.name!r} is a limit"
            )
        sides[at, index] = side
    return values, sides


def _place(
    used: list[Column], rows: list[Any], times: Any, row: int, sensor: int | None = None
) -> str:
    """Where a row of the merged columns came from."""
    owners = [np.arange(len(used[0].cells if times is None else times))[at] for at in rows]
    order = list(range(len(used)))
    if sensor is not None:
        order.insert(0, sensor)
    elif times is not None:  # A repeated time is its repeater's fault.
        order.sort(key=lambda i: -np.count_nonzero(times[owners[i]] == times[row]))
    found = ((i, np.flatnonzero(owners[i] == row)) for i in order)
    return next(used[i].place(int(own[0])) for i, own in found if own.size)


def _names(sensors: list[Column]) -> tuple[str, ...] | None:
    """The columns' names, without their units if they then still differ."""
    if len(sensors) == 1 and naming.is_generic(sensors[0].name):
        return None
    full = tuple(column.name.strip() for column in sensors)
    choices = (tuple(naming.split_unit(name)[0] for name in full), full)
    return next(
        (n for n in choices if all(n) and len(set(map(naming.fold_name, n))) == len(n)), None
    )


def _units(sensors: list[Column]) -> tuple[str, ...] | None:
    units = tuple(column.unit or naming.split_unit(column.name)[1] for column in sensors)
    return units if any(units) else None


def _screened(
    column: Column, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    values, sides = column.numbers(options.missing)
    name = repr(column.name) if column.name else "an unnamed column"
    exact = values if sides is None else np.where(sides == 0, values, np.nan)
    exact = without_sentinels(exact, name, options, notes.doubts)
    values = exact if sides is None else np.where(sides == 0, exact, values)
    if column.flags:
        values = without_flagged(values, column.flags.cells, name, options, notes.doubts)
    return values, sides


def _timed(
    table: Table, wanted: Wanted, options: ReadOptions, notes: Notes, whole: bool
) -> list[Column]:
    """The columns that are not the time, each with its times. A long table is unstacked."""
    everything = _with_flags(table.columns, wanted, notes)
    columns = everything
    if table.empty is not None and 0 < table.empty.sum() < len(table.empty):
        columns = [column.take(np.flatnonzero(~table.empty)) for column in everything]
    free, absent = _unclaimed(columns, wanted)
    groups = None
    if ids := find_ids(free, absent, wanted, options):
        notes.id, owners = ids.name, owners_in(ids)
        everything = columns = [dataclasses.replace(c, owners=owners) for c in columns if c != ids]
        free, groups = _unclaimed(columns, wanted)[0], as_labels(owners)[0]
    finder = TimeFinder(table._replace(columns=columns), wanted, options, groups)
    labels, clock = _layout(free, absent, finder) if whole else (None, finder.find(free, False))
    if clock is None:  # A row of empty cells is then a missing step.
        return dosing.without_unread(
            _untimed(everything, free, options, notes), wanted, options, notes
        )
    clock.describe(notes)
    columns = _without(columns, [*clock.columns, *filter(None, [labels])])
    columns = [dataclasses.replace(column, **clock.timing) for column in columns]
    dosing.check_resets(columns, groups, options)
    columns, labels = dosing.with_added_doses(columns, labels, wanted, options)
    columns = dosing.without_unread(columns, wanted, options, notes)
    return unstack(labels, columns, wanted, options, notes) if labels else columns


def _unclaimed(columns: list[Column], wanted: Wanted) -> tuple[list[Column], list[str]]:
    """The columns that the model does not name, and the sensors that name no column."""
    matches = naming.find_names(wanted.names, names_of(columns))
    claims = dict(zip(wanted.names, matches, strict=True))
    if "time" in wanted.inputs and all(_could_be_axis(columns[i], wanted) for i in claims["time"]):
        del claims["time"]
    claimed = [columns[place] for places in claims.values() for place in places]
    return _without(columns, claimed), [name for name in wanted.sensors or () if not claims[name]]


def _layout(
    free: list[Column], absent: list[str], finder: TimeFinder
) -> tuple[Column | None, Clock | None]:
    """The column of sensors' labels if the table is long, and its times if it has any."""
    if absent and (long := find_labels(free, absent, None, finder)):
        return long
    clock = finder.find(free, _has_spare(free, len(absent), finder))
    if finder.wanted.sensors is None and (long := find_labels(free, [], clock, finder)):
        return long
    return None, clock


def _has_spare(free: list[Column], absent: int, finder: TimeFinder) -> bool:
    """Whether there are more columns of numbers than the sensors need."""
    wanted = finder.wanted
    numeric = sum(column.kind in ("number", "") and not column.role for column in free)
    by_name = wanted.sensors is not None and any(c.name for c in finder.table.columns if not c.role)
    return wanted.size is None or numeric > (absent if by_name else wanted.size)


def _untimed(
    columns: list[Column], free: list[Column], options: ReadOptions, notes: Notes
) -> list[Column]:
    for column in filter(_hints_at_time, free if options.time is None else ()):
        notes.doubts.append(
            f"the labels in {column.name or 'the index'!r}, such as {column.cells[0][:40]!r}, "
            "are not dates that can be read, so the rows were taken as consecutive steps"
        )
    return [column for column in columns if column.role != "index" or column.name]


def _hints_at_time(column: Column) -> bool:
    if column.kind != "text":
        return False
    yearly = re.search(r"\b(19|20)\d\d\b", column.cells[0])
    return bool(yearly) or column.role == "index" or naming.time_rank(column.name) < 3


def _could_be_axis(column: Column, wanted: Wanted) -> bool:
    """Whether an input called time is the time axis, rather than, say, the time of day."""
    values = column.plain
    finder = TimeFinder(Table([column]), wanted, ReadOptions())
    return wanted.uneven or values is None or finder.positions(np.unique(values)) is not None


def _with_flags(columns: list[Column], wanted: Wanted, notes: Notes) -> list[Column]:
    """The columns that are not quality flags, each with the flags that judge it."""
    claimed = naming.found_among(wanted.names, names_of(columns))
    found = naming.find_flags(names_of(columns))
    flags = {owner: place for place, owner in found.items() if place not in claimed}
    aside = set(found) - claimed
    notes.aside += [f"column {columns[place].name!r}: quality flags" for place in sorted(aside)]
    judges = (flags.get(place, flags.get(None)) for place in range(len(columns)))
    return [
        column if judge is None else dataclasses.replace(column, flags=columns[judge])
        for place, (column, judge) in enumerate(zip(columns, judges, strict=True))
        if place not in aside
    ]


def _sensors(
    columns: list[Column], wanted: Wanted, options: ReadOptions, notes: Notes
) -> list[Column]:
    """The sensors' columns: by name if both sides have names, and else in order."""
    if options.variable and not notes.layout and wanted.size in (1, None):
        return pick(columns, [options.variable], "variable")
    if dependent := dosing.dependent_variable(columns, wanted):
        return [dependent]
    if wanted.sensors and _are_named([column for column in columns if not column.role]):
        return pick(columns, wanted.sensors, "sensor")
    return _in_order(columns, wanted.size, options, notes)


def _are_named(data: list[Column]) -> bool:
    return any(names_of(data)) and not (len(data) == 1 and naming.is_generic(data[0].name))


# Tried in turn, until as many columns are left as there are sensors.
_SIGNS_OF_READINGS: list[Callable[[Column], bool]] = [
    lambda column: True,
    lambda column: not (column.name and naming.is_identifier(column.name)),
    lambda column: not naming.is_replicate(column.name),
    lambda column: naming.time_rank(column.name) > 2 or len(column.name) < 2,
    lambda column: bool(column.kind),
    lambda column: len(set(column.cells)) > 1,  # Unlike a station's latitude.
]


def _in_order(
    columns: list[Column], size: int | None, options: ReadOptions, notes: Notes
) -> list[Column]:
    chosen = numeric = [column for column in columns if _could_be_sensor(column, notes)]
    if size is None:
        if not numeric:
            raise InputError(f"no column holds readings, among {naming.listing(names_of(columns))}")
        return numeric
    for test in _SIGNS_OF_READINGS:
        if len(chosen := list(filter(test, chosen))) == size:
            return chosen
    worded = [column for column in columns if column.kind == "text" and not column.role]
    if len(numeric) < size <= len(numeric) + len(worded):
        worded[0].numbers(options.missing)  # Its message says why it is no sensor.
    raise InputError(
        f"the model has {size} sensors, but the data have {len(numeric)} columns of them "
        f"({naming.listing(names_of(numeric))}); name the model's sensors to choose, or set "
        f"{option('time')}"
    )


def _could_be_sensor(column: Column, notes: Notes) -> bool:
    return not column.role and column.kind in ("number", "") and not _is_bookkeeping(column, notes)


def _is_bookkeeping(column: Column, notes: Notes) -> bool:
    """Whether a column numbers the rows or the station, or repeats a part of the time."""
    if notes.layout or not column.name or (values := column.plain) is None or (values % 1).any():
        return False
    if naming.is_identifier(column.name):
        return len(np.unique(values)) in (1, len(values))
    part = naming.words(column.name) in ("year", "month", "day", "doy", "hour", "step")
    stamp = naming.time_rank(column.name) < 3 and compact_dates(values) is not None
    return bool(notes.time) and (part or stamp)


def _on_one_clock(columns: list[Column], notes: Notes) -> list[Column]:
    """The columns with all their times in UTC, unless local dates serve them all."""
    clocks = {id(column.times): column.zoned for column in columns}
    zoned = list(filter(None, clocks.values()))
    if len(clocks) == 1 or share_dates(zoned):
        return columns
    if len(zoned) < len(clocks) and not all(np.array_equal(*clock) for clock in zoned):
        bare = naming.listing([column.name for column in columns if not column.zoned])
        notes.doubts.append(
            f"the times of {bare} have no zone, though others do, and were taken as UTC; if they "
            "are local, give them their zone"
        )
    return [dataclasses.replace(c, times=c.zoned.utc) if c.zoned else c for c in columns]


def _zoned(columns: list[Column], times: np.ndarray | None, rows: list[Any]) -> Zoned | None:
    """Both clocks of the merged `times`, if every column has a zone."""
    if times is None or not all(column.zoned for column in columns):
        return None
    merged = Zoned(times.copy(), times.copy())
    for column, at in zip(columns, rows, strict=True):
        merged.utc[at], merged.local[at] = column.zoned  # type: ignore[misc]
    return merged


def _one_axis(columns: list[Column]) -> tuple[np.ndarray | None, list[Any]]:
    """The times of all columns together, and where each column's rows fall among them.

    A time that one column repeats stays repeated, for `repeats` to judge.
    """
    import pandas as pd

    if all(column.times is columns[0].times for column in columns):
        if len({len(column.cells) for column in columns}) > 1:
            raise InputError("the columns differ in length, and have no times to align them by")
        return columns[0].times, [slice(None)] * len(columns)
    clocks = {time_kind(column.times): column.name for column in columns}
    if len(clocks) > 1:
        listed = ", but ".join(f"{name!r} has {kind}" for kind, name in clocks.items())
        raise InputError(f"the times cannot be merged: {listed}")
    times = np.concatenate([column.times for column in columns])
    sizes = [len(column.cells) for column in columns]
    codes = _moments(columns, times)
    sources = np.repeat(np.arange(len(columns)), sizes)
    repeats = pd.Series(codes).groupby([sources, codes]).cumcount().to_numpy()
    _, first, rows = np.unique(codes * len(codes) + repeats, True, True)
    return times[first], np.split(rows, np.cumsum(sizes)[:-1])


def _moments(columns: list[Column], times: np.ndarray) -> np.ndarray:
    """A code for each cell, end to end, that rises with its record, its time and its turn."""
    if times.dtype.kind == "f":  # So that 0.1 + 0.2 meets 0.3.
        times = np.rint(times / (16 * np.spacing(np.abs(times).max())))
    codes = np.unique(times, return_inverse=True)[1]
    codes = np.unique(_records(columns) * len(codes) + codes, return_inverse=True)[1]
    each = [np.zeros(len(c.cells), int) if c.turns is None else c.turns for c in columns]
    turns = np.concatenate(each)
    return np.unique(codes * (turns.max() + 1) + turns, return_inverse=True)[1]


def _records(columns: list[Column]) -> Any:
    """A code for the record of each cell of the columns, end to end."""
    owners = [column.owners for column in columns if column.owners is not None]
    if 0 < len(owners) < len(columns):
        bare = naming.listing([column.name for column in columns if column.owners is None])
        raise InputError(f"there are several records, but no ids beside {bare}")
    return as_labels(np.concatenate(owners))[0] if owners else 0
