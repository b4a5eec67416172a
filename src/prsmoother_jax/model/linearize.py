"""Dense Jacobians of a model's functions, over flattened states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from prsmoother_jax.model.model import Model


def value_and_jacobian(
    function: Callable[[jax.Array], jax.Array], point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The flattened value (m,) and the Jacobian (m, point.size)."""

    def flat(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = function(point).ravel()
        return value, value

    # Reverse mode, because a simulator that brings its own adjoint has no other.
    jacobian, value = jax.jacrev(flat, has_aux=True)(point)
    return value, jacobian.reshape(value.size, point.size)


def linear_step(model: Model, state: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The forecast (d,) of a flat `state` and its Jacobian (d, d)."""
    return value_and_jacobian(lambda x: model.advance(x.reshape(model.state_shape), inputs), state)


def linear_misfit(
    model: Model, state: jax.Array, observed: jax.Array, inputs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(r, H) such that moving a flat `state` by dx costs about |r - H dx|^2 / 2."""
    noise = model.observation_noise
    residual, jacobian = value_and_jacobian(
        lambda x: noise.residual(observed, model.predict(x.reshape(model.state_shape), inputs)),
        state,
    )
    weight = noise.weight(residual.reshape(observed.shape)).ravel()
    return weight * residual, -weight[:, None] * jacobian


def process_factor(model: Model) -> jax.Array:
    """A (d, d) square root of the process covariance; zero for a deterministic model."""
    if model.process_noise is None:
        return jnp.diag(jnp.zeros(model.state_shape).ravel())
    return model.process_noise.factor(model.state_shape)
