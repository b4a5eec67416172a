"""What a `covariance` may be: a fixed matrix, perhaps singular, a learned one, or a function."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import (
    PyTree,
    call_with_inputs,
    freeze,
    hashable,
    is_concrete,
    pytree,
    replace,
)
from prsmoother_jax.kernels import TINY_SIZE
from prsmoother_jax.model.distributions.foreign import frozen_density
from prsmoother_jax.model.distributions.packings import Covariance, CovariancePrior
from prsmoother_jax.model.noise.sensor import Context, Varying
from prsmoother_jax.model.parameters import Learned, as_float, resolve

_ROUNDING = 1e-6  # In a correlation that has been through float32.


@pytree
class VaryingMatrix(Varying):
    """A covariance that is a function of `(params, state[, inputs])`."""

    def frozen(self, what: str, context: Context, shape: tuple[int, ...]) -> Self:
        evaluate = functools.partial(_evaluate, self.function)
        code = freeze(f"the function in {what} failed", evaluate, *context[:3], owner=self.function)
        check_fits(code.shapes.shape, shape, what)
        return replace(self, code=code)


def _evaluate(function: Callable[..., Any], params: PyTree, state: PyTree, row: Any) -> jax.Array:
    return jnp.asarray(call_with_inputs(function, resolve(params), state, row), row.dtype)


def check_fits(given: tuple[int, ...], shape: tuple[int, ...], what: str) -> None:
    """Refuse a covariance of a `given` shape that does not suit values of `shape`."""
    if given != (wanted := (math.prod(shape),) * 2):
        raise InputError(f"the covariance of {what} has shape {given}, not {wanted}")


def as_covariance(matrix: Any) -> Any:
    """Check a matrix (n, n). A learned one is kept positive definite, and gets its prior."""
    if isinstance(matrix, Varying):
        return matrix
    if callable(matrix):
        return VaryingMatrix(matrix, functools.partial(_evaluate, matrix))
    if isinstance(matrix, Learned):
        return matrix if isinstance(matrix.packing, Covariance) else _learned(matrix)
    matrix = as_float(matrix, "a covariance")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a covariance must be a square matrix, not of shape {matrix.shape}")
    if is_concrete(matrix):
        symmetric = np.allclose(matrix, matrix.T, atol=1e-5 * np.abs(matrix).max())
        if not symmetric or least_eigenvalue(matrix) < -_ROUNDING * len(matrix):
            raise InputError(
                "a covariance must be symmetric, and positive definite or semidefinite"
            )
    return matrix


def least_eigenvalue(matrix: Any) -> float:
    """Of the correlations in `matrix` (n, n), so that units do not matter."""
    matrix = np.asarray(matrix, np.float64)
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    deviations = np.where(deviations > 0, deviations, deviations.max() or 1.0)
    return float(np.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0])


def is_singular(matrix: Any) -> bool:
    """Whether it is a fixed matrix in which some entries determine another."""
    return isinstance(matrix, np.ndarray) and least_eigenvalue(matrix) < 4e-16 * len(matrix)


def is_definite(matrix: Any) -> bool:
    """Whether it is fixed, and so far from singular that a plain Cholesky factor serves."""
    if not isinstance(matrix, np.ndarray):
        return False
    return least_eigenvalue(matrix) > (_ROUNDING if len(matrix) <= TINY_SIZE else 1e-12)


def _learned(leaf: Learned) -> Learned:
    if leaf.prior is not None or leaf.bounds != (-np.inf, np.inf):
        raise InputError(
            "a learned covariance is kept positive definite, and takes no prior, bounds or "
            "positive; to choose its prior, learn its parts in params and give a function of them"
        )
    start = as_covariance(leaf.value)
    if least_eigenvalue(start) < _ROUNDING:
        raise InputError(
            "a learned covariance must start positive definite; to learn a singular one, give a "
            "function of params, or learn the scale beside a fixed matrix"
        )
    packing = Covariance(start.shape)
    prior = CovariancePrior(tuple(np.sqrt(np.diag(start)).tolist()))
    density, bounds = frozen_density(prior, (packing.size,)), tuple(map(hashable, packing.bounds))
    return replace(leaf, bounds=bounds, scale=1.0, prior=prior, density=density, packing=packing)
