"""`forecast`: posterior samples carried past the last observation."""

import datetime
import warnings
from collections.abc import Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.amortized import Smoother
from prsmoother_jax.drivers.carrying import for_posterior
from prsmoother_jax.drivers.following import Ending, recent_times, time_step
from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import disk_cache, full_precision, jit
from prsmoother_jax.model import (
    Model,
    as_inputs,
    check_count,
    float_type,
    is_clocked,
    keeping_time,
    model_in_double,
    random_rollout,
    step_keys,
    unit_errors,
    with_solver_for,
    with_sound_integrator,
    with_values,
    without_positions,
)
from prsmoother_jax.records import (
    InputTable,
    as_times,
    extend_axis,
    input_table,
    is_labelled,
    model_times,
    on_clock,
    shortest_gap,
    time_kind,
    zoned_of,
)
from prsmoother_jax.results import Labels, Posterior, as_given, labelled_forecast
from prsmoother_jax.systems import copies, tallied


@overload
def forecast(
    key: jax.Array,
    smoother: Smoother | Model,
    posterior: Posterior,
    num_steps: int,
    *,
    inputs: Any = None,
    times: Any = None,
) -> Posterior: ...
@overload
def forecast(
    key: jax.Array,
    smoother: Smoother | Model,
    posterior: Sequence[Posterior],
    num_steps: int,
    *,
    inputs: Any = None,
    times: Any = None,
) -> list[Posterior]: ...
@disk_cache()
def forecast(
    key: jax.Array,
    smoother: Smoother | Model,
    posterior: Posterior | Sequence[Posterior],
    num_steps: int,
    *,
    inputs: Any = None,
    times: Any = None,
) -> Posterior | list[Posterior]:
    """Roll each of the posterior's samples on from its last step, with the model's process noise.

    After `assimilate`, pass the model; each sample then keeps its own draw of the parameters.
    Returns `mean` and `std` ([window,] num_steps, *state) and `samples`
    ([window,] sample, num_steps, *state), or a list for a list.

    Args:
        inputs: The row at one time drives the step from that time to the next, so the first new
            step is driven by the row at the posterior's last time. A plain array
            ([window,] num_steps, len(model.inputs)) starts with that row. A table, a dict, a
            Dataset or a file is matched by name, and by time if it has times. It may then be
            longer and in any order, and if it lacks that first row, the record's own last row
            serves. A list of posteriors takes a list, or one table for all, whose ids are matched
            if it has any.
        times: (num_steps,) for a model in continuous time. By default they go on at the usual gap.
    """
    check_count("num_steps", num_steps)
    model = smoother.model if isinstance(smoother, Smoother) else smoother
    if not isinstance(model, Model):
        raise InputError(f"a Smoother or a Model is needed, not a {type(smoother).__name__}")
    if isinstance(posterior, Posterior):
        return _forecast(key, model, posterior, num_steps, inputs, times)
    if not isinstance(posterior, list | tuple) or not all(
        isinstance(p, Posterior) for p in posterior
    ):
        raise InputError(f"a Posterior or a list of them is needed, not {posterior!r:.60}")
    return [
        _forecast(jax.random.fold_in(key, n), model, posterior[n], num_steps, own, times)
        for n, own in enumerate(_for_each(inputs, len(posterior)))
    ]


def _for_each(inputs: Any, count: int) -> Any:
    if inputs is None or is_labelled(inputs):
        return [inputs] * count
    if len(inputs) != count:
        raise InputError(f"there are {count} records, but inputs for {len(inputs)}")
    return inputs


def _forecast(
    key: jax.Array, model: Model, past: Posterior, count: int, inputs: Any, times: Any
) -> Posterior:
    samples = np.asarray(model.imported(past.samples))
    time_axis = samples.ndim - len(model.state_shape) - 1
    if time_axis not in (1, 2) or samples.shape[time_axis + 1 :] != model.state_shape:
        raise InputError(f"samples of shape {samples.shape} are not of states {model.state_shape}")
    last, time = np.take(samples, -1, time_axis), _later_times(model, past, count, times)
    model, steps = for_posterior(model, past), samples.shape[time_axis]
    windows = last.shape[: time_axis - 1]
    # A date, as a number, is too long for float32 too.
    double = np.float64 in (samples.dtype, float_type()) or "time" in model.inputs
    source = (past.labels or Labels()).source
    if table := input_table(model, inputs, sensing=False, owner=source and source.owner):
        inputs = _driving_rows(model, table, past, windows, time, steps, count)
    with jax.enable_x64(double):
        rows = _later_rows(model, past, windows, count, inputs, time)
    model = _with_sound_step(model, recent_times(past), rows, last)
    model = with_solver_for(model, rows, last.reshape(-1, *model.state_shape), past.parameters)
    running = model_in_double(model) if double else model
    with tallied(model, stand_in=copies) as tally, jax.enable_x64(double):
        ahead = _continued(key, running, last.astype(float_type()), rows, past.parameters)
    checks = tally.report()
    # No reading corrects a forecast, so the draws that were lost leave a bias.
    doubts = (f"the forecast leaves out some draws: {tally.summary}",) if tally.failures else ()
    for doubt in doubts:
        warnings.warn(doubt, TrustWarning, stacklevel=caller_level())
    kind = np.promote_types(samples.dtype, np.float32)
    moments = (
        model.exported(a.astype(kind, copy=False)) for a in (ahead.mean, ahead.std, ahead.samples)
    )
    ahead = Posterior(
        *moments,
        ok=ahead.ok & (not doubts),
        time=time,
        parameters=past.parameters,
        checks=checks,
        warnings=doubts,
    )
    return labelled_forecast(ahead, model, past, steps)


def _with_sound_step(model: Model, past: Any, rows: np.ndarray, last: np.ndarray) -> Model:
    if is_clocked(model) and past is not None:  # One new row alone shows no pace.
        model = keeping_time(model, model_times(as_times(past), model.time_step))
    if is_clocked(model) or model.continuous or getattr(model.step, "chosen", False):
        rows, states = (
            a.astype(float_type()) for a in (rows, last.reshape(-1, *model.state_shape))
        )
        model = with_sound_integrator(model, rows, states)
    return model


def _continued(
    key: jax.Array, model: Model, last: np.ndarray, rows: np.ndarray, parameters: dict[str, Any]
) -> Posterior:
    """`continue_paths` for a record, or for each window of a stack."""
    if rows.ndim == 2:
        return continue_paths(key, model, last, rows, parameters)
    each = zip(step_keys(key, len(last)), last, rows, strict=True)
    parts = [continue_paths(key, model, state, row, parameters) for key, state, row in each]
    return jax.tree.map(lambda *fields: np.stack(fields), *parts)


def _later_times(model: Model, posterior: Posterior, count: int, times: Any) -> np.ndarray | None:
    past = recent_times(posterior)
    if times is not None:
        return _chosen_times(model, past, count, times, _clock(posterior))
    if past is None:
        return None
    if model.continuous and len(past) > 1:
        return past[-1] + np.sort(np.diff(past))[(len(past) - 2) // 2] * np.arange(1, count + 1)
    step = time_step(model, past, (posterior.labels or Labels()).source)
    return None if step is None else extend_axis(past, step, count)


def _clock(posterior: Posterior) -> str | None:
    source = (posterior.labels or Labels()).source
    return source.clock if source else None


def _chosen_times(model: Model, past: Any, count: int, times: Any, clock: str | None) -> np.ndarray:
    if past is None or not model.continuous:
        raise InputError("times can be chosen only for a model in continuous time")
    if np.shape(times) != (count,):
        raise InputError(f"there must be {count} times, one for each step, not {np.shape(times)}")
    if past.dtype.kind == "M" and isinstance(np.asarray(times)[0], str | datetime.date):
        import pandas as pd

        times = pd.to_datetime(times)
    times = on_clock(as_times(times), zoned_of(times), clock, "the times of the forecast")
    if (own := time_kind(times)) != (other := time_kind(past)):
        raise InputError(f"the times of the forecast are {own}, but the posterior's are {other}")
    return times


def _driving_rows(
    model: Model,
    table: InputTable,
    past: Posterior,
    windows: tuple[int, ...],
    time: np.ndarray | None,
    steps: int,
    count: int,
) -> np.ndarray:
    """The table's rows (*windows, count, k) at the times from which each new step sets out."""
    labels = past.labels or Labels()
    coordinates = labels.source.coordinates if labels.source else {}
    table = table.for_windows(windows, coordinates.get("window", [None])[0])
    if time is None:
        table = table.with_clock(model)
        axis = _step_numbers(table, Ending.of(past, steps).steps - 1, count)
    else:
        axis = np.concatenate([as_times(past.time)[-1:], time])
        table = table.on_clock(_clock(past))
    if axis is None or table.times is None:
        return table.in_order(count).values
    values = table.at(axis[:-1], shortest_gap(axis))
    known = _last_inputs(model, labels, steps)[..., [model.inputs.index(n) for n in table.names]]
    values[..., 0, :] = np.where(np.isnan(values[..., 0, :]), known, values[..., 0, :])
    table.check_known(model, values, axis[:-1])
    return values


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
            return rows[..., -1, :]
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


def continue_paths(
    key: jax.Array, model: Model, last: Any, inputs: Any, parameters: dict[str, Any] | None = None
) -> Posterior:
    """The len(inputs) steps that follow the states `last` (sample, *state), each with its draw."""
    samples = np.asarray(_continue(key, model, last, inputs, parameters or {}))
    ok = np.isfinite(samples).all()
    if not ok:
        warnings.warn("the forecast became non-finite", TrustWarning, stacklevel=caller_level())
    mean = samples.mean(0, np.float64)
    std = samples.std(0, np.float64, ddof=min(1, len(samples) - 1))
    return Posterior(mean.astype(samples.dtype), std.astype(samples.dtype), samples, ok=ok)


@jit()
@full_precision
def _continue(
    key: jax.Array, model: Model, last: jax.Array, inputs: jax.Array, parameters: dict[str, Any]
) -> jax.Array:
    inputs = jnp.concatenate([inputs, inputs[-1:]])

    def one(key: jax.Array, state: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        return random_rollout(key, with_values(model, values), state, inputs)[1:]

    return jax.vmap(one)(step_keys(key, len(last)), last, parameters)
