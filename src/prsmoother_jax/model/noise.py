"""Noise on observations and on the dynamics.

Every method treats a NaN in `observed` as a missing entry, and masks it before any arithmetic so
that gradients stay finite.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.parameters import Learned, as_float, resolve
from prsmoother_jax.model.pytrees import assign, is_concrete, pytree, replace

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def standard_log_prob(draw: jax.Array) -> jax.Array:
    """Log-density of an array of independent standard normal values."""
    return -jnp.sum(0.5 * draw**2 + HALF_LOG_TWO_PI)


def as_scale(value: Any, what: str) -> Any:
    """Check a spread. A learned one is kept positive whether or not the user said so."""
    value = as_float(value, what)
    if isinstance(value, Learned):
        if is_concrete(value) and np.any(value.value <= 0):
            raise InputError(f"{what} is learned, so it must start above zero")
        return replace(value, positive=True, scale=1.0)
    if is_concrete(value) and np.any(value < 0):
        raise InputError(f"{what} cannot be negative")
    return value


def check_broadcasts(value: Any, shape: tuple[int, ...], what: str) -> None:
    """Refuse a value that does not broadcast to `shape`."""
    given = np.shape(value.value if isinstance(value, Learned) else value)
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise InputError(f"{what} has shape {given}, which does not fit {shape}")


class Noise:
    """Noise of a given `scale` around a prediction. All arrays share the prediction's shape."""

    scale: Any

    def check(self, shape: tuple[int, ...], what: str) -> None:
        """Refuse parameters that do not fit values of `shape`."""
        check_broadcasts(self.scale, shape, f"the scale of {what}")

    def transform(self, values: jax.Array) -> jax.Array:
        """Map observations to the space where the noise is additive."""
        return values

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        """Each entry's scale, in the space of `transform`."""
        return jnp.broadcast_to(resolve(self.scale), shape)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """The misfit in units of the noise, and zero where missing."""
        return self._misfit(observed, predicted) / self.spread(predicted.shape)

    def weight(self, residual: jax.Array) -> jax.Array:
        """The factor on each residual that lets least squares follow this noise's tails."""
        return jnp.ones_like(residual)

    def log_prob(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """Log-density of the entries that are present."""
        terms = self._standard_terms(self.residual(observed, predicted))
        terms -= jnp.log(self.spread(predicted.shape))
        return jnp.sum(jnp.where(jnp.isnan(observed), 0.0, terms))

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        """Draw noisy observations."""
        raise NotImplementedError

    def _standard_terms(self, residual: jax.Array) -> jax.Array:
        return -0.5 * residual**2 - HALF_LOG_TWO_PI

    def _misfit(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        missing = jnp.isnan(observed)
        observed, predicted = jnp.where(missing, 1.0, observed), jnp.where(missing, 1.0, predicted)
        return self.transform(observed) - self.transform(predicted)


@pytree
class Gaussian(Noise):
    """Gaussian noise.

    Args:
        scale: Standard deviation: a scalar, or an array that broadcasts to the values.
        covariance: A fixed (n, n) matrix over the flattened values. `scale` then multiplies the
            noise, so `Gaussian(learn(1.0), covariance=C)` learns its overall size.
    """

    scale: Any = 1.0
    covariance: Any = None

    def __post_init__(self) -> None:
        assign(self, scale=as_scale(self.scale, "the scale of Gaussian noise"))
        if self.covariance is not None:
            assign(self, covariance=_as_covariance(self.covariance))

    def check(self, shape: tuple[int, ...], what: str) -> None:
        super().check(shape, what)
        size = math.prod(shape)
        if self.covariance is not None and self.covariance.shape != (size, size):
            raise InputError(
                f"the covariance of {what} has shape {self.covariance.shape}, not {(size, size)}"
            )

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        if self.covariance is None:
            return super().spread(shape)
        return super().spread(shape) * jnp.sqrt(jnp.diag(self.covariance)).reshape(shape)

    def factor(self, shape: tuple[int, ...]) -> jax.Array:
        """The lower Cholesky factor (n, n) of the covariance."""
        scale = super().spread(shape).ravel()
        if self.covariance is None:
            return jnp.diag(scale)
        return scale[:, None] * jnp.linalg.cholesky(self.covariance)

    def colour(self, draw: jax.Array, *, transpose: bool = False) -> jax.Array:
        """Turn a standard normal draw into this noise."""
        if self.covariance is None:
            return resolve(self.scale) * draw
        factor = self.factor(draw.shape)
        return ((factor.T if transpose else factor) @ draw.ravel()).reshape(draw.shape)

    def whiten(self, noise: jax.Array) -> jax.Array:
        """Invert `colour`. Entries with a scale of zero give zero."""
        if self.covariance is None:
            scale = self.spread(noise.shape)
            return jnp.where(scale > 0, noise / jnp.where(scale > 0, scale, 1.0), 0.0)
        flat = solve_triangular(self.factor(noise.shape), noise.ravel(), lower=True)
        return flat.reshape(noise.shape)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        if self.covariance is None:
            return super().residual(observed, predicted)
        misfit = self._misfit(observed, predicted).ravel()
        flat = solve_triangular(self._present_factor(observed), misfit, lower=True)
        return flat.reshape(predicted.shape)

    def log_prob(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        if self.covariance is None:
            return super().log_prob(observed, predicted)
        terms = self._standard_terms(self.residual(observed, predicted).ravel())
        terms -= jnp.log(jnp.diag(self._present_factor(observed)))
        return jnp.sum(jnp.where(jnp.isnan(observed).ravel(), 0.0, terms))

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        return predicted + self.colour(jax.random.normal(key, predicted.shape, predicted.dtype))

    def _present_factor(self, observed: jax.Array) -> jax.Array:
        # Missing entries become independent unit normals, which leaves the others' marginal.
        present = ~jnp.isnan(observed).ravel()
        both = present[:, None] & present
        factor = jnp.linalg.cholesky(jnp.where(both, self.covariance, jnp.eye(present.size)))
        return jnp.where(present, super().spread(observed.shape).ravel(), 1.0)[:, None] * factor


@pytree
class StudentT(Noise):
    """Independent heavy-tailed noise, for sensors with outliers.

    Args:
        scale: A scalar, or an array that broadcasts to the observations.
        df: Degrees of freedom. Smaller values expect more outliers.
    """

    scale: Any = 1.0
    df: Any = 4.0

    def __post_init__(self) -> None:
        assign(self, scale=as_scale(self.scale, "the scale of Student-t noise"))
        assign(self, df=as_scale(self.df, "the degrees of freedom of Student-t noise"))
        if is_concrete(self.df) and np.any(resolve(self.df) == 0):
            raise InputError("the degrees of freedom of Student-t noise must be above zero")

    def check(self, shape: tuple[int, ...], what: str) -> None:
        super().check(shape, what)
        check_broadcasts(self.df, shape, f"the degrees of freedom of {what}")

    def weight(self, residual: jax.Array) -> jax.Array:
        df = resolve(self.df)
        return jnp.sqrt((df + 1) / (df + residual**2))

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        draw = jax.random.t(key, resolve(self.df), predicted.shape, predicted.dtype)
        return predicted + self.spread(predicted.shape) * draw

    def _standard_terms(self, residual: jax.Array) -> jax.Array:
        df = resolve(self.df)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df * jnp.pi)
        return constant - (df + 1) / 2 * jnp.log1p(residual**2 / df)


@pytree
class LogNormal(Noise):
    """Multiplicative noise on positive observations: log y = log(prediction) + scale * N(0, 1)."""

    scale: Any = 1.0

    def __post_init__(self) -> None:
        assign(self, scale=as_scale(self.scale, "the scale of log-normal noise"))

    def transform(self, values: jax.Array) -> jax.Array:
        # A prediction at or below zero is then very unlikely rather than NaN.
        return jnp.log(jnp.maximum(values, 1e-30))

    def log_prob(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        jacobian = jnp.sum(self.transform(jnp.where(jnp.isnan(observed), 1.0, observed)))
        return super().log_prob(observed, predicted) - jacobian

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        draw = jax.random.normal(key, predicted.shape, predicted.dtype)
        return predicted * jnp.exp(self.spread(predicted.shape) * draw)


def _as_covariance(matrix: Any) -> Any:
    if isinstance(matrix, Learned):
        raise InputError("a covariance matrix cannot be learned; learn the scale beside it")
    matrix = as_float(matrix, "a covariance")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a covariance must be a square matrix, not of shape {matrix.shape}")
    if is_concrete(matrix):
        symmetric = np.allclose(matrix, matrix.T, atol=1e-5 * np.abs(matrix).max())
        if not symmetric or np.linalg.eigvalsh(matrix.astype(np.float64)).min() <= 0:
            raise InputError("a covariance must be symmetric and positive definite")
    return matrix
