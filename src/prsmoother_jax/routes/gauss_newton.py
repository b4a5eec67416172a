"""Gauss-Newton smoothing with a backward square-root information filter.

The unknowns are the first state and the whitened shocks, so a deterministic model is just the
case where shocks have no effect. Each backward pass gives an affine rule for every shock, which is
a member of the rollout-centred family with full covariances. States are flat (d,) throughout.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from prsmoother_jax.kernels.information_filter import Linearised, Policy, backward_pass
from prsmoother_jax.kernels.square_root import log_det
from prsmoother_jax.model.linearize import (
    linear_misfit,
    linear_step,
    process_factor,
    value_and_jacobian,
)
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.noise import HALF_LOG_TWO_PI
from prsmoother_jax.model.priors import EitherPrior, Normal
from prsmoother_jax.model.pytrees import replace
from prsmoother_jax.model.rollout import log_likelihood, steered_rollout
from prsmoother_jax.model.window import Window

# A rough path goes wrong mostly near the window's ends, where it has data on one side only. So the
# observations are revealed from the middle outwards, under a little extra process noise (in units
# of the starting spread) that lets the path heal locally. The last stage is the real problem.
_FIRST_VISIBLE = 0.4
_FIRST_EXTRA_NOISE, _EXTRA_NOISE = 0.2, 0.1
_STAGE_ITERATIONS = 3
_STEP_SIZES = (1.0, 0.6, 0.3, 0.1, 0.02, 0.0)
_FINAL_ITERATIONS = 15


class Mode(NamedTuple):
    """The most probable path (time, d), its shocks, its negative log-density and its policy."""

    path: jax.Array
    shocks: jax.Array
    cost: jax.Array
    policy: Policy


def linear_sensors(model: Model, window: Window, path: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`linear_misfit` along `path` (time, d): (time, sensors) and (time, sensors, d)."""
    return jax.vmap(linear_misfit, (None, 0, 0, 0))(model, path, *window[:2])


def linearise(
    model: Model,
    window: Window,
    path: jax.Array,
    noise: jax.Array,
    sensors: Any = None,
) -> Linearised:
    """Linearise about `path`, given the process `noise` factor (d, d).

    `sensors` replaces the path's `linear_sensors`.
    """
    forecasts, jacobians = jax.lax.map(
        lambda row: linear_step(model, *row), (path[:-1], window.inputs[:-1])
    )
    misfits, slopes = sensors or linear_sensors(model, window, path)
    whitened, slope = value_and_jacobian(
        lambda state: model.prior.whiten(state.reshape(model.state_shape)), path[0]
    )
    return Linearised(
        noise,
        jacobians,
        path[1:] - forecasts,
        jnp.concatenate([slopes, misfits[..., None]], -1),
        jnp.concatenate([slope, -whitened[:, None]], 1),
    )


def step_towards(
    model: Model,
    window: Window,
    path: jax.Array,
    noise: jax.Array,
    step_sizes: tuple[float, ...],
    sensors: Any = None,
    rough: Any = False,
) -> tuple[jax.Array, jax.Array, jax.Array, Policy]:
    """The paths, shocks and costs after a step of each size, and the policy that they follow.

    `sensors` is as for `linearise`, and `rough` as for `backward_pass`.
    """
    problem = linearise(model, window, path, noise, sensors)
    policy, defects = backward_pass(problem, rough), problem.defects
    silent = jnp.diag(noise) == 0
    shocks = solve_triangular(noise + jnp.diag(silent), defects.T, lower=True).T * ~silent
    shape = model.state_shape

    def attempt(step_size: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        def steer(
            previous: jax.Array, forecast: jax.Array, row: tuple[jax.Array, ...]
        ) -> tuple[jax.Array, jax.Array]:
            reference, shift, gain = row
            shock = shift + gain @ (previous.ravel() - reference)
            return forecast + (noise @ shock).reshape(shape), shock

        first = (path[0] + step_size * policy.first_shift).reshape(shape)
        rows = (path[:-1], shocks + step_size * (policy.shifts - shocks), policy.gains)
        states, taken = steered_rollout(model, first, window.inputs, steer, rows)
        log_density = model.prior.log_prob(first) + log_likelihood(model, states, window)
        cost = 0.5 * jnp.sum(taken**2) - log_density
        return states.reshape(path.shape), taken, jnp.where(jnp.isnan(cost), jnp.inf, cost)

    return *jax.vmap(attempt)(jnp.array(step_sizes)), policy


def _improve(
    model: Model, window: Window, path: jax.Array, noise: jax.Array, rough: jax.Array
) -> tuple[Mode, jax.Array]:
    """One iteration with a line search, and how much it lowered the cost."""
    paths, taken, costs, policy = step_towards(model, window, path, noise, _STEP_SIZES, rough=rough)
    # Where rounding hides the difference, the full step is the better one.
    best = jnp.argmin(costs.at[0].multiply(1 - 1e-6 * jnp.sign(costs[0])))
    return Mode(paths[best], taken[best], costs[best], policy), costs[-1] - costs[best]


def find_mode(
    model: Model,
    window: Window,
    path: jax.Array,
    spread: jax.Array,
    *,
    tolerance: float = 0.5,
    gradually: Any = True,
    centre: Any = 0.5,
    stages: Any = 4,
) -> Mode:
    """Iterate from `path` (time, *state), whose error is about `spread`, to `tolerance` nats.

    If `gradually`, observations are revealed in `stages`, outwards from `centre`, a share of the
    window.
    """
    shape, last = model.state_shape, stages + 1
    typical = jnp.median(spread, 0)
    # While the first observations are hidden, this keeps the first state from wandering.
    anchor = Normal(path[0], 15 * typical, shape)
    path, noise = path.reshape(len(path), -1), process_factor(model)
    time = jnp.arange(len(path)).reshape(-1, *[1] * (window.observations.ndim - 1))
    observed_length = jnp.max(jnp.where(jnp.isnan(window.observations), 0, time) + 1)
    off_centre = jnp.abs((time + 0.5) / observed_length - centre) / jnp.maximum(centre, 1 - centre)

    def iterate(carry: tuple[Mode, jax.Array, jax.Array]) -> tuple[Mode, jax.Array, jax.Array]:
        mode, stage, count = carry
        final = stage == last
        visible = 1 - (1 - _FIRST_VISIBLE) * jnp.maximum(1 - stage / stages, 0)
        share = jnp.where(stage == 0, _FIRST_EXTRA_NOISE, _EXTRA_NOISE * ~final)
        extra = jnp.maximum(share * typical.ravel() - jnp.diag(noise), 0)
        mode, gain = _improve(
            replace(model, prior=EitherPrior(visible < 1, anchor, model.prior, shape)),
            window._replace(
                observations=jnp.where(off_centre < visible, window.observations, jnp.nan)
            ),
            mode.path,
            noise + jnp.diag(extra),
            ~final,
        )
        done = ~(gain > jnp.where(final, tolerance, max(1.0, 0.015 * path.size)))
        done |= count + 1 >= jnp.where(final, _FINAL_ITERATIONS, _STAGE_ITERATIONS)
        return mode, stage + done, jnp.where(done, 0, count + 1)

    steps, size = len(path) - 1, path.shape[1]
    matrices = jnp.zeros((steps, size, size))
    blank = Policy(path[0], noise, path[1:], matrices, matrices, matrices)
    start = Mode(path, path[1:], jnp.zeros(()), blank)
    carry = (start, jnp.where(gradually, 0, last), jnp.array(0))
    return jax.lax.while_loop(lambda carry: carry[1] <= last, iterate, carry)[0]


def log_evidence(mode: Mode) -> jax.Array:
    """The Laplace approximation of log p(observations)."""
    volume = log_det(mode.policy.first_factor) + log_det(mode.policy.factors)
    return volume + mode.path.shape[1] * HALF_LOG_TWO_PI - mode.cost
