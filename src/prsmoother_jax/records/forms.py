"""The labelled forms that readers yield, and the readings that are picked out of them."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import text_values
from prsmoother_jax.records.names import match_names
from prsmoother_jax.records.time.dates import is_calendar, is_dated
from prsmoother_jax.records.time.zones import Zoned


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Cells that are parsed only when asked for, so that an unused column may hold anything."""

    name: str  # Empty if it has none.
    cells: np.ndarray  # (row,) numbers, dates, or objects that are all strings
    place: Callable[[int], str]  # A row as its owner knows it, such as "line 7".
    unit: str = ""
    role: str = ""  # "index" for the labels of rows; "coordinate" for others that are no readings.
    decimal: str | None = None  # The mark in text, if the rest of the file has settled it.
    rounding: float = 0  # The precision of dates, in seconds.
    times: np.ndarray | None = None  # (row,), once they are found
    flags: "Column | None" = None
    zoned: Zoned | None = None  # If `times` had a zone; or, until they are found, if the cells had.
    owners: np.ndarray | None = None  # (row,) the ids, as text, in a table of several records
    turns: np.ndarray | None = None  # (row,) in a long table, their order among doses at one time

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == object and not is_calendar(self.cells)

    @functools.cached_property
    def kind(self) -> str:
        """What most cells hold: "number", "date", "text", or "" for nothing."""
        if not self.is_text:
            return "date" if is_dated(self.cells) else "number"
        filled = self.cells[self.cells != ""]
        sample = filled[:: len(filled) // 200 + 1]
        return text_values.usual_kind(collections.Counter(map(text_values.kind, sample)))

    def numbers(self, missing: tuple[Any, ...] = ()) -> tuple[np.ndarray, np.ndarray | None]:
        """Values (row,), and if any is a limit, -1 for each `<`, 1 for each `>` and else 0."""

        def place(row: int) -> str:
            return self.place(row) + (f", column {self.name!r}" if self.name else "")

        sides = None
        if self.is_text:
            mark = self.decimal or text_values.decimal_mark(self.cells[:2000], ",")
            values, sides = text_values.parse_numbers(self.cells, mark, missing, place)
        elif self.cells.dtype.kind in "biuf":
            values = self.cells.astype(np.float64)
        else:
            raise InputError(f"the column {self.name!r} holds {self.cells.dtype}, not real numbers")
        if np.isinf(values).any():
            raise InputError(f"{place(int(np.argmax(np.isinf(values))))} holds an infinite value")
        return values, sides

    @functools.cached_property
    def plain(self) -> np.ndarray | None:
        """The values if every cell is a number that could be a time or a label; else None."""
        try:
            values, sides = self.numbers()
        except InputError:
            return None
        return values if sides is None and (np.abs(values) < 1e30).all() else None

    def take(self, rows: np.ndarray) -> "Column":
        """Some rows, which keep their places."""
        return dataclasses.replace(
            self,
            cells=self.cells[rows],
            place=lambda row: self.place(int(rows[row])),
            times=None if self.times is None else self.times[rows],
            flags=self.flags and self.flags.take(rows),
            zoned=self.zoned and self.zoned.take(rows),
            turns=None if self.turns is None else self.turns[rows],
            owners=None if self.owners is None else self.owners[rows],
        )


def names_of(columns: list[Column]) -> list[str]:
    return [column.name for column in columns]


def pick(columns: list[Column], names: Sequence[str], what: str) -> list[Column]:
    """The column of each name. One that is absent is refused as a missing `what`."""
    return [columns[place] for place in match_names(names, names_of(columns), what)]


class Table(NamedTuple):
    """Columns of one length."""

    columns: list[Column]
    notes: tuple[str, ...] = ()  # What the reader set aside.
    empty: np.ndarray | None = None  # (row,) True where a row holds nothing.
    sheet: str | None = None  # Its name, if it is from a spreadsheet.
    epoch: str = "1899-12-30"  # Day zero of a spreadsheet's serial dates.
    doubts: tuple[str, ...] = ()


class Variable(NamedTuple):
    """An array with named dimensions, which is read only when `values` is indexed."""

    dims: tuple[str, ...]
    values: Any
    attributes: dict[str, Any]
    is_coordinate: bool = False
    zoned: Zoned | None = None

    @property
    def is_numeric(self) -> bool:
        return np.dtype(self.values.dtype).kind in "biuf"


@dataclasses.dataclass
class Notes:
    """How data were understood."""

    time: str | None = None  # Where the times came from.
    counts_steps: bool = False  # Whether they only number the rows.
    layout: str | None = None
    id: str | None = None  # The column that tells records apart.
    replicated: bool = False  # Whether the table as a whole shows that it holds replicates.
    aside: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)  # Each becomes a warning.


class Owner(NamedTuple):
    """One record of a table with ids."""

    name: str  # Of their column.
    label: Any

    def __str__(self) -> str:
        return f"{self.name} {self.label}"


class Ids(NamedTuple):
    """Which record each row of a table belongs to."""

    name: str  # Of their column.
    labels: tuple[Any, ...]  # (record,) whole numbers, or else text
    records: np.ndarray  # (row,) positions among the `labels`

    def rows(self) -> list[np.ndarray]:
        """Those of each record, in the table's order."""
        ends = np.cumsum(np.bincount(self.records))[:-1]
        return np.split(np.argsort(self.records, kind="stable"), ends)

    def rows_of(self, owner: Owner | None) -> np.ndarray:
        """Those of the `owner`, or else of the only record."""
        labels = list(map(str, self.labels))
        if owner is None and len(labels) > 1:
            raise InputError(f"one record is needed, but {self.name!r} tells of {len(labels)}")
        if owner and str(owner.label) not in labels:
            raise InputError(f"there are no rows for {owner}")
        return np.flatnonzero(self.records == (labels.index(str(owner.label)) if owner else 0))


@dataclasses.dataclass(frozen=True)
class Readings:
    """What a model needs from data, with the rows still in the data's own order."""

    values: Any  # ([record,] row, *observation). A large stack is read only when it is indexed.
    times: np.ndarray | None = None  # (row,)
    place: Callable[..., str] = lambda row, sensor=None: f"row {row}"
    rounding: float = 0
    inputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # ([record,] row)
    errors: np.ndarray | None = None  # Like `values`.
    sides: np.ndarray | None = None  # Like `values`; see `Column.numbers`.
    on_disk: bool = False
    notes: Notes = dataclasses.field(default_factory=Notes)
    labels: dict[str, Any] = dataclasses.field(default_factory=dict)  # Fields of `Observations`.
    zoned: Zoned | None = None  # If `times` had a zone.
    ids: Ids | None = None  # If the rows are those of several records.
    repeats: str | None = None  # The reading option.

    def with_rows_at(self, times: np.ndarray) -> "Readings":
        """One record, with more rows that hold nothing."""
        count, own = len(self.values), np.asarray(self.times)

        def longer(part: np.ndarray) -> np.ndarray:
            blank = np.full((len(times), *np.shape(part)[1:]), np.nan)
            return np.concatenate([part, blank])

        def place(row: int, sensor: int | None = None) -> str:
            return self.place(row, sensor) if row < count else "a row of the inputs"

        parts = {name: getattr(self, name) for name in ("values", "errors", "sides")}
        changes: Any = {name: longer(part) for name, part in parts.items() if part is not None}
        if self.sides is not None:
            changes["sides"] = np.nan_to_num(changes["sides"])
        return dataclasses.replace(self, **changes, times=np.append(own, times), place=place)

    def take(self, rows: np.ndarray) -> "Readings":
        """Some rows of a table as one record. They keep their places."""
        parts = {name: getattr(self, name) for name in ("values", "times", "errors", "sides")}
        return dataclasses.replace(
            self,
            **{name: part[rows] for name, part in parts.items() if part is not None},
            place=lambda row, sensor=None: self.place(int(rows[row]), sensor),
            inputs={name: values[rows] for name, values in self.inputs.items()},
            zoned=self.zoned and self.zoned.take(rows),
            ids=None,
        )
