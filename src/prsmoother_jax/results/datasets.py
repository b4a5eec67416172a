"""A posterior as an xarray Dataset, from which its tables, pictures and files are all made."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from prsmoother_jax import __version__
from prsmoother_jax.execution import path_name
from prsmoother_jax.fields import kind
from prsmoother_jax.model import Model
from prsmoother_jax.records import as_cells
from prsmoother_jax.results.fields import PosteriorFields
from prsmoother_jax.results.inputs import with_source
from prsmoother_jax.results.labels import Labels
from prsmoother_jax.results.notes import as_attribute
from prsmoother_jax.results.readings import predictions_in
from prsmoother_jax.results.variables import (
    add_names,
    cell_coordinates,
    inner_axes,
    own_axes,
    state_axes,
)

STATISTICS = {
    "mean": "posterior mean",
    "std": "posterior standard deviation",
    "samples": "posterior samples",
}
SCORES = {
    "ok": "whether the method succeeded",
    "elbo": "evidence lower bound",
    "log_likelihood": "log-likelihood of the observations",
    "ess": "effective sample size",
    "pareto_k": "tail index of the importance weights",
    "method": "method that gave the window",
    "window_start": "step at which the window begins",
}


def to_dataset(posterior: PosteriorFields) -> xr.Dataset:
    """The states, observations, parameters and scores. The large arrays are not copied."""
    return with_findings(described_states(posterior), posterior)


def described_states(posterior: PosteriorFields) -> xr.Dataset:
    """The states and the observations, with their names, coordinates and units."""
    labels = posterior.labels or Labels()
    dataset = _bare_states(posterior, labels)
    if _still_describes(labels.described, dataset):
        stored = labels.described.drop_vars(predictions_in(labels.described)).copy()
        return stored.assign({n: stored[n].copy(False, a.values) for n, a in dataset.items()})
    if labels.model is None:
        return with_source(dataset, labels)
    _add_state_names(dataset, labels.model)
    dataset = with_source(dataset, labels)
    _add_cells(dataset, labels.model)
    return dataset


def _bare_states(posterior: PosteriorFields, labels: Labels) -> xr.Dataset:
    geometry = kind(labels.model.domain if labels.model else None)
    dataset, leading = xr.Dataset(attrs={"geometry": geometry}), ("window",) * posterior.sample_axis
    for statistic, meaning in STATISTICS.items():
        outer = (*leading, *["sample"] * (statistic == "samples"), "time")
        for path, values in jax.tree.leaves_with_path(getattr(posterior, statistic)):
            field, rank = path_name(path), np.ndim(values) - len(outer)
            inner = own_axes(field, rank) if field else state_axes(geometry, rank)
            attributes = {"long_name": f"{meaning} of {field or 'the state'}"}
            name = f"{field}_{statistic}" if field else statistic
            dataset[name] = ((*outer, *inner), np.asarray(values), attributes)
    if posterior.time is None:
        steps = labels.first_step + np.arange(dataset.sizes["time"])
        dataset.coords["time"] = ("time", steps, {"long_name": "step"})
    else:
        dataset.coords["time"] = ("time", as_cells(posterior.time), {"long_name": "time"})
    return dataset


def _still_describes(described: xr.Dataset | None, states: xr.Dataset) -> bool:
    """Whether the arrays are still those of the file, and have not been cut since."""
    if described is None:
        return False
    same = all(name in described and described[name].shape == a.shape for name, a in states.items())
    return same and described.indexes["time"].equals(states.indexes["time"])


def _add_state_names(dataset: xr.Dataset, model: Model) -> None:
    if model.state_names and "mean" in dataset:
        add_names(dataset, "state", inner_axes(dataset["mean"]), model.state_names)
    elif model.states:
        names = model.unflatten(np.array(model.states, object))
        for path, own in jax.tree.leaves_with_path(names):
            if own.size > 1:
                add_names(dataset, path_name(path), own_axes(path_name(path), own.ndim), own)


def _add_cells(dataset: xr.Dataset, model: Model) -> None:
    if model.domain and "mean" in dataset:
        for axis, values in cell_coordinates(model, inner_axes(dataset["mean"])).items():
            if axis not in dataset.coords and dataset.sizes[axis] == len(values):
                dataset.coords[axis] = values


def with_findings(dataset: xr.Dataset, posterior: PosteriorFields) -> xr.Dataset:
    """Add the parameters, the scores and the warnings to the `described_states`, in place."""
    found = {
        "source": f"prsmoother-jax {__version__}",
        "route": posterior.route,
        "warnings": "\n".join(posterior.warnings),
        "notes": as_attribute(posterior.notes),
    }
    dataset.attrs = dataset.attrs | {name: value for name, value in found.items() if value}
    _add_parameters(dataset, posterior)
    add_scores(
        dataset, {name: getattr(posterior, name) for name in SCORES}, dataset.sizes.get("window")
    )
    return dataset


def _add_parameters(dataset: xr.Dataset, posterior: PosteriorFields) -> None:
    windows = ("window",) * posterior.sample_axis
    for outer, found in ((windows, posterior.estimates), (("sample",), posterior.parameters)):
        for name, values in (found or {}).items():
            dims = (*outer, *own_axes(name, np.ndim(values) - len(outer)))
            if outer == ("sample",) and name in dataset.attrs.get("per_record", "").splitlines():
                source: Any = (posterior.labels or Labels()).source
                dims = ("sample", "record", *dims[2:])
                dataset.coords["record"] = ("record", list(source.ids), dataset["id"].attrs)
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
        add_names(dataset, "check", ("check",), list(posterior.checks))


def add_scores(dataset: xr.Dataset, scores: dict[str, Any], windows: int | None) -> None:
    """Add scores that are scalars, or have one entry for each window or segment of a record."""
    for name, values in scores.items():
        if values is not None:
            values = np.asarray(values)
            axis = "window" if values.size == windows else "segment"
            dataset[name] = ((axis,) * values.ndim, values, {"long_name": SCORES[name]})
    if windows and "segment" in dataset.dims and "window_start" in dataset:
        owners = np.cumsum(dataset["window_start"].values == 0) - 1
        dataset["segment_window"] = ("segment", owners, {"long_name": "window of the segment"})
