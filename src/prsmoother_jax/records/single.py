"""One record as a `Window`, for the methods and pure functions that take it whole."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import is_concrete
from prsmoother_jax.model import Model, Window, as_array, as_window, pausing, with_pauses
from prsmoother_jax.records.assembly import error_bars, interval_doubts
from prsmoother_jax.records.input_tables import inputs_beside
from prsmoother_jax.records.observations import Expected, Observations
from prsmoother_jax.records.reading import is_labelled
from prsmoother_jax.records.sources import as_observations, as_times, warn_of, warn_of_sentinels
from prsmoother_jax.records.time.axis import model_times


def running_record(
    model: Model, data: Any, inputs: Any = None, **known: Any
) -> tuple[Model, Window, Observations]:
    """`as_record` for rows that may share a time, after the model that can run them."""
    window, source = as_record(model, data, inputs, **known, pauses=True)
    times = source.time(0) if is_labelled(data) else None
    window = window._replace(inputs=with_pauses(model, window.inputs, times))
    return pausing(model, window.inputs), window, source


def as_record(
    model: Model,
    data: Any,
    inputs: Any = None,
    *,
    errors: Any = None,
    times: Any = None,
    notes: dict[str, Any] | None = None,
    pauses: bool = False,
) -> tuple[Window, Observations]:
    """Whatever `smooth` takes as one record, or a traced array: its window, and its labels.

    The time axis is `time(0)` of the second result. `notes` are those of a fit, which remember
    the names and the step of its data.
    """
    expected = Expected.of(model, notes, pauses=pauses)
    if not is_labelled(data) and not isinstance(data, Observations):
        return _from_array(model, data, inputs, errors, times)
    traced = None
    if not is_concrete(inputs):  # Row numbers stand in, and show where each row goes.
        if model.events:
            raise InputError("under jit, a model with events takes them in the table, or arrays")
        traced = inputs.reshape(len(inputs), -1)
        inputs = np.indices(traced.shape)[0]
    source = as_observations(expected, data, inputs, errors=errors, times=times)
    if len(source.lengths) != 1:
        raise InputError(f"one record is needed here, but the data hold {len(source.lengths)}")
    known = jnp.asarray(source.inputs[0])
    if traced is not None:
        names = [n for n in model.inputs if n != "time" or traced.shape[1] == len(model.inputs)]
        columns = np.array([model.inputs.index(name) for name in names])
        known = known.at[:, columns].set(traced[source.inputs[0][:, columns[0]].astype(int)])
    record = dataclasses.replace(source, form="record")
    return Window(jnp.asarray(source.values[0]), known), record


def _from_array(
    model: Model, data: Any, inputs: Any, errors: Any, times: Any
) -> tuple[Window, Observations]:
    """A plain array's rows stay as they are, since the caller's states go with them."""
    axis = None
    if times is not None and is_concrete(times):
        axis = as_times(times)
        if axis.dtype.kind in "iuf" and axis.ndim == 1 and len(axis) > 1:
            warn_of(interval_doubts(model, float(np.median(np.diff(axis)))))
        times = model_times(axis, model.time_step)
    if is_labelled(inputs):
        inputs = inputs_beside(model, inputs, np.shape(data)[:1], axis)
    window = as_window(model, data, inputs, errors=errors, times=times)
    if is_concrete(data):
        values = as_array(data).reshape(window.observations.shape)
        warn_of_sentinels(values)
        if errors is not None and is_concrete(errors):
            error_bars(model, errors, values, values.shape[:1], lambda _, row, sensor: f"row {row}")
    return window, Observations("record", [window.observations], [window.inputs], [axis])
