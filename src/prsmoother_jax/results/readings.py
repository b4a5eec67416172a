"""What the sensors would read, their noise included: the posterior predictive distribution.

Draw i is y ~ p(y | x_i, theta_i), for the path x_i and the parameters theta_i of sample i.
"""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.model import Model
from prsmoother_jax.results.fields import PosteriorFields
from prsmoother_jax.results.labels import Labels, as_given
from prsmoother_jax.results.populations import with_id
from prsmoother_jax.results.sensors import replicas
from prsmoother_jax.results.variables import entry_names, flat, interval_shares, state_fields

STORED_LEVEL = 0.9  # Of the intervals in files.
_BANDS = ("mean", "std", "median", "lower", "upper")
_REPLICA_VALUES, _MOST_REPLICAS = 2**22, 4000
_LISTED_VALUES = 2**24  # Beyond which draws would weigh a Dataset down.
_FILED_SENSORS = 32
_UNKNOWN = (
    "the readings need the model and the data behind this posterior; pass the model to load, and "
    "leave the posterior's arrays whole"
)


def reading_draws(
    posterior: PosteriorFields, key: jax.Array | None = None, count: int | None = None
) -> np.ndarray:
    """`replicas` at the posterior's own steps, or the draws that its file holds."""
    labels = posterior.labels or Labels()
    if labels.model is None or (rows := _rows(posterior)) is None:
        if key is None and labels.described is not None and "predicted_samples" in labels.described:
            return labels.described["predicted_samples"].values
        raise InputError(_UNKNOWN)
    low, high = _filled(labels, rows)
    draws = replicas(posterior, labels.model, low, count, key)
    if np.array_equal(low, high, equal_nan=True):
        return draws
    others = replicas(posterior, labels.model, high, count, key)
    unknown = ((draws != others) & ~np.isnan(draws)).any(posterior.sample_axis, keepdims=True)
    if unknown.any():
        warnings.warn(
            "the sensors depend on inputs that are not known at the forecast's last time, so its "
            "last readings are NaN; give forecast a table of inputs with a row at that time",
            TrustWarning,
            stacklevel=caller_level(),
        )
    return np.where(unknown, np.nan, draws)


def _rows(posterior: PosteriorFields) -> np.ndarray | None:
    """([window,] time, width) at the posterior's steps, if they are known."""
    labels, axis = posterior.labels or Labels(), posterior.sample_axis
    steps = np.shape(jax.tree.leaves(posterior.mean)[0])[: axis + 1]
    if labels.model is None:
        return None
    if labels.first_step:
        rows = _rows_ahead(labels, labels.model, steps[-1])
    else:
        rows = as_given(labels.source, "inputs") if labels.source else None
    return rows if rows is not None and rows.shape[:-1] == steps else None


def _rows_ahead(labels: Labels, model: Model, count: int) -> np.ndarray | None:
    """Of a forecast, with typical error bars. One from an earlier release kept no rows."""
    past = as_given(labels.source, "inputs") if labels.source else None
    if labels.rows is not None:
        rows = np.array(labels.rows[..., 1:, :])
    elif past is None or model.inputs:
        return None
    else:
        rows = np.repeat(past[..., -1:, :], count, -2)
    if past is not None and model.errors:
        typical = np.median(model.columns.split(past).errors, -2, keepdims=True)
        model.columns.split(rows).errors[:] = typical
    return rows


def _filled(labels: Labels, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the least and the greatest value met so far, for each input that is not known."""
    count = len(labels.model.inputs) if labels.model else 0
    if labels.rows is None or not np.isnan(rows[..., :count]).any():
        return rows, rows
    met = [labels.rows, *([as_given(labels.source, "inputs")] if labels.source else [])]
    known = np.concatenate([part[..., :count] for part in met], -2)
    low, high = rows.copy(), rows.copy()
    for filled, end in ((low, np.nanmin), (high, np.nanmax)):
        own = filled[..., :count]
        own[:] = np.where(np.isnan(own), end(known, -2, keepdims=True), own)
    return low, high


def with_predictions(
    dataset: xr.Dataset, posterior: PosteriorFields, level: float, draws: bool = True
) -> xr.Dataset:
    """Add bands of the readings and, unless they are too many or unwanted, their `draws`."""
    if "observation" not in dataset or "predicted" in state_fields(dataset):
        return dataset
    if _rows(posterior) is None:
        return _with_stored(dataset, (posterior.labels or Labels()).described, level)
    observed, axis = dataset["observation"], posterior.sample_axis
    dims = tuple("time" if dim == "past_time" else dim for dim in observed.dims)
    size = int(np.prod([dataset.sizes[dim] for dim in dims]))
    many = reading_draws(posterior, count=int(np.clip(_REPLICA_VALUES // size, 40, _MOST_REPLICAS)))
    moments = many.mean(axis, np.float64), many.std(axis, np.float64, ddof=1)
    bands = *moments, *np.quantile(many, [0.5, *interval_shares(level)], axis)
    bound = f"{level:.0%} bound"
    meanings = ("mean", "standard deviation", "median", f"lower {bound}", f"upper {bound}")

    def described(meaning: str) -> dict[str, Any]:
        return observed.attrs | {"long_name": f"{meaning} of a new reading"}

    found = {
        f"predicted_{name}": (dims, values.astype(many.dtype), described(meaning))
        for name, meaning, values in zip(_BANDS, meanings, bands, strict=True)
    }
    if draws and size * dataset.sizes["sample"] <= _LISTED_VALUES:
        attributes = described("samples") | {"role": "reading"}
        outer = (*dims[:axis], "sample", *dims[axis:])
        found["predicted_samples"] = (outer, reading_draws(posterior), attributes)
    return dataset.assign(found)


def with_filed_predictions(dataset: xr.Dataset, posterior: PosteriorFields) -> xr.Dataset:
    """As a file has them. Draws of a whole field's readings would double its size."""
    if "observation" not in dataset:
        return dataset
    sensors = flat(dataset["observation"]).shape[-1]
    states = sum(flat(mean).shape[-1] for mean, *_ in state_fields(dataset).values())
    few = sensors <= max(_FILED_SENSORS, states / 4)
    return with_predictions(dataset, posterior, STORED_LEVEL, draws=few)


def predictions_in(dataset: xr.Dataset) -> list[str]:
    """The names of the variables that `with_predictions` added."""
    names = (f"predicted_{name}" for name in (*_BANDS, "samples"))
    return [name for name in names if name in dataset] * ("predicted_median" in dataset)


def _with_stored(dataset: xr.Dataset, described: xr.Dataset | None, level: float) -> xr.Dataset:
    """A file's bands or, for another level, those of its draws."""
    if described is None:
        return dataset
    found = {name: described[name] for name in predictions_in(described)}
    if level != STORED_LEVEL:
        if (draws := found.get("predicted_samples")) is None:
            return dataset
        ends = np.quantile(draws.values, interval_shares(level), draws.get_axis_num("sample"))
        for name, end in zip(("predicted_lower", "predicted_upper"), ends, strict=True):
            found[name] = found[name].copy(data=end)
    return dataset.assign(found)


def _is_field(dataset: xr.Dataset, readings: xr.DataArray) -> bool:
    on_cells = "mean" in dataset and dataset.attrs["geometry"] != "vector"
    return on_cells and readings.dims == dataset["mean"].dims


def reading_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each time and columns for each sensor; for a field, a row for each cell."""
    if "predicted_median" not in dataset:
        raise InputError(_UNKNOWN)
    arrays = {
        name: dataset[f"predicted_{name}"] for name in _BANDS if f"predicted_{name}" in dataset
    }
    if "past_time" not in dataset.dims:
        arrays["observed"] = dataset["observation"]
    median = arrays["median"]
    if _is_field(dataset, median):
        return with_id(xr.Dataset(arrays).to_dataframe(median.dims)[list(arrays)], dataset)
    index = dataset.indexes["time"]
    if "window" in dataset.dims:
        index = pd.MultiIndex.from_product(
            [dataset["window"].values, index], names=["window", "time"]
        )
    columns = [f"{s}_{name}" for s in entry_names(median, "y", "sensor_name") for name in arrays]
    values = np.stack([flat(array) for array in arrays.values()], -1)
    return with_id(pd.DataFrame(values.reshape(len(index), -1), index, columns), dataset)
