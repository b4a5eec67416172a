"""The column that says which unit, such as a subject or a site, each row of a table is about."""

import re
import unicodedata
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import names as naming, text_values
from prsmoother_jax.records.forms import Column, Ids, Notes, names_of, pick
from prsmoother_jax.records.options import ReadOptions, Wanted, option

_SUBJECT = (
    "u?subj(ect)?|patient|pat|participant|person|individual|indiv|volunteer|animal|mouse|rat|plant"
    "|tree|chick|proband|sujet|paciente"
)
_PLACE = "unit|station|site|plot|record|window|series"
_NUMBERED = "( ?(id|no|nr|num|number|code|name))?"
# In order of precedence, as subjects are often grouped in sites.
_NAMES = (re.compile(f"id|unique id|({_SUBJECT}){_NUMBERED}"), re.compile(f"({_PLACE}){_NUMBERED}"))


def find_ids(
    columns: list[Column], absent: list[str], wanted: Wanted, options: ReadOptions
) -> Column | None:
    """The column of ids among `columns`. `absent` are the sensors that no column is named for."""
    if (name := _stated(columns, wanted, options)) is not None:
        return pick(columns, [name], "id column")[0] if name else None
    for pattern in _NAMES[: 1 if wanted.shape is None else 2]:  # A station may be a sensor.
        named = [c for c in columns if pattern.fullmatch(naming.words(c.name)) and _recurs(c)]
        if named and (
            found := _sole_grouping(named, _sensor_labels(columns, named, absent, wanted))
        ):
            return found
    return None


def _stated(columns: list[Column], wanted: Wanted, options: ReadOptions) -> Any:
    """The option, or else the name that earlier data had, if these have it too."""
    inherited = wanted.id and naming.found_among([wanted.id], names_of(columns))
    return wanted.id if options.id is None and inherited else options.id


def _sole_grouping(named: list[Column], labels: list[Column]) -> Column | None:
    """The first of those that do not just describe a sensor, provided that all group rows alike."""
    found = [c for c in named if not any(_determines(label, c) for label in labels)]
    if not all(_determines(found[0], c) and _determines(c, found[0]) for c in found):
        raise InputError(
            f"the records could be told apart by {naming.listing(names_of(found))}; choose with "
            f"{option('id')}"
        )
    return found[0] if found else None


def _codes(cells: np.ndarray) -> np.ndarray:
    import pandas as pd

    return pd.factorize(cells, use_na_sentinel=False)[0]


def _count(column: Column) -> int:
    return int(_codes(column.cells).max()) + 1


def _recurs(column: Column) -> bool:
    """Unlike a row's number, one station's code, or a unit of measurement."""
    if not 1 < _count(column) <= len(column.cells) * 2 / 3 or column.kind == "date":
        return False
    measures = column.kind == "text" and naming.words(column.name) == "unit"
    return not (measures and 1 in map(naming.unit_score, set(column.cells)))


def _determines(first: Column, second: Column) -> bool:
    """Whether rows that agree in the first also agree in the second."""
    pairs = _codes(first.cells) * len(first.cells) + _codes(second.cells)
    return len(np.unique(pairs)) == _count(first)


def _sensor_labels(
    columns: list[Column], named: list[Column], absent: list[str], wanted: Wanted
) -> list[Column]:
    """The columns that could say whose reading a row holds, as in a long table."""
    if absent:
        return [c for c in columns if naming.count_found(absent, _spelled(c.cells))]
    if wanted.sensors or not _lacks_values(columns, named, wanted.size):
        return []
    fitting = [column for column in columns if _count(column) == wanted.size]
    return _worded(fitting, named) or fitting or named


def _worded(columns: list[Column], excluded: list[Column]) -> list[Column]:
    return [column for column in columns if column.kind == "text" and column not in excluded]


def _lacks_values(columns: list[Column], named: list[Column], sensors: int | None) -> bool:
    """Whether several sensors could not each have a column. A station's latitude is no reading."""
    numeric = (c for c in columns if c.kind == "number" and naming.time_rank(c.name) > 1)
    values = sum(not any(_determines(own, column) for own in named) for column in numeric)
    return sensors is not None and sensors > max(values, 1)


def _spelled(cells: np.ndarray) -> list[str]:
    return [str(cell).removesuffix(".0") for cell in dict.fromkeys(cells.tolist())][:100_000]


def owners_in(column: Column) -> np.ndarray:
    """Each row's id (row,), as text."""
    floats = column.cells.dtype.kind == "f"
    cells = [str(c).removesuffix(".0") if floats else str(c) for c in column.cells.tolist()]
    cells = [unicodedata.normalize("NFC", cell) for cell in cells]
    blank = text_values.MISSING_WORDS
    if column.kind == "text":  # These may be a name, or a country's code.
        blank -= {"nat", "none", *["na"] * all(len(cell) == 2 for cell in cells)}
    for row, cell in enumerate(cells):
        if cell.casefold() in blank:
            raise InputError(
                f"{column.place(row)} has no {column.name!r}, so it belongs to no record; fill it "
                f"in, or set {option('id')} to another column or to none"
            )
    return np.array(cells, object)


def as_ids(name: str, owners: np.ndarray, doubts: list[str]) -> Ids:
    """The units in the natural order of their ids, which so does not depend on that of the rows."""
    spellings = set(owners)
    whole = all(re.fullmatch(r"(0|-?[1-9]\d{0,17})([.,]0+)?", text) for text in spellings)
    ids: dict[str, Any] = {t: int(re.split("[.,]", t)[0]) if whole else t for t in spellings}
    labels = sorted(set(ids.values()), key=None if whole else _natural)
    plain: dict[str, Any] = {}
    for label in labels:
        if (other := plain.setdefault(naming.fold_name(label).rstrip("."), label)) != label:
            doubts.append(
                f"{other!r} and {label!r} in {name!r} were taken as two records; if they are one, "
                "spell them alike"
            )
    numbers = {label: number for number, label in enumerate(labels)}
    return Ids(name, tuple(labels), np.array([numbers[ids[owner]] for owner in owners]))


def _natural(text: str) -> tuple[list[Any], str]:
    """So that S2 comes before S10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], text


def moments_of(column: Column) -> np.ndarray:
    """A code (row,) that rises with the time, and that rows share only within a record."""
    steps = np.unique(np.asarray(column.times), return_inverse=True)[1]
    return steps if column.owners is None else steps + len(steps) * _codes(column.owners)


def check_one_record(
    values: Column, sensors: Any, spare: list[Column], options: ReadOptions, notes: Notes
) -> None:
    """Where `values` repeat their times, doubt that they are replicates of one state.

    `sensors` are codes (row,) in a long table, and `spare` are the columns that went unused.
    """
    if values.times is None:
        return
    moments = moments_of(values)
    moments = np.unique(moments + (moments.max() + 1) * sensors, return_inverse=True)[1]
    rows = np.flatnonzero(~np.isnan(values.numbers(options.missing)[0]))
    if len(np.unique(moments := moments[rows])) == len(rows):
        return
    # The share of the rows that each column tells apart. A copied row keeps it below one.
    shares = {
        column: len(np.unique(moments * len(rows) + _codes(column.cells))) / len(rows)
        for column in (own.take(rows) for own in spare if own.times is values.times)
    }
    notes.replicated |= any(naming.is_replicate(c.name) and s == 1 for c, s in shares.items())
    if not (options.id is False or options.repeats or notes.replicated):
        _doubt_replicates(moments, shares, notes)


def _doubt_replicates(moments: np.ndarray, shares: dict[Column, float], notes: Notes) -> None:
    if len(moments) < 4 or len(np.unique(moments)) > 0.75 * len(moments):
        return
    remedy = f"if they are readings of one state, set {option('repeats')} to keep"
    for column, share in shares.items():
        if share > 0.9 and _recurs(column) and not naming.is_replicate(column.name):
            raise InputError(
                f"rows with a duplicate time differ in {column.name!r}. If they are separate "
                f"records, name a column that tells all records apart in {option('id')}; {remedy}"
            )
    if np.mean(np.diff(moments) > 0) >= 0.75:
        notes.doubts.append(
            "the times start again, and rows at one time were taken as replicates; if they are "
            f"separate records, add a column of ids; {remedy}"
        )
