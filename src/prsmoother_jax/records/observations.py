"""Observations in the one form that windowing understands."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.fields import is_located
from prsmoother_jax.model import Model, as_array, with_pauses
from prsmoother_jax.records.forms import Owner
from prsmoother_jax.records.options import CellAxis, Wanted


class Expected(NamedTuple):
    """What data must match. Names and the step come from the model, or else from its fit."""

    model: Model
    sensors: tuple[str, ...] | None
    time_step: float | str | None
    utc: bool = False  # Whether daily stamps too go to UTC, to share a clock with other records.
    owner: Owner | None = None  # The one record to take, if the data have ids.
    pauses: bool = False  # Whether the caller can skip a step of fixed length, by `with_pauses`.
    ids: tuple[Any, ...] | None = None  # Of the records for which a fit has values of their own.

    @classmethod
    def of(cls, model: Model, notes: dict[str, Any] | None = None, **others: Any) -> "Expected":
        notes = notes or {}
        sensors = model.sensors or notes.get("sensors")
        step = model.time_step or notes.get("time_step")
        ids = tuple(notes["ids"]) if "ids" in notes and model.columns.record else None
        return cls(model, sensors and tuple(sensors), step, ids=ids, **others)

    @property
    def wanted(self) -> Wanted:
        """The same, in the form that readers take."""
        model = self.model
        shape, uneven, domain = model.observation_shape, model.continuous, model.domain
        cells: tuple[CellAxis, ...] = ()
        if domain and model.reads_cells and is_located(domain):
            cells = tuple(map(CellAxis, domain.coordinates, domain.wraps))
        step = model.time_step
        wanted = Wanted(self.sensors, shape, model.inputs, model.errors, step, uneven, cells)
        return wanted._replace(id=self.owner and self.owner.name, events=tuple(model.events or ()))


@dataclasses.dataclass(frozen=True)
class Observations:
    """One or more records with their rows in order of time."""

    form: str  # "record" for one, "stack" for equal lengths in one array, else "list".
    values: Any  # [record] -> (time, *observation). A stack may stay on disk until it is indexed.
    inputs: Any  # [record] -> (time, len(model.inputs))
    # One for each record, or one that all share: numbers, datetime64, timedelta64, or cftime
    # objects for a model calendar.
    times: Sequence[np.ndarray | None]
    time_step: float | str | None = None
    sensors: tuple[str, ...] | None = None
    axes: tuple[str, ...] | None = None  # A file's names for the observation's axes.
    # Axis -> (values, attributes), for "window", "time" and each of `axes`. The attributes of
    # "time" hold the input's `units` and `calendar`; `dates.encode_dates` applies them.
    coordinates: dict[str, Any] = dataclasses.field(default_factory=dict)
    # Name -> (dims, values, attributes) of the other coordinates, such as a station's latitude.
    # Dims are among "window", "time" (as long as `times`) and `axes`, or are none.
    auxiliary: dict[str, Any] = dataclasses.field(default_factory=dict)
    units: tuple[str, ...] | None = None  # Of each sensor ("" if unknown), or one that all share.
    clock: str | None = None  # Of times that had a zone: "UTC", or "local" for daily stamps.
    # From a table with ids: the name of their column, and those of all records that go together.
    id_name: str | None = None
    ids: tuple[Any, ...] | None = None
    id: Any = None  # Its own, if this is one of those records.

    @property
    def lengths(self) -> np.ndarray:
        if self.form == "stack":
            return np.full(self.values.shape[0], self.values.shape[1])
        return np.array([len(record) for record in self.values])

    @property
    def owner(self) -> Owner | None:
        """Which record of its table this is."""
        return None if self.id_name is None or self.id is None else Owner(self.id_name, self.id)

    def record(self, model: Model, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Its readings (time, *observation), and its rows of inputs `with_pauses`."""
        rows = with_pauses(model, np.array(self.inputs[number], float), self.time(number))
        return as_array(self.values[number]), rows

    def time(self, record: int) -> np.ndarray | None:
        return self.times[record if self.form == "list" else 0]


def as_list(records: list[Observations], expected: Expected) -> Observations:
    """Single records as one list, with the step and the names that they were `expected` to have."""
    values, known, times = (
        [getattr(record, name)[0] for record in records] for name in ("values", "inputs", "times")
    )
    first, step, sensors = records[0], expected.time_step, expected.sensors
    return Observations(
        "list", values, known, times, step, sensors, units=first.units, clock=first.clock
    )


def is_stack(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether data of `shape` are several windows or one record. Anything else is refused."""
    sensors = model.observation_shape
    if sensors == (1,) and len(shape) == 1 and shape[0]:
        return False
    if 0 in shape:
        raise InputError(f"the observations are empty, with shape {shape}")
    for leading in (1, 2):
        if len(shape) == leading + len(sensors) and shape[leading:] == sensors:
            return leading == 2
    raise InputError(
        f"the observations have shape {shape}, but the model has {math.prod(sensors)} sensors, so "
        f"they must be (time, *{sensors}) or (window, time, *{sensors})"
    )
