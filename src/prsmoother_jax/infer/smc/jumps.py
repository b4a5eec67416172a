"""Particles for Student-t process noise, proposed from a defensive mixture.

Drawn from the model, too few particles would make a jump of fifty times the noise's scale. So a
share a of the shocks z come instead from a density that is even in log |z|,

    q(z) = (1 - a) t(z) + a / (2 |z| log(b / c))    for c < |z| < b,

and every particle is weighted by t(z) / q(z), which is at most 1 / (1 - a).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.kernels import ParticleModel
from prsmoother_jax.model import HeavyStep, Model, Window

_SHARE = 0.2  # Of the particles that jump, in one entry or another.
_SHORTEST, _LONGEST = 3.0, 1000.0  # In units of the scale.
_RANGE = math.log(_LONGEST / _SHORTEST)


def with_more_jumps(model: Model, window: Window, bootstrap: ParticleModel) -> ParticleModel:
    """`bootstrap`, with the mixture as its proposal."""

    def move(time: jax.Array, state: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        step = HeavyStep.of(model, state.reshape(model.state_shape), window.inputs[time])
        step = step._replace(df=step.df.astype(jnp.float32))  # Single shocks cost half as much.
        share = (step.scale > 0) * (step.heavy * _SHARE / step.heavy.sum()).astype(np.float32)
        choice, radius, angle = jax.random.uniform(key, (3, len(state)), jnp.float32)
        jump = jnp.where(angle < 0.5, -_SHORTEST, _SHORTEST) * jnp.exp(_RANGE * radius)
        shock = jnp.where(choice < share, jump, step.shock(radius, angle))
        size = jnp.abs(shock)
        within = (share > 0) & (size >= _SHORTEST) & (size <= _LONGEST)
        excess = share / (2 * _RANGE * size) * jnp.exp(-step.shock_log_terms(shock))
        ratio = -jnp.sum(jnp.log(1 - share + jnp.where(within, excess, 0.0)))
        return step.apply(shock), ratio.astype(state.dtype)

    return bootstrap._replace(move=move)
