"""What a result keeps of its input: the observations, and their coordinates, names and units."""

from typing import Any

import numpy as np
import xarray as xr

from prsmoother_jax.execution import replace
from prsmoother_jax.fields import WRAPS
from prsmoother_jax.model import Model, learned_leaves
from prsmoother_jax.records import Observations, is_dated
from prsmoother_jax.results.labels import Labels, as_given
from prsmoother_jax.results.sensors import direct_entries
from prsmoother_jax.results.variables import (
    add_names,
    inner_axes,
    own_axes,
    sensor_axes,
    state_fields,
)


def with_source(dataset: xr.Dataset, labels: Labels) -> xr.Dataset:
    """Add the input to a Dataset of states. A forecast's observations lie along `past_time`."""
    model, source = labels.model, labels.source
    if source is None:
        return dataset
    _add_id(dataset, model, source)
    values, stacked = as_given(source, "values"), source.form == "stack"
    leading = (*["window"] * stacked, "past_time" if labels.first_step else "time")
    if any(dataset.sizes.get(dim, n) != n for dim, n in zip(leading, values.shape, strict=False)):
        return dataset  # The arrays have been cut since, so this input is no longer theirs.
    shape = values.shape[len(leading) :]
    entries, origins = _entries(model, source, shape)
    given = source.axes or (sensor_axes(model) if model else own_axes("sensor", len(shape)))
    dataset, axes = _shared_axes(dataset, labels, given, origins)
    dataset["observation"] = ((*leading, *axes), values, {"long_name": "observations"})
    meaning = "flat entry of the state that the sensor reads directly, or -1"
    dataset["sensor_entry"] = (axes, entries.astype(np.int32), {"long_name": meaning})
    _describe_time(dataset, source, labels.first_step)
    _add_coordinates(dataset, source, dict(zip(given, axes, strict=True)) | {"time": leading[-1]})
    _name_sensors(dataset, source.sensors or getattr(model, "sensors", None), entries)
    if any(units := source.units or ()):
        _add_units(dataset, np.broadcast_to(units, origins.size), origins.ravel())
    return dataset


def _add_id(dataset: xr.Dataset, model: Model | None, source: Observations) -> None:
    """Note the record's id, and which learned values have an entry for each id."""
    if source.id is None:
        return
    dataset.coords["id"] = ((), source.id, {"long_name": source.id_name, "role": "id"})
    leaves = learned_leaves(model) if model else {}
    if names := [name for name, leaf in leaves.items() if leaf.per_record]:
        dataset.attrs["per_record"] = "\n".join(names)


def _entries(
    model: Model | None, source: Observations, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The `direct_entries`, and what they would be without a bias."""
    if model is None:
        return np.full(shape, -1), np.full(shape, -1)
    row = np.asarray(source.inputs[0][0])
    entries = direct_entries(model, row)
    if model.bias is None:
        return entries, entries
    # A bias moves a reading, but leaves its place and units.
    return entries, direct_entries(replace(model, bias=None), row)


def _shared_axes(
    dataset: xr.Dataset, labels: Labels, given: tuple[str, ...], origins: np.ndarray
) -> tuple[xr.Dataset, tuple[Any, ...]]:
    """The observation's axes. They are the state's where the two lie on the same cells."""
    model, axes = labels.model, tuple(f"sensor_{a}" if a in dataset.dims else a for a in given)
    if model is None or "mean" not in dataset or model.state_shape != origins.shape:
        return dataset, axes
    if model.reads_cells:
        return _on_axes(dataset, given)
    in_order = np.array_equal(origins.ravel(), np.arange(origins.size))
    named = labels.source is not None and labels.source.axes
    return dataset, inner_axes(dataset["mean"]) if named and in_order else axes


def _on_axes(dataset: xr.Dataset, given: tuple[str, ...]) -> tuple[xr.Dataset, tuple[Any, ...]]:
    if "sample" not in given:
        names = dict(zip(inner_axes(dataset["mean"]), given, strict=True))
        dataset = dataset.rename({old: new for old, new in names.items() if old != new})
    return dataset, inner_axes(dataset["mean"])


def _describe_time(dataset: xr.Dataset, source: Observations, first_step: int) -> None:
    if first_step:
        past = source.time(0) if dataset["time"].long_name == "time" else None
        dataset.coords["past_time"] = np.arange(source.lengths[0]) if past is None else past
    attributes = dict(source.coordinates.get("time", (None, {}))[1])
    if is_dated(dataset["time"].values):  # As xarray has it, once dates are decoded.
        coding = {key: attributes.pop(key) for key in ("units", "calendar") if key in attributes}
        dataset["time"].encoding.update(coding)
    if source.clock:
        attributes["time_zone"] = source.clock
    dataset["time"].attrs.update(attributes)


def _add_coordinates(dataset: xr.Dataset, source: Observations, axes: dict[str, Any]) -> None:
    own = {name: ((name,), *rest) for name, rest in source.coordinates.items() if name != "time"}
    for name, (dims, values, attributes) in (own | source.auxiliary).items():
        dims = tuple(axes.get(dim, dim) for dim in dims)
        if tuple(dataset.sizes.get(dim) for dim in dims) == np.shape(values):
            taken = name in dataset.variables or (name in dataset.dims and dims != (name,))
            dataset.coords[f"input_{name}" if taken else name] = (dims, values, attributes)


def _name_sensors(dataset: xr.Dataset, sensors: Any, entries: np.ndarray) -> None:
    if sensors:
        add_names(dataset, "sensor", dataset["sensor_entry"].dims, sensors)
        _lend_names(dataset, np.array(sensors), entries.ravel())


def _lend_names(dataset: xr.Dataset, names: np.ndarray, entries: np.ndarray) -> None:
    """Unnamed states take the names of their sensors, if each has just one."""
    if "mean" in dataset and "state_name" not in dataset and dataset.attrs["geometry"] == "vector":
        axes = inner_axes(dataset["mean"])
        if np.array_equal(np.sort(entries), np.arange(np.prod([dataset.sizes[a] for a in axes]))):
            add_names(dataset, "state", axes, names[np.argsort(entries)].tolist())


def _add_units(dataset: xr.Dataset, units: np.ndarray, origins: np.ndarray) -> None:
    """A state has the units of a sensor that reads it directly. Nothing tells those of others."""
    _set_units(dataset, "sensor", [dataset["observation"]], units)
    cell_axes, start = len(WRAPS[dataset.attrs["geometry"]]), 0
    for arrays in state_fields(dataset).values():
        axes = inner_axes(arrays[0])
        own = np.full(int(np.prod([dataset.sizes[axis] for axis in axes])), "", object)
        inside = (origins >= start) & (origins < start + len(own))
        own[origins[inside] - start] = units[inside]
        known = set(own) - {""}
        if len(known) == 1 and (len(axes) == cell_axes or "mean" not in dataset):
            own[:] = known.pop()  # A field is one quantity, wherever it is seen.
        if len(set(own)) == 1 or "mean" in dataset:
            _set_units(dataset, "state", arrays, own)
        start += len(own)


def _set_units(dataset: xr.Dataset, what: str, arrays: Any, units: np.ndarray) -> None:
    if len(set(units)) > 1:  # An attribute can hold only one.
        add_names(dataset, what, inner_axes(arrays[0]), units.tolist(), "units")
    elif units[0]:
        for array in arrays:
            dataset[array.name].attrs["units"] = str(units[0])
