"""NetCDF files written a batch of windows at a time, so that they may exceed memory."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.simulation import Simulation
from prsmoother_jax.records.dates import encode_dates
from prsmoother_jax.records.observations import Observations
from prsmoother_jax.results.posterior import WINDOW_SCORES, Posterior

FORMAT = 1


def _state_axes(model: Model) -> tuple[str, ...]:
    usual = {"vector": ("component",), "ring": ("site", "channel"), "grid": ("y", "x", "channel")}
    names, rank = usual[model.geometry], len(model.state_shape)
    return names[:rank] if rank <= len(names) else tuple(f"component_{i}" for i in range(rank))


def _create(dataset: Any, name: str, axes: dict[str, int], dtype: Any) -> Any:
    for axis, size in axes.items():
        if axis not in dataset.dimensions:
            dataset.createDimension(axis, size)
    return dataset.createVariable(name, dtype, tuple(axes), fill_value=False)


def _store(
    dataset: Any, name: str, axes: Iterable[str], values: Any, attributes: Any = None
) -> None:
    values = np.asarray(values)
    values = values.astype(np.int8) if values.dtype == bool else values
    text = values.dtype.kind in "UOS"
    variable = _create(
        dataset, name, dict(zip(axes, values.shape, strict=True)), str if text else values.dtype
    )
    variable[...] = values.astype(str).astype(object) if text else values
    variable.setncatts(attributes or {})


def write_simulation(path: Path, model: Model, windows: int, parts: Iterable[Simulation]) -> None:
    """Write `state` and `observation` from consecutive batches that total `windows`."""
    shape = model.observation_shape
    sensor_axes = (
        ("sensor",) if len(shape) == 1 else tuple(f"sensor_{i}" for i in range(len(shape)))
    )
    if model.geometry != "vector" and shape == model.state_shape:
        sensor_axes = _state_axes(model)
    with netCDF4.Dataset(path, "w") as dataset:
        if model.sensors and len(shape) == 1:
            _store(dataset, sensor_axes[0], sensor_axes, model.sensors)
        done = 0
        for part in parts:
            for name, axes, values in zip(
                ("state", "observation"), (_state_axes(model), sensor_axes), part, strict=True
            ):
                if not done:
                    sizes = zip(
                        ("window", "time", *axes), (windows, *values.shape[1:]), strict=True
                    )
                    _create(dataset, name, dict(sizes), values.dtype)
                dataset[name][done : done + len(values)] = values
            done += len(part.states)


def write_posterior(
    path: Path, smoother: Smoother, source: Observations, parts: Iterable[list[Posterior]]
) -> None:
    """Write a record's or a stack's posterior, from lists of consecutive records' posteriors."""
    model, stacked = smoother.model, source.form == "stack"
    shares_axes = model.geometry != "vector" and model.state_shape == model.observation_shape
    axes = source.axes if shares_axes and source.axes else _state_axes(model)
    leading = {"window": len(source.lengths)} if stacked else {}
    trailing = {"time": int(source.lengths[0])} | dict(zip(axes, model.state_shape, strict=True))
    scores: dict[str, list[np.ndarray]] = {name: [] for name in WINDOW_SCORES}
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts({"prsmoother_format": FORMAT, "family": smoother.family.name})
        done = 0
        for records in filter(None, parts):
            for name in ("mean", "std", "samples"):
                values = np.stack([getattr(record, name) for record in records])
                if not done:
                    middle = {"sample": values.shape[1]} if name == "samples" else {}
                    _create(dataset, name, leading | middle | trailing, values.dtype)
                dataset[name][slice(done, done + len(values)) if stacked else ...] = (
                    values if stacked else values[0]
                )
            for name, rows in scores.items():
                rows += [getattr(record, name) for record in records]
            done += len(records)

        counts = [len(rows) for rows in scores["ok"]]
        axis = "window" if stacked and max(counts) == 1 else "segment"
        for name, rows in scores.items():
            _store(dataset, name, [axis], np.concatenate(rows))
        if stacked and axis == "segment":
            _store(dataset, "segment_window", [axis], np.repeat(np.arange(done), counts))
        _store_coordinates(dataset, source)
        _store_estimates(dataset, smoother)


def _store_coordinates(dataset: Any, source: Observations) -> None:
    coordinates = dict(source.coordinates)
    attributes = dict(coordinates.pop("time", (None, {}))[1])
    if (time := source.time(0)) is not None:
        coordinates["time"] = encode_dates(time, attributes)
    for name, (values, attributes) in coordinates.items():
        if name not in dataset.dimensions or len(dataset.dimensions[name]) == len(values):
            _store(dataset, name, [name], values, attributes)


def _store_estimates(dataset: Any, smoother: Smoother) -> None:
    calibrated = smoother.record is not None and smoother.record.notes.get("calibration")
    intervals = smoother.intervals() if calibrated else {}
    for dotted, value in smoother.estimates.items():
        name = re.sub(r"\W", "_", dotted.removeprefix("params."))
        while name in dataset.variables or name in dataset.dimensions or name[0].isdigit():
            name = f"params_{name}"
        axes = [f"{name}_axis_{i}" for i in range(np.ndim(value))]
        _store(dataset, name, axes, value, {"long_name": dotted})
        for side, bound in zip(("lower", "upper"), intervals.get(dotted, ()), strict=False):
            _store(dataset, f"{name}_{side}", axes, bound, {"long_name": f"{side} 90% bound"})
