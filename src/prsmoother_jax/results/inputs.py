"""What a result keeps of its input: the observations, and their coordinates, names and units."""

from typing import Any

import numpy as np
import xarray as xr

from prsmoother_jax.model.geometry import WRAPS
from prsmoother_jax.model.pytrees import replace
from prsmoother_jax.records.dates import is_dated
from prsmoother_jax.records.observations import Observations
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
    values, stacked = as_given(source, "values"), source.form == "stack"
    leading = (*["window"] * stacked, "past_time" if labels.first_step else "time")
    if any(dataset.sizes.get(dim, n) != n for dim, n in zip(leading, values.shape, strict=False)):
        return dataset  # The arrays have been cut since, so this input is no longer theirs.
    shape = values.shape[len(leading) :]
    entries = origins = np.full(shape, -1)
    if model is not None:
        row = as_given(source, "inputs")[(0,) * len(leading)]
        entries = origins = direct_entries(model, row)
        if model.bias is not None:  # It moves a reading, but leaves its place and units.
            origins = direct_entries(replace(model, bias=None), row)

    given = source.axes or (sensor_axes(model) if model else own_axes("sensor", len(shape)))
    axes = tuple(f"sensor_{axis}" if axis in dataset.dims else axis for axis in given)
    if model and "mean" in dataset and model.state_shape == shape:
        if model.reads_cells:
            if "sample" not in given:
                names = dict(zip(inner_axes(dataset["mean"]), given, strict=True))
                dataset = dataset.rename({old: new for old, new in names.items() if old != new})
            axes = inner_axes(dataset["mean"])
        elif source.axes and np.array_equal(origins.ravel(), np.arange(origins.size)):
            axes = inner_axes(dataset["mean"])
    dataset["observation"] = ((*leading, *axes), values, {"long_name": "observations"})
    meaning = "flat entry of the state that the sensor reads directly, or -1"
    dataset["sensor_entry"] = (axes, entries.astype(np.int32), {"long_name": meaning})
    if labels.first_step:
        past = source.time(0) if dataset["time"].long_name == "time" else None
        dataset.coords["past_time"] = np.arange(source.lengths[0]) if past is None else past
    _add_coordinates(dataset, source, dict(zip(given, axes, strict=True)) | {"time": leading[-1]})
    if sensors := source.sensors or (model.sensors if model else None):
        add_names(dataset, "sensor", axes, sensors)
        _lend_names(dataset, np.array(sensors), entries.ravel())
    if source.units and any(source.units):
        _add_units(dataset, np.broadcast_to(source.units, origins.size), origins.ravel())
    return dataset


def _add_coordinates(dataset: xr.Dataset, source: Observations, axes: dict[str, Any]) -> None:
    own: dict[str, Any] = {name: ((name,), *rest) for name, rest in source.coordinates.items()}
    attributes = dict(own.pop("time")[2]) if "time" in own else {}
    if is_dated(dataset["time"].values):  # As xarray has it, once dates are decoded.
        coding = {key: attributes.pop(key) for key in ("units", "calendar") if key in attributes}
        dataset["time"].encoding.update(coding)
    dataset["time"].attrs.update(attributes)
    for name, (dims, values, attributes) in (own | source.auxiliary).items():
        dims = tuple(axes.get(dim, dim) for dim in dims)
        if tuple(dataset.sizes.get(dim) for dim in dims) == np.shape(values):
            taken = name in dataset.variables or (name in dataset.dims and dims != (name,))
            dataset.coords[f"input_{name}" if taken else name] = (dims, values, attributes)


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
