"""Numbers and dates as people and spreadsheets spell them."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from prsmoother_jax.errors import InputError

MISSING_WORDS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "--"])
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{re.escape(other)} ']\d{{3}})+({re.escape(mark)}\d*)?")
    for mark, other in (".,", ",.")
}
_DAY_AND_MONTH = re.compile(r"\d{1,2}([/.-])\d{1,2}\1\d{2,4}\b")


def clean(cell: str) -> str:
    """Strip a cell, and replace typographic minus signs and spaces."""
    if not cell.isascii():
        cell = cell.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2019: "'"})
    return cell.strip()


def _plain(cell: str, mark: str) -> str | None:
    """The cell as Python spells numbers, given its decimal mark; None if it is not one."""
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[{other} ']", "", cell)
    return (
        cell.replace(mark, ".")
        if other not in cell and _NUMBER.fullmatch(cell.replace(mark, "."))
        else None
    )


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _plain(cell, ".") or _plain(cell, ","))


def decimal_mark(cells: Sequence[str], delimiter: str) -> str:
    """The mark that some cell proves. A file that could be read both ways is refused."""
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = _plain(cell, "."), _plain(cell, ",")
            if bool(point) != bool(comma):
                return "." if point else ","
            if point and (doubtful is None or "," in cell):
                doubtful = cell
    if doubtful is None or (delimiter != ";" and "," not in doubtful):
        return "."
    raise InputError(
        f"{doubtful!r} could hold a decimal mark or a thousands separator; set data.decimal"
    )


def parse_numbers(
    cells: Sequence[str], mark: str, missing: Sequence[str | float], place: Callable[[int], str]
) -> np.ndarray:
    """Floats, with NaN for empty cells, the usual words for it, and the `missing` sentinels."""
    words = MISSING_WORDS | {str(sentinel).casefold() for sentinel in missing}
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        plain = cell if mark == "." and _NUMBER.fullmatch(cell) else _plain(cell, mark)
        if plain is not None:
            values[row] = float(plain)
        elif cell.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
            values[row] = np.inf
        elif cell.casefold() not in words:
            raise InputError(
                f"{place(row)} holds {cell!r}, which is not a number; if it marks a missing value, "
                "declare it with --missing"
            )
    values[np.isin(values, numeric_sentinels(missing))] = np.nan
    if np.isinf(values).any():
        raise InputError(f"{place(int(np.argmax(np.isinf(values))))} holds an infinite value")
    return values


def numeric_sentinels(missing: Sequence[str | float]) -> list[float]:
    """Those sentinels that are numbers."""
    return [float(sentinel) for sentinel in missing if _NUMBER.fullmatch(str(sentinel))]


def parse_times(
    cells: Sequence[str], place: Callable[[int], str], day_first: bool | None = None
) -> np.ndarray:
    """Dates and clock times. Those in which day and month could be swapped are refused."""
    import pandas as pd

    def read(day_first: bool) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            form = pd.tseries.api.guess_datetime_format(cells[0], dayfirst=day_first)
            dates = pd.to_datetime(
                cells, format=form or "mixed", dayfirst=day_first, errors="coerce", utc=True
            )
            if dates.hasnans and not numeric:
                dates = pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)
        return dates.tz_convert(None).to_numpy()

    numeric = bool(_DAY_AND_MONTH.match(cells[0]))
    if re.fullmatch(r"\d+:\d\d(:\d\d(\.\d+)?)?", cells[0]):
        clocks = [cell + ":00" * (cell.count(":") == 1) for cell in cells]
        readings = [pd.to_timedelta(clocks, errors="coerce").to_numpy()]
    elif numeric and day_first is None:
        readings = [read(True)] if "." in cells[0][:3] else [read(True), read(False)]
    else:
        readings = [read(numeric and bool(day_first))]
    whole = [times for times in readings if not np.isnat(times).any()]
    if not whole:
        row = max(int(np.argmax(np.isnat(times))) for times in readings)
        raise InputError(
            f"{place(row)} has the time {cells[row]!r}, which is not a number or a date"
        )
    if len(whole) == 2 and not np.array_equal(*whole):
        raise InputError(
            f"in dates such as {cells[-1]!r} ({place(len(cells) - 1)}) day and month could be "
            "swapped; set data.day_first"
        )
    return whole[0]
