"""A posterior in ArviZ's groups."""

from typing import Any

import numpy as np
import xarray as xr

from prsmoother_jax.model import Demand
from prsmoother_jax.results.datasets import to_dataset
from prsmoother_jax.results.fields import PosteriorFields
from prsmoother_jax.results.labels import as_given
from prsmoother_jax.results.sensors import log_terms
from prsmoother_jax.results.variables import (
    entry_names,
    flat,
    legal_attributes,
    legal_names,
    parameter_arrays,
    state_fields,
)


def to_arviz(posterior: PosteriorFields) -> Any:
    """One chain of draws and, where the model and data are known, pointwise log-likelihoods."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError('to_arviz needs ArviZ: pip install "prsmoother-jax[arviz]"') from error

    dataset = to_dataset(posterior)
    draws = {name: a for name, a in parameter_arrays(dataset).items() if "sample" in a.dims}
    for field, (*_, samples) in state_fields(dataset).items():
        if "state_name" in samples.coords and "component" in samples.dims:
            named = enumerate(entry_names(samples, field))
            draws |= {name: samples.isel(component=index, drop=True) for index, name in named}
        else:
            draws[field] = samples
    # A state may be called "time" or "draw", which are the names of axes.
    taken = {"chain", "draw", *dataset.dims, *dataset.coords}
    draws = {name + "_" * (name in taken): array for name, array in draws.items()}
    groups: dict[str, Any] = {"posterior": _as_chain(xr.Dataset(draws, attrs=dataset.attrs))}
    groups |= _readings(posterior, dataset)
    groups = {name: _without_slashes(group) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """Attributes are made plain too, so that ArviZ can write its own files."""
    names = [name for name in {**group.variables, **group.sizes} if "/" in str(name)]
    group = group.rename(legal_names(group, names)).copy()
    for variable in group.variables.values():
        variable.attrs = legal_attributes(variable.attrs)
    return group


def _as_chain(draws: xr.Dataset) -> xr.Dataset:
    draws = draws.rename(sample="draw").expand_dims(chain=[0]).transpose("chain", "draw", ...)
    return draws.assign_coords({dim: draws[dim] for dim in draws.dims})


def _readings(posterior: PosteriorFields, dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """The readings that are present, on one axis: a missing one is no point to leave out."""
    labels = posterior.labels
    if not (labels and labels.model and labels.source) or labels.first_step:
        return {}
    # A reading with no error has no density.
    if (observed := dataset.get("observation")) is None or Demand.EXACT.holds(labels.model):
        return {}
    inputs = as_given(labels.source, "inputs")
    terms = log_terms(posterior, labels.model, inputs, observed.values)
    terms = np.moveaxis(terms, posterior.sample_axis, 0)[:, ~np.isnan(observed.values)]
    present = np.nonzero(~np.isnan(flat(observed)))
    axes = {dim: dataset[dim].values for dim in ("window", "time") if dim in dataset.dims}
    axes["sensor"] = np.array(entry_names(observed, "y", "sensor_name"))
    coordinates: dict[str, Any] = {"reading": np.arange(terms.shape[1])}
    for (name, values), index in zip(axes.items(), present, strict=True):
        coordinates[name] = ("reading", values[index])
    pointwise = xr.Dataset(
        {"observation": (("sample", "reading"), terms.astype(float))}, coordinates
    )
    data = xr.Dataset({"observation": ("reading", flat(observed)[present])}, coordinates)
    return {"log_likelihood": _as_chain(pointwise), "observed_data": data}
