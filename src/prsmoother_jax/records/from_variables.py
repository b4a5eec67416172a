"""Picking a model's readings out of arrays with named dimensions: NetCDF, NPZ and xarray."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning
from prsmoother_jax.records import names as naming
from prsmoother_jax.records import text_values
from prsmoother_jax.records.dates import decode_dates
from prsmoother_jax.records.dimensions import axis_order, is_time, is_window, long_dims
from prsmoother_jax.records.from_tables import from_tables
from prsmoother_jax.records.limits import MAX_VALUES, check_record_size
from prsmoother_jax.records.long_tables import as_labels
from prsmoother_jax.records.options import ReadOptions, Wanted, option
from prsmoother_jax.records.readers.objects import as_cells
from prsmoother_jax.records.screening import without_flagged, without_sentinels
from prsmoother_jax.records.tables import Column, Notes, Readings, Table, Variable
from prsmoother_jax.records.time_columns import TimeFinder

Variables = dict[str, Variable]


def from_variables(variables: Variables, wanted: Wanted, options: ReadOptions) -> Readings:
    """The readings in one variable, or in one variable for each sensor."""
    names = list(variables)
    claimed = {names[i] for places in naming.find_names(wanted.names, names) for i in places}
    sensors = {names[i] for p in naming.find_names(wanted.sensors or (), names) for i in p}
    flags = {names[place]: owner for place, owner in naming.find_flags(names).items()}
    bounds = {str(variable.attributes.get("bounds")) for variable in variables.values()}
    variables = {name: v for name, v in variables.items() if name not in bounds}
    others = {"state", "states", *flags, *claimed} - sensors
    data = [
        name
        for name, v in variables.items()
        if v.dims and not v.is_coordinate and np.dtype(v.values.dtype).kind in "biuf"
        if name in sensors or not (name in others or naming.is_time_name(name))
    ]
    chosen = [name for name in data if naming.fold_name(name) in ("observation", "observations")]
    if options.variable is not None:
        names = list(variables)
        chosen = [names[naming.match_names([options.variable], names, "variable")[0]]]
    if not chosen and sensors & set(data):
        chosen = [name for name in data if name in sensors]
    rank = {name: len(long_dims(variables, variables[name])) for name in chosen or data}
    chosen = chosen or [name for name in data if rank[name] == max(rank.values())]
    if not chosen:
        raise InputError(f"no variable holds readings, among {naming.listing(names)}")

    main = variables[chosen[0]]
    unit_labels = (_labels(v) for v in variables.values() if v.values.shape == (1,))
    labelled = any(any(naming.find_names(wanted.sensors or (), own)) for own in unit_labels)
    if all(rank[name] == 1 for name in chosen) and (len(main.dims) == 1 or not labelled):
        return _from_series(variables, chosen, claimed | set(flags), wanted, options)
    if set(chosen) <= sensors and any(map(is_window, main.dims)) and len(main.dims) == 2:
        variables = variables | _side_by_side(variables, chosen)
        chosen = ["observation"]
    if len(chosen) > 1:
        chosen = [name for name in chosen if not naming.is_error_name(name)] or chosen
    if len(chosen) > 1:
        raise InputError(
            f"there is no variable called observation among {naming.listing(names)}; "
            f"choose one with {option('variable')}"
        )
    judges = [name for name, owner in flags.items() if owner is None or names[owner] == chosen[0]]
    return _from_array(variables, chosen[0], judges, wanted, options)


def _whole(variable: Variable) -> np.ndarray:
    check_record_size(1, math.prod(variable.values.shape))
    values = variable.values[...]
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    return as_cells(values.reshape(-1)).reshape(variable.values.shape)


def _labels(variable: Variable) -> list[str]:
    return [label.strip() for label in as_labels(_whole(variable))[1]]


def _column(name: str, variable: Variable, dim: str) -> Column:
    cells, rounding = decode_dates(_whole(variable).reshape(-1), variable.attributes)
    role = "index" if name == dim else "coordinate" if variable.is_coordinate else ""
    unit = str(variable.attributes.get("units", ""))
    return Column(name, cells, "time index {}".format, unit, role, rounding=rounding)


def _from_series(
    variables: Variables, chosen: list[str], needed: set[str], wanted: Wanted, options: ReadOptions
) -> Readings:
    """Variables along one dimension are the columns of a table."""
    along: dict[str, list[str]] = {}
    for name, variable in variables.items():
        dims = long_dims(variables, variable)
        numeric = np.dtype(variable.values.dtype).kind in "biuf"
        helps = variable.is_coordinate or not numeric or naming.time_rank(name) < 3
        if len(dims) == 1 and (name in chosen or name in needed or helps):
            along.setdefault(dims[0], []).append(name)
    along = {dim: names for dim, names in along.items() if {*chosen, *needed} & set(names)}
    for names in along.values():
        check_record_size(math.prod(variables[names[0]].values.shape), len(names))
    tables = [Table([_column(n, variables[n], dim) for n in along[dim]]) for dim in along]
    readings = from_tables(tables, wanted, options)
    notes, dim = readings.notes, next(iter(along))
    used = {name for names in along.values() for name in names}
    notes.aside += [f"variable {n!r}" for n, v in variables.items() if n not in used and v.dims]
    same_rows = len(along) == 1 and not notes.layout
    labels = _coordinates(
        variables, {dim: "time"} if same_rows else {}, variables[chosen[0]], notes
    )
    return dataclasses.replace(readings, labels=readings.labels | labels)


def _side_by_side(variables: Variables, names: list[str]) -> Variables:
    """Stacks of single sensors as one variable, with a labelled axis of sensors."""
    dims = list(variables[names[0]].dims)
    shape = variables[names[0]].values.shape
    check_record_size(1, math.prod(shape) * len(names))
    values = np.stack([_along(name, variables[name], dims, shape) for name in names], -1)
    return {
        "observation": Variable((*dims, "sensor"), values, {}),
        "sensor": Variable(("sensor",), np.array(names), {}, True),
    }


class _Reordered:
    """An array on disk, seen with its axes in the model's order and without the others."""

    def __init__(self, values: Any, order: list[int], name: str, options: ReadOptions) -> None:
        self._values, self._order, self._name, self._options = values, order, name, options
        self.shape = tuple(values.shape[axis] for axis in order)

    def __len__(self) -> int:
        return self.shape[0]

    def raw(self, part: slice = slice(None)) -> np.ndarray:
        dropped = [axis for axis in range(len(self._values.shape)) if axis not in self._order]
        index = tuple(
            part if a == self._order[0] else slice(None) for a in sorted(self._order + dropped)
        )
        values = np.ma.asanyarray(self._values[index])
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self._name} holds {values.dtype}, not real numbers")
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        values = np.asarray(values.filled(np.nan)).transpose(self._order + dropped)
        return values.reshape(len(values), *self.shape[1:])

    def __getitem__(self, record: int | slice) -> np.ndarray:
        doubts: list[str] = []
        values = self.raw(record if isinstance(record, slice) else slice(record, record + 1))
        values = without_sentinels(values, self._name, self._options, doubts)
        for doubt in doubts:
            warnings.warn(doubt, TrustWarning, stacklevel=2)
        return values if isinstance(record, slice) else values[0]


def _from_array(
    variables: Variables, name: str, judges: list[str], wanted: Wanted, options: ReadOptions
) -> Readings:
    variable, notes = variables[name], Notes()
    order, stacked = axis_order(variables, variable, wanted.shape)
    dims = [variable.dims[axis] for axis in order]
    leading, axes = dims[: 1 + stacked], dims[1 + stacked :]
    stored = _Reordered(variable.values, order, repr(name), options)
    rows = stored.shape[: 1 + stacked]
    check_record_size(rows[-1], math.prod(stored.shape[1 + stacked :]))
    notes.layout = f"the variable {name!r}, as ({', '.join(dims)}) = {stored.shape}"
    labels = _sensor_labels(variables, axes[0], wanted) if len(axes) == 1 else None
    picked = (
        naming.match_names(wanted.sensors, labels, "sensor") if labels and wanted.sensors else None
    )
    if picked is None and labels:
        known = {i for p in naming.find_names(wanted.names, labels) for i in p}
        picked = [i for i in range(len(labels)) if i not in known]
    untouched = picked in (None, list(range(stored.shape[-1])))
    on_disk = stacked and math.prod(stored.shape) > MAX_VALUES // 2 and untouched
    on_disk &= getattr(variable.values, "can_stream", True)
    used = {name}
    values: Any
    everything: Any

    def alike(other: str) -> np.ndarray:
        used.add(other)
        own = [variables[other].dims.index(dim) for dim in dims]
        return _Reordered(variables[other].values, own, repr(other), options).raw()

    def named(wanted_name: str, what: str) -> np.ndarray:
        """An input or an error bar: one more label on the sensors' axis, or a variable."""
        if places := naming.find_names([wanted_name], labels or [])[0]:
            return everything[..., places[0]]
        key = list(variables)[naming.match_names([wanted_name], list(variables), what)[0]]
        used.add(key)
        values = _along(key, variables[key], leading, rows)
        return without_sentinels(values, repr(key), options, notes.doubts)

    values = everything = (
        stored if on_disk else _screened(stored.raw(), name, labels, options, notes)
    )
    twins = [n for n, v in variables.items() if n != name and set(v.dims) == set(variable.dims)]
    for judge in (n for n in judges if n in twins and not on_disk):
        values = without_flagged(values, alike(judge), repr(name), options, notes.doubts)
    columns = slice(None) if untouched else picked
    bars = [n for n in twins if n in wanted.errors] or list(filter(naming.is_error_name, twins))
    errors = None
    if wanted.errors and len(bars) == 1 and axes:
        errors = alike(bars[0])[..., columns]
    elif wanted.errors:
        errors = np.stack(
            [named(bar, "error bar") if bar else np.ones(rows) for bar in wanted.errors], -1
        )

    clocks = [
        _column(key, v, leading[-1])
        for key, v in variables.items()
        if v.dims == (leading[-1],) and (v.is_coordinate or is_time(variables, key))
        if key == "time" or key not in wanted.inputs
    ]
    clock = TimeFinder(Table(clocks), wanted, options).find(clocks, False) if rows[-1] else None
    notes.time = clock and " + ".join(column.name for column in clock.columns)
    own_time = "time" in variables and notes.time != "time"
    inputs = {n: named(n, "input") for n in wanted.inputs if n != "time" or own_time}
    if clock is None and any(naming.time_rank(n) == 0 for n in variables if variables[n].dims):
        notes.doubts += [
            "the times do not lie along the time dimension alone, and were not used"
        ] * (not inputs and options.time is None)
    renamed = dict(zip(leading[::-1], ("time", "window"), strict=False)) | {a: a for a in axes}
    found = _coordinates(variables, renamed, variable, notes, {axes[0]: columns} if labels else {})
    used |= {*dims, *found["auxiliary"], *(notes.time or "").split(" + ")}
    notes.aside += [f"variable {key!r}" for key in variables if key not in used]
    notes.aside += [
        f"sensor {label!r}" for i, label in enumerate(labels or ()) if i not in (picked or ())
    ]
    unit = str(variable.attributes.get("units", ""))
    found |= {
        "sensors": wanted.sensors
        or (tuple(labels[i] for i in picked) if labels and picked else None),
        "axes": None if any(axis.startswith("axis_") for axis in axes) else tuple(axes),
        "units": (unit,) if unit else None,
    }
    return Readings(
        values if untouched else values[..., columns],
        clock.times if clock else None,
        lambda row, sensor=None: f"time index {row}",
        clock.columns[0].rounding if clock else 0,
        inputs,
        errors,
        on_disk=on_disk,
        notes=notes,
        labels=found,
    )


def _screened(
    values: np.ndarray, name: str, labels: list[str] | None, options: ReadOptions, notes: Notes
) -> np.ndarray:
    """Labelled sensors may differ in their units, so each is judged alone."""
    if not labels or len(labels) > 100:
        return without_sentinels(values, repr(name), options, notes.doubts)
    columns = zip(np.moveaxis(values, -1, 0), map(repr, labels), strict=True)
    return np.stack([without_sentinels(*pair, options, notes.doubts) for pair in columns], -1)


def _sensor_labels(variables: Variables, dim: str, wanted: Wanted) -> list[str] | None:
    """The names along the sensors' axis, from the coordinate that best matches the model's."""
    along = {name: v for name, v in variables.items() if v.dims == (dim,)}
    found = {name: _labels(v) for name, v in sorted(along.items(), key=lambda item: item[0] != dim)}
    found = {k: labels for k, labels in found.items() if len(labels) == along[k].values.shape[0]}
    worded = [k for k, labels in found.items() if not all(map(text_values.is_number, labels))]
    counting = [k for k, labels in found.items() if labels == [str(i) for i in range(len(labels))]]
    # Whole numbers name stations, but not the sites of a ring, which files number in many ways.
    codes = [
        k
        for k, labels in found.items()
        if k not in counting and all(label.isdigit() for label in labels)
        if naming.is_identifier(k) or naming.words(k) in ("sensor", "stations", "depth")
    ]
    if wanted.sensors is None:
        return next((found[name] for name in (*worded, *codes)), None)
    matches = {k: sum(map(bool, naming.find_names(wanted.sensors, found[k]))) for k in found}
    partial = [k for k in found if matches[k] and (k in worded or k == dim or k in codes)]
    numbered = any(map(text_values.is_number, wanted.sensors))
    telling = [k for k in worded if k == dim or "name" in k.lower() or naming.is_identifier(k)]
    telling += codes * numbered
    complete = [name for name in found if matches[name] == len(wanted.sensors)]
    best = complete or [name for name in partial if name not in counting] or telling
    return found[best[0]] if best else None


def _along(name: str, variable: Variable, dims: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """A variable's values, repeated along those of `dims` that it lacks."""
    sizes = dict(zip(variable.dims, variable.values.shape, strict=True))
    if not sizes or any(size > 1 and dim not in dims for dim, size in sizes.items()):
        raise InputError(f"{name!r} must lie along {dims}, not {list(variable.dims)}")
    order = [variable.dims.index(dim) for dim in dims if dim in sizes] or [0]
    values = _Reordered(variable.values, order, repr(name), ReadOptions()).raw()
    return np.broadcast_to(values.reshape([sizes.get(dim, 1) for dim in dims]), shape)


def _coordinates(
    variables: Variables,
    renamed: dict[str, str],
    main: Variable,
    notes: Notes,
    chosen: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The labels of the dimensions that `renamed` lists, and the auxiliary coordinates."""
    coordinates: dict[str, Any] = {}
    auxiliary = {}
    sizes = dict(zip(main.dims, main.values.shape, strict=True))
    clock = (notes.time or "").split(" + ")
    for name, variable in variables.items():
        attributes = {key: value for key, value in variable.attributes.items() if key != "bounds"}
        dims = [dim for dim in variable.dims if dim in renamed or sizes.get(dim) != 1]
        kept = variable.is_coordinate or name == main.attributes.get("grid_mapping")
        if name == clock[0]:
            coordinates["time"] = (None, attributes)
        elif kept and name not in clock and set(dims) <= set(renamed):
            values = _whole(variable).reshape([sizes[dim] for dim in dims])
            for axis, dim in enumerate(dims):
                values = values[(slice(None),) * axis + ((chosen or {}).get(dim, slice(None)),)]
            if dims == [name] and renamed[name] != "time":
                coordinates[renamed[name]] = (values, attributes)
            elif name not in renamed.values():
                auxiliary[name] = (tuple(renamed[dim] for dim in dims), values, attributes)
    return {"coordinates": coordinates, "auxiliary": auxiliary}
