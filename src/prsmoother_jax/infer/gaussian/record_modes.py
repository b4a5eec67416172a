"""The mode of a whole record and the Laplace evidence there, in double precision."""

import jax
import jax.numpy as jnp

from prsmoother_jax.infer.gaussian.exact_readings import evidence_terms, filtered
from prsmoother_jax.infer.gaussian.iterated_smoother import (
    Laplace,
    forward_pass,
    iterate,
    line_search,
    riccati_pass,
)
from prsmoother_jax.kernels import smoothed_mean
from prsmoother_jax.model import Demand, Model, Window

_STEP_SIZES = (1.0, 0.5, 0.1, 0.0)  # Few, as most searches start from a nearby parameter's mode.
_TOLERANCE = 1e-3  # Nats. Differences of the evidence stand for its derivatives.


def find_mode(
    model: Model,
    window: Window,
    path: jax.Array,
    floor: jax.Array,
    iterations: jax.Array,
    linear: bool,
) -> tuple[jax.Array, jax.Array]:
    """Each step's term (time,) of the log-evidence, and the mode (time, d), from a rough `path`."""
    model = model.started(window.inputs[0])
    if Demand.EXACT.holds(model):
        system, found = filtered(model, window)
        return evidence_terms(model, window, found), smoothed_mean(system, found)

    def improve(path: jax.Array) -> tuple[Laplace, jax.Array]:
        laplace = riccati_pass(model, window, path, floor)
        return line_search(model, window, floor, laplace, (1.0,) if linear else _STEP_SIZES)

    def keep(laplace: Laplace) -> tuple[jax.Array, ...]:
        later = laplace.log_volumes[1:] - jnp.sum(laplace.shocks**2, 1) / 2
        return laplace.log_evidence, later, laplace.path

    if linear:
        total, later, mode = keep(improve(path)[0])
    else:  # Twice at least, as the first curvature is that of a path which may be far off.
        total, later, mode = iterate(improve, path, _TOLERANCE, iterations, least=2, keep=keep)
        states = mode.reshape(-1, *model.state_shape)
        later += jax.vmap(model.reading_log_prob)(states, *window[:2])[1:]
    return jnp.append(total - later.sum(), later), mode


def linear_evidence(model: Model, window: Window, path: jax.Array, floor: jax.Array) -> jax.Array:
    """That of the model linearised along `path` (time, d). Far from the mode it loses digits."""
    if Demand.EXACT.holds(model):
        return evidence_terms(model, window, filtered(model, window)[1]).sum()
    return riccati_pass(model, window, path, floor).log_evidence


def differentiable_evidence(
    model: Model, window: Window, mode: jax.Array, floor: jax.Array, linear: bool
) -> jax.Array:
    """The evidence near a `mode`, through one more iteration so that the mode's move counts."""
    model = model.started(window.inputs[0])
    if not linear:
        mode = forward_pass(model, window, floor, riccati_pass(model, window, mode, floor), 1.0)[0]
    return linear_evidence(model, window, mode, floor)


differentiable_evidence.wants_gradient = True  # type: ignore[attr-defined]
