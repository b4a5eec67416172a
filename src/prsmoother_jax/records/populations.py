"""From the readings of a table with ids to one record for each."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.assembly import assemble
from prsmoother_jax.records.forms import Owner, Readings
from prsmoother_jax.records.names import listing
from prsmoother_jax.records.observations import Expected, Observations, as_list
from prsmoother_jax.records.repeats import are_replicated
from prsmoother_jax.records.time.axis import place_on_grid, shortest_gap

# (a record's readings, their rows in the table, its owner) -> those, and inputs that came apart
Beside = Callable[[Readings, np.ndarray, Owner], tuple[Readings, Any]]


def assemble_each(
    expected: Expected, readings: Readings, beside: Beside = lambda own, *_: (own, None)
) -> Observations:
    """A list of records, in the order of their ids."""
    ids = readings.ids
    assert ids is not None
    if expected.ids not in (None, ids.labels):
        raise InputError(
            f"the fit has values of its own for the records {listing(expected.ids or ())}, but "
            f"these are {listing(ids.labels)}; pass the same ones, or use assimilate on new ones"
        )
    groups = ids.rows()
    readings.notes.replicated |= are_replicated(readings, ids.records)
    expected = _with_one_clock(expected, readings, groups)
    records = [
        assemble_one(expected, readings, rows, Owner(ids.name, label), beside, number)
        for number, (label, rows) in enumerate(zip(ids.labels, groups, strict=True))
    ]
    expected = expected._replace(sensors=records[0].sensors)
    return dataclasses.replace(as_list(records, expected), id_name=ids.name, ids=ids.labels)


def assemble_one(
    expected: Expected,
    readings: Readings,
    rows: np.ndarray,
    owner: Owner,
    beside: Beside,
    number: int,
) -> Observations:
    """The record in these `rows`."""
    own = readings.take(rows)
    try:
        return assemble(expected, *beside(own, rows, owner), number)
    except InputError as error:
        raise InputError(f"{owner}: {error}") from error


def _with_one_clock(expected: Expected, readings: Readings, groups: list[np.ndarray]) -> Expected:
    """With the finest step that any record shows, since a sparse one may skip most steps."""
    times = readings.times
    if readings.zoned and not readings.zoned.daily:
        expected = expected._replace(utc=True)
    if times is None or expected.time_step or expected.model.continuous:
        return expected
    grids = []
    for rows in groups:
        with contextlib.suppress(InputError):  # The record's own turn comes later.
            grids.append(place_on_grid(np.unique(times[rows]), None, str, readings.rounding))
    shown = (grid for grid in grids if grid.step)
    finest = min(shown, key=lambda grid: shortest_gap(grid.time), default=None)
    return expected._replace(time_step=finest and finest.step)
