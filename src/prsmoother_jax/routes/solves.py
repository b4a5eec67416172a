"""The nearest fit to a perturbed prior and perturbed readings, from the simulator's gradient alone.

With no perturbation that is the most probable path. With one it is a posterior draw, which is exact
for a linear-Gaussian model. States are flat (d,).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.kernels.minimize import conjugate_gradients, lbfgs
from prsmoother_jax.model.bounds import TINY
from prsmoother_jax.model.geometry_filters import diffuse
from prsmoother_jax.model.linearize import misfit_near
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import log_likelihood, path_shocks, shocked_rollout
from prsmoother_jax.model.window import Window

SETTLED = 0.05  # Standard deviations.
_ROUGHLY = 0.3  # The relative error that a preconditioner may make.


class Solver(NamedTuple):
    """How to solve. The unknowns are the first state's draw and the shocks, (1 or time, d).

    `by_states` makes them the states, which suits a linear model with a field of noise and
    many readings: no step then waits for another, and the noise is whitened and never coloured.
    """

    iterations: int
    linear: bool = False
    by_states: bool = False


class Solution(NamedTuple):
    """The end of one solve."""

    unknowns: Any
    path: Any  # (time, d)
    error: Any  # About how far it stopped short, in standard deviations.
    cost: Any


def unknowns_of(model: Model, window: Window, states: jax.Array, solver: Solver) -> jax.Array:
    """The unknowns that give `states` (time, *state)."""
    return states.reshape(len(states), -1) if solver.by_states else _whitened(model, window, states)


def _whitened(model: Model, window: Window, states: jax.Array) -> jax.Array:
    first = model.prior.whiten(states[0]).reshape(1, -1)
    if not model.noisy:
        return first
    return jnp.concatenate(
        [first, path_shocks(model, states, window.inputs).reshape(-1, first.size)]
    )


def _decode(
    model: Model, window: Window, unknowns: jax.Array, solver: Solver
) -> tuple[jax.Array, jax.Array]:
    """The first draw and the shocks, and the states (time, *state)."""
    shaped = unknowns.reshape(-1, *model.state_shape)
    if solver.by_states:
        states = jax.vmap(model.admissible)(shaped.at[0].set(model.prior.place(shaped[0])))
        return _whitened(model, window, states), states
    shocks = shaped[1:] if model.noisy else None
    return unknowns, shocked_rollout(model, model.prior.colour(shaped[0]), window.inputs, shocks)


def path_cost(
    model: Model, window: Window, unknowns: jax.Array, solver: Solver
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Minus the log-density of the draw, the shocks and the readings; with those and the states."""
    controls, states = _decode(model, window, unknowns, solver)
    prior = model.prior.draw_log_prob(controls[0].reshape(model.state_shape))
    cost = jnp.sum(controls[1:] ** 2) / 2 - prior - log_likelihood(model, states, window)
    return cost, (controls, states)


def perturbed_solve(
    key: jax.Array, model: Model, window: Window, start: jax.Array, widths: Any, solver: Solver
) -> Solution:
    """Solve from the unknowns `start`, with `widths` on the noise of the prior and the readings."""
    control_key, reading_key, probe_key = jax.random.split(key, 3)

    def misfits(states: jax.Array) -> jax.Array:
        return jax.vmap(lambda anchor, y, u, x: misfit_near(model, anchor, y, u)(x))(
            anchors, *window[:2], states
        )

    def noise(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return jax.random.normal(key, shape, jnp.float32).astype(start.dtype)

    anchors = _decode(model, window, start, solver)[1]
    offsets = widths[0] * noise(control_key, start.shape)
    errors = widths[1] * noise(reading_key, jax.eval_shape(misfits, anchors).shape)

    def cost(unknowns: jax.Array) -> jax.Array:
        own, (controls, states) = path_cost(model, window, unknowns, solver)
        return own + jnp.sum(errors * misfits(states)) - jnp.sum(offsets * controls)

    informed = jnp.clip(jnp.sum(~jnp.isnan(window.observations)), 1, start.size)
    # What the readings do not inform is then right from the start, however few the iterations.
    start = start if solver.by_states else start + offsets
    if solver.linear:
        gradient = jax.grad(cost)
        scaled = _preconditioner(probe_key, model, gradient, start) if solver.by_states else None
        tolerance = (SETTLED / 10) ** 2 * informed
        found, left = conjugate_gradients(gradient, start, solver.iterations, tolerance, scaled)
    else:
        found, _, left = lbfgs(cost, start, solver.iterations, SETTLED**2 * informed)
    lowest, (_, states) = path_cost(model, window, found, solver)
    # The curvature is at least 1, so a gradient bounds the error in what the readings inform.
    return Solution(found, states.reshape(len(states), -1), jnp.sqrt(left / informed), lowest)


def _preconditioner(
    key: jax.Array, model: Model, gradient: Callable[[jax.Array], jax.Array], start: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """A diffusion that undoes the cost's curvature, both for level fields and for the roughest."""
    domain = model.domain
    assert domain is not None
    cells = domain.shape
    fields = start.reshape(len(start), *cells, -1)
    signs = jax.random.rademacher(key, (len(start), *[1] * len(cells), fields.shape[-1]))
    waves = np.concatenate([np.ones((1, *cells)), (-1.0) ** np.indices(cells)])[:, None, ..., None]
    base = gradient(start)

    def curvature(probe: jax.Array) -> jax.Array:
        change = (gradient(start + probe.reshape(start.shape)) - base).reshape(fields.shape)
        return jnp.abs(jnp.mean(probe * change, tuple(range(fields.ndim - 1)))) + TINY

    found = jax.lax.map(curvature, (signs * waves).astype(start.dtype))
    level = jnp.maximum(found[0], 1e-9 * found[0].max())
    weights = jnp.maximum(jnp.sqrt(jnp.mean(found[1:] / level, 1)) - 1, 0) / 4

    smooth = jax.vmap(lambda field: diffuse(domain, weights, field, _ROUGHLY))
    return lambda pull: smooth(smooth(pull.reshape(fields.shape) / level)).reshape(start.shape)
