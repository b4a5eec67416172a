"""Extra steps inside a record's long gaps, across which an sde is not Gaussian."""

from typing import Any

import numpy as np

from prsmoother_jax.model import Model, largest_bend, pausing, with_step, without_events

_STRAIGHT_ENOUGH = 0.1
_MOST_STEPS = 20_000  # That splitting may bring the records to, in all.
_HALVINGS = 7

Record = tuple[np.ndarray, np.ndarray, np.ndarray]  # Readings, inputs, and the user's own rows.
States = list[np.ndarray] | None  # Some (n, *state) that each record meets, if they are known.


def total_steps(records: list[Record]) -> int:
    """Over all records, as only some may have had a gap to split."""
    return sum(len(record[0]) for record in records)


def of_one_width(
    model: Model, records: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[Model, list[tuple[np.ndarray, np.ndarray]]]:
    """The model and records that all mark their pauses, if any record has one."""
    model = pausing(model, *(rows for _, rows in records))
    width = model.columns.width
    return model, [(v, np.pad(rows, ((0, 0), (0, width - rows.shape[1])))) for v, rows in records]


def split_gaps(
    model: Model, records: list[tuple[np.ndarray, np.ndarray]], states: States = None
) -> tuple[Model, list[Record]]:
    """Halve the longest step until each is nearly linear, near `states` or else the prior's."""
    whole = [(values, inputs, np.arange(len(values))) for values, inputs in records]
    step: Any = model.step
    if not getattr(step, "stochastic", False):
        return model, whole
    if model.continuous:
        return model, _halved(model, whole, states)
    # Give each row its length, so that it can be split like any other.
    uneven = with_step(model, interval=None, pace=step.pace_for(model.time_step))
    at = sum(model.columns[:2])
    timed = [
        (values, np.insert(rows, at, step.interval * ~model.takes_no_time(rows), 1), own)
        for values, rows, own in whole
    ]
    finer = _halved(uneven, timed, states)
    return (uneven, finer) if total_steps(finer) > total_steps(whole) else (model, whole)


def _halved(model: Model, whole: list[Record], states: States) -> list[Record]:
    split, longest = whole, max(model.columns.split(record[1]).span.max() for record in whole)
    for _ in range(_HALVINGS):
        if 2 * total_steps(split) > _MOST_STEPS or _straight(model, split, states):
            break
        longest /= 2
        split = [_split(model, *record[:2], longest) for record in whole]
    return split


def _straight(model: Model, records: list[Record], states: States) -> bool:
    """Each record is judged alone, as a bend is that of typical states, and most may be mild."""
    return all(
        largest_bend(model, record[1], None if states is None else states[n]) < _STRAIGHT_ENOUGH
        for n, record in enumerate(records)
    )


def _split(model: Model, values: np.ndarray, inputs: np.ndarray, longest: float) -> Record:
    pieces = np.ceil(model.columns.split(inputs).span[:, 0] / longest - 1e-6).astype(int)
    pieces = np.maximum(pieces, 1)
    own = np.cumsum(pieces) - pieces
    rows = without_events(model, inputs, jumps_only=True).repeat(pieces, 0)
    readings = np.full((pieces.sum(), *values.shape[1:]), np.nan)
    readings[own], rows[own] = values, inputs
    known = model.columns.split(rows)
    known.span[:, 0] /= pieces.repeat(pieces)
    step: Any = model.step
    elapsed = known.span * (np.arange(len(rows)) - own.repeat(pieces))[:, None]
    known.inputs[:] += elapsed * step.clock(model.inputs, model.time_step)
    return readings[: own[-1] + 1], rows[: own[-1] + 1], own
