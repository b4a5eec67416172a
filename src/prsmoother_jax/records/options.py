"""What the reader of a record is told: by the user, and by the model."""

import math
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError


class ReadOptions(NamedTuple):
    """What data cannot say for themselves: the keywords of `read`, and a config's `data`."""

    variable: str | None = None
    missing: Any = ()
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    calendar: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    time: Any = None
    good_flags: Any = ()
    keep: Any = ()
    id: Any = None
    repeats: str | None = None

    def checked(self) -> "ReadOptions":
        """These options, with a tuple wherever several values may be given."""
        allowed = {
            "variable": (isinstance(self.variable, str), "a name"),
            "encoding": (isinstance(self.encoding, str), "a name such as cp1252"),
            "decimal": (self.decimal in (".", ","), '"." or ","'),
            "day_first": (self.day_first in (True, False), "true or false"),
            "calendar": (
                self.calendar in ("noleap", "360_day", "all_leap"),
                "noleap, 360_day or all_leap",
            ),
            "delimiter": (
                isinstance(self.delimiter, str) and len(self.delimiter.strip('\r\n"')) == 1,
                "one character",
            ),
            "id": (isinstance(self.id, str) or self.id is False, "a column's name, or False"),
            "repeats": (self.repeats in ("keep", "merge"), "keep or merge"),
            "header": (isinstance(self.header, int) and self.header >= 0, "a line number, or 0"),
        }
        for name, (valid, wanted) in allowed.items():
            if not valid and (value := getattr(self, name)) is not None:
                raise InputError(f"the option {name} must be {wanted}, not {value!r}")
        several: dict[str, Any] = {
            name: _listed(getattr(self, name)) for name in ("missing", "good_flags", "keep")
        }
        time = None if self.time is None else _listed(self.time or ())
        return self._replace(**several, time=time)


def _listed(values: Any) -> tuple[Any, ...]:
    if values is None:
        return ()
    return (values,) if isinstance(values, str) or not np.iterable(values) else tuple(values)


def option(name: str) -> str:
    """How a message names an option."""
    return f"the option {name} (--{name.replace('_', '-')}, or {name}= in prs.read)"


class CellAxis(NamedTuple):
    """An axis of a field that is observed on its own cells."""

    centres: np.ndarray
    wraps: bool


class Wanted(NamedTuple):
    """What a model looks for in data. The defaults stand for no model at all."""

    sensors: tuple[str, ...] | None = None
    shape: tuple[int, ...] | None = None
    inputs: tuple[str, ...] = ()
    errors: tuple[str | None, ...] = ()  # One for each sensor, if any has error bars.
    time_step: float | str | None = None
    uneven: bool = False  # Whether times need lie on no grid.
    cells: tuple[CellAxis, ...] = ()  # The first axes of `shape`, if they have coordinates.
    id: str | None = None  # The column that told apart the records which these data go with.
    events: tuple[str, ...] = ()  # The inputs for which a blank means none.
    senses: bool = True  # False if the `sensors` only stand in for inputs.

    @property
    def size(self) -> int | None:
        return None if self.shape is None else math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        return (*(self.sensors or ()), *self.inputs, *filter(None, self.errors))
