"""Rows that share a time: replicates, a dose beside a reading, or an accident."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.forms import Readings
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.options import option
from prsmoother_jax.records.time.axis import Grid
from prsmoother_jax.records.time.dates import is_dated, shown

_RARE = 0.1  # The share of times up to which repeats are not the design of the experiment.


class Rows(NamedTuple):
    """A record's or a stack's rows, in the data's own order."""

    values: np.ndarray  # (record, row, sensor)
    inputs: np.ndarray  # (record, row, len(names))
    names: list[str]


def with_repeats(
    expected: Expected, readings: Readings, grid: Grid, rows: Rows
) -> tuple[Grid, np.ndarray]:
    """An axis on which rows that cannot be merged repeat their time, and the inputs for it.

    Rows at one time are merged if they only fill one another's blanks. Otherwise each stays, in
    the data's order.
    """
    model, steps = expected.model, grid.positions
    events = np.isin(rows.names, list(model.events or ()))
    happens = (np.nan_to_num(rows.inputs[..., events]) != 0).any((0, 2))
    twice = np.any(_by_step(np.add, ~np.isnan(rows.values) * 1, grid) > 1, axis=(0, 2))
    differing = np.any(_differs(rows.values, grid), axis=1)
    if readings.repeats == "merge":
        twice &= differing
        happens &= np.any(_differs(np.nan_to_num(np.dstack(rows[:2])), grid), axis=1)[steps]
    elif readings.repeats is None:
        _judge(expected, readings, grid, twice, differing)
        _judge_events(readings, grid, rows, happens)
    changing = _differs(rows.inputs, grid) & ~events
    _check_inputs(expected, readings, grid, rows.names, changing)
    apart = twice | changing.any(1) | (np.bincount(steps, happens, len(grid.time)) > 0)
    slots = np.where(apart, np.bincount(steps, minlength=len(apart)), 1)
    if (slots == 1).all():
        return grid, rows.inputs
    if not (model.continuous or expected.pauses):
        raise InputError(
            f"{_duplicate(readings, grid, slots > 1)}; with steps of one length, fit and smooth "
            "cannot take several rows at one time, so use assimilate"
        )
    positions = (np.cumsum(slots) - slots)[steps] + _turns(steps) * apart[steps]
    spread = Grid(positions, grid.time.repeat(slots), grid.step)
    return spread, _shared_inputs(expected, rows, steps, apart[steps])


def are_replicated(readings: Readings, records: np.ndarray) -> bool:
    """Whether unequal readings often share a time, over all `records` (row,)."""
    if readings.times is None:
        return False
    steps = np.unique(readings.times, return_inverse=True)[1]
    moments, rows = np.unique(records * len(steps) + steps, return_inverse=True)
    values = np.reshape(readings.values, (1, len(rows), -1))
    differing = _differs(values, Grid(rows, moments, None)).any(1)
    return bool(differing.sum() > max(_RARE * len(moments), 1))


def _by_step(reduce: np.ufunc, part: np.ndarray, grid: Grid) -> np.ndarray:
    """`part` (record, row, k), reduced to (record, step, k)."""
    total = np.full((len(part), len(grid.time), part.shape[-1]), 0 if reduce is np.add else np.nan)
    reduce.at(total.swapaxes(0, 1), grid.positions, part.swapaxes(0, 1))
    return total


def _differs(part: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether the rows of a step disagree (step, k)."""
    return np.any(_by_step(np.fmax, part, grid) > _by_step(np.fmin, part, grid), axis=0)


def _turns(steps: np.ndarray) -> np.ndarray:
    """How many earlier rows have each row's step."""
    import pandas as pd

    return pd.Series(steps).groupby(steps).cumcount().to_numpy()


def _duplicate(readings: Readings, grid: Grid, steps: np.ndarray) -> str:
    """Names two rows at the first of the marked `steps`."""
    step = int(np.argmax(steps))
    first, second = (readings.place(int(r)) for r in np.flatnonzero(grid.positions == step)[:2])
    return f"duplicate time {shown(grid.time[step])}: {first} and {second}"


def _judge(
    expected: Expected, readings: Readings, grid: Grid, twice: np.ndarray, differing: np.ndarray
) -> None:
    """Speak up if the steps that were read `twice` look like an accident rather than replicates."""
    if not twice.any() or readings.notes.replicated:
        return
    filled, copies = np.bincount(grid.positions, minlength=len(twice)) > 0, not differing.any()
    rare = twice.sum() <= max(_RARE * filled.sum(), filled.sum() > 1)
    # A mistyped time leaves a gap, and a change of the clocks repeats an hour.
    slip = copies or is_dated(grid.time) or not filled.all()
    remedy = f"set {option('repeats')} to keep if each is a reading of its own"
    remedy += ", or to merge if they are copies" * copies
    if rare and slip and not expected.model.continuous:
        raise InputError(f"{_duplicate(readings, grid, twice)}; correct it, or {remedy}")
    if copies:
        readings.notes.doubts.append(
            f"{_duplicate(readings, grid, twice)} have the same readings, as do all rows that "
            f"share a time, and each was counted; {remedy}"
        )


def _judge_events(readings: Readings, grid: Grid, rows: Rows, happens: np.ndarray) -> None:
    """A dose that is written beside each replicate, or on a copied row, is given each time."""
    known = np.nan_to_num(rows.inputs[0, happens])
    pairs, counts = np.unique(np.c_[grid.positions[happens], known], axis=0, return_counts=True)
    if (counts > 1).any():
        steps = np.arange(len(grid.time)) == pairs[np.argmax(counts > 1), 0]
        readings.notes.doubts.append(
            f"the rows at {shown(grid.time[np.argmax(steps)])} repeat an event, which so happens "
            f"more than once; write it on one row alone, or set {option('repeats')} to keep"
        )


def _check_inputs(
    expected: Expected, readings: Readings, grid: Grid, names: list[str], changing: np.ndarray
) -> None:
    """Only the last row at a time drives the step, so a dose on an earlier one would be lost."""
    model = expected.model
    changing = changing & ~np.isin(names, [model.inputs[at] for at in model.position_columns])
    if changing.any() and not (model.continuous or model.events):
        step, column = np.argwhere(changing)[0]
        raise InputError(
            f"{_duplicate(readings, grid, np.arange(len(changing)) == step)} cannot both drive the "
            f"step, as the input {names[column]!r} differs between them; if it is a dose or "
            "another event, name it in Model(events=...)"
        )


def _shared_inputs(
    expected: Expected, rows: Rows, steps: np.ndarray, apart: np.ndarray
) -> np.ndarray:
    """Rows at one time fill one another's blanks. Events with no jump add up on the last row."""
    import pandas as pd

    events, inputs = expected.model.events or {}, np.array(rows.inputs)
    last = _turns(steps[::-1])[::-1] == 0

    def grouped(values: np.ndarray, how: Callable[..., "pd.DataFrame"]) -> np.ndarray:
        return how(pd.DataFrame(values.T).groupby(steps)).to_numpy().T

    for name, values in zip(rows.names, np.moveaxis(inputs, -1, 0), strict=True):
        if name not in events:
            values[:] = grouped(grouped(values, lambda g: g.ffill()), lambda g: g.bfill())
        elif events[name] is None:
            values[:, apart] = (last * grouped(values, lambda g: g.transform("sum")))[:, apart]
    return inputs
