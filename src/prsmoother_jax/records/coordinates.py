"""What a variable's coordinates say: the sensors' names, and labels to keep for the results."""

from typing import Any

from prsmoother_jax.records import names as naming
from prsmoother_jax.records import text_values
from prsmoother_jax.records.arrays import whole
from prsmoother_jax.records.long_tables import as_labels
from prsmoother_jax.records.options import Wanted
from prsmoother_jax.records.tables import Notes, Variable


def labels_in(variable: Variable) -> list[str]:
    """The distinct values of a variable (n,), as text."""
    return [label.strip() for label in as_labels(whole(variable))[1]]


def sensor_labels(variables: dict[str, Variable], dim: str, wanted: Wanted) -> list[str]:
    """The names along the sensors' axis, from the coordinate that best matches the model's."""
    beside = {name: v for name, v in variables.items() if v.dims == (dim,)}
    found = {
        name: labels_in(v) for name, v in sorted(beside.items(), key=lambda item: item[0] != dim)
    }
    found = {k: labels for k, labels in found.items() if len(labels) == beside[k].values.shape[0]}
    worded = [k for k, labels in found.items() if not all(map(text_values.is_number, labels))]
    counting = [k for k, labels in found.items() if labels == [str(i) for i in range(len(labels))]]
    # Whole numbers name stations, but not the sites of a ring, which files number in many ways.
    codes = [
        k
        for k, labels in found.items()
        if k not in counting and all(label.isdigit() for label in labels)
        if k != "site" or labels != [str(i + 1) for i in range(len(labels))]
        if naming.is_identifier(k) or naming.words(k) in ("sensor", "stations", "depth")
    ]
    if wanted.sensors is None:
        return next((found[name] for name in (*worded, *codes)), [])
    matches = {k: sum(map(bool, naming.find_names(wanted.sensors, found[k]))) for k in found}
    partial = [k for k in found if matches[k] and (k in worded or k == dim or k in codes)]
    numbered = any(map(text_values.is_number, wanted.sensors))
    telling = [k for k in worded if k == dim or "name" in k.lower() or naming.is_identifier(k)]
    telling += codes * numbered
    complete = [name for name in found if matches[name] == len(wanted.sensors)]
    best = complete or [name for name in partial if name not in counting] or telling
    return found[best[0]] if best else []


def coordinates_of(
    variables: dict[str, Variable],
    renamed: dict[str, str],
    main: Variable,
    notes: Notes,
    chosen: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The labels of the dimensions that `renamed` lists, and the auxiliary coordinates."""
    coordinates: dict[str, Any] = {}
    auxiliary = {}
    sizes = dict(zip(main.dims, main.values.shape, strict=True))
    clock = (notes.time or "").split(" + ")
    for name, variable in variables.items():
        attributes = {key: value for key, value in variable.attributes.items() if key != "bounds"}
        dims = [dim for dim in variable.dims if dim in renamed or sizes.get(dim) != 1]
        kept = variable.is_coordinate or name == main.attributes.get("grid_mapping")
        if name == clock[0]:
            coordinates["time"] = (None, attributes)
        elif kept and name not in clock and set(dims) <= set(renamed):
            values = whole(variable).reshape([sizes[dim] for dim in dims])
            for axis, dim in enumerate(dims):
                values = values[(slice(None),) * axis + ((chosen or {}).get(dim, slice(None)),)]
            if dims == [name] and renamed[name] != "time":
                coordinates[renamed[name]] = (values, attributes)
            elif name not in renamed.values():
                auxiliary[name] = (tuple(renamed[dim] for dim in dims), values, attributes)
    return {"coordinates": coordinates, "auxiliary": auxiliary}
