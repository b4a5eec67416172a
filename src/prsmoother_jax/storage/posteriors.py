"""A whole posterior in a NetCDF result, and back.

The file's variables are the result as any tool reads it. CF cannot say everything exactly, so the
group `restore` holds the rest, packed, and names the large arrays by their digests.
"""

import dataclasses
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import replace
from prsmoother_jax.model import Model
from prsmoother_jax.records import Observations, as_cells
from prsmoother_jax.results import (
    Labels,
    Posterior,
    datasets,
    end_to_end,
    from_dataset,
    is_population,
    with_filed_predictions,
)
from prsmoother_jax.storage import netcdf, packing, posterior_models

FORMAT = 1  # Of the group, which a reader of the result alone need not know.
_GROUP = "restore"
_DAMAGE = (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError, EOFError)


def write_posteriors(path: Path, posteriors: Posterior | Sequence[Posterior]) -> None:
    """Write one posterior at the file's root, or each of a list in a group `record_N`.

    The records of a table with ids lie end to end at the root, and their parameters are kept once.
    """
    with netCDF4.Dataset(path, "w") as file:
        if isinstance(posteriors, Posterior):
            return _write(file, posteriors)
        file.setncatts({"prsmoother_format": netcdf.FORMAT, "prsmoother_records": len(posteriors)})
        if is_population(posteriors):
            return _write_population(file, posteriors)
        for number, posterior in enumerate(posteriors):
            _write(file.createGroup(f"record_{number}"), posterior)


def _write(group: Any, posterior: Posterior) -> None:
    described = with_filed_predictions(datasets.described_states(posterior), posterior)
    dataset = datasets.with_findings(described.copy(), posterior)
    variables = netcdf.write_result_group(group, [dataset], dataset.sizes.get("window"))
    large = [name for name in described.data_vars if described[name].dtype.kind == "f"]
    places = {packing.digest(described[name].values): variables[name].name for name in large}
    _write_tree(group, _as_tree(posterior, described), places)


def _write_population(file: Any, posteriors: Sequence[Posterior]) -> None:
    each = [with_filed_predictions(datasets.described_states(own), own) for own in posteriors]
    whole = datasets.with_findings(end_to_end(each), first := posteriors[0])
    netcdf.write_result_group(file, [whole], None)
    for number, (posterior, described) in enumerate(zip(posteriors, each, strict=True)):
        carried = posterior.carried and posterior.carried | {"parameters": None}
        tree = _as_tree(replace(posterior, parameters={}, carried=carried), described)
        _write_tree(file.createGroup(f"record_{number}"), tree, {})
    _write_tree(file, (first.parameters, (first.carried or {}).get("parameters")), {})


def _write_tree(group: Any, tree: Any, places: dict[str, str]) -> None:
    packed = packing.pack(tree, places)
    own = group.createGroup(_GROUP)
    own.setncatts({"format": FORMAT, "arrays": json.dumps(places)})
    own.createDimension("byte", len(packed))
    variable = own.createVariable("packed", np.uint8, ("byte",), fill_value=False)
    variable.long_name = "all else that prsmoother_jax.load needs, as an NPZ archive"
    variable[:] = np.frombuffer(packed, np.uint8)


def _as_tree(posterior: Posterior, described: xr.Dataset) -> dict[str, Any]:
    labels = posterior.labels or Labels()
    fields = _fields(posterior) | {"labels": None}
    carried = fields.pop("carried")  # Apart, so that a reader that does not know it can skip it.
    notes = fields.pop("notes")
    if posterior.time is not None:
        fields["time"] = as_cells(posterior.time)
    for name in ("mean", "std", "samples"):
        fields[name] = posterior_models.plain_states(fields[name])
    variables = {
        name: (variable.dims, variable.values, variable.attrs, variable.encoding)
        for name, variable in described.variables.items()
    }
    return {
        "fields": fields,
        "carried": carried,
        "notes": notes,
        "source": labels.source and _fields(labels.source),
        "first_step": labels.first_step,
        "rows": labels.rows,
        "model": labels.model and posterior_models.describe(labels.model),
        "described": (variables, list(described.coords), described.attrs),
    }


def _fields(node: Any) -> dict[str, Any]:
    return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}


def read_posteriors(path: Path, model: Model | None) -> Posterior | list[Posterior]:
    """What `write_posteriors` wrote, or as much as any other result file holds."""
    if not path.is_file():
        raise InputError(f"the result {path} does not exist")
    try:
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            netcdf.check_format(path, vars(file))
            if "prsmoother_records" in vars(file):
                return _restored_list(path, file, model)
            if _GROUP in file.groups:
                return _restored(path, file, model)
        with netcdf.open_result(path) as dataset:
            posterior, learned = from_dataset(dataset.load())
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a NetCDF result, or is damaged ({error})") from error
    if model is None:
        return posterior
    return posterior_models.with_unsigned_model(path, posterior, model, learned)


def _restored_list(path: Path, file: Any, model: Model | None) -> list[Posterior]:
    each = [_restored(path, file[f"record_{n}"], model) for n in range(file.prsmoother_records)]
    if _GROUP not in file.groups:
        return each
    draws, kept = _read_tree(path, file)
    return [
        replace(own, parameters=draws, carried=own.carried and own.carried | {"parameters": kept})
        for own in each
    ]


def _read_tree(path: Path, group: Any) -> Any:
    own = group[_GROUP]
    if own.format > FORMAT:
        raise InputError(f"{path} has format {own.format}, so upgrade prsmoother-jax to load it")
    places = json.loads(own.arrays)

    def fetch(digest: str) -> np.ndarray:
        array = np.asarray(group[places[digest]][...])
        if packing.digest(array) != digest:
            raise ValueError(f"{places[digest]} has changed since it was saved")
        return array

    return packing.unpack(own["packed"][:].tobytes(), fetch)


def _restored(path: Path, group: Any, model: Model | None) -> Posterior:
    tree = _read_tree(path, group)
    variables, coordinates, attributes = tree["described"]
    described = xr.Dataset(variables, attrs=attributes).set_coords(coordinates)
    source = tree["source"] and Observations(**tree["source"])
    labels = Labels(None, source, tree["first_step"], described, tree.get("rows"))
    posterior = Posterior(**tree["fields"], notes=tree.get("notes", ()))
    posterior = replace(posterior, labels=labels, carried=tree.get("carried"))
    if model is None:
        return posterior
    return posterior_models.with_model(path, posterior, model, tree["model"])
