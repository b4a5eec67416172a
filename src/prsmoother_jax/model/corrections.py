"""A rollout with Gaussian corrections, and its divergence from the model's own dynamics.

Each step is x_t+1 = M(x_t) + Q^1/2 w_t. The model draws the shock w_t from N(0, I), and the
correction from N(m_t, F_t F_t^T). So the evidence lower bound (ELBO) is the mean of
log p(y | x) + log p(x_0) - log q(x_0) - sum_t KL_t, with the Kullback-Leibler divergence
KL_t = (|m_t|^2 + |F_t|^2 - d) / 2 - log det F_t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.execution import PyTree
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollouts import log_likelihood, standard_draws, steered_rollout
from prsmoother_jax.model.transition import Transition
from prsmoother_jax.model.window import Window

# Near the posterior, moving a state by one noise width changes the ELBO by about a nat.
_MAX_PULL = 8.0


class Correction(NamedTuple):
    """A step's shock, in units of the process noise: N(shift, factor factor^T) over d entries."""

    shift: jax.Array  # (d,)
    factor: jax.Array  # (d,) if diagonal, else a triangular (d, d)
    gate: Any = 1.0  # Multiplies the shock. 0 switches the process noise off for this step.


class Draw(NamedTuple):
    """One posterior path, with two unbiased estimates of the ELBO."""

    states: jax.Array  # (time, *state)
    elbo: jax.Array  # Each step's KL in closed form: the quieter estimate.
    log_weight: jax.Array  # log p(states, observations) - log q(states)
    latent: jax.Array  # Of the first state.
    log_initial: jax.Array  # log q(latent)


@jax.custom_vjp
def _bound_gradient(state: jax.Array, limit: jax.Array) -> jax.Array:
    """The identity. A path that has lost track would otherwise amplify its gradient chaotically."""
    return state


_bound_gradient.defvjp(
    lambda state, limit: (state, limit),
    lambda limit, pull: (jnp.clip(pull, -limit, limit), jnp.zeros_like(limit)),
)


def within(walls: jax.Array | None, states: jax.Array) -> jax.Array:
    """`states` (..., *state), kept between any floor and ceiling (2, *state)."""
    return states if walls is None else jnp.clip(states, *walls)


def draw_corrected(
    key: jax.Array,
    model: Model,
    window: Window,
    latent: jax.Array,
    log_initial: jax.Array,
    correct: Callable[[jax.Array, Transition, PyTree], Correction] | None = None,
    contexts: PyTree = None,
    damped: bool = False,
    walls: jax.Array | None = None,
) -> Draw:
    """Roll through the window, shocked as `correct(previous, transition, context)` says.

    The first state is that of a `latent`, which was drawn with log-density `log_initial`.
    Without `correct` the shocks are the process noise itself, whose density cancels in the ELBO.
    `damped` bounds the gradient that flows back through each corrected step, and `walls`
    (2, *state) are a floor and a ceiling for every state.
    """
    first = within(walls, model.prior.place(latent))
    draws = standard_draws(key, len(window.inputs) - 1, (first.size,)) if model.noisy else None

    def steer(previous: jax.Array, step: Transition, row: PyTree) -> tuple[jax.Array, PyTree]:
        context, draw = row
        if correct is None or draw is None:
            return step.apply(draw), None
        shift, factor, gate = correct(previous, step, context)
        shock = shift + (factor * draw if factor.ndim == 1 else factor @ draw)
        state = within(walls, step.apply(gate * shock))
        if damped:
            state = _bound_gradient(state, _MAX_PULL / step.spread(first.shape))
        return state, (shift, factor, shock)

    states, kept = steered_rollout(model, first, window.inputs, steer, (contexts, draws))
    common = log_likelihood(model, states, window) + (
        model.prior.latent_log_prob(latent) - log_initial
    )
    if kept is None or draws is None:
        return Draw(states, common, common, latent, log_initial)
    shifts, factors, shocks = kept
    dense = factors.ndim == 3
    log_diagonal = jnp.log(jnp.abs(jnp.diagonal(factors, axis1=1, axis2=2) if dense else factors))
    variances = jnp.sum(factors**2, -1) if dense else factors**2
    divergence = jnp.sum(0.5 * (shifts**2 + variances - 1) - log_diagonal)
    log_ratio = jnp.sum(0.5 * (draws**2 - shocks**2) + log_diagonal)
    return Draw(states, common - divergence, common + log_ratio, latent, log_initial)
