"""Many symmetric positive definite tridiagonal systems, factorised once as L D L^T."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def tridiagonal_solver(diagonal: jax.Array, below: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Solves along the first axis of (n, ...), by the Thomas algorithm. `below` is (n - 1, ...).

    JAX's own solver would factorise again at every call.
    """
    zero = jnp.zeros_like(diagonal[:1])

    def eliminate(pivot: Any, row: Any) -> Any:
        factor = row[1] / pivot
        pivot = row[0] - factor * row[1]
        return pivot, (factor, pivot)

    def substitute(last: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        found = row[0] - row[1] * last
        return found, found

    rows = diagonal, jnp.append(zero, below, 0)
    down, pivots = jax.lax.scan(eliminate, 1 + zero[0], rows)[1]
    up = jnp.append(down[1:], zero, 0)

    def solve(values: jax.Array) -> jax.Array:
        values = jax.lax.scan(substitute, zero[0], (values, down))[1] / pivots
        return jax.lax.scan(substitute, zero[0], (values, up), reverse=True)[1]

    return solve
