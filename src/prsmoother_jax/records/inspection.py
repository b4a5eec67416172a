"""An account of how data were understood."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.forms import Readings
from prsmoother_jax.records.names import listing
from prsmoother_jax.records.options import Wanted
from prsmoother_jax.records.time.axis import place_repeating
from prsmoother_jax.records.time.dates import is_calendar, shown

_MAX_LISTED = 50


def describe(opened: Callable[[Wanted], AbstractContextManager[Readings]], model: Any) -> str:
    """The time axis, the sensors, and all that was set aside or doubted, in what is `opened`."""
    wanted, verdict = Wanted(), []
    if model is not None:  # Without one, nothing waits for JAX.
        from prsmoother_jax.records.assembly import assemble
        from prsmoother_jax.records.observations import Expected
        from prsmoother_jax.records.populations import assemble_each

        wanted = Expected.of(model).wanted
    with opened(wanted) as readings:
        if model is not None:
            lengths = (assemble_each if readings.ids else assemble)(
                Expected.of(model, pauses=True), readings
            ).lengths
            size = f"{len(lengths)} record{'s' * (len(lengths) > 1)} of {_range(lengths)} steps"
            verdict = [("model", f"matches: {size}, each of shape {model.observation_shape}")]
        entries = [("layout", readings.notes.layout)] * bool(readings.notes.layout)
        entries += _records(readings)
        entries += [*_time(readings, wanted), *_sensors(readings), *_rest(readings, wanted)]
    lines = (f"{label:<11}{text}" for label, text in entries + verdict)
    # A file's own text must not reach the terminal as control codes.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _range(counts: np.ndarray) -> str:
    return f"{counts.min()}" + f" to {counts.max()}" * bool(np.ptp(counts))


def _records(readings: Readings) -> list[tuple[str, str]]:
    if (ids := readings.ids) is None:
        return []
    size = f"{len(ids.labels)} by {ids.name!r}, of {_range(np.bincount(ids.records))} rows"
    return [("records", f"{size}: {listing(ids.labels)}")]


def _rest(readings: Readings, wanted: Wanted) -> list[tuple[str, str]]:
    groups = {
        "input": [name for name in wanted.inputs if name not in wanted.events],
        "event": wanted.events,
        "error bar": filter(None, wanted.errors),
        "coordinate": readings.labels.get("auxiliary", ()),
        "set aside": readings.notes.aside,
        "warning": dict.fromkeys(readings.notes.doubts),
    }
    return [(label, text) for label, texts in groups.items() for text in texts]


def _time(readings: Readings, wanted: Wanted) -> list[tuple[str, Any]]:
    if (times := readings.times) is None:
        return [("time", "none, so rows count as consecutive steps")]
    calendar = f", in the {times[0].calendar} calendar" if is_calendar(times) else ""
    distinct = np.unique(times)
    span = f"{shown(distinct[0])} to {shown(distinct[-1])}"
    entries = [("time", f"{readings.notes.time}{calendar}"), ("span", f"{span}, {len(times)} rows")]
    if readings.ids:
        return [*entries, ("spacing", "each record has its own times")]
    if shared := len(times) - len(distinct):
        entries.append(("repeats", f"{shared} rows have the time of an earlier one"))
    if wanted.uneven:
        return [*entries, ("spacing", "the record's own times")]
    try:
        grid = place_repeating(times, wanted.time_step, readings.place, readings.rounding)
    except InputError as error:
        return [*entries, ("spacing", f"uneven, which suits only continuous time: {error}")]
    positions = np.unique(grid.positions)
    gaps = [
        f"{positions[i + 1] - positions[i] - 1} from {shown(grid.time[positions[i] + 1])}"
        for i in np.flatnonzero(np.diff(positions) > 1)[:6]
    ]
    absent = f"no row for {len(grid.time) - len(distinct)} of the steps: {', '.join(gaps[:5])}"
    return [
        *entries,
        ("spacing", f"{_interval(grid.step)}, {len(grid.time)} steps"),
        ("gaps", absent + ", ..." * (len(gaps) > 5) if gaps else "none"),
    ]


def _interval(step: float | str | None) -> str:
    if not isinstance(step, str) or not step.endswith("s"):
        return "a single row" if step is None else f"{step}".replace("MS", " month(s)")
    seconds = float(step[:-1])
    units = {"D": 86400, "h": 3600, "min": 60}
    return next((f"{seconds / n:g}{name}" for name, n in units.items() if not seconds % n), step)


def _sensors(readings: Readings) -> list[tuple[str, str]]:
    names, units = readings.labels.get("sensors"), readings.labels.get("units") or ("",)
    if readings.on_disk:
        return [("sensors", "not summarised, since the stack is read a window at a time")]
    values = readings.values
    # Two axes may also be the windows and the time of a single sensor.
    by_sensor = values.ndim == 2 and readings.labels.get("axes") != ()
    count = len(names) if names else values.shape[-1] if by_sensor else 1
    columns = values.reshape(math.prod(values.shape) // max(count, 1), count).T
    entries = []
    for index, column in enumerate(columns[:_MAX_LISTED]):
        name = names[index] if names else f"number {index + 1}" if count > 1 else "all values"
        text = name + _summary(column, units[index % len(units)])
        if readings.sides is not None:
            text += f", {np.count_nonzero(readings.sides.reshape(-1, count)[:, index])} limits"
        entries.append(("sensor", text))
    return entries + [("sensor", f"and {count - _MAX_LISTED} more")] * (count > _MAX_LISTED)


def _summary(column: np.ndarray, unit: str) -> str:
    seen = column[~np.isnan(column)].astype(np.float64)
    text = (
        f"{f' [{unit}]' if unit else ''}: {seen.size} readings, {column.size - seen.size} missing"
    )
    if seen.size:
        text += f", from {seen.min():g} to {seen.max():g}, mean {(seen / seen.size).sum():g}"
    return text
