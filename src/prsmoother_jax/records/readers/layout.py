"""Finding the table in a grid of text: its header, its units and its rows of data."""

import collections
import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import text_values
from prsmoother_jax.records.forms import Column, Table
from prsmoother_jax.records.limits import check_table_size
from prsmoother_jax.records.names import count_found, is_time_name, split_unit, unit_score
from prsmoother_jax.records.options import ReadOptions, option

_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//|```)[#% ]*", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max|count|end)\b.*", re.I)
_VALUES = ("number", "date")
_SAMPLE_CELLS = 200_000  # The top of the file, from which its layout is judged.


class Row(NamedTuple):
    """A line's cells. A blank line has none."""

    line: int
    cells: list[str]


def to_table(
    rows: list[Row], names: tuple[str, ...], options: ReadOptions, delimiter: str | None
) -> Table:
    """The columns in `rows`, which come from a spreadsheet if they have no `delimiter`."""
    word = "line" if delimiter else "row"
    widest = max((len(row.cells) for row in rows), default=0)
    check_table_size(len(rows), 0, widest)
    rows, comments = _split(rows, _is_comment)
    if not _filled(rows):
        raise InputError("it is empty")
    skipped = sum(row.line <= (options.header or 0) for row in rows)
    top = _Top(rows[skipped:][: max(_SAMPLE_CELLS // widest, 20)][:2000], names, options)
    start = skipped + top.start
    late, early = _split(comments, lambda row: row.line < top.first.line)
    above = sorted(_filled(rows[:start]) + [_uncommented(row, delimiter) for row in early])
    header = top.header(above, {row.line for row in early}, word)
    if header is None or header is top.first:
        start = skipped + top.rows.index(top.first) + (header is not None)
    units = _units(above, header)
    body, footer = top.without_footer(rows[start:], header)
    heading = _heading(header, body)
    body = _rectangular(body, len(heading) or len(top.first.cells), word)
    columns = _columns(body, heading, units.cells, options, delimiter)
    aside = _split(above, lambda row: row in (header, units))[0] + late + footer
    return Table(columns, _notes(aside, word), np.array(list(map(_is_empty, body))))


def _split(rows: list[Row], test: Callable[[Row], bool]) -> tuple[list[Row], list[Row]]:
    """The rows that fail a test, and those that pass."""
    parts: tuple[list[Row], list[Row]] = ([], [])
    for row in rows:
        parts[test(row)].append(row)
    return parts


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(row.cells)]


def _is_comment(row: Row) -> bool:
    return bool(row.cells and _COMMENT.match(row.cells[0]))


def _is_empty(row: Row) -> bool:
    return all(cell.casefold() in text_values.MISSING_WORDS for cell in row.cells)


def _notes(aside: list[Row], word: str) -> tuple[str, ...]:
    return tuple(f"{word} {line}: {' '.join(filter(None, cells))[:60]}" for line, cells in aside)


def _columns(
    body: list[Row], heading: list[str], units: list[str], options: ReadOptions, delimiter: Any
) -> list[Column]:
    """Those that have a name or any content. Under a header, a nameless first is the index."""
    cells, lines = np.array([row.cells for row in body], object), [row.line for row in body]
    mark = options.decimal or text_values.decimal_mark(cells.flat[:_SAMPLE_CELLS], delimiter or ",")
    word, blanks = "line" if delimiter else "row", [""] * cells.shape[1]
    columns = [
        Column(name, column, lambda row: f"{word} {lines[row]}", unit.strip("()[]-"), decimal=mark)
        for name, unit, column in zip(heading + blanks, units + blanks, cells.T, strict=False)
        if name or any(column)
    ]
    if len(columns) > 1 and heading[:1] == [""] == [columns[0].name]:
        columns[0] = dataclasses.replace(columns[0], unit="", role="index")
    return columns


class _Top:
    """The first rows, judged against the kinds of value that the later of them hold."""

    def __init__(self, rows: list[Row], names: tuple[str, ...], options: ReadOptions) -> None:
        self.rows, self._names, self._options = rows, names, options
        self._absent = {str(word).casefold() for word in options.missing}
        kinds = list(map(self._kinds, rows))
        late = _later_half(kinds)
        self._profile = _usual_kinds(late)
        self._valued = [i for i, kind in enumerate(self._profile) if kind in _VALUES] or [0]
        self._key = self._profile.index("date") if "date" in self._profile else self._valued[0]

        self.start = next(
            (i for i, row in enumerate(kinds) if self._is_clean(row)), kinds.index(late[0])
        )
        # Rows of data with gaps or a bad cell may come before the first clean one.
        while self.start and self._is_data(self.start - 1):
            self.start -= 1
        self.first = _filled(rows[self.start :])[0]

    def _kinds(self, row: Row) -> list[str]:
        return ["" if c.casefold() in self._absent else text_values.kind(c) for c in row.cells]

    def _is_clean(self, kinds: list[str]) -> bool:
        if len(kinds) < len(self._profile):
            return False
        found = [kinds[i] for i in self._valued]
        dated = self._profile[self._key] != "date" or kinds[self._key] == "date"
        return dated and "text" not in found and sum(map(bool, found)) >= min(2, len(found))

    def _is_data(self, index: int) -> bool:
        row = self.rows[index]
        kinds = self._kinds(row)
        found = [kinds[i] for i in self._valued if i < len(kinds)]
        if "text" not in kinds or kinds[self._key : self._key + 1] == ["date"]:
            return True
        if self._is_heading(row, found):
            return False
        headed = self._options.header is not None or any(map(self._is_full, self.rows[:index]))
        keyed = found[:1] == ["number"] and len(kinds) == len(self._profile)
        return (headed or keyed) and found.count("number") >= max(found.count("text"), 1)

    def _is_heading(self, row: Row, found: list[str]) -> bool:
        """Whether a row with words has them where a date belongs, or names a time or a sensor."""
        misspelt = "number" in found and "".join(row.cells[self._key :])[:1].isdigit()
        undated = self._profile[self._key] == "date" and not misspelt
        named = "text" in found and self._matches(row) > 0
        return undated or named or any(map(is_time_name, row.cells))

    def _is_full(self, row: Row) -> bool:
        filled, used = sum(map(bool, row.cells)), sum(map(bool, self._profile))
        return filled > used / 2 or (0 < filled >= used - 1 and not row.cells[0])

    def _matches(self, row: Row) -> int:
        return count_found(self._names, row.cells)

    def header(self, above: list[Row], commented: set[int], word: str) -> Row | None:
        """The row of names: the one that the options state, one above the data, or their first."""
        if (line := self._options.header) is None:
            best = self._most_like_names(above, commented)
            return self.first if best is None and self._opens_with_header(word) else best
        chosen = next((row for row in above if row.line == line), None)
        if line and chosen is None:
            raise InputError(f"there is no header in line {line}")
        return chosen

    def _most_like_names(self, above: list[Row], commented: set[int]) -> Row | None:
        def merit(row: Row) -> tuple[float, ...]:
            unit_like, timed = _unit_share(row), any(map(is_time_name, row.cells))
            fits = len(row.cells) == len(self._profile)
            wordy = "date" not in self._kinds(row) and unit_like < 0.5
            spread = min(len(set(row.cells) - {""}), len(self._profile))
            plain = row.line not in commented
            return self._matches(row), wordy, timed and fits, plain, fits, spread, row.line

        def could_be(row: Row) -> bool:
            if row.line not in commented or self._matches(row):
                return self._is_full(row)
            return not self._names and len(row.cells) == len(self._profile)

        best = max(filter(could_be, above[-200:]), key=merit, default=None)
        return None if best and self._numbers_name_sensors() and not self._matches(best) else best

    def _numbers_name_sensors(self) -> bool:
        numbers = Row(0, list(filter(text_values.is_number, self.first.cells)))
        dated = self._kinds(self.first)[self._key : self._key + 1] == ["date"]
        return not dated and self._matches(numbers) > len(self._names) / 2

    def _opens_with_header(self, word: str) -> bool:
        """Whether a first row of numbers, such as depths, names the columns."""
        cells = self.first.cells
        below = [row.cells for row in self.rows if row.line > self.first.line and any(row.cells)]
        unnamed_index = not cells[0] and all(cells[1:]) and self._profile[0] == "date"
        if unnamed_index or self._numbers_name_sensors():
            return True
        if _stands_out(cells, [row for row in below if len(row) == len(cells)]):
            raise InputError(
                f"{word} {self.first.line} ({', '.join(cells[:6])}) could be a header or data; "
                f"name the model's sensors so, or set {option('header')} to {self.first.line} for "
                "a header or to 0 for none"
            )
        return False

    def without_footer(self, rows: list[Row], header: Row | None) -> tuple[list[Row], list[Row]]:
        """The data; and the totals or remarks beneath them, and any repeats of the header."""
        end = len(rows)
        for index in range(len(rows) - 1, max(len(rows) - 50, 0), -1):
            if self._is_remark(rows[index]):
                end = index
            elif any(rows[index].cells):
                break
        while 0 < end < len(rows) and not any(rows[end - 1].cells):
            end -= 1
        repeated = header.cells if header and "text" in self._kinds(header) else None
        body, aside = _split(rows[:end], lambda row: row.cells == repeated)
        if not _filled(body):
            raise InputError("it has no rows of numbers")
        return body, aside + _filled(rows[end:])

    def _is_remark(self, row: Row) -> bool:
        kinds = self._kinds(row)
        unkeyed = not any(
            kinds[self._key : self._key + 1]
        )  # Unlike the row of a subject called Max.
        worded = next(filter(None, kinds), "") == "text" and (self._profile[0] != "text" or unkeyed)
        short = sum(map(bool, row.cells)) < len(self._profile) and "number" not in kinds
        short = short and self._profile[0] != "text"
        return worded and (short or bool(_SUMMARY.fullmatch(next(filter(None, row.cells)))))


def _later_half(kinds: list[list[str]]) -> list[list[str]]:
    """Of the rows that hold any value."""
    if not (valued := [row for row in kinds if set(row) & set(_VALUES)]):
        raise InputError("it has no rows of numbers")
    return valued[len(valued) // 2 :]


def _usual_kinds(kinds: list[list[str]]) -> list[str]:
    """Of each column, in the rows of the commonest width."""
    width = collections.Counter(map(len, kinds)).most_common(1)[0][0]
    columns = zip(*(row for row in kinds if len(row) == width), strict=True)
    return [text_values.usual_kind(collections.Counter(column)) for column in columns]


def _stands_out(first: list[str], below: list[list[str]]) -> bool:
    """Whether numbers are in order, as depths are, and are unlike those beneath them."""
    import pandas as pd

    if not first[0]:  # Above an index.
        first, below = first[1:], [row[1:] for row in below]
    if len(first) < 2 or not below:
        return False
    text = np.array([first, *below[:200]], object)
    spelled = pd.Series(text.ravel()).str.replace(",", ".")
    numbers = pd.to_numeric(spelled, errors="coerce").to_numpy(float).reshape(text.shape)
    numbers = np.where(np.abs(numbers) < 1e100, numbers, np.nan)
    head = numbers[0]
    if not ((np.diff(head) > 0).all() or (np.diff(head) < 0).all()):
        return False
    ticks = np.diff(numbers[:, 0])
    if len(ticks) > 1 and ticks[0] > 0 and np.allclose(ticks, ticks[0]):  # It is the first time.
        return False
    pointed = spelled.str.contains(".", regex=False).to_numpy(bool).reshape(text.shape)
    return _first_is_unlike(numbers, pointed)


def _first_is_unlike(numbers: np.ndarray, pointed: np.ndarray) -> bool:
    """Whether the first row alone has no decimal points, lies far off, or is of round numbers."""
    head, rest = numbers[0], numbers[1:]
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    far = np.abs(head - (low + high) / 2) > 2 * (high - low)
    round_numbers = (np.nan_to_num(numbers, nan=1) % 5 == 0).all(1)
    return bool(
        (not pointed[0].any() and (2 * pointed[1:].sum(0) > np.isfinite(rest).sum(0)).all())
        or (len(rest) >= 4 and far.mean() > 0.5)
        or (len(head) > 2 and round_numbers[0] and not round_numbers[1:].any())
    )


def _uncommented(row: Row, delimiter: str | None) -> Row:
    first = _COMMENT.sub("", row.cells[0], count=1)
    return Row(row.line, [first] * bool(first or delimiter != " ") + row.cells[1:])


def _unit_share(row: Row) -> float:
    scores = [1 if _is_width(cell) else unit_score(cell) for cell in row.cells if cell]
    return sum(scores) / max(len(scores), 1)


def _is_width(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+[sdn]", cell))


def _units(above: list[Row], header: Row | None) -> Row:
    """Of the rows between the header and the data, the first that holds units."""
    between = (row for row in above if header and row.line > header.line)
    rows = (row for row in between if _unit_share(row) and not all(map(_is_width, row.cells)))
    return next(rows, Row(0, []))


def _heading(header: Row | None, body: list[Row]) -> list[str]:
    """One name for each column of the data, or none without a header."""
    if header is None:
        return []
    names, filled = list(header.cells), [row.cells for row in _filled(body)[:1000]]
    widths = set(map(len, filled))
    if widths == {len(names) + 1} and any(cells[-1] for cells in filled):
        return ["", *names]  # R leaves the row names without a heading.
    for index in range(len(names) - 1, 0, -1):  # The comma of "Temp, °C" may lack its quotes.
        if len(names) > max(widths) and unit_score(names[index]):
            names[index - 1 : index + 1] = [f"{split_unit(names[index - 1])[0]}, {names[index]}"]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return names


def _rectangular(body: list[Row], width: int, word: str) -> list[Row]:
    """Refuse ragged rows. A blank line is nothing, and a row of empty cells is kept."""
    filled = _filled(body)
    for row in filled:
        if len(row.cells) < width or any(row.cells[width:]):
            hint = "; the file may be truncated" * (row is filled[-1] and len(row.cells) < width)
            raise InputError(f"{word} {row.line} has {len(row.cells)} cells, not {width}{hint}")
    if width == 1:
        _check_no_blank(body, filled, word)
    kept = (row for row in body if len(row.cells) >= min(width, 2))
    return [
        r if len(r.cells) == width else Row(r.line, (r.cells + [""] * width)[:width]) for r in kept
    ]


def _check_no_blank(body: list[Row], filled: list[Row], word: str) -> None:
    """In a single column, a blank line could be a missing step or nothing."""
    for row in body:
        if not row.cells and filled[0].line < row.line < filled[-1].line:
            raise InputError(f"{word} {row.line} is blank; write NA if it is a missing step")
