"""Matrix algebra that stays fast for a large batch of tiny matrices.

Under `vmap`, BLAS and LAPACK are called once for each matrix, which costs far more than the
arithmetic. Plain array operations are fused over the whole batch instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

TINY_SIZE = 12


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left` (m, k) times `right` (k, n)."""
    if len(right) > TINY_SIZE:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[:, :, None] * right, 1)


def cholesky(matrix: jax.Array, floor: Any = 0.0) -> jax.Array:
    """The lower Cholesky factor. In a tiny matrix, no pivot falls below `floor`."""
    if len(matrix) > TINY_SIZE:
        return jnp.linalg.cholesky(matrix)
    columns = []
    for k in range(len(matrix)):
        column = matrix[:, k] * jax.lax.rsqrt(jnp.maximum(matrix[k, k], floor))
        columns.append(jnp.where(jnp.arange(len(matrix)) >= k, column, 0.0))
        matrix -= jnp.outer(column, column)
    return jnp.stack(columns, 1)


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix` (m, k) times `vector` (k,)."""
    return product(matrix, vector[:, None])[:, 0]


def half_solve(matrix: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det L and L^-1 `right` (d, n), for the Cholesky factor L of `matrix` (d, d)."""
    size = len(matrix)
    if size > TINY_SIZE:
        lower = jnp.linalg.cholesky(matrix)
        return jnp.sum(jnp.log(jnp.diag(lower))), solve_triangular(lower, right, lower=True)
    rest, pivots, rows = jnp.concatenate([matrix, right], 1), [], []
    for left in reversed(range(size)):
        row = rest[0, 1:] * jax.lax.rsqrt(rest[0, 0])
        pivots.append(rest[0, 0])
        rows.append(row[left:])
        rest = rest[1:, 1:] - row[:left, None] * row
    return 0.5 * jnp.sum(jnp.log(jnp.stack(pivots))), jnp.stack(rows)


def lower_solve(lower: jax.Array, vector: jax.Array) -> jax.Array:
    """The inverse of a `lower` triangle (d, d) times `vector` (d,)."""
    if len(lower) > TINY_SIZE:
        return solve_triangular(lower, vector, lower=True)
    entries = []
    for k in range(len(lower)):
        entries.append(vector[k] / lower[k, k])
        vector = vector - lower[:, k] * entries[k]
    return jnp.stack(entries)
