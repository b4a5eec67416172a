"""How fast `fit` reads a stack that is too large for memory."""

import tempfile
import time
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import prsmoother_jax as prs

_WINDOWS, _BLOCK, _BATCH = 204_800, 1024, 10_240


def _write(path: Path, **storage: Any) -> None:
    """Windows of the 40-D experiment's shape. Their values are noise, which packs no better."""
    block = np.random.default_rng(0).standard_normal((_BLOCK, 50, 40), np.float32)
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("window", _WINDOWS), ("time", 50), ("site", 40)):
            file.createDimension(name, size)
        variable = file.createVariable("observation", "f4", tuple(file.dimensions), **storage)
        for start in range(0, _WINDOWS, _BLOCK):
            variable[start : start + _BLOCK] = block


def netcdf() -> list[dict[str, Any]]:
    """From the operating system's cache, so the disk's own speed is not measured."""
    rows = []
    chunks: dict[str, Any] = {"chunksizes": (256, 50, 40)}
    for name, storage in {
        "contiguous": {},
        "chunks of 256 windows": chunks,
        "the same, compressed": chunks | {"zlib": True, "complevel": 1},
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            _write(path := Path(folder) / "stack.nc", **storage)
            started = time.perf_counter()
            batches = prs.tools.training_batches(prs.systems.lorenz96(), path, _BATCH, 10)
            opened = time.perf_counter()
            count = sum(map(len, batches))
            rates = _WINDOWS / (opened - started), count / (time.perf_counter() - opened)
        rows.append({"storage": name, "first pass, windows/s": rates[0], "batches": rates[1]})
    return rows
