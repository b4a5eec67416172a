"""The run directory: JSON and arrays only, so that loading one executes nothing."""

import dataclasses
import json
import os
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from prsmoother_jax.amortized import Family, FitRecord, Layout, Network, Scaling, Smoother
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import path_name
from prsmoother_jax.model import (
    Model,
    float_type,
    for_records,
    learned_leaves,
    may_switch,
    with_step,
    with_values,
)
from prsmoother_jax.storage import model_signature as signature
from prsmoother_jax.storage.atomic import atomic_path, write_text

FORMAT = 2  # It adds the spread, which a release that knows only format 1 would miss.
MANIFEST, WEIGHTS, LOG, CHECKPOINTS = "run.json", "weights.npz", "log.jsonl", "checkpoints"
# Runs from before an option existed do not mention it.
_LATER_OPTIONS = {"effort": 1.0, "calibrate_spread": None, "burn_in": None, "averaging": 0.0}


def describe_run(model: Model, family: Family) -> dict[str, Any]:
    """The part of the manifest that says what was fitted."""
    step: Any = model.step
    return {
        "format": FORMAT,
        "family": family.name,
        "network": dataclasses.asdict(family.network),
        "length": family.length,
        "structure": signature.describe_structure(model),
        "values": signature.describe_values(model),
    } | _chosen_solver(step)


def _chosen_solver(step: Any) -> dict[str, Any]:
    if getattr(step, "stiff", None) and (step.chosen or step.usual):
        return {"stiff": True, "substeps": step.substeps}
    return {"substeps": step.substeps} if getattr(step, "chosen", False) else {}


def read_manifest(directory: Path) -> dict[str, Any]:
    """Read `run.json`, refusing what this release cannot open."""
    path = directory / MANIFEST
    if not path.is_file():
        raise InputError(f"{directory} is not a run: it has no {MANIFEST}")
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"the run {directory} has format {manifest['format']}, newer than this release's "
                f"{FORMAT}; upgrade prsmoother-jax"
            )
        absent = {"finished", "family", "network", "length", "structure", "values"} - set(manifest)
        if absent:
            raise KeyError(*absent)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    return manifest


def read_finished(directory: Path) -> dict[str, Any]:
    """The manifest of a run that has trained to the end."""
    manifest = read_manifest(directory)
    if not manifest["finished"]:
        raise InputError(f"the run {directory} is unfinished; run the same fit again to resume it")
    return manifest


def is_finished(directory: Path) -> bool:
    """Whether `directory` holds a finished run."""
    return (directory / MANIFEST).is_file() and read_manifest(directory)["finished"]


def check_destination(directory: Path, overwrite: bool) -> None:
    """Refuse a directory that cannot be written, or whose contents would be lost."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with atomic_path(probe := directory / f".writable-{os.getpid()}"):
            pass
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write the run {directory}: {error.strerror}") from error
    if (directory / MANIFEST).exists():
        if not overwrite and is_finished(directory):
            raise InputError(
                f"{directory} holds a finished run; choose another directory, or overwrite it"
            )
    elif taken := [name for name in (WEIGHTS, LOG, CHECKPOINTS) if (directory / name).exists()]:
        raise InputError(
            f"{directory} is not a run, but holds {taken[0]}; choose another directory"
        )


def check_resumable(directory: Path, wanted: dict[str, Any], model: Model) -> None:
    """Refuse to resume a run that began with another model, other data or other options."""
    stored = read_manifest(directory)

    def flat(manifest: dict[str, Any]) -> dict[str, Any]:
        fit = manifest["fit"]
        harmless = ("checkpoint_seconds", "calibrate_spread", "effort")  # Effort shows in steps.
        training = _LATER_OPTIONS | fit["training"]
        options = {f"training.{k}": v for k, v in training.items() if k not in harmless}
        options |= {f"network.{name}": value for name, value in manifest["network"].items()}
        named = {"the family": manifest["family"], "the key": fit["seed"]}
        return named | manifest["structure"] | options | {"the data's checksum": fit["data"]}

    difference = signature.first_difference(flat(stored), flat(wanted))
    if difference := difference or signature.first_value_difference(stored["values"], model):
        raise InputError(f"cannot resume {directory}: {difference}; overwrite it to start afresh")


def begin_run(directory: Path, manifest: dict[str, Any]) -> None:
    """Start an unfinished run, in place of any earlier one."""
    shutil.rmtree(directory / CHECKPOINTS, ignore_errors=True)
    _write_manifest(directory, manifest | {"finished": False})
    (directory / WEIGHTS).unlink(missing_ok=True)


def write_log(directory: Path, history: list[dict[str, Any]]) -> None:
    """One JSON line a round."""
    write_text(directory / LOG, "".join(json.dumps(entry) + "\n" for entry in history))


def finish_run(directory: Path, smoother: Smoother) -> None:
    """Write the weights, then the manifest that declares them finished."""
    record = smoother.record or FitRecord({}, {})
    groups = {
        "weights": {path_name(k): v for k, v in jax.tree.leaves_with_path(smoother.weights)},
        "learned": smoother.estimates,
        "scaling": {k: v for k, v in smoother.scaling._asdict().items() if v is not None},
        "record": record.arrays,
        "spread": smoother.spread,
    }
    arrays = {
        f"{group}/{k}": np.asarray(v) for group, part in groups.items() for k, v in part.items()
    }
    with atomic_path(directory / WEIGHTS) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    manifest = describe_run(smoother.model, smoother.family)
    manifest |= {"finished": True, "checksum": _checksum(directory), "notes": record.notes}
    _write_manifest(directory, manifest)
    shutil.rmtree(directory / CHECKPOINTS, ignore_errors=True)


def _checksum(directory: Path) -> int:
    return zlib.crc32((directory / WEIGHTS).read_bytes())


def _write_manifest(directory: Path, manifest: dict[str, Any]) -> None:
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in manifest.items()]
    write_text(directory / MANIFEST, "{\n" + ",\n".join(lines) + "\n}\n")


def save(smoother: Smoother, run: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a smoother to the directory `run`, as `fit(..., run=...)` does."""
    directory = Path(run)
    check_destination(directory, overwrite)
    if not overwrite and (directory / MANIFEST).exists():
        raise InputError(f"{directory} holds an unfinished run; choose another, or overwrite it")
    finish_run(directory, smoother)


def load(run: str | os.PathLike[str], model: Model) -> Smoother:
    """Open a finished run. `model` supplies the code, and must be the one that was fitted.

    Its learned leaves take the run's estimates, whatever they start at.
    """
    directory = Path(run)
    manifest = read_finished(directory)
    groups = _read_arrays(directory, manifest.get("checksum"))
    learned, scaling, spread = jax.tree.map(
        lambda v: v.astype(float_type()), (groups["learned"], groups["scaling"], groups["spread"])
    )
    difference = signature.first_difference(
        manifest["structure"], signature.describe_structure(model)
    )
    if difference is None:
        model = _as_fitted(model, manifest, learned)
        difference = signature.first_value_difference(manifest["values"], model)
    if difference:
        raise InputError(f"the run {directory} does not match the model: {difference}")

    layout = Layout.of(model)
    family = Family(manifest["family"], Network(**manifest["network"]), layout, manifest["length"])
    if "training" in manifest["notes"]:
        manifest["notes"]["training"] = _LATER_OPTIONS | manifest["notes"]["training"]
    record = FitRecord(manifest["notes"], groups["record"]) if manifest["notes"] else None
    weights = _nested_weights(groups["weights"], family)
    return Smoother(model, weights, Scaling(**scaling), family, record, spread)


def _read_arrays(directory: Path, checksum: int | None) -> dict[str, dict[str, np.ndarray]]:
    names = ("weights", "learned", "scaling", "record", "spread")
    groups: dict[str, dict[str, np.ndarray]] = {name: {} for name in names}
    try:
        if _checksum(directory) != checksum:
            raise ValueError("its checksum does not match")
        with np.load(directory / WEIGHTS, allow_pickle=False) as arrays:
            for name in arrays.files:
                group, _, leaf = name.partition("/")
                groups[group][leaf] = arrays[name]
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{directory / WEIGHTS} is missing or damaged ({error})") from error
    return groups


def _as_fitted(model: Model, manifest: dict[str, Any], learned: dict[str, np.ndarray]) -> Model:
    """With the run's estimates, and the solver and substeps that it chose."""
    for name, leaf in learned_leaves(model).items():
        model = for_records(model, len(learned[name])) if leaf.per_record else model
    step: Any = model.step
    if manifest.get("stiff") and may_switch(model):
        model = with_step(model, stiff=True, substeps=manifest["substeps"])
    elif "substeps" in manifest and getattr(step, "chosen", False):
        model = with_step(model, substeps=manifest["substeps"])
    return with_values(model, learned)


def _nested_weights(arrays: dict[str, np.ndarray], family: Family) -> dict[str, Any]:
    weights: dict[str, Any] = {"encoder": {}, "initial": {}}
    if family.corrects:
        weights["transition"] = {}
    for name, array in arrays.items():
        *branches, leaf = name.split(".")
        node = weights
        for branch in branches:
            node = node.setdefault(branch, {})
        node[leaf] = array
    return weights
