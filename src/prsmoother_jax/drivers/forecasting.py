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
from prsmoother_jax.drivers.following import recent_times, time_step
from prsmoother_jax.drivers.rows_ahead import clock_of, rows_ahead
from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import disk_cache, full_precision, jit
from prsmoother_jax.model import (
    Model,
    check_count,
    float_type,
    is_clocked,
    keeping_time,
    model_in_double,
    random_rollout,
    step_keys,
    with_solver_for,
    with_sound_integrator,
    with_values,
)
from prsmoother_jax.records import (
    as_times,
    extend_axis,
    is_labelled,
    model_times,
    on_clock,
    time_kind,
    zoned_of,
)
from prsmoother_jax.results import Labels, Posterior, labelled_forecast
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
            if it has any. Events need rows only where they happen, and by default there are no
            more.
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
    with jax.enable_x64(double):
        known, asked = rows_ahead(model, past, inputs, time, (*windows, count), steps)
    rows = known[..., :-1, :]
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
        model.exported(np.take(a, asked, -1 - len(model.state_shape)).astype(kind, copy=False))
        for a in (ahead.mean, ahead.std, ahead.samples)
    )
    ahead = Posterior(
        *moments,
        ok=ahead.ok & (not doubts),
        time=time,
        parameters=past.parameters,
        checks=checks,
        warnings=doubts,
    )
    return labelled_forecast(ahead, model, past, steps, known[..., [0, *asked + 1], :])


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
        return _chosen_times(model, past, count, times, clock_of(posterior))
    if past is None:
        return None
    if model.continuous and len(past := np.unique(past)) > 1:
        return past[-1] + np.sort(np.diff(past))[(len(past) - 2) // 2] * np.arange(1, count + 1)
    step = time_step(model, past, (posterior.labels or Labels()).source)
    return None if step is None else extend_axis(past, step, count)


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
