"""The Cholesky factor of a covariance that may be singular.

Elimination past a pivot near zero is unstable, so the correlations first get a jitter as small as
their rounding. A column that holds nothing but that jitter is then dropped. So the factor stays a
lower triangle, and its diagonal says which entries have noise of their own.
"""

import jax
import jax.numpy as jnp

from prsmoother_jax.kernels.small import cholesky

_JITTERS = 30  # The largest square in a column that is dropped, in units of the jitter.
_SKEW = 1e-4  # Between a correlation and its mirror image.


def semidefinite_root(matrix: jax.Array) -> jax.Array:
    """A lower triangle L (n, n) with L L^T = `matrix`, or NaN if that is no covariance."""
    size, variances = len(matrix), jnp.diag(matrix)
    deviations = jnp.sqrt(jnp.where(variances == 0, 1.0, variances))
    correlation = matrix / deviations / deviations[:, None]  # So that units do not matter.
    jitter = (size + 2) * jnp.finfo(jnp.float32).eps
    if matrix.dtype == jnp.float64:  # It may still have been through float32.
        fine = 4 * size * jnp.finfo(jnp.float64).eps
        trial = cholesky(jax.lax.stop_gradient(correlation) + fine * jnp.eye(size))
        jitter = jnp.where(jnp.isfinite(trial).all(), fine, jitter)
    root = cholesky(correlation + jitter * jnp.eye(size))
    valid = jnp.isfinite(root).all() & (jnp.abs(correlation - correlation.T).max() < _SKEW)
    own = jnp.max(root**2, 0) > _JITTERS * jitter
    return jnp.where(valid, deviations[:, None] * root * own, jnp.nan)
