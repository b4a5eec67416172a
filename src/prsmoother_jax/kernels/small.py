"""Matrix algebra that stays fast for a large batch of tiny matrices.

Under `vmap`, BLAS and LAPACK are called once for each matrix, which costs far more than the
arithmetic. Plain array operations are fused over the whole batch instead.
"""

from typing import Any

import jax
import jax.numpy as jnp

_TINY_SIZE = 8


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left` (m, k) times `right` (k, n)."""
    if len(right) > _TINY_SIZE:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[:, :, None] * right, 1)


def cholesky(matrix: jax.Array, floor: Any = 0.0) -> jax.Array:
    """The lower Cholesky factor. In a tiny matrix, no pivot falls below `floor`."""
    if len(matrix) > _TINY_SIZE:
        return jnp.linalg.cholesky(matrix)
    columns = []
    for k in range(len(matrix)):
        column = matrix[:, k] * jax.lax.rsqrt(jnp.maximum(matrix[k, k], floor))
        columns.append(jnp.where(jnp.arange(len(matrix)) >= k, column, 0.0))
        matrix -= jnp.outer(column, column)
    return jnp.stack(columns, 1)
