"""Dense Jacobians of a model's functions, over flattened states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from prsmoother_jax.execution import depends_on
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.noise.sensor import Varying, scale_squares
from prsmoother_jax.model.priors.normal import Prior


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


def misfit_near(
    model: Model, anchor: jax.Array, observed: jax.Array, inputs: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """Flat residuals r(state) such that, near `anchor`, the readings cost about |r|^2 / 2."""
    noise, predicted = model.sensor(anchor.reshape(model.state_shape), inputs)
    parts = [noise.least_squares(observed, predicted)]
    if isinstance(getattr(model.observation_noise, "covariance", None), Varying):
        if depends_on(lambda x: model.sensor(x, inputs)[0], anchor.reshape(model.state_shape)):
            parts.append(noise.covariance_squares(observed, predicted))  # type: ignore[attr-defined]
    elif model.observation_noise.varies:
        parts.append(scale_squares(noise, observed, predicted))

    def misfit(state: jax.Array) -> jax.Array:
        moved = model.sensor(state.reshape(model.state_shape), inputs)
        return jnp.concatenate([part(*moved).ravel() for part in parts])

    return misfit


def linear_misfit(
    model: Model, state: jax.Array, observed: jax.Array, inputs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(r, H) such that moving a flat `state` by dx costs about |r - H dx|^2 / 2."""
    residual, jacobian = value_and_jacobian(misfit_near(model, state, observed, inputs), state)
    return residual, -jacobian


def prior_rows(prior: Prior, latent: jax.Array) -> jax.Array:
    """Rows [A | b] (d, d + 1) such that moving a flat `latent` by du costs |A du - b|^2 / 2."""
    draw, slope = value_and_jacobian(lambda u: prior.to_standard(u.reshape(prior.shape)), latent)
    if prior.gaussian:
        return jnp.concatenate([slope, -draw[:, None]], 1)
    gradient = jax.grad(lambda draw: prior.draw_log_prob(draw.reshape(prior.shape)))
    pull, hessian = value_and_jacobian(gradient, draw)
    hessian = jax.lax.stop_gradient(hessian)
    upper = jnp.linalg.cholesky(1e-4 * jnp.eye(len(draw)) - hessian, upper=True)
    # In a heavy tail the density is convex, and only the size of its curvature is of use.
    sizes = jnp.diag(jnp.sqrt(jnp.abs(jnp.diag(hessian)) + 0.01))
    upper = jnp.where(jnp.isfinite(upper).all(), upper, sizes)
    return jnp.concatenate([upper @ slope, solve_triangular(upper, pull, trans="T")[:, None]], 1)


def process_factor(model: Model, state: jax.Array, inputs: jax.Array) -> jax.Array:
    """A (d, d) square root of the process covariance; zero for a deterministic model."""
    return model.transition(state.reshape(model.state_shape), inputs).factor
