"""Strong- and weak-constraint 4D-Var: the path that minimises `four_d_var_cost`.

The control variables are the whitened first state, shocks and parameters, and the adjoint comes
from automatic differentiation. The window grows in stages, as in quasi-static 4D-Var.

Pires, Vautard and Talagrand (1996), On extending the limits of variational assimilation in
nonlinear chaotic systems, Tellus A 48.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.baselines.common import estimated_values, first_members, prepared, reported
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import disk_cache, full_precision, jit
from prsmoother_jax.kernels import minimize
from prsmoother_jax.model import (
    Model,
    Window,
    background_cost,
    check_count,
    float_type,
    four_d_var_cost,
    learned_leaves,
    log_prior,
    path_shocks,
    shocked_rollout,
    with_free_values,
)
from prsmoother_jax.results import Posterior
from prsmoother_jax.systems import require_adjoint

_LEAST_GAIN = 1e-5  # Nats for each reading, over `minimize.PATIENCE` iterations.
_ADAM_STEPS = 500  # They only bring L-BFGS near a minimum.


class _Design(NamedTuple):
    weak: bool
    restarts: int
    iterations: int
    stages: int
    optimizer: str
    estimate: bool
    climatology: bool


class _Controls(NamedTuple):
    """All standard normal a priori."""

    first: jax.Array
    shocks: Any
    offsets: dict[str, jax.Array]


@disk_cache()
def four_d_var(
    key: jax.Array,
    model: Model,
    observations: Any,
    *,
    inputs: Any = None,
    constraint: str | None = None,
    restarts: int = 2,
    iterations: int = 5000,
    stages: int = 4,
    optimizer: str = "lbfgs",
    initial: Any = None,
    estimate: bool = False,
    climatology: bool = False,
) -> Posterior:
    """A point estimate: `std` is zero and the one sample is the mean.

    A search has converged once 50 iterations gain under 1e-5 nats for each reading, or no step
    lowers the cost. `checks["stopped_short"]` is 1, with a warning, if the best search had not.

    Args:
        constraint: "strong" trusts the dynamics; "weak" also fits the process noise, and is the
            default if the model has any.
        restarts: Starting points, of which the best result is kept. The first is `initial`, or
            the prior's mean; the others are drawn as `climatology` says.
        iterations: The most gradient evaluations in each stage.
        stages: Lengthen the window in this many stages, which avoids most of the local minima
            of a chaotic model.
        optimizer: "lbfgs", or "adam" to begin each stage with up to 500 steps of Adam.
        initial: A path (time, *state) to start from, such as another method's mean. Under a weak
            constraint, pair it with `stages=1`, as an early stage discards its later shocks.
        estimate: Also fit the model's learned `params` and bias, each under its own prior or
            else a Gaussian one around its start, with its `scale` as the spread. They
            come back in `estimates`.
    """
    model, window, source = prepared(model, observations, inputs)
    require_adjoint(model, "four_d_var")
    for name, value in (("restarts", restarts), ("iterations", iterations), ("stages", stages)):
        check_count(name, value)
    if constraint not in (None, "strong", "weak"):
        raise InputError(f"the constraint must be strong or weak, not {constraint!r}")
    if constraint == "weak" and not model.noisy:
        raise InputError("a weak constraint needs a model with process noise")
    if optimizer not in ("lbfgs", "adam"):
        raise InputError(f"the optimizer must be lbfgs or adam, not {optimizer!r}")
    if initial is not None:
        initial = jnp.asarray(model.flatten(initial), float_type())
        if initial.shape != (expected := (len(window.inputs), *model.state_shape)):
            raise InputError(f"the initial path has shape {initial.shape}, not {expected}")
    weak = constraint != "strong" and model.noisy
    design = _Design(weak, restarts, iterations, stages, optimizer, estimate, climatology)
    posterior = _solve(key, model, window, initial, design)
    short = f"4D-Var had not converged after {iterations} iterations; allow it more"
    return reported(posterior, model, source, "4D-Var found no finite cost", short=short)


@jit(4)
@full_precision
def _solve(
    key: jax.Array, model: Model, window: Window, initial: Any, design: _Design
) -> Posterior:
    free, length = estimated_values(model, design.estimate), len(window.inputs)

    def decode(controls: _Controls) -> tuple[Model, jax.Array]:
        own = with_free_values(model, jax.tree.map(jnp.add, free, controls.offsets))
        first = own.started(window.inputs[0]).prior.colour(controls.first)
        return own, shocked_rollout(own, first, window.inputs, controls.shocks)

    time = jnp.arange(length).reshape(length, *[1] * (window.observations.ndim - 1))
    observed_length = jnp.max(jnp.where(jnp.isnan(window.observations), 0, time + 1))

    def stage(controls: _Controls, share: jax.Array) -> tuple[_Controls, Any]:
        visible = jnp.where(time < share * observed_length, window.observations, jnp.nan)

        def cost(controls: _Controls) -> jax.Array:
            own, states = decode(controls)
            background = background_cost(own.started(window.inputs[0]), controls.first)
            background += _parameter_cost(model, free, controls.offsets)
            seen = Window(visible, window.inputs)
            return four_d_var_cost(own, seen, background, controls.shocks, states)

        if design.optimizer == "adam":
            controls = minimize.adam(cost, controls, min(design.iterations, _ADAM_STEPS))
        # An early stage only gives the next its start.
        gain = _LEAST_GAIN * jnp.sum(~jnp.isnan(visible)) * jnp.where(share < 1, 100, 1)
        found = minimize.lbfgs(cost, controls, design.iterations, least_gain=gain)
        return found.point, (found.cost, found.converged)

    def descend(start: _Controls) -> tuple[_Controls, jax.Array, jax.Array]:
        # The early stages are the closest together, as they start furthest from a fit.
        shares = (jnp.arange(1, design.stages + 1) / design.stages) ** 1.5
        controls, (costs, converged) = jax.lax.scan(stage, start, shares)
        return controls, costs[-1], converged[-1]

    ends, costs, converged = jax.lax.map(descend, _starts(key, model, window, initial, design))

    fitted, path = decode(jax.tree.map(lambda part: part[jnp.argmin(costs)], ends))
    estimates = {name: learned_leaves(fitted)[name].value for name in free}
    ok = jnp.isfinite(costs.min()) & jnp.isfinite(path).all()
    checks = {"stopped_short": 1.0 - converged[jnp.argmin(costs)]}
    return Posterior(
        path, jnp.zeros_like(path), path[None], ok=ok, estimates=estimates or None, checks=checks
    )


def _starts(
    key: jax.Array, model: Model, window: Window, initial: Any, design: _Design
) -> _Controls:
    """One for each restart: the first at `initial` or the prior's centre, and the rest drawn."""
    free, length = estimated_values(model, design.estimate), len(window.inputs)
    count, shape = design.restarts, model.state_shape
    drawn = first_members(key, model, window.inputs, count, design.climatology)
    prior = model.started(window.inputs[0]).prior
    firsts = jax.vmap(prior.whiten)(drawn.reshape(count, *shape))
    firsts = firsts.at[0].set(0.0 if initial is None else prior.whiten(initial[0]))
    shocks = jnp.zeros((count, length - 1, *shape)) if design.weak else None
    if shocks is not None and initial is not None:
        shocks = shocks.at[0].set(path_shocks(model, initial, window.inputs))
    offsets = {name: jnp.zeros((count, *value.shape)) for name, value in free.items()}
    return _Controls(firsts, shocks, offsets)


def _parameter_cost(
    model: Model, free: dict[str, jax.Array], offsets: dict[str, jax.Array]
) -> jax.Array:
    """Minus the log prior of the learned values: their own, or else a standard normal offset."""
    leaves = learned_leaves(model)
    own = {name: free[name] + offsets[name] for name in free if leaves[name].has_prior}
    squares = sum(jnp.sum(offsets[name] ** 2) for name in free if name not in own)
    return 0.5 * squares - log_prior(model, own)
