"""Tables with one row for each reading: a time, a sensor's label and a value."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import names as naming
from prsmoother_jax.records.forms import Column, Notes, names_of, pick
from prsmoother_jax.records.options import ReadOptions, Wanted, option
from prsmoother_jax.records.tables import dosing
from prsmoother_jax.records.tables.cells import column_order
from prsmoother_jax.records.tables.ids import check_one_record, moments_of
from prsmoother_jax.records.tables.time_columns import Clock, TimeFinder

_VALUE = re.compile(r"(.* )?(value|val|reading|result|obs|observation|measurement|wert|dv)")


def as_labels(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A code for each cell, and the labels that the codes stand for, in order of appearance."""
    import pandas as pd

    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    floats = cells.dtype.kind == "f"
    return codes, [str(label).removesuffix(".0") if floats else str(label) for label in labels]


def find_labels(
    columns: list[Column], absent: list[str], clock: Clock | None, finder: TimeFinder
) -> tuple[Column, Clock] | None:
    """The column that says whose reading each row holds, and the times; None in a wide table.

    `absent` are the sensors that no column is named for, and `clock` is the time if it is known.
    """
    if not (others := _undated(columns, clock)):
        return None
    records = finder.records
    signs = _Signs.of(others, clock, finder.wanted.size, records)
    if clock and not absent and signs.looks_wide:
        return None
    for column, codes in _candidates(others, absent, signs):
        groups = as_labels(records * len(codes) + codes)[0]
        own = finder._replace(groups=groups).find([c for c in columns if c is not column], True)
        if own and (absent or signs.confirmed_by(_moments(own.times, records), codes)):
            return column, own
    return None


def _moments(times: np.ndarray, records: Any) -> np.ndarray:
    """A code (row,) that rows share if they have the same record and time."""
    return np.unique(times, return_inverse=True)[1] + len(times) * records


def _undated(columns: list[Column], clock: Clock | None) -> list[Column]:
    return [c for c in columns if c.kind != "date" and not (clock and c in clock.columns)]


class _Signs(NamedTuple):
    """What tells a long table from a wide one when no sensor's name does."""

    rows: int
    sensors: int | None  # How many the model has.
    numbers: int  # How many columns hold them.
    worded: bool  # Whether any column holds words.
    timed: bool
    repeated: bool  # Whether many rows share their time.

    @classmethod
    def of(
        cls, columns: list[Column], clock: Clock | None, sensors: int | None, records: Any
    ) -> "_Signs":
        rows, kinds = len(columns[0].cells), [column.kind for column in columns]
        moments = rows if clock is None else len(np.unique(_moments(clock.times, records)))
        repeated = moments <= 0.75 * rows
        return cls(rows, sensors, kinds.count("number"), "text" in kinds, bool(clock), repeated)

    @property
    def short(self) -> bool:
        """Whether no column of numbers would be left over in a wide table."""
        return self.sensors is not None and self.numbers <= self.sensors

    @property
    def looks_wide(self) -> bool:
        return not (self.repeated or (self.short and (self.worded or self.numbers != self.sensors)))

    def lacks_columns(self, worded: bool) -> bool:
        """Whether too few columns of numbers would be left beside one of labels."""
        return self.sensors is not None and self.numbers - (not worded) < self.sensors

    def _stacks(self, labels: int, worded: bool) -> bool:
        """Whether times repeat from sensor to sensor, and not as replicates in a wide table."""
        return self.repeated and (self.sensors in (None, labels) or self.lacks_columns(worded))

    def suggest(self, labels: int, worded: bool) -> bool:
        """Whether a column with so many distinct labels could name the sensors."""
        fits = labels == self.sensors and (self.short or not self.timed)
        fits = fits and (worded or self.numbers != self.sensors)
        recurring = labels <= self.rows / 2 and self.numbers == 1 and self.sensors is None
        return self._stacks(labels, worded) or fits or (worded and recurring and not self.timed)

    def confirmed_by(self, times: np.ndarray, codes: np.ndarray) -> bool:
        """Whether a time and a label tell nearly all rows apart, and a time alone does not."""
        moments, steps = np.unique(times, return_inverse=True)
        could_be_wide = self.numbers == self.sensors and len(moments) > 0.75 * self.rows
        return len(np.unique(steps + self.rows * codes)) > 0.9 * self.rows and not could_be_wide


def _candidates(
    columns: list[Column], absent: list[str], signs: _Signs
) -> list[tuple[Column, np.ndarray]]:
    """The columns that could hold the labels, likeliest first, and their codes."""
    ranked = []
    for column in sorted(columns, key=lambda column: column.kind != "text")[:12]:
        codes, labels = as_labels(column.cells)
        worded = column.kind == "text"
        if absent:
            found = naming.count_found(absent, labels[:100_000])
            rank, likely = (-found, len(labels)), found == len(absent) or (found and worded)
        else:
            rank = (len(labels) != signs.sensors, not worded)
            likely = 1 < len(labels) < signs.rows and {"", "nan"}.isdisjoint(labels)
            replicates = naming.is_replicate(column.name) and not signs.lacks_columns(worded)
            likely = likely and not replicates and signs.suggest(len(labels), worded)
        if likely:
            ranked.append((rank, column, codes))
    return [entry[1:] for entry in sorted(ranked, key=lambda entry: entry[0])]


def unstack(
    labels: Column, columns: list[Column], wanted: Wanted, options: ReadOptions, notes: Notes
) -> list[Column]:
    """One column for each label, from timed `columns`; and those of them that are inputs."""
    found, groups = _groups(labels, wanted)
    inputs = dosing.matching(columns, wanted.inputs)
    numeric, bars = _values_and_bars(columns, inputs, wanted)
    value = _value_column(numeric, groups, options)
    units = dosing.named(columns, "unit") or dosing.named(columns, "units")
    used = (value, *bars, units, *inputs)
    spare = [column for column in columns if column not in used]
    notes.aside += [f"column {column.name!r}" for column in spare]
    notes.layout = f"long, with the sensors in {labels.name!r} and the values in {value.name!r}"

    if wanted.senses:
        check_one_record(value, as_labels(labels.cells)[0], spare, options, notes)
    if events := dosing.matching(inputs, wanted.events):
        value, bars, inputs = _in_turn(value, bars, inputs, events, options)
    wide = [
        dataclasses.replace(
            value.take(rows), name=label, unit=str(units.cells[rows[0]]) if units else value.unit
        )
        for label, rows in zip(found, groups, strict=True)
    ]
    if bars:
        wide += _bar_of_each(bars[0], found, groups, wanted)
    return wide + [_once_for_each_time(column, options) for column in inputs]


def _in_turn(
    value: Column,
    bars: list[Column],
    inputs: list[Column],
    events: list[Column],
    options: ReadOptions,
) -> tuple[Column, list[Column], list[Column]]:
    """The columns with their `turns`, so that a dose's own row stays between the readings."""
    import pandas as pd

    dosed = np.any([dosing.is_set(column, options) for column in events], 0)
    dosed &= np.isnan(value.numbers(options.missing)[0])
    turns = 2 * pd.Series(dosed).groupby(moments_of(value)).cumsum().to_numpy() - dosed

    def turned(column: Column) -> Column:
        cells = column.cells
        if column in events:  # A zero beside one sensor does not contradict a dose beside another.
            cells = np.where(
                dosing.is_set(column, options), cells, "" if column.is_text else np.nan
            )
        return dataclasses.replace(column, cells=cells, turns=turns)

    return turned(value), list(map(turned, bars)), list(map(turned, inputs))


def _groups(labels: Column, wanted: Wanted) -> tuple[list[str], list[np.ndarray]]:
    """Each label and its rows. Error bars go by this order, so for cells it is the model's."""
    codes, found = as_labels(labels.cells)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    order = column_order(found, wanted, Notes())
    return [found[i] for i in order], [groups[i] for i in order]


def _values_and_bars(
    columns: list[Column], inputs: list[Column], wanted: Wanted
) -> tuple[list[Column], list[Column]]:
    """The columns that could hold the values; and that of error bars, if just one is to be used."""
    numeric = [c for c in columns if c.kind == "number" and c not in inputs and not c.role]
    bars = [c for c in numeric if naming.is_error_name(c.name) or c.name in wanted.errors]
    values = [column for column in numeric if column not in bars]
    return values, bars * (len(bars) == 1 and bool(wanted.errors))


def _bar_of_each(
    bar: Column, found: list[str], groups: list[np.ndarray], wanted: Wanted
) -> list[Column]:
    owners = zip(wanted.errors, naming.find_names(wanted.sensors or found, found), strict=False)
    return [
        dataclasses.replace(bar.take(groups[places[0]]), name=name)
        for name, places in owners
        if name and places
    ]


def _value_column(columns: list[Column], groups: list[np.ndarray], options: ReadOptions) -> Column:
    if options.variable:
        return pick(columns, [options.variable], "variable")[0]
    for test in (
        lambda c: not (c.name and naming.is_identifier(c.name)) and naming.time_rank(c.name) > 1,
        lambda c: not naming.is_replicate(c.name),
        lambda c: _VALUE.fullmatch(naming.words(c.name)),
        lambda c: any(len(set(c.cells[rows])) > 1 for rows in groups),  # Unlike a latitude.
    ):
        columns = list(filter(test, columns)) or columns
    if len(columns) != 1:
        raise InputError(
            f"the values of this long table could be in {naming.listing(names_of(columns))}"
            f"; choose with {option('variable')}"
        )
    return columns[0]


def _once_for_each_time(column: Column, options: ReadOptions) -> Column:
    """An input, which every sensor's row repeats. Rows that disagree stay."""
    import pandas as pd

    values = column.numbers(options.missing)[0]
    frame = pd.DataFrame({"moment": moments_of(column), "value": values, "turn": column.turns})
    return column.take(frame.dropna(subset="value").drop_duplicates().index.to_numpy())
