"""`simulate` and `rollout`, for inputs and times in any form that a record may have."""

from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, disk_cache, is_concrete
from prsmoother_jax.model import Model, check_count, rollouts as rolling, simulation
from prsmoother_jax.records import (
    as_times,
    input_table,
    model_times,
    place_on_grid,
    shown,
    zoned_of,
)


@disk_cache()
def simulate(
    key: jax.Array,
    model: Model,
    num_windows: int,
    length: int,
    *,
    inputs: Any = None,
    times: Any = None,
    errors: Any = None,
) -> simulation.Simulation:
    """Simulate independent windows at the model's current parameters.

    `inputs` is (num_windows, length, len(model.inputs)), or a table as for `rollout`, which all
    windows share. A model in continuous time needs `times` (length,), and one with error bars
    needs `errors` (length, sensors). Returns states (num_windows, length, *state) and observations
    (num_windows, length, *observation). Each window draws its own pooled values from their prior.
    """
    check_count("num_windows", num_windows)
    inputs, times = _plain(model, inputs, times, (num_windows, length), sensing=True)
    return simulation.simulate(
        key, model, num_windows, length, inputs=inputs, times=times, errors=errors
    )


@disk_cache()
def rollout(
    model: Model,
    initial_state: Any,
    length: int,
    *,
    key: jax.Array | None = None,
    inputs: Any = None,
    times: Any = None,
    record: int | None = None,
) -> PyTree:
    """Run the simulator from `initial_state` (*state), which is the first of `length` states.

    Returns (length, *state).

    Args:
        key: If given, process noise is drawn. A `random_step` needs one.
        inputs: (length, len(model.inputs)). Row t drives the step from state t to state t + 1.
            A table, a dict, a Dataset or a file is matched by name. Its rows are those at `times`,
            or else all of them, oldest first.
        times: (length,) for a model in continuous time. By default they are those of `inputs`.
        record: As for `log_joint`.
    """
    inputs, times = _plain(model, inputs, times, (length,), sensing=False)
    return rolling.rollout(
        model, initial_state, length, key=key, inputs=inputs, times=times, record=record
    )


def _plain(
    model: Model, inputs: Any, times: Any, leading: tuple[int, ...], sensing: bool
) -> tuple[Any, Any]:
    """The inputs and the times as arrays of numbers."""
    check_count("length", leading[-1])
    if (table := input_table(model, inputs, sensing=sensing)) is None:
        return inputs, times
    table = table.for_windows(leading[:-1])
    if times is None or table.times is None or not is_concrete(times):
        table = table.in_order(leading[-1])
        if times is None and table.times is not None:
            _check_even(model, table.times)
            times = model_times(table.times, model.time_step)
        return table.values, times
    zoned, times = zoned_of(times), as_times(times)
    if zoned:
        table = table.on_clock("local" if zoned.daily else "UTC")
    table.check_events(times)
    table.check_known(model, values := table.at(times), times)
    return values, model_times(times, model.time_step)


def _check_even(model: Model, times: np.ndarray) -> None:
    """Steps of one length cannot leave a row out."""
    if model.continuous:
        return
    grid = place_on_grid(times, model.time_step, "row {} of the inputs".format)
    if len(absent := np.delete(grid.time, grid.positions)):
        raise InputError(f"the inputs have no row at {shown(absent[0])}, but every step needs one")
