"""pandas and xarray objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records import text_values
from prsmoother_jax.records.dates import is_calendar
from prsmoother_jax.records.names import find_names
from prsmoother_jax.records.tables import Column, Table, Variable


def as_cells(values: Any) -> np.ndarray:
    """A column's cells from any sequence: numbers, dates without a zone, or strings."""
    import pandas as pd

    if np.ma.is_masked(values):
        values = values.astype(float if values.dtype.kind in "iuf" else object).filled(np.nan)
    if isinstance(values, np.ndarray):
        values = np.ma.getdata(values)
        if values.dtype.kind in "biufcmM":
            return values
        values = np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
    if is_calendar(objects := np.asarray(values[:1] if isinstance(values, list) else values)):
        return np.asarray(values)
    if objects.ndim != 1 or objects.dtype.kind == "V":
        raise InputError("a column must hold one number, date or word in each row")
    series = pd.Series(getattr(values, "array", values))
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = series.infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        # Daily stamps keep their local date; finer ones go to UTC, which has no clock changes.
        daily = pd.DatetimeIndex(series.dropna()).is_normalized
        series = series.dt.tz_localize(None) if daily else series.dt.tz_convert(None)
    if series.dtype.kind in "biuf" and series.hasnans:
        return series.to_numpy(np.float64, na_value=np.nan)
    if series.dtype.kind in "biufcmM":
        return series.to_numpy()
    pairs = zip(series, series.isna(), strict=True)
    return np.array(["" if gone else text_values.clean(str(cell)) for cell, gone in pairs], object)


def read_frame(frame: Any, sensors: tuple[str, ...] | None) -> Table:
    """A DataFrame or a Series. Columns that are only numbered count as unnamed."""
    import pandas as pd

    if frame.ndim == 1:
        frame = frame.to_frame("" if frame.name is None else frame.name)
    labels = frame.columns
    while labels.nlevels > 1 and labels.get_level_values(0).nunique() == 1:
        labels = labels.droplevel(0)  # As `unstack` leaves them.
    names = ["_".join(map(str, name)) if labels.nlevels > 1 else str(name) for name in labels]
    if labels.dtype.kind in "iuf" or labels.inferred_type == "integer":
        found = [bool(places) for places in find_names(sensors or (), names)]
        counted = list(labels) == list(range(len(labels)))
        numbered = sensors is None or any(map(text_values.is_number, sensors))
        if not (found and all(found)) and (counted or not numbered):
            names = [""] * len(names)

    place = "row {}".format
    columns = [Column(name, as_cells(frame.iloc[:, i]), place) for i, name in enumerate(names)]
    empty = frame.isna().to_numpy().all(1)
    counts_rows = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    if not (counts_rows and frame.index.equals(pd.RangeIndex(len(frame)))):
        for level, name in reversed(list(enumerate(frame.index.names))):
            labels = frame.index.get_level_values(level)
            columns.insert(0, Column(str(name or ""), as_cells(labels), place, role="index"))
            empty = empty & pd.isna(np.asarray(labels))
    return Table(columns, empty=empty)


def read_mapping(data: Mapping[Any, Any], sensors: tuple[str, ...] | None) -> list[Table]:
    """Series that may each have a clock of their own, or else plain columns of one length."""
    tables, plain = [], []
    for name, item in data.items():
        item = item.to_series() if hasattr(item, "dims") and item.ndim == 1 else item
        if np.ndim(item) != 1:
            raise InputError(f"the entry {name!r} must be a Series or a sequence of values")
        if hasattr(item, "iloc"):
            tables.append(read_frame(item.rename(str(name)), sensors))
        else:
            cells = as_cells(item if isinstance(item, list | np.ndarray) else np.asarray(item))
            plain.append(Column(str(name), cells, "row {}".format))
    plain += [table.columns[0] for table in tables if len(table.columns) == 1]
    if len({len(column.cells) for column in plain}) > 1:
        raise InputError("columns without times of their own must have the same length")
    return [table for table in tables if len(table.columns) > 1] + [Table(plain)] * bool(plain)


def read_xarray(data: Any) -> dict[str, Variable]:
    """A Dataset or a DataArray."""
    import xarray as xr

    if not hasattr(data, "data_vars"):
        named = data.name is not None and data.name not in data.coords
        data = data.to_dataset(name=data.name if named else "observation")
    coding = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if any(coding & set(array.attrs) for array in data.variables.values()):
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    variables = {}
    for name, array in data.variables.items():
        clock = {key: array.encoding[key] for key in ("units", "calendar") if key in array.encoding}
        dims = tuple(map(str, array.dims))
        variables[str(name)] = Variable(dims, array, clock | array.attrs, name in data.coords)
    return variables
