"""`forecast`: posterior samples carried past the last observation."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning
from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import rollout, step_keys
from prsmoother_jax.model.window import as_inputs, check_count
from prsmoother_jax.records.time_axis import extend_axis, place_on_grid
from prsmoother_jax.results.labels import labelled_forecast
from prsmoother_jax.results.posterior import Posterior


def forecast(
    key: jax.Array,
    smoother: Smoother | Model,
    posterior: Posterior,
    num_steps: int,
    *,
    inputs: Any = None,
) -> Posterior:
    """Roll each of the posterior's samples on from its last step, with the model's process noise.

    `inputs` is ([window,] num_steps, len(model.inputs)). Its first row drives the first new step,
    so it is the input at the posterior's last time. Returns `mean` and `std`
    ([window,] num_steps, *state) and `samples` ([window,] sample, num_steps, *state).
    """
    check_count("num_steps", num_steps)
    model = smoother.model if isinstance(smoother, Smoother) else smoother
    samples = np.asarray(posterior.samples)
    time_axis = samples.ndim - len(model.state_shape) - 1
    if time_axis not in (1, 2) or samples.shape[time_axis + 1 :] != model.state_shape:
        raise InputError(f"samples of shape {samples.shape} are not of states {model.state_shape}")
    last = np.take(samples, -1, time_axis)
    inputs = as_inputs(model, inputs, (*last.shape[: time_axis - 1], num_steps))
    if time_axis == 1:
        ahead = continue_paths(key, model, last, inputs)
    else:
        rows = zip(step_keys(key, len(last)), last, inputs, strict=True)
        parts = [continue_paths(key, model, *row) for key, *row in rows]
        ahead = jax.tree.map(lambda *fields: np.stack(fields), *parts)
    time = None
    if posterior.time is not None:
        step = place_on_grid(posterior.time, model.time_step, str).step
        time = None if step is None else extend_axis(posterior.time, step, num_steps)
    ahead = Posterior(ahead.mean, ahead.std, ahead.samples, ok=ahead.ok, time=time)
    return labelled_forecast(ahead, model, posterior, samples.shape[time_axis])


def continue_paths(key: jax.Array, model: Model, last: Any, inputs: Any) -> Posterior:
    """The len(inputs) steps that follow the states `last` (sample, *state)."""
    samples = np.asarray(_continue(key, model, last, inputs))
    ok = np.isfinite(samples).all()
    if not ok:
        warnings.warn("the forecast became non-finite", TrustWarning, stacklevel=3)
    mean = samples.mean(0, np.float64)
    std = samples.std(0, np.float64, ddof=min(1, len(samples) - 1))
    return Posterior(mean.astype(samples.dtype), std.astype(samples.dtype), samples, ok=ok)


@jax.jit
@full_precision
def _continue(key: jax.Array, model: Model, last: jax.Array, inputs: jax.Array) -> jax.Array:
    inputs = jnp.concatenate([inputs, inputs[-1:]])

    def one(key: jax.Array, state: jax.Array) -> jax.Array:
        return rollout(model, state, len(inputs), key=key, inputs=inputs)[1:]

    return jax.vmap(one)(step_keys(key, len(last)), last)
