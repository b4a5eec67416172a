"""The marginal likelihood as a pure function, with the states integrated out.

At the most probable path x*, with H the Gauss-Newton curvature of -log p(x, y) there, Laplace's
approximation is log p(y) = log p(x*, y) - log det(H / 2 pi) / 2. It is exact for a linear-Gaussian
model, where it equals the Kalman filter's likelihood.

Kristensen, Nielsen, Berg, Skaug and Bell (2016), TMB: automatic differentiation and Laplace
approximation, J. Stat. Softw. 70.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import disk_cache, full_precision, is_concrete, jit
from prsmoother_jax.infer.ensemble.simulation_smoother import filtered_path
from prsmoother_jax.infer.fully_adapted import adapted_record
from prsmoother_jax.infer.gaussian.diffuse import drawable, undetermined
from prsmoother_jax.infer.gaussian.record_modes import differentiable_evidence, find_mode
from prsmoother_jax.infer.linearity import is_linear
from prsmoother_jax.infer.search.evidence import MOST_MATRIX_VALUES, PATIENT_ITERATIONS
from prsmoother_jax.infer.well_posed import check_stationary, first_flaw, flaws, may_be_flawed
from prsmoother_jax.model import (
    Demand,
    Model,
    Window,
    chosen_record,
    float_type,
    shocked_rollout,
    with_sound_integrator,
)
from prsmoother_jax.records import running_record
from prsmoother_jax.systems import require_adjoint

_SETTLED = 0.1  # Nats by which one more iteration may change the result.


@disk_cache()
def log_evidence(
    model: Model,
    observations: Any,
    *,
    inputs: Any = None,
    errors: Any = None,
    times: Any = None,
    record: int | None = None,
    initial: Any = None,
) -> jax.Array:
    """log p(observations | parameters) for one record (time, *observation), as a scalar.

    It is exact for a linear-Gaussian model. For any other it is Laplace's approximation at the mode
    that Gauss-Newton reaches, and so suits a posterior of the states with one dominant mode.
    Pure: use it under `jit`, `vmap` and `grad`, with `trainable`. It works in JAX's precision, so
    enable x64 for a sampler on a long record. If no finite path is found it is minus infinity.
    Outside JAX's transformations that comes with a warning, as does a search that has not settled.

    Args:
        inputs: As for `log_joint`, like `errors`, `times` and `record`.
        initial: States (time, *state) from which to search, such as a posterior's `mean`. The
            default is the better of an extended Kalman filter and a rollout of the prior's centre.
    """
    if not isinstance(model, Model):
        raise InputError(f"the model must be a Model, not a {type(model).__name__}")
    require_adjoint(model, "log_evidence")
    model = chosen_record(model, record)
    model, window, _ = running_record(model, observations, inputs, errors=errors, times=times)
    shape = (len(window.inputs), *model.state_shape)
    if math.prod(shape) * math.prod(shape[1:]) > MOST_MATRIX_VALUES:
        raise InputError(
            f"log_evidence keeps a matrix for each step, which states of shape {shape} cannot "
            "afford; use assimilate, or fit"
        )
    if initial is not None:
        initial = jnp.asarray(model.imported(initial), float_type())
        if initial.shape != shape:
            raise InputError(f"the initial states have shape {initial.shape}, not {shape}")
    model = with_sound_integrator(model, window.inputs, initial)
    check_stationary(model, linear := is_linear(model))
    if not linear and Demand.EXACT.holds(model):
        model, window = adapted_record(model, window)
        initial = None if initial is None else jnp.concatenate([0 * initial[:1], initial])
    value, change = _laplace(model, window, initial, linear)
    if is_concrete((value, change)) and (doubt := _doubt(model, window, value, change)):
        warnings.warn(doubt, TrustWarning, stacklevel=caller_level())
    return value


def _doubt(model: Model, window: Window, value: jax.Array, change: jax.Array) -> str | None:
    flawed = may_be_flawed(model) and not jnp.isfinite(value)
    if reason := flawed and first_flaw(model, jit()(flaws)(model, window), "at these parameters"):
        return f"this log_evidence is minus infinity, as {reason}"
    if change < _SETTLED + 1e-5 * abs(value):
        return None
    return (
        "the search for the most probable path did not settle, so this log_evidence is wrong; "
        "pass initial=, such as the mean that assimilate finds"
    )


@jit(3)
@full_precision
def _laplace(
    model: Model, window: Window, initial: jax.Array | None, linear: bool
) -> tuple[jax.Array, jax.Array]:
    """The evidence, and how much the last iteration changed it."""
    model, floor = model.started(window.inputs[0]), jnp.zeros(math.prod(model.state_shape))
    # No gradient passes through the search. One more iteration from its end carries the mode's.
    held, seen, initial = jax.lax.stop_gradient((model, window, initial))
    starts = _starts(held, seen, linear) if initial is None else initial[None]
    shares, modes = jax.lax.map(
        lambda path: find_mode(held, seen, path, floor, jnp.array(PATIENT_ITERATIONS), linear),
        jax.lax.stop_gradient(starts.reshape(*starts.shape[:2], -1)),
    )
    found = jnp.nan_to_num(shares.sum(1), nan=-jnp.inf)
    best = jnp.argmax(found)
    value = differentiable_evidence(
        model, window, jax.lax.stop_gradient(modes[best]), floor, linear
    )
    change = jnp.abs(value - found[best]) if not linear else 0 * value
    free = undetermined(held, seen, jax.lax.stop_gradient(modes[best])).any()
    return jnp.where(jnp.isfinite(value) & ~free, value, -jnp.inf), jax.lax.stop_gradient(change)


def _starts(model: Model, window: Window, linear: bool) -> jax.Array:
    """Rough paths (n, time, d)."""
    if linear:
        return jnp.zeros((1, len(window.inputs), math.prod(model.state_shape)))
    model = drawable(model, window)
    centre = model.prior.colour(jnp.zeros(model.state_shape))
    free = shocked_rollout(model, centre, window.inputs, None).reshape(len(window.inputs), -1)
    return jnp.stack([filtered_path(model, window), free])
