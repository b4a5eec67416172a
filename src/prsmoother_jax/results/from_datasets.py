"""As much of a posterior as the variables of a result file tell."""

from typing import Any

import numpy as np
import xarray as xr

from prsmoother_jax.results.datasets import SCORES, STATISTICS
from prsmoother_jax.results.labels import Labels
from prsmoother_jax.results.notes import notes_of
from prsmoother_jax.results.posterior import Posterior
from prsmoother_jax.results.variables import parameter_arrays, state_fields


def from_dataset(dataset: xr.Dataset) -> tuple[Posterior, dict[str, np.ndarray]]:
    """The posterior, without a model; and the values that its fit learned, by dotted name."""
    dataset, states = _with_own_names(_up_to_date(dataset))
    learned = parameter_arrays(dataset)
    draws = {name: array for name, array in learned.items() if "sample" in array.dims}
    scores: dict[str, Any] = {name: dataset[name].values for name in SCORES if name in dataset}
    found = [*scores, "checks", "check_name", "log_evidence", *(a.name for a in draws.values())]
    described = dataset.drop_vars(found, errors="ignore")
    described.attrs = {k: v for k, v in dataset.attrs.items() if k in ("geometry", "family")}
    posterior = Posterior(
        *states,
        **scores | _findings(dataset),
        parameters={name: array.values for name, array in draws.items()},
        labels=Labels(first_step=dataset.sizes.get("past_time", 0), described=described),
    )
    return posterior, {name: array.values for name, array in learned.items() if name not in draws}


def _findings(dataset: xr.Dataset) -> dict[str, Any]:
    found = {
        "ok": dataset["ok"].values.astype(bool),
        "route": dataset.attrs.get("route"),
        "warnings": tuple(dataset.attrs.get("warnings", "").splitlines()),
        "notes": notes_of(dataset),
    }
    if dataset["time"].attrs.get("long_name") != "step":
        found["time"] = dataset["time"].values
    if "log_evidence" in dataset:
        found["log_evidence"] = dataset["log_evidence"].values[()]
    if "checks" in dataset:
        names, values = dataset["check_name"].values.tolist(), dataset["checks"].values.tolist()
        found["checks"] = dict(zip(names, values, strict=True))
    return found


def _up_to_date(dataset: xr.Dataset) -> xr.Dataset:
    """The first files named neither their geometry, nor their steps, nor their learned values."""
    if "time" not in dataset.coords:
        dataset.coords["time"] = ("time", np.arange(dataset.sizes["time"]), {"long_name": "step"})
    if "geometry" in dataset.attrs:
        return dataset
    ranks = {"site": "ring", "y": "grid"}
    dataset.attrs["geometry"] = next((ranks[d] for d in ranks if d in dataset.dims), "vector")
    for name, array in dataset.data_vars.items():
        plain = name in (*STATISTICS, *SCORES, "observation") or "long_name" not in array.attrs
        if not (plain or " " in array.long_name):
            array.attrs["role"] = "parameter"
    return dataset


def _with_own_names(dataset: xr.Dataset) -> tuple[xr.Dataset, list[Any]]:
    """Undo the plain names that a file gives the state's fields, and pick out their arrays."""
    if "mean" in dataset:
        return dataset, [dataset[name].values for name in STATISTICS]
    fields = {
        arrays[0].long_name.removeprefix(f"{STATISTICS['mean']} of "): arrays
        for arrays in state_fields(dataset).values()
    }
    states: dict[str, dict[str, np.ndarray]] = {name: {} for name in STATISTICS}
    for field, arrays in fields.items():
        for name, array in zip(STATISTICS, arrays, strict=True):
            states[name][field] = array.values
            dataset = dataset.rename_vars({array.name: f"{field}_{name}"})
    return dataset, list(states.values())
