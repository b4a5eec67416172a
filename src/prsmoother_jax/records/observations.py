"""Observations in the one form that windowing understands."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type
from prsmoother_jax.model.window import as_array, as_inputs, check_support
from prsmoother_jax.records.limits import check_record_size
from prsmoother_jax.records.time_axis import place_on_grid

TIME_NAMES = {"time", "t", "times", "valid_time", "timestamp", "step"}
TIME_NAMES |= {"date", "datetime", "date_time", "date time", "year", "month", "day", "hour"}


class Expected(NamedTuple):
    """What data must match. Names and the step come from the model, or else from its fit."""

    model: Model
    sensors: tuple[str, ...] | None
    time_step: float | str | None

    @classmethod
    def of(cls, model: Model, notes: dict[str, Any] | None = None) -> "Expected":
        notes = notes or {}
        sensors = model.sensors or notes.get("sensors")
        return cls(model, sensors and tuple(sensors), model.time_step or notes.get("time_step"))


@dataclasses.dataclass(frozen=True)
class Observations:
    """One or more records on regular time axes."""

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

    @property
    def lengths(self) -> np.ndarray:
        if self.form == "stack":
            return np.full(self.values.shape[0], self.values.shape[1])
        return np.array([len(record) for record in self.values])

    def time(self, record: int) -> np.ndarray | None:
        return self.times[record if self.form == "list" else 0]


def fold_name(name: Any) -> str:
    """A name as it is matched: without case, or space around it."""
    return " ".join(str(name).split()).casefold()


def is_time_name(name: Any) -> bool:
    """Whether a column or dimension is called time, perhaps with a unit as in "Time (s)"."""
    return fold_name(name).partition("(")[0].partition("[")[0].strip() in TIME_NAMES


def match_names(wanted: Sequence[str], found: Sequence[Any], what: str) -> list[int]:
    """The position of each wanted name among those found."""
    folded = [fold_name(name) for name in found]
    for name in wanted:
        if (count := folded.count(fold_name(name))) != 1:
            listed = ", ".join(map(str, found[:12])) + (", ..." if len(found) > 12 else "")
            problem = "is missing from" if count == 0 else "appears more than once in"
            raise InputError(f"the {what} {name!r} {problem} the data, which have: {listed}")
    return [folded.index(fold_name(name)) for name in wanted]


def is_stack(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether data of `shape` are several windows or one record. Anything else is refused."""
    sensors = model.observation_shape
    if sensors == (1,) and len(shape) == 1:
        return False
    for leading in (1, 2):
        if len(shape) == leading + len(sensors) and shape[leading:] == sensors:
            if 0 in shape:
                raise InputError(f"the observations are empty, with shape {shape}")
            return leading == 2
    raise InputError(
        f"the observations have shape {shape}, but the model has {math.prod(sensors)} sensors, so "
        f"they must be (time, *{sensors}) or (window, time, *{sensors})"
    )


def from_array(
    expected: Expected,
    values: Any,
    inputs: Any = None,
    times: np.ndarray | None = None,
    row_name: Callable[[int], str] = "row {}".format,
    rounding: float = 0,
    on_disk: bool = False,
) -> Observations:
    """A record or a stack, with its rows put in order and its gaps filled with NaN."""
    model = expected.model
    values = values if on_disk else as_array(values)
    stacked = is_stack(model, tuple(values.shape))
    leading = tuple(values.shape[: 1 + stacked])
    check_record_size(leading[-1], math.prod(model.observation_shape))
    if stacked and inputs is not None and np.shape(inputs) == (leading[1], len(model.inputs)):
        inputs = np.broadcast_to(inputs, (*leading, len(model.inputs)))
    inputs = as_inputs(model, inputs, leading, record=np.arange(leading[0]) if stacked else 0)
    if not on_disk:
        values = values.reshape(-1, leading[-1], *model.observation_shape)
        check_support(model, values if stacked else values[0])
    inputs = inputs.reshape(len(values), leading[-1], model.columns.width)

    time, step = None, None
    if times is not None:
        if times.shape != leading[-1:] or times.dtype.kind not in "iufmMO":
            raise InputError(f"the times must be {leading[-1]} numbers or dates, one for each step")
        step = expected.time_step
        if model.time_step is None and isinstance(step, str) != (times.dtype.kind in "mMO"):
            step = None  # The fit's step is in other units than this record's times.
        positions, time, step = place_on_grid(times, step, row_name, rounding)
        if len(time) > len(times) and model.inputs:
            gap = time[np.setdiff1d(np.arange(len(time)), positions)[0]]
            raise InputError(
                f"there is no row at time {gap}, but inputs must be known at every step"
            )
        if not np.array_equal(positions, np.arange(len(time))):
            check_record_size(len(time), len(values) * math.prod(model.observation_shape))
            values, inputs = (_spread(part[:], positions, len(time)) for part in (values, inputs))
    return Observations("stack" if stacked else "record", values, inputs, [time], step)


def _spread(rows: np.ndarray, positions: np.ndarray, length: int) -> np.ndarray:
    full = np.full((len(rows), length, *rows.shape[2:]), np.nan, float_type())
    full[:, positions] = as_array(rows)
    return full
