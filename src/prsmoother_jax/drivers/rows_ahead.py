"""What is known of the steps of a forecast: its inputs, events and times, as rows."""

from typing import Any

import numpy as np

from prsmoother_jax.drivers.following import Ending
from prsmoother_jax.errors import InputError
from prsmoother_jax.fields import NOWHERE
from prsmoother_jax.model import Model, as_inputs, unit_errors, without_positions
from prsmoother_jax.records import InputTable, as_times, input_table, model_times, shortest_gap
from prsmoother_jax.results import Labels, Posterior, as_given


def rows_ahead(
    model: Model,
    past: Posterior,
    inputs: Any,
    time: np.ndarray | None,
    shape: tuple[int, ...],
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows ([window,] 1 + step, width) from the past's last time on, and the steps at `time`.

    There are more steps than the `shape` ([window,] time) asks for if events fall between them.
    The last row drives nothing and only serves the sensors, so its inputs may be NaN.
    """
    labels, (*windows, count) = past.labels or Labels(), shape
    asked, final = np.arange(count), np.full((*windows, len(model.inputs)), np.nan)
    owner = labels.source.owner if labels.source else None
    if table := input_table(model, inputs, sensing=False, owner=owner):
        table = table.with_clock(model) if time is None else table.on_clock(clock_of(past))
        time, asked = _with_event_times(model, table, past, time, count)
        count = int(asked[-1]) + 1
        inputs, last = _driving_rows(model, table, past, tuple(windows), time, steps, count)
        final[..., [model.inputs.index(name) for name in table.names]] = last
    elif inputs is None and model.events and set(model.inputs) <= {*model.events, "time"}:
        inputs = np.zeros((*shape, len(model.events)))
    rows = np.array(_later_rows(model, past, tuple(windows), count, inputs, time))
    if model.events:
        first = rows[..., 0, : len(model.inputs)]
        first[:] = _first_events(model, labels, steps, first, table is not None)
    return _with_last_row(model, rows, final, time), asked


def clock_of(posterior: Posterior) -> str | None:
    """The `Observations.clock` of its record."""
    source = (posterior.labels or Labels()).source
    return source.clock if source else None


def _with_event_times(
    model: Model, table: InputTable, past: Posterior, time: np.ndarray | None, count: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """The times of all steps, and the places of `time` among them."""
    if time is None or table.times is None or not model.events:
        return time, np.arange(count)
    axis = np.concatenate([start := as_times(past.time)[-1:], time])
    if not model.continuous:
        table.check_events(axis)
    _model_clock(model, start, time)  # Sorting must not hide times that are out of order.
    extra = table.events_between(axis)
    finer = np.sort(np.concatenate([time, extra[extra > start[0]]]))
    return finer, np.searchsorted(finer, time)


def _first_events(
    model: Model, labels: Labels, steps: int, first: np.ndarray, from_table: bool
) -> np.ndarray:
    """Inputs ([window,] k) at the past's last time, where the record's own events happen once."""
    own = np.nan_to_num(_last_inputs(model, labels, steps))
    recorded = first == 0
    source = labels.source
    if from_table and source and not labels.first_step and (times := source.time(0)) is not None:
        rows = as_given(source, "inputs")[..., times == times[-1], : len(model.inputs)]
        recorded |= rows.any(-2)
    return np.where(model.is_event & recorded, own, first)


def _with_last_row(model: Model, rows: np.ndarray, final: np.ndarray, time: Any) -> np.ndarray:
    last = rows[..., -1, :].copy()
    if time is not None and "time" in model.inputs:
        final[..., model.inputs.index("time")] = model_times(time, model.time_step)[-1]
    lasting = np.isin(np.arange(len(model.inputs)), model.position_columns)
    final = np.where(np.isnan(final) & lasting, NOWHERE, final)
    last[..., : len(model.inputs)] = np.where(np.isnan(final) & model.is_event, 0, final)
    return np.concatenate([rows, last[..., None, :]], -2)


def _driving_rows(
    model: Model,
    table: InputTable,
    past: Posterior,
    windows: tuple[int, ...],
    time: np.ndarray | None,
    steps: int,
    count: int,
) -> tuple[np.ndarray, Any]:
    """The table's rows (*windows, count, k) from which each new step sets out, and the next."""
    labels = past.labels or Labels()
    coordinates = labels.source.coordinates if labels.source else {}
    table = table.for_windows(windows, coordinates.get("window", [None])[0])
    if time is None:
        axis = _step_numbers(table, Ending.of(past, steps).steps - 1, count)
    else:
        axis = np.concatenate([as_times(past.time)[-1:], time])
    if axis is None or table.times is None:
        return table.in_order(count).values, np.nan
    values = table.at(axis, shortest_gap(axis))
    known = _last_inputs(model, labels, steps)[..., [model.inputs.index(n) for n in table.names]]
    values[..., 0, :] = np.where(np.isnan(values[..., 0, :]), known, values[..., 0, :])
    table.check_known(model, values[..., :-1, :], axis[:-1])
    return values[..., :-1, :], values[..., -1, :]


def _step_numbers(table: InputTable, last: int, count: int) -> np.ndarray | None:
    """Stand-ins for a record's times, if the table goes on counting its rows as `iloc` does."""
    axis = last + np.arange(count + 1)
    if table.times is None or table.times.dtype.kind not in "iu":
        return None
    return axis if any(np.isin(own, table.times).all() for own in (axis[1:], axis[:-1])) else None


def _last_inputs(model: Model, labels: Labels, steps: int) -> np.ndarray:
    """The record's inputs ([window,] k) at the posterior's last time, or NaN if they are gone."""
    same = labels.model is None or labels.model.inputs == model.inputs
    if labels.source is not None and not labels.first_step and same:
        rows = as_given(labels.source, "inputs")
        if rows.shape[-2] == steps and rows.shape[-1] >= len(model.inputs):
            return rows[..., -1, : len(model.inputs)]
    return np.full(len(model.inputs), np.nan)


def _later_rows(
    model: Model, past: Posterior, windows: tuple[int, ...], count: int, inputs: Any, time: Any
) -> np.ndarray:
    """What is known of the step that leads to each new state: (*windows, count, width)."""
    clock = _model_clock(model, past.time, time)
    known: dict[str, Any] = {"errors": unit_errors(model), "record": _record(model, past, windows)}
    inputs = without_positions(model, inputs, (*windows, count))
    rows = as_inputs(
        model, inputs, (*windows, count), times=None if clock is None else clock[:-1], **known
    )
    if model.continuous and clock is not None:
        model.columns.split(rows).span[..., 0] = np.diff(clock)
    return rows


def _record(model: Model, past: Posterior, windows: tuple[int, ...]) -> Any:
    """The number of the record, or of each window, for the values that differ by record."""
    if windows:
        return np.arange(*windows)
    source = (past.labels or Labels()).source
    return source.inputs[0][0, -1] if source and model.columns.record else 0


def _model_clock(model: Model, past: Any, time: Any) -> np.ndarray | None:
    """The posterior's last time and the new ones, as numbers, if the model reads them."""
    if time is None or not (model.continuous or "time" in model.inputs):
        return None
    clock = model_times(np.concatenate([as_times(past)[-1:], time]), model.time_step)
    if (np.diff(clock) <= 0).any():
        raise InputError("the times of a forecast must increase from the posterior's last")
    return clock
