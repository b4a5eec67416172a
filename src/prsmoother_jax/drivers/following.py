"""New rows, and the steps that lead to them from a posterior's last."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model import (
    Model,
    as_array,
    as_inputs,
    unit_errors,
    with_pauses,
    without_positions,
)
from prsmoother_jax.records import (
    Expected,
    Observations,
    as_observations,
    as_times,
    extend_axis,
    ids_in,
    input_table,
    is_labelled,
    model_times,
    place_on_grid,
    shortest_gap,
    shown,
    time_kind,
)
from prsmoother_jax.results import Labels, Posterior, as_given

_RECENT = 16  # Times that are remembered, to show the usual gap.


class Ending(NamedTuple):
    """Where a posterior's record, or its stack, has got to."""

    times: np.ndarray | None  # At least the last few.
    steps: int  # In all, which number the rows of a record without times.
    rows: np.ndarray | None  # (record, width) of inputs at the last step, if they are known
    source: Observations | None

    @classmethod
    def of(cls, posterior: Posterior, length: int) -> "Ending":
        labels, carried = posterior.labels or Labels(), posterior.carried or {}
        times, source, rows = recent_times(posterior), labels.source, None
        if source is not None and not labels.first_step and source.lengths[0] == length:
            rows = np.atleast_2d(as_given(source, "inputs")[..., -1, :])
        return cls(times, carried.get("steps", labels.first_step + length), rows, source)


class Following(NamedTuple):
    """The new rows, joined to the past."""

    source: Observations  # The new rows alone.
    records: list[tuple[np.ndarray, np.ndarray]]  # Readings and inputs, from the past's last step.
    skipped: int  # Their steps before the first new row.
    times: np.ndarray | None  # As in the next `Ending`,
    steps: int  # like this.


def recent_times(posterior: Posterior) -> np.ndarray | None:
    """Its own or, as an update may show a single row, the last few of its whole record."""
    times = (posterior.carried or {}).get("times", posterior.time)
    return None if times is None else as_times(times)


def time_step(model: Model, times: np.ndarray | None, source: Observations | None) -> Any:
    """The interval of a record that ended at `times`, if it has one and anything shows it."""
    if times is None or model.continuous:
        return model.time_step
    stated = model.time_step or (source.time_step if source else None)
    return stated or place_on_grid(np.unique(times), None, str).step


def following(model: Model, end: Ending, data: Any, inputs: Any, record: int = 0) -> Following:
    """Read `data` as the rows after `end`. Call it under `jax.enable_x64`."""
    if end.times is None and _numbers_its_rows(data):
        end = end._replace(times=np.arange(end.steps)[-_RECENT:])
    step = time_step(model, end.times, end.source)
    source = _read(model, end, step, data, inputs, record)
    count, length, new = len(source.lengths), int(source.lengths[0]), source.time(0)
    if end.times is None or new is None:
        lead, times, skipped = None, None if new is None else new[-_RECENT:], 1
    else:
        lead, step = _leading_times(model, end.times, np.unique(new), step)
        times, skipped = np.concatenate([end.times[:-1], lead, new])[-_RECENT:], len(lead)
        source = dataclasses.replace(source, time_step=step)
    if end.rows is not None and len(end.rows) != count:
        raise InputError(f"the posterior has {len(end.rows)} records, but the new rows {count}")
    rows = _leading_rows(model, end, lead, source, inputs)
    blank = np.full((skipped, *model.observation_shape), np.nan)
    axis = (
        None if new is None else np.append(np.arange(-skipped, 0), np.unique(new, False, True)[1])
    )
    records = [
        (
            np.concatenate([blank, as_array(source.values[n]).reshape(length, *blank.shape[1:])]),
            with_pauses(model, np.concatenate([rows[n], source.inputs[n]], dtype=float), axis),
        )
        for n in range(count)
    ]
    return Following(source, records, skipped, times, end.steps + skipped - 1 + length)


def rows_for_each(model: Model, ends: list[Ending], data: Any) -> Any:
    """One table with ids serves every record that came from one. Other data pass through."""
    owners = [end.source and end.source.owner for end in ends]
    if not is_labelled(data) or not all(owners):
        return data
    past: Any = ends[0].source
    expected = _like(model, past, None)
    found = set(map(str, ids_in(expected, data)))
    known = {str(owner.label) for owner in owners if owner}
    if new := found - known:
        raise InputError(
            f"{past.id_name} {min(new)} is not among the posteriors; assimilate the whole table"
        )
    if idle := known - found:
        raise InputError(
            f"there are no new rows for {past.id_name} {min(idle)}, but all records go on "
            "together; give it a row with a time and no reading"
        )
    return [data] * len(ends)


def _numbers_its_rows(data: Any) -> bool:
    """Whether it is a slice of a pandas object whose index only counts its rows."""
    index = data.index if hasattr(data, "iloc") else None
    return index is not None and index.name is None and index.dtype.kind in "iu" and index.any()


def _read(
    model: Model, end: Ending, step: Any, data: Any, inputs: Any, record: int
) -> Observations:
    """With the record's own names, step and clock, which a few rows could not show."""
    past, expected = end.source, _like(model, end.source, step)
    if end.rows is not None and model.columns.record:
        record = int(end.rows[0, -1])
    times = None
    if not is_labelled(data):
        data, count = _plain_rows(model, data)
        times = _next_times(model, end, step, count)
    source = as_observations(expected, data, inputs, times=times, record=record)
    if source.form == "list" and len(source.lengths) > 1:
        raise InputError(f"the posterior has one record, but the new rows {len(source.lengths)}")
    if source.time(0) is None and end.times is not None:
        times = _next_times(model, end, step, int(source.lengths[0]))
        source = as_observations(expected, data, inputs, times=times, record=record)
    if past is None:
        return source
    kept = {
        name: getattr(source, name) or getattr(past, name) for name in ("sensors", "units", "clock")
    }
    return dataclasses.replace(source, **kept, id_name=past.id_name, ids=past.ids, id=past.id)


def _like(model: Model, past: Observations | None, step: Any) -> Expected:
    if past is None:
        return Expected.of(model, {"time_step": step}, pauses=True)
    notes = {"sensors": past.sensors, "time_step": step}
    return Expected.of(model, notes, pauses=True, utc=past.clock == "UTC", owner=past.owner)


def _plain_rows(model: Model, data: Any) -> tuple[np.ndarray, int]:
    """The array and its number of rows. One row may come without a time axis."""
    values, shape = np.atleast_1d(as_array(data)), model.observation_shape
    values = values[None] if values.shape == shape else values
    return values, values.shape[max(values.ndim - len(shape) - 1, 0)]


def _next_times(model: Model, end: Ending, step: Any, count: int) -> np.ndarray | None:
    if end.times is None or model.continuous or not count:
        return None
    if step is None:
        raise InputError(
            "the new rows have no times, and the record's one row shows no interval; give them "
            "times, or set the model's time_step"
        )
    return extend_axis(end.times, step, count)


def _leading_times(
    model: Model, past: np.ndarray, new: np.ndarray, step: Any
) -> tuple[np.ndarray, Any]:
    """The past's last time and those of any gap after it, and the step of their grid."""
    if (own := time_kind(new)) != (other := time_kind(past)):
        raise InputError(f"the times of the new rows are {own}, but the posterior's are {other}")
    gaps = model_times(np.concatenate([past[-1:], new]), "1s")
    # A stamp that jitters or was rounded is still the same step.
    room = 0 if model.continuous else 0.1 * shortest_gap(past)
    if overlap := int(np.sum(gaps[1:] - gaps[0] <= room)):
        first, last = shown(new[0]), shown(new[overlap - 1])
        which = (
            f"row at {first} overlaps" if overlap == 1 else f"rows from {first} to {last} overlap"
        )
        raise InputError(
            f"the new {which} the past, which ends at {shown(past[-1])}; pass only later rows, as "
            "no reading may count twice"
        )
    if model.continuous:
        return past[-1:], None
    names = ["the past's last row", *["a new row"] * len(new)]
    grid = place_on_grid(np.concatenate([past[-1:], new]), step, names.__getitem__)
    if len(grid.time) - grid.positions[1] != len(new):
        raise InputError(
            "the new rows and the past differ in their step; set the model's time_step"
        )
    return grid.time[: grid.positions[1]], step or grid.step


def _leading_rows(
    model: Model, end: Ending, lead: np.ndarray | None, source: Observations, inputs: Any
) -> np.ndarray:
    """Inputs (record, step, width) that drive the steps up to the first new row."""
    first = np.stack([source.inputs[n][:1] for n in range(len(source.lengths))])
    shape, clock = (len(first), 1 if lead is None else len(lead)), _clock(model, lead, source)
    if end.rows is not None and shape[1] == 1:
        rows = np.array(end.rows[:, None], float)
    else:
        known = without_positions(model, _driving(model, end, lead, source, inputs), shape)
        record = first[:, 0, -1] if model.columns.record else 0
        times = None if clock is None else clock[:-1]
        rows = np.array(
            as_inputs(model, known, shape, times=times, errors=unit_errors(model), record=record)
        )
    if model.continuous and clock is not None:
        model.columns.split(rows).span[..., 0] = np.diff(clock)
    return rows


def _clock(model: Model, lead: np.ndarray | None, source: Observations) -> np.ndarray | None:
    """The times `lead` and the first new one, as numbers, if the model reads them."""
    new = source.time(0)
    if lead is None or new is None or not (model.continuous or "time" in model.inputs):
        return None
    return model_times(np.concatenate([lead, new[:1]]), model.time_step)


def _driving(
    model: Model, end: Ending, lead: np.ndarray | None, source: Observations, inputs: Any
) -> np.ndarray | None:
    """The user's inputs at the times `lead`, which the new rows themselves do not hold."""
    moving = {model.inputs[column] for column in model.position_columns}
    if not (needed := [name for name in model.inputs if name not in {"time", *moving}]):
        return None
    table = input_table(model, inputs, sensing=False, owner=source.owner)
    if lead is None or table is None or table.times is None:
        return _uneventful(model, end, lead, needed)
    table = table.for_windows((len(source.lengths),)).on_clock(source.clock)
    values = table.at(lead, shortest_gap(np.concatenate([lead, source.time(0)])))
    if end.rows is not None:
        values[:, 0] = end.rows[:, [model.inputs.index(name) for name in table.names]]
    table.check_known(model, values, lead)
    return values


def _uneventful(
    model: Model, end: Ending, lead: np.ndarray | None, needed: list[str]
) -> np.ndarray:
    """The `needed` inputs across a gap that no table covers, which is possible only for events."""
    unknown = [name for name in needed if not model.is_event[model.inputs.index(name)]]
    if unknown or end.rows is None:
        at = "the past's last step" if lead is None else shown(lead[int(end.rows is not None)])
        raise InputError(
            f"the input {(unknown or needed)[0]!r} is not known at {at}, but every step needs its "
            "inputs; add rows there with inputs and no readings, or pass a table with times as "
            "inputs="
        )
    known = np.zeros((len(end.rows), 1 if lead is None else len(lead), len(needed)))
    known[:, 0] = end.rows[:, list(map(model.inputs.index, needed))]
    return known
