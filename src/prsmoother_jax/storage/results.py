"""The result files of the command."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from prsmoother_jax.amortized import Smoother, any_intervals
from prsmoother_jax.errors import InputError
from prsmoother_jax.model import Model, as_array, learned_leaves
from prsmoother_jax.records import Observations
from prsmoother_jax.results import (
    STORED_LEVEL,
    WINDOW_SCORES,
    Posterior,
    add_scores,
    end_to_end,
    labelled,
    own_axes,
    to_dataset,
    with_filed_predictions,
    with_predictions,
)
from prsmoother_jax.storage import netcdf, spreadsheets
from prsmoother_jax.storage.atomic import atomic_path
from prsmoother_jax.storage.posteriors import write_posteriors

SUFFIXES = (".nc", ".csv")


def write_result(path: Path, posterior: Posterior | list[Posterior]) -> list[Path]:
    """Write a posterior, or those of a table with ids, as .nc or .csv. Returns the files.

    Each file is whole or absent. A .csv gets the readings, parameters and checks beside it.
    """
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"a result must end in {' or '.join(SUFFIXES)}, unlike {path}")
    with atomic_path(path) as temporary:
        if path.suffix.lower() == ".csv":
            each = posterior if isinstance(posterior, list) else [posterior]
            datasets = [with_predictions(to_dataset(p), p, STORED_LEVEL, False) for p in each]
            spreadsheets.write_states(temporary, datasets, STORED_LEVEL)
            beside = spreadsheets.write_beside(path, datasets[0])
            return [path, *beside, *spreadsheets.write_readings(path, datasets)]
        write_posteriors(temporary, posterior)
    return [path]


def write_smoothed(
    path: Path,
    suffix: str,
    smoother: Smoother,
    source: Observations,
    parts: Iterable[list[Posterior]],
    warnings: Sequence[str],
    out: Path | None = None,
) -> None:
    """Write consecutive records' posteriors as they come. `warnings` is read after the last.

    Records get their predicted readings, which for a .csv go beside `out`. A stack gets none.
    """
    windows = len(source.lengths) if source.form == "stack" else None
    scores: dict[str, list[np.ndarray]] = {name: [] for name in WINDOW_SCORES}

    def batches() -> Iterator[xr.Dataset]:
        for records in filter(None, parts):
            done = len(scores["ok"])
            for name, rows in scores.items():
                rows += [getattr(record, name) for record in records]
            yield from _batch(smoother.model, source, records, done)

    def ending() -> Iterator[xr.Dataset]:
        dataset = xr.Dataset(attrs={"family": smoother.family.name})
        add_scores(dataset, {name: np.concatenate(rows) for name, rows in scores.items()}, windows)
        if warnings:
            dataset.attrs["warnings"] = "\n".join(warnings)
        yield dataset.assign(_estimates(smoother, source))

    if suffix.lower() == ".csv":
        datasets = batches() if windows else list(batches())
        spreadsheets.write_states(path, datasets, STORED_LEVEL)
        if out and not windows:
            spreadsheets.write_readings(out, datasets)
    elif source.form == "list":
        netcdf.write_datasets(path, [end_to_end(list(batches())), *ending()], None)
    else:
        netcdf.write_datasets(path, itertools.chain(batches(), ending()), windows)


def _batch(
    model: Model, source: Observations, records: list[Posterior], start: int
) -> list[xr.Dataset]:
    """The states of the records from `start` on: each alone, or a stack's together."""
    fields = list(zip(*((r.mean, r.std, r.samples) for r in records), strict=True))
    if source.form != "stack":
        each = enumerate(zip(*fields, strict=True), start)
        found = (labelled(Posterior(*own, ok=None), model, source, n) for n, own in each)
        return [with_filed_predictions(to_dataset(own), own) for own in found]
    own = _windows_of(source, slice(start, start + len(records)))
    return [to_dataset(labelled(Posterior(*map(np.stack, fields), ok=None), model, own))]


def _windows_of(source: Observations, rows: slice) -> Observations:
    numbers, attributes = source.coordinates.get("window", (range(rows.stop), {}))
    auxiliary = {
        name: (dims, values[tuple(rows if d == "window" else slice(None) for d in dims)], rest)
        for name, (dims, values, rest) in source.auxiliary.items()
    }
    return dataclasses.replace(
        source,
        values=as_array(source.values[rows]),
        inputs=source.inputs[rows],
        coordinates=source.coordinates | {"window": (np.asarray(numbers[rows]), attributes)},
        auxiliary=auxiliary,
    )


def _estimates(smoother: Smoother, source: Observations) -> dict[str, Any]:
    intervals = any_intervals(smoother, STORED_LEVEL)
    found: dict[str, Any] = {}
    for name, value in smoother.estimates.items():
        axes = own_axes(name, np.ndim(value))
        if source.ids and learned_leaves(smoother.model)[name].per_record:
            axes = ("record", *axes[1:])
            found["record"] = ("record", list(source.ids), {"long_name": source.id_name})
        found[name] = (axes, np.asarray(value), {"long_name": name, "role": "parameter"})
        for side, bound in zip(("lower", "upper"), intervals.get(name, ()), strict=False):
            meaning = {"long_name": f"{side} {STORED_LEVEL:.0%} bound of {name}"}
            found[f"{name}_{side}"] = (axes, np.asarray(bound), meaning)
    return found
