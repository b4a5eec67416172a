"""CF NetCDF files, written a batch of windows at a time so that they may exceed memory."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from prsmoother_jax import __version__
from prsmoother_jax.model.geometry import kind
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.simulation import Simulation
from prsmoother_jax.records.dates import encode_dates, is_dated
from prsmoother_jax.results.variables import cell_coordinates, sensor_axes, state_axes

FORMAT = 1
# These describe how the input was stored, or name variables that are not copied.
_STALE = re.compile(
    r"_.*|missing_value|scale_factor|add_offset|valid_.*|actual_range|bounds|climatology"
    r"|coordinates|formula_terms|ancillary_variables"
)


def write_simulation(path: Path, model: Model, windows: int, parts: Iterable[Simulation]) -> None:
    """Write `state` and `observation` from consecutive batches that total `windows`."""
    axes = {
        "state": state_axes(kind(model.domain), len(model.state_shape)),
        "observation": sensor_axes(model),
    }
    named = model.sensors and len(model.observation_shape) == 1
    coordinates: dict[Any, Any] = cell_coordinates(model, axes["state"])
    coordinates |= {axes["observation"][0]: list(model.sensors or ())} if named else {}
    datasets = (
        xr.Dataset(
            {
                name: (("window", "time", *axes[name]), v)
                for name, v in zip(axes, part, strict=True)
            },
            coordinates,
        )
        for part in parts
    )
    _write(path, datasets, windows, {"title": "Simulated states and observations"})


def write_datasets(path: Path, datasets: Iterable[xr.Dataset], windows: int | None) -> None:
    """Write a result. Each variable comes whole, or in consecutive parts that total `windows`."""
    _write(
        path, datasets, windows, {"title": "Posterior of the states", "prsmoother_format": FORMAT}
    )


def _write(
    path: Path, datasets: Iterable[xr.Dataset], windows: int | None, attributes: dict[str, Any]
) -> None:
    stored: dict[Any, Any] = {}
    filled: dict[Any, int] = {}
    with netCDF4.Dataset(path, "w") as file:
        history = f"Written by prsmoother-jax {__version__}"
        file.setncatts({"Conventions": "CF-1.9", "history": history} | attributes)
        if windows:
            file.createDimension("window", windows)
        for dataset in datasets:
            file.setncatts(dataset.attrs)
            # Dotted names come last, so that `params.ok` cannot take the place of `ok`.
            for name in (*dataset.coords, *sorted(dataset, key=lambda name: "." in str(name))):
                array, new = dataset[name], name not in stored
                if not (new or "window" in array.dims):
                    continue
                coding = {} if new else stored[name].__dict__
                values, attributes = _encoded(array, coding)
                if new:
                    stored[name] = _create(file, array, values.dtype, name in dataset.coords)
                    stored[name].setncatts(attributes)
                start = filled.get(name, 0)
                filled[name] = start + array.sizes.get("window", 0)
                rows = slice(start, filled[name])
                index = tuple(rows if dim == "window" else slice(None) for dim in array.dims)
                stored[name][index or ...] = values


def _encoded(array: xr.DataArray, coding: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    """Values of a type that NetCDF has, and their attributes. `coding` is of earlier batches."""
    values = array.values
    attributes = {key: value for key, value in array.attrs.items() if not _STALE.fullmatch(key)}
    attributes.setdefault("long_name", str(array.name))
    if is_dated(values):
        kept = {k: v for k, v in (array.encoding | coding).items() if k in ("units", "calendar")}
        numbers, attributes = encode_dates(values.ravel(), attributes | kept)
        if array.name == "time" and values.dtype.kind != "m":
            attributes = {"standard_name": "time", "axis": "T"} | attributes
        return numbers.reshape(values.shape), attributes
    if values.dtype == bool:
        flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "no yes"}
        return values.astype(np.int8), attributes | flags
    return values.astype(str).astype(object) if values.dtype.kind in "UOS" else values, attributes


def _create(file: Any, array: xr.DataArray, dtype: np.dtype, is_coordinate: bool) -> Any:
    # The input's names are kept as they are, and the model's are made plain.
    name = (
        str(array.name)
        if is_coordinate
        else _plain(array.name, *file.variables, *file.dimensions, *array.dims)
    )
    dims = [_plain(dim) if "_axis_" in str(dim) else dim for dim in array.dims]
    for dim, size in zip(dims, array.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    fill = np.nan if name in ("observation", "state", "mean", "std", "samples") else False
    variable = file.createVariable(name, str if dtype.kind == "O" else dtype, dims, fill_value=fill)
    if is_coordinate:
        return variable
    others = {str(key): value for key, value in array.coords.items() if key not in array.dims}
    maps = [key for key, value in others.items() if "grid_mapping_name" in value.attrs]
    if listed := " ".join(key for key in others if key not in maps and " " not in key):
        variable.coordinates = listed
    if maps and "time" in dims:
        variable.grid_mapping = maps[0]
    return variable


def _plain(dotted: Any, *taken: Any) -> str:
    name = re.sub(r"\W", "_", dotted.removeprefix("params."))
    while name in taken or not name[:1].isalpha():
        name = f"params_{name}"
    return name
