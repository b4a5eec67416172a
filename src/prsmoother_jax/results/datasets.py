"""A posterior as an xarray Dataset, from which its tables, pictures and files are all made."""

import math
from typing import Any

import jax
import numpy as np
import xarray as xr

from prsmoother_jax import __version__
from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.pytrees import path_name, replace
from prsmoother_jax.records.observations import Observations
from prsmoother_jax.results.labels import Labels
from prsmoother_jax.results.posterior import Posterior
from prsmoother_jax.results.sensors import direct_entries, through_sensors

_STATISTICS = {
    "mean": "posterior mean",
    "std": "posterior standard deviation",
    "samples": "posterior samples",
}
_SCORES = {
    "ok": "whether the method succeeded",
    "elbo": "evidence lower bound",
    "log_likelihood": "log-likelihood of the observations",
    "ess": "effective sample size",
    "pareto_k": "tail index of the importance weights",
    "method": "method that gave the window",
    "window_start": "step at which the window begins",
}
_AXES = {"vector": ("component",), "ring": ("site", "channel"), "grid": ("y", "x", "channel")}
_PREDICTED_DRAWS = 200


def state_axes(geometry: str, rank: int) -> tuple[str, ...]:
    """Names for the axes of a state."""
    names = _AXES[geometry]
    return names[:rank] if rank <= len(names) else tuple(f"component_{i}" for i in range(rank))


def sensor_axes(model: Model) -> tuple[str, ...]:
    """Names for the axes of an observation."""
    shape = model.observation_shape
    if model.geometry != "vector" and shape == model.state_shape:
        return state_axes(model.geometry, len(shape))
    return ("sensor",) if len(shape) == 1 else tuple(f"sensor_{i}" for i in range(len(shape)))


def to_dataset(posterior: Posterior) -> xr.Dataset:
    """The states, observations, parameters and scores. The large arrays are not copied."""
    labels = posterior.labels or Labels()
    model, source = labels.model, labels.source
    leading = ("window",) * posterior.sample_axis
    dataset = xr.Dataset(attrs=_attributes(posterior, model))
    axes = state_axes(model.geometry, len(model.state_shape)) if model else None
    if source is not None:
        observed, coordinates = _observed(source, model)
        if model and model.geometry != "vector" and model.state_shape == model.observation_shape:
            axes = observed
    for statistic, meaning in _STATISTICS.items():
        outer = (*leading, *["sample"] * (statistic == "samples"), "time")
        for path, values in jax.tree.leaves_with_path(getattr(posterior, statistic)):
            field, rank = path_name(path), np.ndim(values) - len(outer)
            inner = _own_axes(field, rank) if field else axes or state_axes("vector", rank)
            attributes = {"long_name": f"{meaning} of {field or 'the state'}"}
            name = f"{field}_{statistic}" if field else statistic
            dataset[name] = ((*outer, *inner), np.asarray(values), attributes)

    steps = labels.first_step + np.arange(dataset.sizes["time"])
    dataset.coords["time"] = steps if posterior.time is None else np.asarray(posterior.time)
    dataset["time"].attrs["long_name"] = "step" if posterior.time is None else "time"
    if source is not None:
        _add_source(dataset, source, observed, coordinates, ahead=labels.first_step > 0)
    if model is not None:
        _name_states(dataset, model)
    _add_parameters(dataset, posterior)
    add_scores(dataset, {name: getattr(posterior, name) for name in _SCORES})
    return dataset


def _own_axes(name: str, rank: int) -> tuple[str, ...]:
    return tuple(f"{name}_axis_{i}" for i in range(rank))


def _attributes(posterior: Posterior, model: Model | None) -> dict[str, Any]:
    found = {
        "source": f"prsmoother-jax {__version__}",
        "geometry": model and model.geometry,
        "route": posterior.route,
        "warnings": "\n".join(posterior.warnings),
    }
    return {name: value for name, value in found.items() if value}


def _observed(source: Observations, model: Model | None) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The observation's axes, and the coordinates of the input."""
    shape = np.shape(source.values[0])[1:]
    axes = source.axes or (sensor_axes(model) if model else _own_axes("sensor", len(shape)))
    if model and source.axes and model.state_shape != shape:  # The state's axes are other ones.
        taken = state_axes(model.geometry, len(model.state_shape))
    else:
        taken = ()
    names = {axis: f"sensor_{axis}" if axis in (*taken, "sample") else axis for axis in axes}
    coordinates = {
        names.get(name, name): ((names.get(name, name),), values, attributes)
        for name, (values, attributes) in source.coordinates.items()
    }
    return tuple(names.values()), coordinates


def _add_source(
    dataset: xr.Dataset,
    source: Observations,
    axes: tuple[str, ...],
    coordinates: dict[str, Any],
    ahead: bool,
) -> None:
    values = np.asarray(source.values if source.form == "stack" else source.values[0])
    dims = (*["window"] * (source.form == "stack"), "past_time" if ahead else "time", *axes)
    if any(dataset.sizes.get(dim, n) != n for dim, n in zip(dims, values.shape, strict=True)):
        return  # The user has cut the arrays, so these labels are no longer theirs.
    dataset["observation"] = (dims, values, {"long_name": "observations"})
    if ahead:
        past = source.time(0) if dataset["time"].long_name == "time" else None
        dataset.coords["past_time"] = np.arange(source.lengths[0]) if past is None else past
    if source.sensors:
        _add_names(dataset, "sensor", axes, source.sensors)
    for name, (dims, values, attributes) in coordinates.items():
        if name == "time":
            attributes = dict(attributes)
            if dataset["time"].dtype.kind not in "iuf":
                coding = {k: attributes.pop(k) for k in ("units", "calendar") if k in attributes}
                dataset["time"].encoding.update(coding)
            dataset["time"].attrs.update(attributes)
        elif tuple(dataset.sizes.get(dim) for dim in dims) == np.shape(values):
            dataset.coords[name] = (dims, values, attributes)


def _add_names(dataset: xr.Dataset, what: str, axes: tuple[Any, ...], names: Any) -> None:
    names = np.array(names, object).reshape([dataset.sizes[axis] for axis in axes])
    dataset.coords[f"{what}_name"] = (axes, names, {"long_name": f"name of the {what}"})
    if axes in (("component",), ("sensor",)):
        dataset.coords[axes[0]] = names


def _name_states(dataset: xr.Dataset, model: Model) -> None:
    """Name the states; those that a sensor reads as they are may borrow its name and units."""
    names, size = getattr(model, "state_names", None), math.prod(model.state_shape)
    if "observation" in dataset:
        axes, entries = inner_axes(dataset["observation"]), direct_entries(model)
        if model.sensors and "sensor_name" not in dataset:
            _add_names(dataset, "sensor", axes, model.sensors)
        meaning = "flat entry of the state that the sensor reads directly, or -1"
        dataset["sensor_entry"] = (axes, entries.astype(np.int32), {"long_name": meaning})
        one_each = np.array_equal(np.sort(entries, None), np.arange(size))
        if not names and one_each and model.geometry == "vector" and "sensor_name" in dataset:
            names = dataset["sensor_name"].values.ravel()[np.argsort(entries, None)].tolist()
    if names and "mean" in dataset:
        _add_names(dataset, "state", inner_axes(dataset["mean"]), names)


def _add_parameters(dataset: xr.Dataset, posterior: Posterior) -> None:
    windows = ("window",) * posterior.sample_axis
    for outer, found in ((windows, posterior.estimates), (("sample",), posterior.parameters)):
        for name, values in (found or {}).items():
            dims = (*outer, *_own_axes(name, np.ndim(values) - len(outer)))
            dataset[name] = (dims, np.asarray(values), {"long_name": name, "role": "parameter"})
    if posterior.log_evidence is not None:
        meaning = {"long_name": "log evidence"}
        dataset["log_evidence"] = (
            windows[: np.ndim(posterior.log_evidence)],
            posterior.log_evidence,
            meaning,
        )
    if posterior.checks:
        values = [float(value) for value in posterior.checks.values()]
        dataset["checks"] = ("check", values, {"long_name": "evidence for trusting the result"})
        _add_names(dataset, "check", ("check",), list(posterior.checks))


def add_scores(dataset: xr.Dataset, scores: dict[str, Any]) -> None:
    """Add scores that are scalars, or have one entry for each window or segment of a record."""
    for name, values in scores.items():
        if values is not None:
            values = np.asarray(values)
            axis = "window" if values.size == dataset.sizes.get("window") else "segment"
            dataset[name] = ((axis,) * values.ndim, values, {"long_name": _SCORES[name]})
    if "window" in dataset.dims and "segment" in dataset.dims and "window_start" in dataset:
        windows = np.cumsum(dataset["window_start"].values == 0) - 1
        dataset["segment_window"] = ("segment", windows, {"long_name": "window of the segment"})


def with_predictions(dataset: xr.Dataset, posterior: Posterior, level: float) -> xr.Dataset:
    """Add the mean and an interval of what the sensors would read without their noise."""
    labels = posterior.labels or Labels()
    if labels.model is None or labels.source is None or "observation" not in dataset:
        return dataset
    inputs = np.asarray(
        labels.source.inputs if "window" in dataset.dims else labels.source.inputs[0]
    )
    if labels.first_step:
        if inputs.shape[-1]:  # A forecast does not keep its inputs.
            return dataset
        inputs = np.zeros((*inputs.shape[:-2], dataset.sizes["time"], 0), inputs.dtype)
    draws = slice(None, None, -(-dataset.sizes["sample"] // _PREDICTED_DRAWS))
    dims = (
        *["window"] * posterior.sample_axis,
        "sample",
        "time",
        *inner_axes(dataset["observation"]),
    )
    predicted = xr.DataArray(
        through_sensors(posterior, labels.model, inputs, None, draws), dims=dims
    )
    mean = predicted.mean("sample")
    found = {"mean": mean} | interval(mean, predicted.std("sample"), predicted, level)
    units = {k: v for k, v in dataset["observation"].attrs.items() if k == "units"}
    meanings = {"mean": "mean"} | {side: f"{side} {level:.0%} bound" for side in ("lower", "upper")}
    return dataset.assign(
        {
            f"predicted_{name}": values.assign_attrs(
                units, long_name=f"{meanings[name]} of the noise-free observations"
            )
            for name, values in found.items()
        }
    )


def inner_axes(array: xr.DataArray) -> tuple[Any, ...]:
    """The axes of one state, observation or parameter."""
    return tuple(dim for dim in array.dims if dim not in ("window", "sample", "time", "past_time"))


def state_fields(dataset: xr.Dataset) -> dict[str, tuple[xr.DataArray, ...]]:
    """The mean, std and samples of each field of the state. A plain state is the field "x"."""
    prefixes = [
        str(name).removesuffix("samples")
        for name, array in dataset.data_vars.items()
        if {"sample", "time"} <= set(array.dims)
    ]
    return {p[:-1] or "x": tuple(dataset[p + name] for name in _STATISTICS) for p in prefixes}


def parameter_arrays(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Draws, or else point estimates, by dotted name."""
    found = dataset.filter_by_attrs(role="parameter")
    return {array.long_name: array for array in found.data_vars.values()}


def entry_names(array: xr.DataArray, stem: str, given: str = "state_name") -> list[str]:
    """A name for each flat entry: from the coordinate `given`, or else such as `stem[2,0]`."""
    if given in array.coords and "time" in "".join(map(str, array.dims)):
        return list(map(str, array[given].values.ravel()))
    shape = [array.sizes[axis] for axis in inner_axes(array)]
    if math.prod(shape) == 1:
        return [stem]
    return [f"{stem}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


def flat(array: xr.DataArray) -> np.ndarray:
    """The values, with the inner axes joined into one last axis."""
    return array.values.reshape(*array.shape[: array.ndim - len(inner_axes(array))], -1)


def interval(
    mean: xr.DataArray, std: xr.DataArray, samples: xr.DataArray, level: float
) -> dict[str, xr.DataArray]:
    """The `lower` and `upper` ends of the central interval that holds the share `level`."""
    from scipy.special import ndtri

    if not 0 < level < 1:
        raise InputError(f"the level of an interval must lie between 0 and 1, not {level}")
    shares = np.array([1 - level, 1 + level]) / 2
    if samples.sizes["sample"] < 10:  # So few would give far too narrow an interval.
        ends = mean.values + np.multiply.outer(ndtri(shares), std.values)
    else:
        ends = np.quantile(samples.values, shares, samples.get_axis_num("sample"))
    lower, upper = (mean.copy(data=end) for end in ends.astype(mean.dtype))
    return {"lower": lower, "upper": upper}
