"""Stacks of windows that are simulated as they are read, and so may exceed any disk."""

import functools
import math
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import prsmoother_jax as prs

_HELD_VALUES = 2**29
_CACHED_VALUES = 2**27  # Enough for a block in each of the places at which `fit` reads.


class Generated:
    """An array of `shape`, whose rows from `start` on are `make(start)`, `block` at a time."""

    def __init__(self, shape: tuple[int, ...], block: int, make: Callable[[int], Any]) -> None:
        self.shape, self._block = shape, block
        blocks = max(1, _CACHED_VALUES // (block * math.prod(shape[1:])))
        self._make = functools.lru_cache(blocks)(lambda start: np.asarray(make(start)))

    def __getitem__(self, index: int | slice) -> np.ndarray:
        if not isinstance(index, slice):
            return self[index : index + 1][0]
        start, stop, _ = index.indices(self.shape[0])
        rows = np.empty((stop - start, *self.shape[1:]), np.float32)
        for first in range(start - start % self._block, stop, self._block):
            part = self._make(first)[max(start - first, 0) : stop - first]
            rows[max(first - start, 0) :][: len(part)] = part
        return rows

    def held_if_small(self) -> Any:
        """A plain array if it is small, which is quicker to read again and again."""
        if math.prod(self.shape) > _HELD_VALUES:
            check_room("the windows being simulated", memory=8 * _CACHED_VALUES)
            return self
        check_room("the simulated windows", memory=4 * math.prod(self.shape))
        return self[:]


def check_room(what: str, memory: float = 0, disk: float = 0, folder: Path = Path()) -> None:
    """Refuse work that needs more bytes than are free, before it begins."""
    folder = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    for need, free, where in (
        (memory, free_memory(), "memory"),
        (disk, shutil.disk_usage(folder).free, f"disk in {folder}"),
    ):
        if need > free:
            raise prs.InputError(
                f"{what} need {need / 1e9:.1f} GB of {where}, and {free / 1e9:.1f} GB are free"
            )


def free_memory() -> float:
    """In bytes: what Linux could make available, elsewhere all there is, or else infinity."""
    if (info := Path("/proc/meminfo")).exists():
        lines = dict(line.split(":") for line in info.read_text().splitlines())
        return 1024 * float(lines.get("MemAvailable", "inf").split()[0])
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf
