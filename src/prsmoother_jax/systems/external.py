"""Using a simulator that lives outside JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.model.pytrees import PyTree


def external_step(
    forward: Callable[..., Any], adjoint: Callable[..., tuple[PyTree, Any]]
) -> Callable[..., jax.Array]:
    """Make a `step` from NumPy functions. They are called once per state and must be pure.

    Args:
        forward: `(params, state[, inputs]) -> next state`.
        adjoint: `(params, state[, inputs], cotangent) -> (params gradient, state gradient)`:
            the gradients of `sum(cotangent * forward(...))`, shaped like `params` and `state`.
    """

    @jax.custom_vjp
    def step(params: PyTree, state: jax.Array, inputs: tuple[jax.Array, ...]) -> jax.Array:
        return _call_host(forward, state, params, state, *inputs)

    def step_and_save(*arguments: Any) -> tuple[jax.Array, tuple[Any, ...]]:
        return step(*arguments), arguments

    def pull_back(saved: tuple[Any, ...], cotangent: jax.Array) -> tuple[PyTree, jax.Array, None]:
        params, state, inputs = saved
        gradients = _call_host(adjoint, (params, state), params, state, *inputs, cotangent)
        return gradients[0], gradients[1], None

    step.defvjp(step_and_save, pull_back)

    def float_step(params: PyTree, state: jax.Array, *inputs: jax.Array) -> jax.Array:
        return step(jax.tree.map(lambda p: jnp.asarray(p, state.dtype), params), state, inputs)

    return float_step


def _call_host(function: Callable[..., Any], like: PyTree, *arguments: Any) -> Any:
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

    def call(*arguments: Any) -> PyTree:
        # Copies, because solvers often work in place and JAX's buffers are read-only.
        result = function(*jax.tree.map(np.array, arguments))
        return jax.tree.map(lambda shape, value: np.asarray(value, shape.dtype), shapes, result)

    return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")
