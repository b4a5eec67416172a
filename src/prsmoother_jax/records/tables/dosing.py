"""The conventions of dosing records, as NONMEM's data sets have them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import names as naming
from prsmoother_jax.records.forms import Column, Notes, names_of
from prsmoother_jax.records.limits import check_table_size
from prsmoother_jax.records.options import ReadOptions, Wanted

_FLAGS = ("mdv", "evid")
# What a cell other than zero asks for, and how to say that instead.
_UNSUPPORTED = {
    "addl": "more doses, which need an II and times that are numbers; give each a row",
    "ss": "a steady state; give the earlier doses rows of their own",
    "rate": "an infusion; let events switch a rate that is part of the state",
}


def named(columns: list[Column], name: str) -> Column | None:
    """The column of this name, in any case."""
    return next((column for column in columns if naming.words(column.name) == name), None)


def matching(columns: list[Column], names: Sequence[str]) -> list[Column]:
    """The columns that match any of the `names`."""
    return [columns[at] for at in sorted(naming.found_among(names, names_of(columns)))]


def dependent_variable(columns: list[Column], wanted: Wanted) -> Column | None:
    """`DV`, if the model has one sensor and no column has its name."""
    sought = wanted.size == 1 and wanted.senses and not matching(columns, wanted.sensors or ())
    return named(columns, "dv") if sought else None


def is_set(column: Column, options: ReadOptions) -> np.ndarray:
    """Where (row,) a cell is neither blank nor zero."""
    return _numbers(column, options) != 0


def _numbers(column: Column, options: ReadOptions) -> np.ndarray:
    return np.nan_to_num(column.numbers(options.missing)[0])


def with_added_doses(
    columns: list[Column], labels: Column | None, wanted: Wanted, options: ReadOptions
) -> tuple[list[Column], Column | None]:
    """Timed `columns` and a long table's `labels`, with a row for each dose that `ADDL` adds.

    They come `II` apart, and after any other rows at their times.
    """
    count, gap = named(columns, "addl"), named(columns, "ii")
    if not (wanted.events and count and gap) or naming.found_among(wanted.names, [count.name]):
        return columns, labels
    times, counts, gaps = np.asarray(count.times), _numbers(count, options), _numbers(gap, options)
    if times.dtype.kind not in "iuf":
        return columns, labels
    if (bad := (counts < 0) | (counts % 1 != 0) | ((counts > 0) & (gaps <= 0))).any():
        raise InputError(
            f"{count.place(int(np.argmax(bad)))}: {count.name!r} must be a whole number of doses, "
            f"with an interval above zero in {gap.name!r}"
        )
    check_table_size(int(len(times) + counts.sum()), 0, len(columns))
    dosed = np.arange(len(times)).repeat(counts.astype(int))
    turns = 1 + np.arange(len(dosed)) - np.searchsorted(dosed, dosed)
    rows = np.append(np.arange(len(times)), dosed)
    added = np.arange(len(rows)) >= len(times)
    timed = np.append(times, _rounded(times[dosed] + turns * gaps[dosed]))
    known = matching(columns, [*wanted.inputs, *wanted.events])
    _check_steady(known, counts > 0, wanted, options)

    def longer(column: Column) -> Column:
        repeats = (column in known or not wanted.senses) and naming.words(column.name) != "evid"
        column = dataclasses.replace(column.take(rows), times=timed)
        return column if repeats else _blanked(column, added)

    kept = [longer(column) for column in columns if column is not count]
    return kept, labels and labels.take(rows)


def _rounded(times: np.ndarray) -> np.ndarray:
    """So that 0.1 + 0.2 meets a reading at 0.3."""
    return np.array([float(f"{time:.14g}") for time in times])


def _check_steady(
    inputs: list[Column], adding: np.ndarray, wanted: Wanted, options: ReadOptions
) -> None:
    """An added dose copies its row, which would undo the later changes of a covariate."""
    import pandas as pd

    events = matching(inputs, wanted.events)
    plain = ~np.any([is_set(column, options) for column in events], 0)
    for column in (c for c in inputs if adding.any() and c not in events):
        rows = pd.DataFrame({"id": column.owners, "value": _numbers(column, options)})[plain]
        if (rows.groupby("id", dropna=False)["value"].nunique() > 1).any():
            raise InputError(
                f"the input {column.name!r} changes over time, so it is not known at the doses "
                "that ADDL adds; give each dose a row"
            )


def without_unread(
    columns: list[Column], wanted: Wanted, options: ReadOptions, notes: Notes
) -> list[Column]:
    """The columns without `MDV` and `EVID`, and with no readings in the rows that those flag."""
    known = matching(columns, wanted.inputs)
    claimed = set(matching(columns, wanted.names))
    free = [column for column in columns if column not in claimed]
    if wanted.events:
        _check_supported(free, options)
    flags = list(filter(None, (named([*free, *known], name) for name in _FLAGS)))
    unread = _unread(columns, flags, options)
    if not (wanted.senses and (flags or unread.any())):
        return columns
    notes.aside.append(f"the readings of {unread.sum()} rows that are marked as having none")
    gone = set(flags) - set(known)
    return [c if c in known else _blanked(c, unread) for c in columns if c not in gone]


def _unread(columns: list[Column], flags: list[Column], options: ReadOptions) -> np.ndarray:
    if flags:
        return np.any([is_set(flag, options) for flag in flags], 0)
    amount, value = named(columns, "amt"), named(columns, "dv")
    if amount and value:  # Without flags, the zero beside a dose only fills its cell.
        return is_set(amount, options) & ~is_set(value, options)
    return np.zeros(len(columns[0].cells) if columns else 0, bool)


def _blanked(column: Column, rows: np.ndarray) -> Column:
    if column.role or column.kind == "date":
        return column
    return dataclasses.replace(
        column, cells=np.where(rows, "" if column.is_text else np.nan, column.cells)
    )


def _check_supported(free: list[Column], options: ReadOptions) -> None:
    """Refuse what would change the doses, if the model does not read it."""
    for name, meaning in _UNSUPPORTED.items():
        column = next((c for c in free if c.name.strip().lower() == name), None)
        if column and column.kind == "number" and (asked := is_set(column, options)).any():
            raise InputError(
                f"{column.place(int(np.argmax(asked)))}: {column.name!r} asks for {meaning}, or "
                "drop the column if it means something else"
            )
    if (kind := named(free, "evid")) and (resets := kind.numbers(options.missing)[0] >= 3).any():
        raise InputError(
            f"{kind.place(int(np.argmax(resets)))}: {kind.name!r} asks for a reset, which the "
            f"model lacks; put {kind.name!r} first among its events, as in "
            "lambda params, x, evid: x * (evid < 3)"
        )


def check_resets(columns: list[Column], groups: np.ndarray | None, options: ReadOptions) -> None:
    """A clock that starts again at a reset would have its occasions shuffled together."""
    kind = named(columns, "evid")
    if kind is None or kind.times is None:
        return
    records = np.zeros(len(kind.cells)) if groups is None else groups
    same = records[1:] == records[:-1]
    back = same & (kind.times[1:] < kind.times[:-1])
    resets = kind.numbers(options.missing)[0][1:] >= 3
    if back.any() and resets[back].all():
        raise InputError(
            f"{kind.place(int(np.argmax(back)) + 1)}: the time starts again at a reset; let it run "
            "on, or give each occasion an id of its own"
        )
