"""Finding the table in a grid of text: its header, its units and its rows of data."""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import text_values
from prsmoother_jax.records.limits import check_table_size
from prsmoother_jax.records.names import find_names, is_time_name, split_unit, unit_score
from prsmoother_jax.records.options import ReadOptions, option
from prsmoother_jax.records.tables import Column, Table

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
    comments = [row for row in rows if row.cells and _COMMENT.match(row.cells[0])]
    commented = {row.line for row in comments}
    rows = [row for row in rows if row.line not in commented] if comments else rows
    if not any(any(row.cells) for row in rows):
        raise InputError("it is empty")
    skipped = sum(row.line <= options.header for row in rows) if options.header else 0
    top = _Top(rows[skipped:][: max(_SAMPLE_CELLS // widest, 20)][:2000], names, options)
    start = skipped + top.start
    above = [row for row in rows[:start] if any(row.cells)]
    above += [_uncommented(row, delimiter) for row in comments if row.line < rows[start].line]
    above.sort()
    header = top.header(above, commented)
    if header is None and options.header is None and top.opens_with_header(word):
        header = top.first
    if header is None or header is top.first:
        start = skipped + top.rows.index(top.first) + (header is not None)
    units = _units([row for row in above if header and row.line > header.line])
    body, footer = top.without_footer(rows[start:], header)
    if not any(any(row.cells) for row in body):
        raise InputError("it has no rows of numbers")

    heading = _heading(header.cells, body) if header else []
    width = len(heading) or len(top.first.cells)
    body = _rectangular(body, width, word)
    cells = np.array([row.cells[:width] for row in body], object)
    lines = [row.line for row in body]
    mark = options.decimal or text_values.decimal_mark(cells.flat[:_SAMPLE_CELLS], delimiter or ",")
    heading, unit_cells = ([*row, *[""] * width][:width] for row in (heading, units.cells))
    columns = [
        Column(name, column, lambda row: f"{word} {lines[row]}", unit.strip("()[]-"), decimal=mark)
        for name, unit, column in zip(heading, unit_cells, cells.T, strict=True)
        if name or any(column)
    ]
    if header and len(columns) > 1 and not heading[0] and not columns[0].name:
        columns[0] = Column("", columns[0].cells, columns[0].place, role="index", decimal=mark)
    absent = text_values.MISSING_WORDS
    empty = np.array([all(cell.casefold() in absent for cell in row.cells) for row in body])
    aside = [row for row in above if row is not header and row is not units]
    aside += [row for row in comments if row.line > rows[start].line] + footer
    notes = (f"{word} {line}: {' '.join(filter(None, cells))[:60]}" for line, cells in aside)
    return Table(columns, tuple(notes), empty)


class _Top:
    """The first rows, judged against the kinds of value that the later of them hold."""

    def __init__(self, rows: list[Row], names: tuple[str, ...], options: ReadOptions) -> None:
        self.rows, self._names, self._options = rows, names, options
        self._absent = {str(word).casefold() for word in options.missing}
        kinds = [self._kinds(row) for row in rows]
        valued = [row for row in kinds if set(row) & set(_VALUES)]
        if not valued:
            raise InputError("it has no rows of numbers")
        late = valued[len(valued) // 2 :]
        width = collections.Counter(map(len, late)).most_common(1)[0][0]
        columns = zip(*(row for row in late if len(row) == width), strict=True)
        self._profile = [text_values.usual_kind(collections.Counter(column)) for column in columns]
        self._valued = [i for i, kind in enumerate(self._profile) if kind in _VALUES] or [0]
        self._key = self._profile.index("date") if "date" in self._profile else self._valued[0]

        self.start = next(
            (i for i, row in enumerate(kinds) if self._is_clean(row)), kinds.index(late[0])
        )
        # Rows of data with gaps or a bad cell may come before the first clean one.
        while self.start and self._is_data(self.start - 1):
            self.start -= 1
        self.first = next(row for row in rows[self.start :] if any(row.cells))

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
        misspelt = "number" in found and "".join(row.cells[self._key :])[:1].isdigit()
        if (self._profile[self._key] == "date" and not misspelt) or any(
            map(is_time_name, row.cells)
        ):
            return False
        if "text" in found and self._matches(row):
            return False
        headed = self._options.header is not None or any(map(self._is_full, self.rows[:index]))
        keyed = found[:1] == ["number"] and len(kinds) == len(self._profile)
        return (headed or keyed) and found.count("number") >= max(found.count("text"), 1)

    def _is_full(self, row: Row) -> bool:
        filled, used = sum(map(bool, row.cells)), sum(map(bool, self._profile))
        return filled > used / 2 or (0 < filled >= used - 1 and not row.cells[0])

    def _matches(self, row: Row) -> int:
        return sum(map(bool, find_names(self._names, row.cells)))

    def header(self, above: list[Row], commented: set[int]) -> Row | None:
        """The row above the data that is most like a row of names."""
        if (line := self._options.header) is not None:
            chosen = next((row for row in above if row.line == line), None)
            if line and chosen is None:
                raise InputError(f"there is no header in line {line}")
            return chosen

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

    def opens_with_header(self, word: str) -> bool:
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
            cells, kinds = rows[index].cells, self._kinds(rows[index])
            worded = next(filter(None, kinds), "") == "text" and self._profile[0] != "text"
            short = sum(map(bool, cells)) < len(self._profile) and "number" not in kinds
            if worded and (short or _SUMMARY.fullmatch(next(filter(None, cells)))):
                end = index
            elif any(cells):
                break
        while end < len(rows) and end and not any(rows[end - 1].cells):
            end -= 1
        repeated = header.cells if header and "text" in self._kinds(header) else None
        aside = [row for row in rows[:end] if row.cells == repeated]
        body = [row for row in rows[:end] if row.cells != repeated]
        return body, aside + [row for row in rows[end:] if any(row.cells)]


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
    head, rest = numbers[0], numbers[1:]
    if not ((np.diff(head) > 0).all() or (np.diff(head) < 0).all()):
        return False
    ticks = np.diff(numbers[:, 0])
    if len(ticks) > 1 and ticks[0] > 0 and np.allclose(ticks, ticks[0]):  # It is the first time.
        return False
    pointed = spelled.str.contains(".", regex=False).to_numpy(bool).reshape(text.shape)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    far = np.abs(head - (low + high) / 2) > 2 * (high - low)
    round_numbers = (np.nan_to_num(numbers, nan=1) % 5 == 0).all(1)
    return bool(
        (not pointed[0].any() and (2 * pointed[1:].sum(0) > np.isfinite(rest).sum(0)).all())
        or (len(rest) >= 4 and far.mean() > 0.5)
        or (len(first) > 2 and round_numbers[0] and not round_numbers[1:].any())
    )


def _uncommented(row: Row, delimiter: str | None) -> Row:
    first = _COMMENT.sub("", row.cells[0], count=1)
    return Row(row.line, [first] * bool(first or delimiter != " ") + row.cells[1:])


def _unit_share(row: Row) -> float:
    scores = [1 if _is_width(cell) else unit_score(cell) for cell in row.cells if cell]
    return sum(scores) / max(len(scores), 1)


def _is_width(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+[sdn]", cell))


def _units(between: list[Row]) -> Row:
    """Of the rows between the header and the data, the first that holds units."""
    rows = (row for row in between if _unit_share(row) and not all(map(_is_width, row.cells)))
    return next(rows, Row(0, []))


def _heading(names: list[str], body: list[Row]) -> list[str]:
    """One name for each column of the data."""
    filled = list(itertools.islice((row.cells for row in body if any(row.cells)), 1000))
    widths = set(map(len, filled))
    if widths == {len(names) + 1} and any(cells[-1] for cells in filled):
        return ["", *names]  # R leaves the row names without a heading.
    names = list(names)
    for index in range(len(names) - 1, 0, -1):  # The comma of "Temp, °C" may lack its quotes.
        if len(names) > max(widths) and unit_score(names[index]):
            names[index - 1 : index + 1] = [f"{split_unit(names[index - 1])[0]}, {names[index]}"]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return names


def _rectangular(body: list[Row], width: int, word: str) -> list[Row]:
    """Refuse ragged rows. A blank line is nothing, and a row of empty cells is kept."""
    filled = [row for row in body if any(row.cells)]
    for row in filled:
        if len(row.cells) < width or any(row.cells[width:]):
            cut = row is filled[-1] and len(row.cells) < width
            hint = "; the file may be truncated" if cut else ""
            raise InputError(f"{word} {row.line} has {len(row.cells)} cells, not {width}{hint}")
    for row in body if width == 1 else ():
        if not row.cells and filled[0].line < row.line < filled[-1].line:
            raise InputError(f"{word} {row.line} is blank; write NA if it is a missing step")
    kept = (row for row in body if len(row.cells) >= min(width, 2))
    return [row if any(row.cells) else Row(row.line, [""] * width) for row in kept]
