"""The Cholesky factor of a covariance that may be singular.

Where the earlier entries determine an entry, its pivot is zero and so is its whole column. So the
factor stays a lower triangle, and its diagonal says which entries have noise of their own.
"""

import jax
import jax.numpy as jnp

from prsmoother_jax.kernels.small import TINY_SIZE

_ROUNDED = 1e-3  # Of a correlation: what a matrix that has been through float32 may leave over.


def semidefinite_root(matrix: jax.Array) -> jax.Array:
    """A lower triangle L (n, n) with L L^T = `matrix`, or NaN if that is no covariance."""
    variances = jnp.diag(matrix)
    deviations = jnp.sqrt(jnp.where(variances == 0, 1.0, variances))
    correlation = matrix / deviations / deviations[:, None]  # So that units do not matter.
    if len(matrix) <= TINY_SIZE:
        return deviations[:, None] * _eliminated(correlation)
    pivots = jnp.diag(jnp.linalg.cholesky(jax.lax.stop_gradient(correlation))) ** 2
    definite = jnp.all(pivots > _least_pivot(matrix))
    definite &= jnp.abs(correlation - correlation.T).max() < _ROUNDED
    root = jax.lax.cond(definite, jnp.linalg.cholesky, _eliminated, correlation)
    return deviations[:, None] * root


def _least_pivot(matrix: jax.Array) -> float:
    return float(jnp.finfo(matrix.dtype).eps) ** 0.75


def _eliminated(correlation: jax.Array) -> jax.Array:
    size, least = len(correlation), _least_pivot(correlation)

    def eliminate(rest: jax.Array, k: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        own = rest[k, k] > least
        column = rest[:, k] * jax.lax.rsqrt(jnp.where(own, rest[k, k], 1.0))
        column = jnp.where(own & (jnp.arange(size) >= k), column, 0.0)
        return rest - jnp.outer(column, column), column

    if size > TINY_SIZE:
        rest, columns = jax.lax.scan(eliminate, correlation, jnp.arange(size))
    else:
        rest, each = correlation, []
        for k in range(size):
            rest, column = eliminate(rest, k)
            each.append(column)
        columns = jnp.stack(each)
    return jnp.where(jnp.abs(rest).max() < _ROUNDED + 2 * least**0.5, columns.T, jnp.nan)
