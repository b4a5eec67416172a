"""`forecast`: posterior samples carried past the last observation."""

import warnings
from collections.abc import Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning
from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import for_records, learned_leaves, with_values
from prsmoother_jax.model.rollout import random_rollout, step_keys, unit_errors
from prsmoother_jax.model.stepper import with_sound_integrator
from prsmoother_jax.model.window import as_inputs, check_count, without_positions
from prsmoother_jax.records.time_axis import extend_axis, model_times, place_on_grid
from prsmoother_jax.results.labels import labelled_forecast
from prsmoother_jax.results.posterior import Posterior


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
        inputs: ([window,] num_steps, len(model.inputs)), or a list of them. The first row drives
            the first new step, so it is the input at the posterior's last time.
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
    if inputs is not None and len(inputs) != len(posterior):
        raise InputError(f"there are {len(posterior)} records, but inputs for {len(inputs)}")
    return [
        _forecast(
            jax.random.fold_in(key, n),
            model,
            past,
            num_steps,
            None if inputs is None else inputs[n],
            times,
        )
        for n, past in enumerate(posterior)
    ]


def _forecast(
    key: jax.Array, model: Model, past: Posterior, count: int, inputs: Any, times: Any
) -> Posterior:
    samples = np.asarray(model.imported(past.samples))
    time_axis = samples.ndim - len(model.state_shape) - 1
    if time_axis not in (1, 2) or samples.shape[time_axis + 1 :] != model.state_shape:
        raise InputError(f"samples of shape {samples.shape} are not of states {model.state_shape}")
    last, time = np.take(samples, -1, time_axis), _later_times(model, past.time, count, times)
    model = _for_draws(model, past.parameters)
    rows = _later_rows(model, past, last.shape[: time_axis - 1], count, inputs, time)
    if model.continuous or getattr(model.step, "chosen", False):
        model = with_sound_integrator(model, rows, last.reshape(-1, *model.state_shape))
    if time_axis == 1:
        ahead = continue_paths(key, model, last, rows, past.parameters)
    else:
        each = zip(step_keys(key, len(last)), last, rows, strict=True)
        parts = [
            continue_paths(key, model, state, row, past.parameters) for key, state, row in each
        ]
        ahead = jax.tree.map(lambda *fields: np.stack(fields), *parts)
    moments = map(model.exported, (ahead.mean, ahead.std, ahead.samples))
    ahead = Posterior(*moments, ok=ahead.ok, time=time, parameters=past.parameters)
    return labelled_forecast(ahead, model, past, samples.shape[time_axis])


def _for_draws(model: Model, parameters: dict[str, Any]) -> Model:
    leaves = learned_leaves(model)
    if unknown := set(parameters) - set(leaves):
        raise InputError(
            f"the posterior has draws of {min(unknown)}, which this model does not learn"
        )
    for name, draws in parameters.items():
        model = for_records(model, draws.shape[1]) if leaves[name].per_record else model
    return model


def _later_times(model: Model, past: Any, count: int, times: Any) -> np.ndarray | None:
    if times is not None and (past is None or not model.continuous):
        raise InputError("times can be chosen only for a model in continuous time")
    if times is not None:
        dated = past.dtype.kind == "M"
        times = np.asarray(times, np.promote_types(past.dtype, "M8[us]") if dated else None)
        if times.shape != (count,):
            raise InputError(f"there must be {count} times, one for each step, not {times.shape}")
        return times
    if past is not None and model.continuous and len(past) > 1:
        return past[-1] + np.sort(np.diff(past))[(len(past) - 2) // 2] * np.arange(1, count + 1)
    step = None if past is None else place_on_grid(past, model.time_step, str).step
    return None if step is None else extend_axis(past, step, count)


def _later_rows(
    model: Model, past: Posterior, windows: tuple[int, ...], count: int, inputs: Any, time: Any
) -> np.ndarray:
    """What is known of the step that leads to each new state: (*windows, count, width)."""
    record, clock = np.arange(*windows) if windows else 0, None
    if model.columns.record and not windows and past.labels and past.labels.source:
        record = past.labels.source.inputs[0][0, -1]
    if time is not None and (model.continuous or "time" in model.inputs):
        clock = model_times(np.concatenate([past.time[-1:], time]), model.time_step)
        if (np.diff(clock) <= 0).any():
            raise InputError("the times of a forecast must increase from the posterior's last")
    known: dict[str, Any] = {"errors": unit_errors(model), "record": record}
    inputs = without_positions(model, inputs, (*windows, count))
    rows = as_inputs(
        model, inputs, (*windows, count), times=None if clock is None else clock[:-1], **known
    )
    if model.continuous and clock is not None:
        model.columns.split(rows).span[..., 0] = np.diff(clock)
    return rows


def continue_paths(
    key: jax.Array, model: Model, last: Any, inputs: Any, parameters: dict[str, Any] | None = None
) -> Posterior:
    """The len(inputs) steps that follow the states `last` (sample, *state), each with its draw."""
    samples = np.asarray(_continue(key, model, last, inputs, parameters or {}))
    ok = np.isfinite(samples).all()
    if not ok:
        warnings.warn("the forecast became non-finite", TrustWarning, stacklevel=4)
    mean = samples.mean(0, np.float64)
    std = samples.std(0, np.float64, ddof=min(1, len(samples) - 1))
    return Posterior(mean.astype(samples.dtype), std.astype(samples.dtype), samples, ok=ok)


@jax.jit
@full_precision
def _continue(
    key: jax.Array, model: Model, last: jax.Array, inputs: jax.Array, parameters: dict[str, Any]
) -> jax.Array:
    inputs = jnp.concatenate([inputs, inputs[-1:]])

    def one(key: jax.Array, state: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        return random_rollout(key, with_values(model, values), state, inputs)[1:]

    return jax.vmap(one)(step_keys(key, len(last)), last, parameters)
