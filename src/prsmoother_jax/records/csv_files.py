"""Reading one record from delimited text, as loggers and spreadsheets save it."""

import codecs
import collections
import csv
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import text_values
from prsmoother_jax.records.limits import MAX_CSV_BYTES
from prsmoother_jax.records.observations import Expected, Observations, is_time_name
from prsmoother_jax.records.tables import Table, from_table

_DELIMITERS = ("\t", ";", "|", ",")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class ReadOptions(NamedTuple):
    """What a file cannot say for itself: the `data` section of a config."""

    variable: str | None = None  # The NetCDF or NPZ variable that holds the observations.
    missing: Any = ()  # Sentinels that mean missing, such as -999.
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    day_first: bool | None = None  # Whether 01/02/2024 is in February.

    @property
    def sentinels(self) -> tuple[str | float, ...]:
        return tuple(self.missing) if isinstance(self.missing, list | tuple) else (self.missing,)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_csv(path: Path, expected: Expected, options: ReadOptions) -> Observations:
    """One record: an optional time column, and a column for each sensor and input."""
    if path.stat().st_size > MAX_CSV_BYTES:
        raise InputError(f"it is over the limit of {MAX_CSV_BYTES >> 20} MiB for CSV; use NetCDF")
    if options.decimal not in (None, ".", ","):
        raise InputError(f'data.decimal must be "." or ",", not {options.decimal!r}')
    text = _decode(path.read_bytes(), options.encoding)
    delimiter = _delimiter(text)
    header, rows = _split_header(_rows(text, delimiter), options)
    header, rows = _rectangular(header, rows)
    filled = [row for row in rows if set(map(str.casefold, row.cells)) - text_values.MISSING_WORDS]
    filled = filled or [row for row in rows if row.cells]

    def table(rows: list[_Row]) -> Table:
        def line(row: int) -> str:
            return f"line {rows[row].line}"

        def numbers(column: int, missing: Any = options.sentinels) -> np.ndarray:
            label = repr(header[column]) if header else column + 1
            cells = [row.cells[column] for row in rows]
            return text_values.parse_numbers(
                cells, mark, missing, lambda i: f"{line(i)}, column {label}"
            )

        def times(columns: list[int]) -> np.ndarray:
            cells = [" ".join(row.cells[column] for column in columns) for row in rows]
            if not text_values.is_number(next(filter(None, cells), "0")):
                return text_values.parse_times(cells, line, options.day_first)
            return _numeric_times(numbers(columns[0], ()))

        return Table(header, len(rows[0].cells), numbers, times, line)

    cells = [cell for row in filled[:2000] for cell in row.cells]
    mark = options.decimal or text_values.decimal_mark(cells, delimiter)
    record = from_table(expected, table(filled))
    if record.times[0] is not None or len(filled) == len(rows):
        return record
    # Without times, a row of empty cells is a missing step, and a blank line is nothing.
    blank = [row for row in rows if not row.cells and filled[0].line < row.line < filled[-1].line]
    if blank and len(filled[0].cells) == 1:
        raise InputError(f"line {blank[0].line} is blank; write NA if it is a missing step")
    return from_table(expected, table([row for row in rows if row.cells]))


def _decode(data: bytes, encoding: str | None) -> str:
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise InputError("it is a spreadsheet or an archive; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and b"\0" in data[:2] and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"it cannot be read as {encoding}: {error}") from error
        # Numbers are the same in every code page. A misread name fails to match, and is shown.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("it holds NUL bytes, so it is damaged or is not text")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _rows(text: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, list(map(text_values.clean, cells))) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from error
    return [row for row in rows if not (row.cells and re.match(r"#(?!N/A)", row.cells[0], re.I))]


def _delimiter(text: str) -> str:
    """The one that most lines contain. Commas come last, since they may be decimal marks."""
    lines = [line for line in re.sub(r'"[^"\n]*"', "", text[:200_000]).splitlines() if line.strip()]
    if lines and (declared := re.fullmatch(r"sep=(.)", lines[0].strip("\r\n"))):
        return declared[1]
    lines = [line for line in lines if not line.startswith("#")]
    for delimiter in _DELIMITERS:
        if sum(delimiter in line for line in lines) > len(lines) / 2:
            # One column with decimal commas has none in its header.
            paired = all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in lines[1:])
            return ";" if delimiter == "," and paired and "," not in lines[0] else delimiter
    spaced = sum(sum(map(text_values.is_number, line.split())) > 1 for line in lines)
    return " " if spaced > len(lines) / 2 else ";" if "," not in "".join(lines[:1]) else ","


def _split_header(rows: list[_Row], options: ReadOptions) -> tuple[list[str] | None, list[_Row]]:
    """Data begin at the first full row with numbers. The header is the first full row above."""
    widths = [len(row.cells) for row in rows[:500] if any(row.cells)]
    if not widths:
        raise InputError("it is empty")
    width = collections.Counter(widths[::-1]).most_common(1)[0][0]
    absent = text_values.MISSING_WORDS | {str(word).casefold() for word in options.sentinels}

    def is_data(cells: list[str]) -> bool:
        words = [cell for cell in cells if cell.casefold() not in absent]
        values = [c for c in words if text_values.is_number(c) or re.match(r"\d+[-/.:]\d", c)]
        titled = width > 2 and len(words) == 1 and not values
        return (
            any(cells)
            and len(cells) >= width
            and not titled
            and len(values) >= min(1, len(words))
            and 2 * len(values) >= len(words) - 1
        )

    start = next((i for i, row in enumerate(rows) if is_data(row.cells)), None)
    if start is None:
        raise InputError("it has no rows of numbers")
    above = [
        i for i, row in enumerate(rows[:start]) if any(row.cells) and len(row.cells) >= width - 1
    ]
    if not above:
        return None, rows[start:]
    fullest = max(sum(map(bool, rows[i].cells)) for i in above)
    full = [i for i in above if sum(map(bool, rows[i].cells)) == fullest]
    # Of several full rows, a last one that is in brackets or repeats itself gives the units.
    last = rows[full[-1]].cells
    units = len(full) > 1 and (all(c[0] in "([" for c in last if c) or len(set(last)) < len(last))
    chosen = full[-2] if units else full[-1]
    return rows[chosen].cells, [
        row for row in rows[above[-1] + 1 : start] if not any(row.cells)
    ] + rows[start:]


def _rectangular(header: list[str] | None, rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """Refuse ragged rows, and drop columns that have neither a name nor a value."""
    filled = [row for row in rows if any(row.cells)]
    width = len(header or filled[0].cells)
    if (
        header
        and all(len(row.cells) == width + 1 for row in filled)
        and any(r.cells[-1] for r in filled)
    ):
        header, width = ["", *header], width + 1  # R leaves the row names without a heading.
    while header and not header[width - 1]:
        width -= 1
    for row in filled:
        if len(row.cells) < width or any(row.cells[width:]):
            hint = (
                "; the file may be truncated"
                if row is filled[-1] and len(row.cells) < width
                else ""
            )
            raise InputError(f"line {row.line} has {len(row.cells)} cells, not {width}{hint}")
    kept = [
        i for i in range(width) if (header and header[i]) or any(row.cells[i] for row in filled)
    ]
    if header and not header[0] and len(kept) > 1 and any(map(is_time_name, header)):
        kept = [i for i in kept if i]  # Row numbers, beside a real time column.

    def cut(cells: list[str]) -> list[str]:
        return [cells[i] if i < len(cells) else "" for i in kept] if cells else []

    return header and cut(header), [_Row(row.line, cut(row.cells)) for row in rows]


def _numeric_times(times: np.ndarray) -> np.ndarray:
    """Whole numbers stay whole, and ones that all spell a date as YYYYMMDD become dates."""
    import pandas as pd

    if np.isnan(times).any() or (times != np.rint(times)).any():
        return times
    whole = times.astype(np.int64)
    if ((whole > 10_000_000) & (whole < 30_000_000)).all():
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return dates.to_numpy()
    return whole
