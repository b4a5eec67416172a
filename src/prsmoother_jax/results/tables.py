"""A posterior's Dataset as data frames and as text."""

import collections
import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from prsmoother_jax.errors import InputError
from prsmoother_jax.results import notes
from prsmoother_jax.results.populations import with_id
from prsmoother_jax.results.variables import (
    entry_names,
    flat,
    inner_axes,
    interval,
    parameter_arrays,
    state_fields,
)

_PRINTED_ROWS = 12


def _moments(arrays: tuple[xr.DataArray, ...], level: float) -> dict[str, xr.DataArray]:
    mean, std, samples = arrays
    return {"mean": mean, "std": std} | interval(mean, std, samples, level)


def state_frame(dataset: xr.Dataset, level: float) -> pd.DataFrame:
    """A row for each time and columns for each state; on a ring or grid, a row for each cell."""
    fields = {name: _moments(arrays, level) for name, arrays in state_fields(dataset).items()}
    observed = dataset.get("observation") if "past_time" not in dataset.dims else None
    if dataset.attrs.get("geometry", "vector") != "vector" and "mean" in dataset:
        return with_id(_cell_frame(fields["x"], observed), dataset)
    index = dataset.indexes["time"]
    if "window" in dataset.dims:
        index = pd.MultiIndex.from_product(
            [dataset["window"].values, index], names=["window", "time"]
        )
    blocks = [_field_frame(field, moments, index) for field, moments in fields.items()]
    if observed is not None:
        columns = [f"{name}_observed" for name in entry_names(observed, "y", "sensor_name")]
        blocks.append(pd.DataFrame(observed.values.reshape(len(index), -1), index, columns))
    return with_id(pd.concat(blocks, axis=1), dataset)


def _cell_frame(cells: dict[str, xr.DataArray], observed: xr.DataArray | None) -> pd.DataFrame:
    dims = cells["mean"].dims
    if observed is not None and observed.dims == dims:
        cells = cells | {"observed": observed}
    frame = xr.Dataset(cells).to_dataframe(dims)
    return frame[[*cells, *(name for name in frame if name not in cells)]]


def _field_frame(field: str, moments: dict[str, xr.DataArray], index: pd.Index) -> pd.DataFrame:
    columns = [f"{name}_{end}" for name in entry_names(moments["mean"], field) for end in moments]
    values = np.stack([flat(array) for array in moments.values()], -1)
    return pd.DataFrame(values.reshape(len(index), -1), index, columns)


def parameter_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each draw, and a column for each learned number."""
    index = pd.RangeIndex(dataset.sizes["sample"], name="sample")
    blocks = [
        pd.DataFrame(flat(array), index, entry_names(array, name))
        for name, array in parameter_arrays(dataset).items()
        if "sample" in array.dims
    ]
    if not blocks:
        raise InputError("this posterior has no parameter draws; assimilate gives them")
    return pd.concat(blocks, axis=1)


def parameter_summary(dataset: xr.Dataset, level: float) -> list[pd.DataFrame]:
    """For each parameter, a row for each of its numbers. A point estimate has only a mean."""
    blocks = []
    for name, array in parameter_arrays(dataset).items():
        moments = {"mean": array}
        if "sample" in array.dims:
            draws = array.astype(np.float64)
            std = draws.std("sample", skipna=False, ddof=min(1, len(draws) - 1))
            moments = _moments((draws.mean("sample", skipna=False), std, draws), level)
        blocks.append(_rows(moments, name))
    return sorted(blocks, key=len)  # So that a large array does not push the others out of sight.


def summary(dataset: xr.Dataset, level: float) -> pd.DataFrame:
    """The parameters, and the states at the last step, with any notes on them."""
    table = _numbers(dataset, level)
    if found := notes.by_row(dataset):
        return table.assign(note=[found.get(name, "") for name in table.index])
    return table


def _numbers(dataset: xr.Dataset, level: float) -> pd.DataFrame:
    last = state_fields(dataset.isel(time=[-1]))
    states = [_rows(_moments(arrays, level), field) for field, arrays in last.items()]
    return pd.concat([*parameter_summary(dataset, level), *sorted(states, key=len)])[
        states[0].columns
    ]


def _rows(moments: dict[str, xr.DataArray], stem: str) -> pd.DataFrame:
    mean = moments["mean"]
    names = entry_names(mean, stem)
    if "window" in mean.dims:
        names = [f"{name} in window {window}" for window in mean["window"].values for name in names]
    return pd.DataFrame({name: array.values.ravel() for name, array in moments.items()}, names)


def remarks(dataset: xr.Dataset) -> list[str]:
    """Sentences on what the data left open."""
    return notes.sentences(dataset)


def verdict(dataset: xr.Dataset) -> tuple[bool, str]:
    """Whether nothing speaks against the result, and a sentence that says so."""
    ok = dataset["ok"].values.astype(bool)
    # That a search converged says nothing of whether it found the right answer.
    checked = "checks" in dataset and dataset["check_name"].values.tolist() != ["stopped_short"]
    if not ok.all():
        where = f" in {np.sum(~ok)} of {ok.size} windows" if ok.size > 1 else ""
        cause = "it did not pass its checks" if checked else "the method failed"
        return False, f"Do not trust this result: {cause}{where}."
    if dataset.attrs.get("warnings"):
        return False, "Use this result with care: it came with warnings."
    if "pareto_k" in dataset and (rough := np.sum(dataset["pareto_k"].values > 0.7)):
        return False, (
            f"Use this result with care: in {rough} of {ok.size} windows it misses part of the "
            "exact posterior (pareto_k is above 0.7). Refinement may help."
        )
    if checked or "pareto_k" in dataset:
        return True, "This result can be trusted: it passed its checks."
    return True, "The method ran without trouble (ok), but does not check its own accuracy."


def facts(dataset: xr.Dataset) -> dict[str, Any]:
    """The route, evidence and checks by name."""
    found: dict[str, Any] = {}
    if "route" in dataset.attrs:
        found["route"] = dataset.attrs["route"]
    elif "method" in dataset:
        counts = collections.Counter(dataset["method"].values.ravel().tolist())
        found["method"] = ", ".join(f"{name} ({count})" for name, count in counts.items())
    for name in ("log_evidence", "log_likelihood", "elbo", "ess"):
        if name in dataset:
            mean = "mean " * (dataset[name].size > 1)
            found[mean + name] = float(dataset[name].values.mean())
    if "checks" in dataset:
        names, values = dataset["check_name"].values.tolist(), dataset["checks"].values.tolist()
        found |= dict(zip(names, values, strict=True))
    return found


def as_text(value: Any) -> str:
    """A number or a time, in short."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return str(pd.Timedelta(value) if isinstance(value, np.timedelta64) else value)


def digits(value: float, spread: float, least: int = 5) -> int:
    """The significant digits in which `value` shows two of its `spread`."""
    if not (np.isfinite(value) and value and 0 < spread < np.inf):
        return least
    return int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(spread)) + 2, least, 17))


def as_text_table(summary: pd.DataFrame) -> pd.DataFrame:
    """A `summary` as text, with the digits that tell the ends of each interval apart."""

    def cell(value: float, spread: float) -> str:
        return "" if np.isnan(value) else f"{value:.{digits(value, spread)}g}"

    spreads = summary["std"] if "std" in summary else np.zeros(len(summary))
    columns = {name: list(map(cell, values, spreads)) for name, values in summary.items()}
    return pd.DataFrame(columns, summary.index)


def extent(dataset: xr.Dataset) -> str:
    """The size of a result, in words."""
    size = sum(
        int(np.prod([mean.sizes[axis] for axis in inner_axes(mean)]))
        for mean, *_ in state_fields(dataset).values()
    )
    counts = {"window": dataset.sizes.get("window"), "step": dataset.sizes["time"]}
    counts |= {"state": size, "sample": dataset.sizes["sample"]}
    words = [f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count]
    first, last = map(as_text, dataset["time"].values[[0, -1]])
    words[-3] += f" ({first} to {last})"
    return ", ".join(words)


def describe(dataset: xr.Dataset) -> str:
    """What `print` shows."""
    lines = [f"Posterior: {extent(dataset)}", verdict(dataset)[1]]
    lines += [f"  - {text}" for text in dataset.attrs.get("warnings", "").splitlines()]
    lines.append("; ".join(f"{name}: {as_text(value)}" for name, value in facts(dataset).items()))
    lines += remarks(dataset)
    lines = [textwrap.fill(line, 100, subsequent_indent="    ") for line in lines if line]
    # Only the first rows are shown, and a large stack would take long to reduce.
    table = _numbers(dataset.isel(window=slice(_PRINTED_ROWS), missing_dims="ignore"), 0.9)
    if dataset["ok"].all():  # What is NaN is then land.
        table = table.dropna(how="all")
    title = "Parameters, and states" if parameter_arrays(dataset) else "States"
    lines.append(f"{title} at the last step, with 90% intervals:")
    lines.append(as_text_table(table[:_PRINTED_ROWS]).to_string())
    return "\n".join(lines + ["... and more in summary()"] * (len(table) > _PRINTED_ROWS))
