"""CF NetCDF files, written a batch of windows at a time so that they may exceed memory."""

import collections
import contextlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from prsmoother_jax import __version__
from prsmoother_jax.errors import InputError
from prsmoother_jax.fields import kind
from prsmoother_jax.model import Model, Simulation
from prsmoother_jax.records import encode_dates, is_dated
from prsmoother_jax.results import (
    cell_coordinates,
    legal_attributes,
    legal_names,
    sensor_axes,
    state_axes,
)

FORMAT = 1
_FOREIGN = "{} is not a result of prsmoother assimilate or smooth, or of save"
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
    with netCDF4.Dataset(path, "w") as file:
        _write(file, datasets, windows, {"title": "Simulated states and observations"})


def write_datasets(path: Path, datasets: Iterable[xr.Dataset], windows: int | None) -> None:
    """Write a result. Each variable comes whole, or in consecutive parts that total `windows`."""
    with netCDF4.Dataset(path, "w") as file:
        write_result_group(file, datasets, windows)


def write_result_group(
    group: Any, datasets: Iterable[xr.Dataset], windows: int | None
) -> dict[Any, Any]:
    """`write_datasets`, into an open file or group. Returns what stands for each variable."""
    title = {"title": "Posterior of the states", "prsmoother_format": FORMAT}
    return _write(group, datasets, windows, title)


def open_result(path: Path) -> xr.Dataset:
    """Open a NetCDF result, whose arrays are read only when they are used."""
    try:
        dataset = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a NetCDF result, or is damaged") from error
    with contextlib.ExitStack() as held:
        held.callback(dataset.close)
        check_format(path, dataset.attrs)
        if "prsmoother_records" in dataset.attrs:
            raise InputError(f"{path} holds a list of results; save the one that you want alone")
        if "row" in dataset.dims and "time" not in dataset.dims:
            raise InputError(f"{path} holds the rows of several records; open it with xarray")
        if "ok" not in dataset:
            raise InputError(_FOREIGN.format(path))
        held.pop_all()
    return dataset


def check_format(path: Path, attributes: dict[Any, Any]) -> None:
    """Refuse a file whose attributes are not those of a result that this release can read."""
    version = attributes.get("prsmoother_format")
    if not isinstance(version, np.integer) or version < 1:
        raise InputError(_FOREIGN.format(path))
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, so upgrade prsmoother-jax to read it")


def _write(
    file: Any, datasets: Iterable[xr.Dataset], windows: int | None, attributes: dict[str, Any]
) -> dict[Any, Any]:
    stored: dict[Any, Any] = {}
    filled: dict[Any, int] = collections.defaultdict(int)
    history = f"Written by prsmoother-jax {__version__}"
    file.setncatts({"Conventions": "CF-1.9", "history": history} | attributes)
    if windows:
        file.createDimension("window", windows)
    for dataset in map(_with_legal_coordinates, datasets):
        file.setncatts(dataset.attrs)
        # Dotted names come last, so that `params.ok` cannot take the place of `ok`.
        for name in (*dataset.coords, *sorted(dataset, key=lambda name: "." in str(name))):
            array = dataset[name]
            if name not in stored:
                values, own = _encoded(array, {})
                stored[name] = _create(file, array, values.dtype, name in dataset.coords)
                stored[name].setncatts(own)
            elif "window" in array.dims:
                values, _ = _encoded(array, vars(stored[name]))
            else:
                continue
            rows = slice(filled[name], filled[name] + array.sizes.get("window", 0))
            filled[name] = rows.stop
            index = tuple(rows if dim == "window" else slice(None) for dim in array.dims)
            stored[name][index or ...] = values
    return stored


def _with_legal_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """The name that a coordinate had stays as its `long_name`, unless it has one."""
    renamed = legal_names(dataset, {**dataset.coords, **dataset.sizes})
    dataset = dataset.rename(renamed).copy()
    for old, new in renamed.items():
        if new in dataset.coords:
            dataset[new].attrs.setdefault("long_name", str(old))
    return dataset


def _encoded(array: xr.DataArray, coding: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    """Values of a type that NetCDF has, and their attributes. `coding` is of earlier batches."""
    values = array.values
    attributes = legal_attributes(array.attrs)
    attributes = {key: value for key, value in attributes.items() if not _STALE.fullmatch(key)}
    attributes.setdefault("long_name", str(array.name))
    if is_dated(values):
        return _encoded_dates(array, attributes, coding)
    if values.dtype == bool:
        flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "no yes"}
        return values.astype(np.int8), attributes | flags
    return values.astype(str).astype(object) if values.dtype.kind in "UOS" else values, attributes


def _encoded_dates(
    array: xr.DataArray, attributes: dict[str, Any], coding: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    kept = {k: v for k, v in (array.encoding | coding).items() if k in ("units", "calendar")}
    numbers, attributes = encode_dates(array.values.ravel(), attributes | kept)
    if array.name == "time" and array.dtype.kind != "m":
        attributes = {"standard_name": "time", "axis": "T"} | attributes
    return numbers.reshape(array.shape), attributes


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
    if not is_coordinate:
        _name_coordinates(variable, array)
    return variable


def _name_coordinates(variable: Any, array: xr.DataArray) -> None:
    others = {str(key): value for key, value in array.coords.items() if key not in array.dims}
    maps = [key for key, value in others.items() if "grid_mapping_name" in value.attrs]
    if listed := " ".join(key for key in others if key not in maps and " " not in key):
        variable.coordinates = listed
    if maps and "time" in array.dims:
        variable.grid_mapping = maps[0]


def _plain(dotted: Any, *taken: Any) -> str:
    name = re.sub(r"\W", "_", dotted.removeprefix("params."))
    while name in taken or not name[:1].isalpha():
        name = f"params_{name}"
    return name
