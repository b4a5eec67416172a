"""The 4D-Var cost, which is minus the log posterior of a path up to a constant:

    J = J_b + J_q + J_o = -log p(x_0) + 1/2 sum_t |w_t|^2 - sum_t log p(y_t | x_t),
    x_{t+1} = M(x_t) + Q^(1/2) w_t.

The shocks w make the constraint weak; without them it is strong. With Gaussian errors, J_b and J_o
are the familiar 1/2 |x_0 - x_b|^2 in B^-1 and 1/2 |y - H(x)|^2 in R^-1.

Trémolet (2006), Accounting for an imperfect model in 4D-Var, Q. J. R. Meteorol. Soc. 132.
"""

from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.noise.sensor import HALF_LOG_TWO_PI
from prsmoother_jax.model.parameters import float_type
from prsmoother_jax.model.rollouts import log_likelihood
from prsmoother_jax.model.stepping.substeps import with_sound_integrator
from prsmoother_jax.model.window import Window


def four_d_var_cost(
    model: Model, window: Window, background: jax.Array, shocks: jax.Array | None, states: jax.Array
) -> jax.Array:
    """J of `states` (time, *state) and their whitened `shocks` (time - 1, ...), if any.

    `background` is J_b, in the coordinates in which the caller searches for the first state.
    """
    model_error = 0.0 if shocks is None else 0.5 * jnp.sum(shocks**2)
    return background + model_error - log_likelihood(model, states, window)


def background_cost(model: Model, draw: jax.Array) -> jax.Array:
    """J_b in the control variable v (*state), where x_0 = x_b + B^(1/2) v is `prior.colour(v)`.

    It leaves out the normal density's constant, which in float32 would hide a small gain.
    """
    if model.prior.gaussian:
        return 0.5 * jnp.sum(draw**2)
    return -model.prior.draw_log_prob(draw) - draw.size * HALF_LOG_TWO_PI


def strong_constraint_cost(model: Model, window: Window, draw: jax.Array) -> jax.Array:
    """J of the noiseless path from the control variable `draw` (d,).

    It keeps no path, so that a whole population can be judged at once on a long record.
    """

    def advance(state: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return model.advance(state, row[1]), model.reading_log_prob(state, *row)

    model, draw = model.started(window.inputs[0]), draw.reshape(model.state_shape)
    fits = jax.lax.scan(advance, model.prior.colour(draw), window[:2])[1]
    return background_cost(model, draw) - jnp.sum(fits)


def window_log_joint(model: Model, states: Any, window: Window) -> jax.Array:
    """log p(states, observations): -J as a normalised density over states (time, *state).

    A deterministic model has no transition term.
    """
    states = jnp.asarray(model.flatten(states), float_type())
    if states.shape != (expected := (len(window.observations), *model.state_shape)):
        raise InputError(f"the states have shape {states.shape}, not {expected}")
    model = model.of_record(window.inputs[0]).started(window.inputs[0])
    states = model.imported(states)
    total = -four_d_var_cost(model, window, -model.prior.log_prob(states[0]), None, states)
    if not model.noisy:
        return total
    model = with_sound_integrator(model, window.inputs, states)
    each_step = jax.vmap(  # -J_q, with the Jacobian that takes shocks to states.
        lambda state, row, following: model.transition(state, row).log_prob(following)
    )
    return total + jnp.sum(each_step(states[:-1], window.inputs[:-1], states[1:]))
