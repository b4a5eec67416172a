"""Orbax checkpoints of an unfinished fit. They hold host arrays, so any devices can resume."""

import logging
import shutil
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution.devices import is_lead_host, to_host, wait_for_hosts
from prsmoother_jax.model.pytrees import PyTree
from prsmoother_jax.training.resuming import Restored

_KEPT = 2


class Checkpoints:
    """The checkpoints in one directory, each named by the number of rounds done."""

    def __init__(self, directory: Path) -> None:
        import orbax.checkpoint as ocp  # It takes seconds to import, and smoothing never needs it.

        logging.getLogger("absl").setLevel(logging.ERROR)
        self._args = ocp.args
        self._directory = directory.resolve()
        self._checkpointer = ocp.Checkpointer(ocp.CompositeCheckpointHandler())

    def _saved(self) -> list[Path]:
        # Orbax renames a finished write, so an interrupted one never has a plain number as a name.
        found = [path for path in self._directory.glob("*") if path.name.isdigit()]
        return sorted(found, key=lambda path: int(path.name))

    def save(self, rounds: int, state: PyTree, progress: dict[str, Any]) -> None:
        """Write a checkpoint, then drop all but the newest two."""
        leaves = jax.tree.leaves(to_host(state))
        items = self._args.Composite(
            state=self._args.StandardSave({str(i): leaf.ravel() for i, leaf in enumerate(leaves)}),
            progress=self._args.JsonSave(progress | {"checksum": _checksum(leaves)}),
        )
        self._checkpointer.save(self._directory / str(rounds), args=items, force=True)
        if is_lead_host():
            for old in self._saved()[:-_KEPT]:
                shutil.rmtree(old.rename(old.with_suffix(".old")))
        wait_for_hosts("checkpoint saved")

    def restore(self) -> Restored | None:
        """The newest checkpoint, or None if there is none."""
        if not (saved := self._saved()):
            return None
        try:
            items = self._args.Composite(
                state=self._args.StandardRestore(), progress=self._args.JsonRestore()
            )
            restored = self._checkpointer.restore(saved[-1], args=items)
            progress = dict(restored["progress"])
            leaves = [np.asarray(restored["state"][str(i)]) for i in range(len(restored["state"]))]
            if progress.pop("checksum") != _checksum(leaves):
                raise ValueError("its checksum does not match")
        except Exception as error:
            fallback = "the one before" if len(saved) > 1 else "the start"
            raise InputError(
                f"the checkpoint {saved[-1]} is damaged ({type(error).__name__}); "
                f"delete it to resume from {fallback}"
            ) from error
        return Restored(leaves, progress)


def _checksum(leaves: list[np.ndarray]) -> int:
    total = 0
    for leaf in leaves:
        total = zlib.crc32(leaf.tobytes(), total)
    return total
