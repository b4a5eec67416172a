"""`save` and `load`: a smoother as a run directory, and a posterior as a NetCDF file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prsmoother_jax.amortized import Smoother
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import disk_cache
from prsmoother_jax.model import Model
from prsmoother_jax.results import Posterior
from prsmoother_jax.storage import runs
from prsmoother_jax.storage.atomic import atomic_path

_OTHER_FORMATS = (".csv", ".xlsx", ".json", ".npz", ".npy", ".parquet", ".zarr")


def save(
    smoother: Smoother | Posterior | Sequence[Posterior],
    run: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a smoother to a directory, or a posterior or a list of them to one NetCDF file.

    Neither holds any code. A posterior's file is a result like the command's, which xarray opens,
    and is whole or unchanged whatever happens.

    Args:
        smoother: What to save.
        run: The directory, or the file, such as "posterior.nc".
        overwrite: Replace what is there.
    """
    if isinstance(smoother, Smoother):
        return runs.save(smoother, run, overwrite=overwrite)
    each = smoother if isinstance(smoother, list | tuple) else [smoother]
    if not all(isinstance(item, Posterior) for item in each):
        raise InputError(
            f"save takes a Smoother, a Posterior or a list of Posteriors, not {smoother!r:.60}"
        )
    from prsmoother_jax.storage.posteriors import write_posteriors  # xarray is slow to import.

    with atomic_path(_destination(Path(run), overwrite)) as temporary:
        write_posteriors(temporary, smoother)


def _destination(path: Path, overwrite: bool) -> Path:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"a posterior is saved as NetCDF, so end {path} in .nc; to_dataframe() gives a table"
        )
    if path.is_file() and not overwrite:
        raise InputError(f"{path} already exists; choose another file, or pass overwrite=True")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return path


@disk_cache()
def load(run: str | os.PathLike[str], model: Model | Smoother | None = None) -> Any:
    """Open a run directory as a `Smoother`, or a NetCDF result as a `Posterior` or a list of them.

    Args:
        run: What `save`, `fit` or the command wrote.
        model: It supplies the code, and must be the one that gave the result. Its learned leaves
            take the stored values, whatever they start at. A run needs it. Without it, a posterior
            has all its arrays, tables and plots, but no log-likelihood in `to_arviz`.
    """
    path, model = Path(run), model.model if isinstance(model, Smoother) else model
    if not isinstance(model, Model | None):
        raise InputError(f"the model must be a Model, not a {type(model).__name__}")
    if path.is_file() or (path.suffix.lower() == ".nc" and not path.is_dir()):
        from prsmoother_jax.storage.posteriors import read_posteriors  # xarray is slow to import.

        return read_posteriors(path, model)
    if model is None:
        runs.read_manifest(path)
        raise InputError(f"the run {path} holds no code, so pass its model: load(run, model)")
    return runs.load(path, model)
