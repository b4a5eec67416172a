"""Results as CSV. No name, wherever it came from, can act as a formula in a spreadsheet."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from prsmoother_jax.results import parameter_arrays, reading_frame, tables
from prsmoother_jax.storage.atomic import write_text


def write_states(path: Path, datasets: Iterable[xr.Dataset], level: float) -> None:
    """Write the means and intervals of consecutive records, or batches of a stack."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, dataset in enumerate(datasets):
            _as_csv(tables.state_frame(dataset, level), file, header=not number)


def write_readings(path: Path, datasets: Iterable[xr.Dataset]) -> list[Path]:
    """Write any predictions of consecutive records to NAME.readings.csv. Returns its path."""
    if not (frames := [reading_frame(own) for own in datasets if "predicted_median" in own]):
        return []
    write_text(target := path.with_suffix(f".readings{path.suffix}"), _as_csv(pd.concat(frames)))
    return [target]


def write_beside(path: Path, dataset: xr.Dataset) -> list[Path]:
    """Write NAME.checks.csv and, if there are draws, NAME.parameters.csv. Returns their paths."""
    rows = [("verdict", tables.verdict(dataset)[1]), ("ok", bool(dataset["ok"].all()))]
    rows += tables.facts(dataset).items()
    rows += [("warning", text) for text in dataset.attrs.get("warnings", "").splitlines()]
    frames = {"checks": pd.DataFrame(rows, columns=["name", "value"]).set_index("name")}
    if any("sample" in array.dims for array in parameter_arrays(dataset).values()):
        frames["parameters"] = tables.parameter_frame(dataset)
    paths = [path.with_suffix(f".{name}{path.suffix}") for name in frames]
    for target, frame in zip(paths, frames.values(), strict=True):
        write_text(target, _as_csv(frame))
    return paths


def _as_csv(frame: pd.DataFrame, file: Any = None, header: bool = True) -> Any:
    frame = frame.reset_index(allow_duplicates=True).rename(columns=_as_text)
    for column, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(column, frame.iloc[:, column].map(_as_text))
    return frame.to_csv(file, index=False, header=header, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """A leading apostrophe tells a spreadsheet that text follows."""
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon or a tab, a cell can also begin after one.
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", cell)
