"""What the data could not tell about each learned number: in a Dataset, a table and sentences."""

import collections

import numpy as np
import xarray as xr

from prsmoother_jax.results.variables import entry_names, inner_axes, parameter_arrays

_NAMED = 6  # In one sentence, at most.
_BETWEEN = ": "


def as_attribute(notes: tuple[tuple[str, str], ...]) -> str:
    """A line for each entry."""
    return "\n".join(_BETWEEN.join(pair) for pair in notes)


def notes_of(dataset: xr.Dataset) -> tuple[tuple[str, str], ...]:
    """Invert `as_attribute`."""
    lines = (line.partition(_BETWEEN) for line in dataset.attrs.get("notes", "").splitlines())
    return tuple((name, text) for name, _, text in lines)


def by_row(dataset: xr.Dataset) -> dict[str, str]:
    """The notes under the names that tables give their entries, which may hold a record's id."""
    if not (notes := notes_of(dataset)):
        return {}
    shown: dict[str, str] = {}
    for name, array in parameter_arrays(dataset).items():
        plain = xr.DataArray(np.empty([array.sizes[axis] for axis in inner_axes(array)]))
        shown |= dict(zip(entry_names(plain, name), entry_names(array, name), strict=True))
    return {
        shown.get(name, name): " ".join(_renamed(word, shown) for word in text.split(" "))
        for name, text in notes
    }


def _renamed(word: str, shown: dict[str, str]) -> str:
    name, mark, power = word.partition("^")
    return shown.get(name, name) + mark + power


def sentences(dataset: xr.Dataset) -> list[str]:
    """One for each finding, or for the first few."""
    groups = collections.defaultdict(list)
    for name, text in by_row(dataset).items():
        groups[text].append(name)
    found = []
    for text, names in list(groups.items())[:_NAMED]:
        *first, last = names if len(names) <= _NAMED else [*names[:3], f"{len(names) - 3} more"]
        found.append(
            f"{', '.join(first)} and {last} are {text}." if first else f"{last} is {text}."
        )
    return found + ["More such notes are in summary()."] * (len(groups) > _NAMED)
