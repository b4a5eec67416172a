"""From a file or a labelled object to `Readings`. Nothing here waits for JAX."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.forms import Readings
from prsmoother_jax.records.inspection import describe
from prsmoother_jax.records.options import ReadOptions, Wanted, option
from prsmoother_jax.records.readers import objects
from prsmoother_jax.records.readers.files import opened
from prsmoother_jax.records.tables.picking import from_tables
from prsmoother_jax.records.variables.picking import from_variables


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Data, and how to read them. They are read when they meet a model."""

    data: Any
    options: ReadOptions

    def describe(self, model: Any = None) -> str:
        """How the data are understood, alone or for `model`: what `prsmoother inspect` prints."""
        return describe(functools.partial(readings_of, self), model)


def read(data: Any, **options: Any) -> Source:
    """A file, or a pandas or xarray object, with options; pass it wherever observations go.

    Most data need no option, and an error names the one that would settle a doubt.

    Args:
        missing: Values or words that mean missing, such as -999 or "ERR".
        keep: Values that look like sentinels but are readings.
        good_flags: The quality flags of readings to use. By default flags remove nothing.
        time: The column of times, or several that make them up. False if there is none.
        id: The column that says which record, such as a subject, each row belongs to. False if
            all rows are one record.
        repeats: "keep" if rows at one time are all readings, or "merge" to count copies once.
        variable: The variable, or the column of a long table, that holds the readings.
        header: The number of the line that names the columns, from 1; or 0 for none.
        sheet: A workbook's sheet, by name or by number from 1; or a file in a zip archive.
        encoding: Of a text file, such as "cp1251".
        delimiter: The character between cells.
        decimal: "." or ",".
        day_first: Whether 01/02/2024 is in February.
        calendar: "noleap", "360_day" or "all_leap", for dates that are written out as text.
    """
    if unknown := set(options) - set(ReadOptions._fields):
        known = ", ".join(ReadOptions._fields)
        raise InputError(f"there is no reading option {min(unknown)!r}; there are {known}")
    if isinstance(data, Source):
        data, options = data.data, data.options._asdict() | options
    if not is_labelled(data):
        kind = type(data).__name__
        raise InputError(f"read takes a path, a dict or a pandas or xarray object, not a {kind}")
    return Source(data, ReadOptions(**options).checked())


def is_labelled(data: Any) -> bool:
    """Whether `data` name their own parts, as a plain array does not."""
    named = isinstance(data, str | os.PathLike | Mapping | Source)
    return named or hasattr(data, "dims") or hasattr(data, "iloc")


@contextlib.contextmanager
def readings_of(source: Source, wanted: Wanted) -> Iterator[Readings]:
    """What `wanted` asks for. Errors within the block name the file, if there is one."""
    data, options = source.data, source.options
    if isinstance(data, str | os.PathLike):
        with opened(Path(data), wanted, options) as (content, held):
            yield (readings := _picked(content, wanted, options))
            if readings.on_disk:
                held.pop_all()
    elif hasattr(data, "iloc"):
        yield _picked([objects.read_frame(data, wanted.sensors)], wanted, options)
    elif hasattr(data, "dims"):
        yield _picked(objects.read_xarray(data), wanted, options)
    else:
        yield _picked(objects.read_mapping(data, wanted.sensors), wanted, options)


def _picked(content: Any, wanted: Wanted, options: ReadOptions) -> Readings:
    pick: Any = from_variables if isinstance(content, dict) else from_tables
    readings = pick(content, wanted, options)
    if options.id and readings.ids is None:
        raise InputError(f"{option('id')} is for tables; these data have dimensions instead")
    return dataclasses.replace(readings, repeats=options.repeats)
