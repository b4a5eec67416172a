"""How the axes and variables of a result's Dataset are named, and found again."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

from prsmoother_jax.errors import InputError
from prsmoother_jax.fields import WRAPS, kind
from prsmoother_jax.model import Model

# By the number of axes of the cells.
_AXES = (("component",), ("site", "channel"), ("y", "x", "channel"), ("z", "y", "x", "channel"))


def state_axes(geometry: str, rank: int) -> tuple[str, ...]:
    """Names for the axes of a state, on a geometry of this name."""
    names = _AXES[len(WRAPS[geometry])]
    return names[:rank] if rank <= len(names) else tuple(f"component_{i}" for i in range(rank))


def sensor_axes(model: Model) -> tuple[str, ...]:
    """Names for the axes of an observation."""
    shape = model.observation_shape
    if model.reads_cells and shape == model.state_shape:
        return state_axes(kind(model.domain), len(shape))
    return ("sensor",) if len(shape) == 1 else tuple(f"sensor_{i}" for i in range(len(shape)))


def cell_coordinates(model: Model, axes: tuple[Any, ...]) -> dict[Any, np.ndarray]:
    """The geometry's coordinates along a state's `axes`, where they are more than a count."""
    pairs = zip(axes, model.domain.coordinates if model.domain else (), strict=False)
    return {axis: own for axis, own in pairs if not np.array_equal(own, np.arange(len(own)))}


def own_axes(name: str, rank: int) -> tuple[str, ...]:
    """Names for the axes of a parameter, or of a field of a structured state."""
    return tuple(f"{name}_axis_{i}" for i in range(rank))


def add_names(
    dataset: xr.Dataset, what: str, axes: tuple[Any, ...], names: Any, sort: str = "name"
) -> None:
    """Add a coordinate of text, such as `sensor_name`, with one item for each flat entry."""
    names = np.array(names, object).reshape([dataset.sizes[axis] for axis in axes])
    dataset.coords[f"{what}_{sort}"] = (axes, names, {"long_name": f"{sort} of the {what}"})


def legal_names(dataset: xr.Dataset, names: Any) -> dict[Any, str]:
    """New names for those of `names` that NetCDF forbids. ArviZ too takes a slash for a path."""
    taken, renamed = {*dataset.variables, *dataset.dims}, {}
    for name in names:
        if (legal := legal_name(name)) != name:
            while legal in taken:
                legal += "_"
            taken.add(legal)
            renamed[name] = legal
    return renamed


def legal_name(name: Any) -> str:
    """With `_` for each character that NetCDF does not allow in its place."""
    return re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $|^$", "_", str(name))


def legal_attributes(attributes: dict[Any, Any]) -> dict[str, Any]:
    """As NetCDF has them: numbers, text or lists of either. True becomes text, and None goes."""
    return {legal_name(k): _legal_value(v) for k, v in attributes.items() if v is not None}


def _legal_value(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:  # Lists of unequal lengths.
        return str(value)
    if array.ndim > 1 or array.dtype.kind not in "iufUS":
        return str(value)
    return array.astype(np.float32) if array.dtype == np.float16 else value


def inner_axes(array: xr.DataArray) -> tuple[Any, ...]:
    """The axes of one state, observation or parameter."""
    return tuple(dim for dim in array.dims if dim not in ("window", "sample", "time", "past_time"))


def state_fields(dataset: xr.Dataset) -> dict[str, tuple[xr.DataArray, ...]]:
    """The mean, std and samples of each field of the state. A plain state is the field "x"."""
    prefixes = [
        str(name).removesuffix("samples")
        for name, array in dataset.data_vars.items()
        if {"sample", "time"} <= set(array.dims) and array.attrs.get("role") != "reading"
    ]
    return {
        p[:-1] or "x": tuple(dataset[p + name] for name in ("mean", "std", "samples"))
        for p in prefixes
    }


def parameter_arrays(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Draws, or else point estimates, by dotted name."""
    found = dataset.filter_by_attrs(role="parameter")
    return {array.long_name: array for array in found.data_vars.values()}


def entry_names(array: xr.DataArray, stem: str, given: str = "state_name") -> list[str]:
    """A name for each flat entry: from the coordinate `given`, or else such as `stem[2,0]`."""
    for name in (given, f"{stem}_name"):
        if name in array.coords:
            return list(map(str, array[name].values.ravel()))
    shape = [array.sizes[axis] for axis in inner_axes(array)]
    if "record" in array.dims and array["record"].attrs.get("role") == "id":
        ids = [f"{array['record'].long_name}={label}" for label in array["record"].values]
        return [f"{stem}[{','.join([ids[n], *map(str, at)])}]" for n, *at in np.ndindex(*shape)]
    if math.prod(shape) == 1:
        return [stem]
    return [f"{stem}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


def flat(array: xr.DataArray) -> np.ndarray:
    """The values, with the inner axes joined into one last axis."""
    return array.values.reshape(*array.shape[: array.ndim - len(inner_axes(array))], -1)


def interval_shares(level: float) -> np.ndarray:
    """The quantiles that end the central interval that holds the share `level`."""
    if not 0 < level < 1:
        raise InputError(f"the level of an interval must lie between 0 and 1, not {level}")
    return np.array([1 - level, 1 + level]) / 2


def interval(
    mean: xr.DataArray, std: xr.DataArray, samples: xr.DataArray, level: float
) -> dict[str, xr.DataArray]:
    """The `lower` and `upper` ends of the central interval that holds the share `level`."""
    from scipy.special import ndtri

    shares = interval_shares(level)
    if samples.sizes["sample"] < 10:  # So few would give far too narrow an interval.
        ends = mean.values + np.multiply.outer(ndtri(shares), std.values)
    else:
        ends = np.quantile(samples.values, shares, samples.get_axis_num("sample"))
    lower, upper = (mean.copy(data=end) for end in ends.astype(mean.dtype))
    return {"lower": lower, "upper": upper}
