"""Randomized maximum likelihood, from the simulator's gradient alone. States are flat (d,).

With whitened controls v (the first state's draw and the shocks) and whitened misfits r, it
minimises the 4D-Var cost with its prior and its readings perturbed by standard normal a and e:

    J(v) - a . v + e . r(v),    which for Gaussian errors is 1/2 |v - a|^2 + 1/2 |r + e|^2 + const.

With no perturbation that gives the most probable path. With one it gives a posterior draw, which is
exact for a linear-Gaussian model.

Oliver, He and Reynolds (1996), Conditioning permeability fields to pressure data, ECMOR V.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.fields import fill_land
from prsmoother_jax.infer.linearity import is_linear
from prsmoother_jax.infer.problem import standard_normal
from prsmoother_jax.kernels import conjugate_gradients, lbfgs
from prsmoother_jax.model import (
    TINY,
    MaternNoise,
    MaternPrior,
    Model,
    Window,
    background_cost,
    four_d_var_cost,
    log_likelihood,
    misfit_near,
    path_shocks,
    resolve,
    shocked_rollout,
)

# In posterior standard deviations: the error at which a solve stops, and the one that warns.
SETTLED, LARGEST_ERROR = 0.05, 0.3
_ITERATIONS = 1000  # Ends a solve that cannot settle.
_ROUGHLY = 0.2  # The relative error that a preconditioner may make.


class Solver(NamedTuple):
    """How to solve. The unknowns are the first state's draw and the shocks, (1 or time, d).

    `by_states` makes them the states, for a linear model with Matérn noise in every entry. The
    noise is then coloured only roughly, in a preconditioner that also knows of the readings.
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


def solver_for(model: Model) -> Solver:
    """One that runs to the end. The model must not be traced."""
    noise, linear = model.process_noise, is_linear(model)
    by_states = linear and isinstance(noise, MaternNoise) and model.steady_noise
    if by_states:  # A variable without noise ties each state to the one before.
        scale = np.broadcast_to(resolve(noise.scale), model.state_shape)
        by_states = fill_land(model.domain, scale > 0, True).all()
    return Solver(_ITERATIONS, linear, bool(by_states))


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
    """The 4D-Var cost of the `unknowns`, with their control variables and their states."""
    controls, states = _decode(model, window, unknowns, solver)
    background = background_cost(model, controls[0].reshape(model.state_shape))
    return four_d_var_cost(model, window, background, controls[1:], states), (controls, states)


def randomized_maximum_likelihood(
    key: jax.Array, model: Model, window: Window, start: jax.Array, widths: Any, solver: Solver
) -> Solution:
    """Solve from the unknowns `start`, with `widths` on the noise of the prior and the readings."""
    control_key, reading_key = jax.random.split(key)

    def misfits(states: jax.Array) -> jax.Array:
        return jax.vmap(lambda anchor, y, u, x: misfit_near(model, anchor, y, u)(x))(
            anchors, *window[:2], states
        )

    anchors = _decode(model, window, start, solver)[1]
    offsets = widths[0] * standard_normal(control_key, start.shape)
    errors = widths[1] * standard_normal(reading_key, jax.eval_shape(misfits, anchors).shape)

    def cost(unknowns: jax.Array) -> jax.Array:
        own, (controls, states) = path_cost(model, window, unknowns, solver)
        return own + jnp.sum(errors * misfits(states)) - jnp.sum(offsets * controls)

    informed = jnp.clip(jnp.sum(~jnp.isnan(window.observations)), 1, start.size)
    # What the readings do not inform is then right from the start, however few the iterations.
    start = start if solver.by_states else start + offsets
    if solver.linear:
        gradient = jax.grad(cost)
        scaled = _preconditioner(model, window) if solver.by_states else None
        tolerance = (SETTLED / 2) ** 2 * informed
        found, left = conjugate_gradients(gradient, start, solver.iterations, tolerance, scaled)
    else:
        found, _, left, _ = lbfgs(cost, start, solver.iterations, SETTLED**2 * informed)
    lowest, (_, states) = path_cost(model, window, found, solver)
    # The curvature is at least 1, so a gradient bounds the error in what the readings inform.
    return Solution(found, states.reshape(len(states), -1), jnp.sqrt(left / informed), lowest)


def _preconditioner(model: Model, window: Window) -> Callable[[jax.Array], jax.Array]:
    """N N^T, where N is a rollout that is held towards zero wherever there are readings.

    If W whitens a path and D is the readings' precision, the curvature W^T W + D is near
    (W + sqrt D)^T (W + sqrt D), and N inverts that factor a step at a time.
    """
    zeros = jnp.zeros((len(window.inputs), *model.state_shape))
    pull = jax.grad(lambda states: log_likelihood(model, states, window))
    precisions, prior = jnp.abs(pull(zeros + 1) - pull(zeros)), model.prior
    root = model.noise_root(zeros[0], window.inputs[0])

    def advance(state: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        inputs, draw, precision = row
        forecast = model.advance(state, inputs)
        state = forecast + root.held(draw - jnp.sqrt(precision) * forecast, precision, _ROUGHLY)
        return state, state

    def held_rollout(draws: jax.Array) -> jax.Array:
        if isinstance(prior, MaternPrior):
            first = prior.root().held(draws[0], precisions[0], _ROUGHLY)
        else:
            scale = prior.colour(zeros[0] + 1) - prior.colour(zeros[0])
            first = scale * draws[0] * jax.lax.rsqrt(1 + scale**2 * precisions[0])
        later = jax.lax.scan(advance, first, (window.inputs[:-1], draws[1:], precisions[1:]))[1]
        return jnp.concatenate([first[None], later]).reshape(len(draws), -1)

    base, transposed = jax.vjp(held_rollout, zeros)

    def precondition(residual: jax.Array) -> jax.Array:
        draws = transposed(residual)[0]
        size = jnp.abs(draws).max() + TINY  # Rounding in `base` would swamp a small move.
        return size * (held_rollout(draws / size) - base)

    return precondition
