"""From readings to `Observations`: rows in order on the model's time axis, and checked."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import replace
from prsmoother_jax.model import (
    BySensor,
    Censored,
    Model,
    Stepper,
    as_array,
    as_inputs,
    check_support,
    flat_positions,
    impossible_readings,
    noise_parts,
)
from prsmoother_jax.records.forms import Readings
from prsmoother_jax.records.limits import check_record_size
from prsmoother_jax.records.observations import Expected, Observations, is_stack
from prsmoother_jax.records.options import option
from prsmoother_jax.records.repeats import Rows, with_repeats
from prsmoother_jax.records.time.axis import (
    Grid,
    is_under_a_day,
    model_times,
    own_times,
    place_repeating,
)
from prsmoother_jax.records.time.dates import is_dated, shown


def assemble(
    expected: Expected, readings: Readings, inputs: Any = None, record: int = 0
) -> Observations:
    """A record or a stack. `inputs` go with the readings' rows, and `record` numbers the first."""
    model = expected.model
    values = readings.values if readings.on_disk else as_array(readings.values)
    stacked = is_stack(model, tuple(values.shape))
    leading, shape = tuple(values.shape[: 1 + stacked]), model.observation_shape
    count, rows, size = math.prod(leading[:-1]), leading[-1], math.prod(shape)
    check_record_size(rows, size)
    names = readings.labels.get("sensors") or expected.sensors
    named = replace(model, sensors=names)  # For messages alone.
    readings, clock = _on_clock(expected, readings)
    grid = _axis(expected, readings, rows)
    if not readings.notes.counts_steps:
        readings.notes.doubts.extend(interval_doubts(model, grid.step))

    def place(window: int, row: int, column: int | None = None) -> str:
        time = "" if readings.times is None else f" (time {shown(readings.times[row])})"
        return f"window {window}, " * stacked + readings.place(row, column) + time

    def placed(part: Any) -> np.ndarray:
        part = np.asarray(part[:])
        return _placed(part.reshape(count, rows, part.size // (count * rows)), grid)

    known, columns = _known_inputs(model, readings, inputs, leading)
    if not readings.on_disk:
        values = values.reshape(count, rows, *shape)
        _check_readings(named, values, known, place)
    if len(np.unique(grid.positions)) < rows:
        flat, known = (
            np.reshape(values[:], (count, rows, size)),
            known.reshape(count, rows, len(columns)),
        )
        grid, known = with_repeats(expected, readings, grid, Rows(flat, known, columns))
    # Among the events, a blank, a zero and a row that is absent all mean none.
    events = np.isin(columns, list(model.events or ()))
    known = placed(np.where(events & (known == 0), np.nan, known))
    known = np.where(events & np.isnan(known), 0, known)
    _check_inputs(model, known, grid, columns, place)
    errors = None
    if readings.errors is not None:
        bars = error_bars(named, readings.errors, values, leading, place)
        errors = placed(bars)
    limits = None
    if readings.sides is not None:
        sides, flat = readings.sides.reshape(count, rows, size), values.reshape(count, rows, size)
        _check_limits(named, sides, place)
        sides, flat = placed(np.where(np.isnan(flat), np.nan, sides)), placed(flat)
        limits = np.where(sides < 0, flat, np.nan), np.where(sides > 0, flat, np.nan)
    if not np.array_equal(grid.positions, np.arange(known.shape[1])):
        values = placed(values).reshape(count, -1, *shape)

    packed = as_inputs(
        model,
        known,
        known.shape[:2],
        errors=errors,
        times=_model_clock(model, grid),
        limits=limits,
        repeating=True,
        record=record + np.arange(count),
    )
    source = Observations("stack" if stacked else "record", values, packed, [grid.time], grid.step)
    return dataclasses.replace(source, clock=clock, **_labels_on_axis(readings.labels, grid))


def _sensor(model: Model, index: int) -> str:
    return f"sensor {model.sensors[index]!r}" if model.sensors else f"sensor {index}"


def _on_clock(expected: Expected, readings: Readings) -> tuple[Readings, str | None]:
    """The readings on the clock that the model needs, and its name if they have a zone."""
    if readings.zoned is None:
        return readings, None
    finer = not expected.model.continuous and is_under_a_day(expected.time_step)
    local = readings.zoned.daily and np.array_equal(readings.times, readings.zoned.local)  # type: ignore[arg-type]
    if local and not (expected.utc or finer):
        return readings, "local"
    return dataclasses.replace(readings, times=readings.zoned.utc), "UTC"


def interval_doubts(model: Model, step: float | str | None) -> list[str]:
    """A doubt if numeric times are `step` apart, and the model's own step has another length."""
    interval = getattr(model.step, "interval", None)
    if model.time_step is not None or not isinstance(model.step, Stepper) or interval is None:
        return []
    if step is None or isinstance(step, str) or math.isclose(step, interval, rel_tol=0.01):
        return []
    return [
        f"the record's times step by {step:g}, but the model's interval is {interval:g}, so each "
        f"row was taken as {interval:g} after the last. If that is right, set "
        f"Model(time_step={step:g}); if the times are in the model's unit, set "
        f"time_step={interval:g}, or leave out the interval"
    ]


def _axis(expected: Expected, readings: Readings, rows: int) -> Grid:
    model, times = expected.model, readings.times
    if times is None and model.continuous:
        raise InputError(
            "the model runs in continuous time, but the record has no times; give it a time column "
            f"or index, or set {option('time')}"
        )
    if times is None:
        return Grid(np.arange(rows), None, None)  # type: ignore[arg-type]
    if times.shape != (rows,) or not (is_dated(times) or times.dtype.kind in "iuf"):
        raise InputError(f"the times must be {rows} numbers or dates, one for each step")
    if model.continuous:
        return own_times(times, model.time_step, readings.place)
    step = expected.time_step
    if model.time_step is None and isinstance(step, str) != is_dated(times):
        step = None  # The fit's step is in other units than this record's times.
    return place_repeating(times, step, readings.place, readings.rounding)


def _model_clock(model: Model, grid: Grid) -> np.ndarray | None:
    """The axis as numbers, if the model has a use for it."""
    clocked = grid.time is not None and (model.continuous or "time" in model.inputs)
    return model_times(grid.time, model.time_step) if clocked else None


def _length(grid: Grid) -> int:
    return len(grid.positions if grid.time is None else grid.time)


def _placed(part: np.ndarray, grid: Grid) -> np.ndarray:
    """Rows (record, row, k) at their steps. Those that share a step fill one another's blanks."""
    if np.array_equal(grid.positions, np.arange(_length(grid))):
        return part
    check_record_size(_length(grid), len(part) * part.shape[-1])
    full = np.full((len(part), _length(grid), part.shape[-1]), np.nan, part.dtype)
    if len(np.unique(grid.positions)) == len(grid.positions):
        full[:, grid.positions] = part
    else:
        np.fmax.at(full.swapaxes(0, 1), grid.positions, part.swapaxes(0, 1))
    return full


def _check_readings(
    model: Model, values: np.ndarray, inputs: np.ndarray, place: Callable[..., str]
) -> None:
    if inputs.shape[-1] < len(model.inputs):  # The time is not needed to judge a position.
        inputs = np.insert(inputs, model.inputs.index("time"), 0, -1)
    inputs = inputs.reshape(*values.shape[:2], len(model.inputs))
    for where in impossible_readings(model, values, inputs).values():
        if where.any():  # In a long table, the line depends on the sensor as well as the row.
            window, _, sensor = np.argwhere(where.reshape(*values.shape[:2], -1))[0]
            row_name = functools.partial(place, window, column=sensor)
            check_support(model, values[window], inputs[window], row_name)


def _known_inputs(
    model: Model, readings: Readings, inputs: Any, leading: tuple[int, ...]
) -> tuple[np.ndarray, list[str]]:
    """The inputs (*leading, k), without the time if the axis is to supply it; and their names."""
    names = list(model.inputs)
    untimed = [name for name in names if name != "time" or readings.times is None]
    if inputs is None or not (names or np.size(inputs)):
        inputs, names = _own_inputs(readings, untimed, leading), list(readings.inputs)
    elif not names:
        raise InputError("inputs were given, but the model names none in Model(inputs=...)")
    inputs = flat_positions(model, as_array(inputs, "inputs"), len(leading))
    return _shaped(inputs, names, untimed, leading)


def _shaped(
    inputs: np.ndarray, names: list[str], untimed: list[str], leading: tuple[int, ...]
) -> tuple[np.ndarray, list[str]]:
    """One input may lack its axis, and one record's inputs may serve a whole stack."""
    if inputs.shape == leading and inputs.shape != (leading[-1], len(names)):
        inputs = inputs[..., None]
    names = untimed if inputs.shape[-1:] == (len(untimed),) else names
    if inputs.shape not in ((*leading, len(names)), (leading[-1], len(names))):
        raise InputError(
            f"inputs have shape {inputs.shape}, but {(*leading, len(names))} is needed"
        )
    return np.broadcast_to(inputs, (*leading, len(names))), names


def _own_inputs(readings: Readings, needed: list[str], leading: tuple[int, ...]) -> np.ndarray:
    if lacking := [name for name in needed if name not in readings.inputs]:
        raise InputError(f"the model needs the inputs {', '.join(lacking)}")
    columns = list(readings.inputs.values())
    return np.stack(columns, -1) if columns else np.zeros((*leading, 0))


def _check_inputs(
    model: Model, known: np.ndarray, grid: Grid, names: list[str], place: Callable[..., str]
) -> None:
    positions = {model.inputs[column] for column in model.position_columns}
    if (missing := np.isnan(known) & np.array([n not in positions for n in names], bool)).any():
        window, step, column = np.argwhere(missing)[0]
        rows = np.flatnonzero(grid.positions == step)
        problem = (
            f"the input {names[column]!r} is missing in {place(window, rows[0])}"
            if rows.size
            else f"there is no row at time {shown(grid.time[step])}"
        )
        raise InputError(
            f"{problem}, but inputs must be known at every step; fill it in or, if a blank "
            f"{names[column]!r} means none, as for a dose, name it in Model(events=...)"
        )


def error_bars(
    model: Model,
    errors: Any,
    values: Any,
    leading: tuple[int, ...],
    place: Callable[..., str],
) -> np.ndarray:
    """A bar beside each reading, and NaN elsewhere: (record, row, sensor)."""
    if not model.errors:
        raise InputError("error bars were given, but the model names none in Model(errors=...)")
    errors, shape = as_array(errors, "error bars"), (*leading, len(model.errors))
    if errors.size == math.prod(shape) and errors.shape[: len(leading)] == leading:
        errors = errors.reshape(shape)
    if errors.shape not in (shape, shape[-2:], shape[-1:]):
        raise InputError(f"error bars have shape {errors.shape}, but {shape} is needed")
    errors = np.broadcast_to(errors, shape).reshape(-1, *shape[-2:])
    errors = np.where([name is None for name in model.errors], 1, errors)
    present = ~np.isnan(values[:]).reshape(errors.shape)
    if (bad := present & ~(errors > 0)).any():
        window, row, sensor = np.argwhere(bad)[0]
        bar = errors[window, row, sensor]
        cause = "missing" if np.isnan(bar) else "zero" if bar == 0 else f"negative ({bar:g})"
        raise InputError(
            f"{_sensor(model, sensor)} has a reading in {place(window, row, sensor)}, but its "
            f"error bar {model.errors[sensor]!r} is {cause}; it must be above zero"
        )
    return np.where(present, errors, np.nan)


def _check_limits(model: Model, sides: np.ndarray, place: Callable[..., str]) -> None:
    if (refused := (sides != 0) & ~_censored_sensors(model)).any():
        window, row, sensor = np.argwhere(refused)[0]
        raise InputError(
            f"{_sensor(model, sensor)} holds a detection limit (a value after < or >) in "
            f"{place(window, row, sensor)}; wrap its noise in noise.Censored to use such readings"
        )


def _censored_sensors(model: Model) -> np.ndarray:
    noise = model.observation_noise
    sensors = noise.parts.values() if isinstance(noise, BySensor) else [noise]
    return np.array([any(isinstance(p, Censored) for p in noise_parts(own)) for own in sensors])


def _labels_on_axis(labels: dict[str, Any], grid: Grid) -> dict[str, Any]:
    """Coordinates along time follow their rows, and are blank in a gap."""
    coordinates, auxiliary = dict(labels.get("coordinates", {})), dict(labels.get("auxiliary", {}))
    if "time" in coordinates:
        coordinates["time"] = (grid.time, coordinates["time"][1])
    for name, (dims, values, attributes) in auxiliary.items():
        if "time" in dims:
            rows = np.full(_length(grid), -1)
            rows[grid.positions] = np.arange(len(grid.positions))
            values = np.moveaxis(values, dims.index("time"), -1)[..., rows]
            if (rows < 0).any():
                blank = {"O": "", "M": "NaT", "m": "NaT"}.get(values.dtype.kind, np.nan)
                values = values.astype(float) if values.dtype.kind in "biu" else values
                values[..., rows < 0] = blank
            auxiliary[name] = (dims, np.moveaxis(values, -1, dims.index("time")), attributes)
    return labels | {"coordinates": coordinates, "auxiliary": auxiliary}
