"""Known inputs that come apart from any readings: columns by name, and rows by time."""

import dataclasses
import os
import warnings
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.model import Model
from prsmoother_jax.records.forms import Owner, Readings
from prsmoother_jax.records.options import Wanted
from prsmoother_jax.records.reading import Source, is_labelled, read, readings_of
from prsmoother_jax.records.time.axis import model_times, shortest_gap
from prsmoother_jax.records.time.dates import shown, time_kind
from prsmoother_jax.records.time.zones import Zoned

_JITTER = 0.04  # Of the shortest step: the room that a record's own stamps get.
_RULE = "the row at one time drives the step from that time to the next"


class InputTable(NamedTuple):
    """Inputs in the model's order. It lacks "time" if the clock is to supply that."""

    names: tuple[str, ...]
    values: np.ndarray  # ([window,] row, len(names))
    times: np.ndarray | None  # (row,), in the data's own order
    windows: np.ndarray | None = None  # (window,) labels, if a stack has any
    zoned: Zoned | None = None  # If the times had a zone.
    events: tuple[str, ...] = ()  # The names for which no row means none.
    exact: bool = False  # Whether a time just beside a step's is another time.

    def on_clock(self, clock: str | None) -> "InputTable":
        """With its times on the `Observations.clock` of the record that it goes with."""
        if self.times is None:
            return self
        return self._replace(
            times=on_clock(self.times, self.zoned, clock, "the inputs"), zoned=None
        )

    def for_windows(self, windows: tuple[int, ...], labels: Any = None) -> "InputTable":
        """With the leading axes `windows`, in the order of their `labels`. One table serves all."""
        values = self.values
        if values.shape[:-2] not in ((), windows):
            count = windows[0] if windows else 1
            raise InputError(f"the inputs hold {len(values)} windows, but there are {count}")
        if labels is not None and self.windows is not None:
            places = {label: place for place, label in enumerate(self.windows.tolist())}
            if absent := set(labels.tolist()) - set(places):
                raise InputError(f"the inputs have no window {min(absent)}")
            values = values[[places[label] for label in labels.tolist()]]
        return self._replace(values=np.broadcast_to(values, (*windows, *values.shape[-2:])))

    def in_order(self, count: int) -> "InputTable":
        """Oldest first, where there is no time to match, so that `count` rows must be all."""
        if (rows := self.values.shape[-2]) != count:
            raise InputError(
                f"the inputs have {rows} rows, but {count} are needed, one for each step; rows are "
                "chosen by time only if both the inputs and the steps have times"
            )
        if self.times is None:
            return self
        order = np.argsort(self.times, kind="stable")
        return self._replace(values=self.values[..., order, :], times=self.times[order])

    def with_clock(self, model: Model) -> "InputTable":
        """With its own times as the input "time", for steps that have none to supply."""
        if self.times is None or len(self.names) == len(model.inputs):
            return self
        clock = model_times(self.times, model.time_step)
        values = np.insert(self.values, model.inputs.index("time"), clock, -1)
        return self._replace(names=model.inputs, values=values)

    def events_between(self, times: np.ndarray, gap: float | None = None) -> np.ndarray:
        """The times of the events that lie before the last of `times`, but at none of them."""
        assert self.times is not None
        happens = np.nan_to_num(self.values[..., np.isin(self.names, self.events)]) != 0
        own = np.unique(self.times[happens.any(-1).reshape(-1, len(self.times)).any(0)])
        if not len(own) or time_kind(own) != time_kind(times):
            return times[:0]
        have, want = model_times(own, "1s"), np.unique(model_times(times, "1s"))
        nearest = want[np.searchsorted((want[1:] + want[:-1]) / 2, have)]
        return own[(np.abs(nearest - have) > self._room(times, gap)) & (have < want[-1])]

    def check_events(self, times: np.ndarray) -> None:
        """Refuse events that steps from each of `times` to the next would pass over."""
        skipped = self.events_between(times)
        if len(skipped := skipped[skipped > times.min()]):
            raise InputError(
                f"the inputs have an event at {shown(skipped[0])}, which is not among the times of "
                "the steps; add that time, or move the event"
            )

    def _room(self, times: np.ndarray, gap: float | None) -> float:
        """How far a row's time may be from the one that it stands for."""
        assert self.times is not None
        jitter = 0 if self.exact else _JITTER * (gap or shortest_gap(times))
        return max(jitter, 4 * _rounding(self.times), 4 * _rounding(times))

    def at(self, times: np.ndarray, gap: float | None = None) -> np.ndarray:
        """Values ([window,] len(times), k), with NaN for a time that has no row, or 0 for no event.

        `gap` is the `shortest_gap` of the axis, if `times` are only a part of it.
        """
        assert self.times is not None
        if (own := time_kind(self.times)) != (other := time_kind(times)):
            raise InputError(
                f"the times of the inputs are {own}, but those of the steps are {other}; give the "
                "inputs such times, or pass a plain array, whose rows are taken in order"
            )
        order = np.argsort(self.times, kind="stable")
        have, want = model_times(self.times[order], "1s"), model_times(times, "1s")
        nearest = np.searchsorted((have[1:] + have[:-1]) / 2, want)
        events = np.isin(self.names, self.events)
        values = np.where(events & (self.values == 0), np.nan, self.values)[..., order, :]
        found = _merged(values, have, self.times[order], events)[..., nearest, :]
        near = np.abs(have[nearest] - want) <= self._room(times, gap)
        last = np.isin(np.arange(len(want))[::-1], np.unique(want[::-1], return_index=True)[1])
        # An event happens once, after all the readings at its time.
        found = np.where(near[:, None] & (last[:, None] | ~events), found, np.nan)
        return np.where(events & np.isnan(found), 0, found)

    def check_known(self, model: Model, values: np.ndarray, times: np.ndarray) -> None:
        """Refuse the result of `at(times)` if it has a hole. A moving sensor may be nowhere."""
        assert self.times is not None
        needed = ~np.isin(self.names, _positions(model))
        if (missing := np.isnan(values) & needed).any():
            *_, row, column = np.argwhere(missing)[0]
            raise InputError(
                f"the input {self.names[column]!r} has no value at {shown(times[row])}; {_RULE}, "
                f"so rows from {shown(times[0])} to {shown(times[-1])} are needed, and the inputs "
                f"run from {shown(self.times.min())} to {shown(self.times.max())}"
            )


def on_clock(times: np.ndarray, zoned: Zoned | None, clock: str | None, what: str) -> np.ndarray:
    """`times`, which were `zoned` or not, as a record on the `Observations.clock` has its own."""
    if zoned and clock:
        return zoned.utc if clock == "UTC" else zoned.local
    shifted = zoned is not None and (times != zoned.local).any()
    if shifted or (clock == "UTC" and times.dtype.kind == "M"):
        text = (
            f"of {what} and the record, only one has a time zone, so the other was taken to be in "
            "UTC; give both a zone"
        )
        warnings.warn(text, TrustWarning, stacklevel=caller_level())
    return times


def _rounding(times: np.ndarray) -> float:
    return float(np.spacing(np.abs(times).max())) if times.dtype.kind == "f" else 0.0


def _merged(
    values: np.ndarray, numbers: np.ndarray, times: np.ndarray, events: np.ndarray
) -> np.ndarray:
    """Sorted rows, of which those that share a time fill one another's holes."""
    _, starts, groups = np.unique(numbers, return_index=True, return_inverse=True)
    merged = np.fmax.reduceat(values, starts, -2)[..., groups, :]
    counts = np.add.reduceat(~np.isnan(values) * 1, starts, -2)[..., groups, :]
    if (twice := events & (counts > 1)).any():
        raise InputError(
            f"the inputs have one event twice at {shown(times[np.argwhere(twice)[0, -2]])}; "
            "join the two rows"
        )
    if (differs := merged > values).any():
        row = np.argwhere(differs)[0, -2]
        raise InputError(f"the inputs have two different rows at {shown(times[row])}")
    return merged


def _positions(model: Model) -> list[str]:
    return [model.inputs[column] for column in model.position_columns]


def input_table(
    model: Model, inputs: Any, *, sensing: bool = True, owner: Owner | None = None
) -> InputTable | None:
    """Read a file, a dict or a pandas or xarray object. None means a plain array, or nothing.

    Unless `sensing`, the positions of moving sensors may be left out, and are then NaN. Of a
    table with ids, only the rows of the `owner` are taken.
    """
    names = tuple(name for name in model.inputs if name != "time")
    if not names or not is_labelled(inputs):
        return None
    if hasattr(inputs, "iloc") and inputs.ndim == 1 and len(names) == 1:
        inputs = inputs.rename(names[0])  # One column for one input leaves nothing to match.
    return (_read if sensing else _read_unplaced)(model, read(inputs), names, owner)


def _read_unplaced(
    model: Model, source: Source, names: tuple[str, ...], owner: Owner | None
) -> InputTable:
    others = tuple(name for name in names if name not in _positions(model))
    try:
        return _read(model, source, names, owner)
    except InputError:
        if others in (names, ()):
            raise
    return _read(model, source, others, owner)


def _read(model: Model, source: Source, names: tuple[str, ...], owner: Owner | None) -> InputTable:
    """The readers look for readings, so some or all of the inputs stand in for those."""
    lead = names
    holds_more = isinstance(source.data, str | os.PathLike) or hasattr(source.data, "data_vars")
    if holds_more and source.options.variable is None:  # Else "observation" would be preferred.
        lead, source = names[:1], read(source, variable=names[0])
    rest = (*names[len(lead) :], *["time"] * ("time" in model.inputs))
    wanted = Wanted(lead, (len(lead),), rest, (), model.time_step, model.continuous)
    events = tuple(model.events or ())
    wanted = wanted._replace(id=owner and owner.name, events=events, senses=False)
    try:
        with readings_of(source, wanted) as found:
            readings = _own_rows(found, owner, set(names) <= set(events))
            values = np.asarray(readings.values[:], np.float64)
    except InputError as error:
        text = str(error).replace("the sensor '", "the input '").replace("variable '", "input '")
        raise InputError(f"cannot read the inputs: {text}") from error
    for doubt in readings.notes.doubts:
        warnings.warn(doubt, TrustWarning, stacklevel=caller_level())
    return _as_table(model, readings, lead, values)


def _as_table(
    model: Model, readings: Readings, lead: tuple[str, ...], values: np.ndarray
) -> InputTable:
    """From readings whose `values` are the inputs `lead`."""
    columns = dict(zip(lead, np.moveaxis(values, -1, 0), strict=True)) | readings.inputs
    kept = tuple(name for name in model.inputs if name != "time" or name in columns)
    absent = np.full(values.shape[:-1], np.nan)
    values = np.stack([columns.get(name, absent) for name in kept], -1)
    windows = readings.labels.get("coordinates", {}).get("window", [None])[0]
    events = tuple(model.events or ())
    exact = bool(events) and model.continuous
    return InputTable(kept, values, readings.times, windows, readings.zoned, events, exact)


def _own_rows(readings: Readings, owner: Owner | None, only_events: bool) -> Readings:
    """A record that a table of events does not mention has none."""
    if (ids := readings.ids) is None:
        return readings
    if only_events and owner and str(owner.label) not in map(str, ids.labels):
        one = readings.take(np.zeros(1, int))
        inputs = {name: np.zeros(1) for name in one.inputs}
        return dataclasses.replace(one, values=np.zeros_like(one.values), inputs=inputs)
    return readings.take(ids.rows_of(owner))


def with_event_rows(model: Model, readings: Readings, inputs: Any, owner: Owner | None) -> Readings:
    """One record's readings, with a row for each event in `inputs` that falls at none of theirs."""
    if not model.events or readings.times is None or len(readings.values) != len(readings.times):
        return readings
    table = input_table(model, inputs, owner=owner)
    if table is None or table.times is None or table.zoned or readings.zoned:
        return readings
    times = table.events_between(readings.times)
    return readings.with_rows_at(times) if len(times) else readings


def inputs_beside(
    model: Model,
    inputs: Any,
    leading: tuple[int, ...],
    times: np.ndarray | None = None,
    zoned: Zoned | None = None,
    owner: Owner | None = None,
) -> Any:
    """Labelled `inputs` as (*leading, k), for rows of readings at `times`. Others pass through.

    Where either side has no times, the rows of one go with those of the other as they stand.
    `zoned` goes with `times`, if they had a zone.
    """
    if (table := input_table(model, inputs, owner=owner)) is None:
        return inputs
    table = table.for_windows(leading[:-1])
    if times is None:
        return table.with_clock(model).values
    if table.times is None:
        return table.values
    table, times = _on_one_clock(table, times, zoned)
    if np.array_equal(times, table.times):  # type: ignore[arg-type]
        return table.values
    if len(skipped := table.events_between(times)):
        raise InputError(f"the event at {shown(skipped[0])} needs a row among the observations")
    table.check_known(model, values := table.at(times), times)
    return values


def _on_one_clock(
    table: InputTable, times: np.ndarray, zoned: Zoned | None
) -> tuple[InputTable, np.ndarray]:
    if zoned and table.zoned:  # The same instants, whichever clock each would use alone.
        return table.on_clock("UTC"), zoned.utc
    if any((own.times != own.local).any() for own in filter(None, (zoned, table.zoned))):
        raise InputError(
            "of the inputs and the observations, only one has a time zone; give both one"
        )
    return table, times
