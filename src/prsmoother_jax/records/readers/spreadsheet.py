"""Excel workbooks."""

import datetime
import io
import warnings
from typing import Any

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import text_values
from prsmoother_jax.records.limits import check_table_size
from prsmoother_jax.records.names import listing, match_names
from prsmoother_jax.records.options import ReadOptions
from prsmoother_jax.records.readers.layout import Row, to_table
from prsmoother_jax.records.tables import Table


def read_workbook(data: bytes, names: tuple[str, ...], options: ReadOptions) -> list[Table]:
    """A table for each sheet that holds one, or for the sheet that the options name."""
    sheets, epoch = _load(data, options.sheet)
    tables, failures = [], {}
    for title, values in sheets.items():
        width = max(map(len, values), default=0)
        check_table_size(len(values), len(values) * width)
        rows = [
            Row(line, [*map(_as_text, row), *[""] * (width - len(row))])
            for line, row in enumerate(values, 1)
        ]
        while rows and not any(rows[-1].cells):
            rows.pop()
        typed = any(isinstance(cell, float) for row in values for cell in row)
        try:
            table = to_table(rows, names, options._replace(decimal=".") if typed else options, None)
            tables.append(table._replace(sheet=title, epoch=epoch))
        except InputError as error:
            failures[title] = f"sheet {title!r}: {error}"
    # A broken sheet that is larger than the others is more likely the data than they are.
    largest = max(sheets, key=lambda title: len(sheets[title]), default=None)
    if not tables or (largest in failures and "no rows of numbers" not in failures[largest]):
        raise InputError(failures.get(largest or "", "it has no sheets"))
    return [table._replace(notes=(*table.notes, *failures.values())) for table in tables]


def _load(data: bytes, wanted: str | int | None) -> tuple[dict[str, list[Any]], str]:
    import openpyxl

    sheets: dict[str, list[Any]] = {}
    cells = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in _chosen(book.worksheets, wanted):
                sheet.reset_dimensions()  # Some programs state them wrongly.
                rows = sheets[sheet.title] = []
                for row in sheet.iter_rows(values_only=True):
                    rows.append(row)
                    check_table_size(len(rows), cells := cells + len(row) + 1)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"it is a damaged workbook ({type(error).__name__}: {error})") from error
    return sheets, book.epoch.date().isoformat()


def _chosen(sheets: list[Any], wanted: str | int | None) -> list[Any]:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if str(wanted) in titles or not str(wanted).isdecimal():
        return [sheets[match_names([str(wanted)], titles, "sheet")[0]]]
    if not 1 <= int(wanted) <= len(sheets):
        raise InputError(f"there is no sheet {wanted}; counted from 1, they are {listing(titles)}")
    return [sheets[int(wanted) - 1]]


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    if isinstance(cell, bool):
        return str(int(cell))
    return "" if cell is None else text_values.clean(str(cell))
