"""Noise with a scale, for sensors and for the dynamics."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln, log_ndtr, ndtri

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import assign, derived, is_concrete, pytree, replace
from prsmoother_jax.kernels import cholesky, lower_solve, semidefinite_root
from prsmoother_jax.model.distributions.bounds import TINY
from prsmoother_jax.model.noise.covariances import (
    as_covariance,
    check_fits,
    is_definite,
    is_singular,
)
from prsmoother_jax.model.noise.sensor import (
    HALF_LOG_TWO_PI,
    LeastSquares,
    Noise,
    Varying,
    as_scale,
    as_setting,
    check_broadcasts,
    fixed_zeros,
)
from prsmoother_jax.model.parameters import is_learned, resolve


class Scaled(Noise):
    """Noise that is added, in the space of `transform`, at a given `scale`."""

    scale: Any

    @property
    def additive(self) -> bool:
        return True

    def check(self, shape: tuple[int, ...], what: str) -> None:
        check_broadcasts(self.scale, shape, f"the scale of {what}")
        zeros = np.asarray(fixed_zeros(self.scale)) & ~self.exact(shape)
        if what.startswith("the observation") and zeros.any():
            raise InputError(f"the scale of {what} must be above zero, unless it is Gaussian")

    def widened(self, factor: jax.Array) -> Self:
        return replace(self, scale=resolve(self.scale) * factor)

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        return jnp.broadcast_to(resolve(self.scale), shape)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self._misfit(observed, predicted) / self.spread(predicted.shape)

    def least_squares(self, observed: jax.Array, predicted: jax.Array) -> LeastSquares:
        weight = self.weight(self.residual(observed, predicted))
        return lambda _, moved: weight * self.residual(observed, moved)

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self.residual(observed, predicted)

    def log_tail(self, limit: jax.Array, predicted: jax.Array, side: int) -> jax.Array:
        return log_ndtr(-side * self.residual(limit, predicted))

    def _log_density(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        terms = self._standard_terms(self.residual(observed, predicted))
        return terms - jnp.log(self.spread(predicted.shape))

    def _standard_terms(self, residual: jax.Array) -> jax.Array:
        return -0.5 * residual**2 - HALF_LOG_TWO_PI

    def _misfit(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        missing = jnp.isnan(observed)
        observed, predicted = jnp.where(missing, 1.0, observed), jnp.where(missing, 1.0, predicted)
        return self.transform(observed) - self.transform(predicted)


@pytree
class Gaussian(Scaled):
    """Gaussian noise.

    Args:
        scale: Standard deviation: a scalar, an array that broadcasts to the values, or a function
            of `(params, state[, inputs])` that returns one. A dictionary gives one for each sensor,
            or for each field of a structured state. A sensor with a scale of zero has no error.
        covariance: An (n, n) matrix over the flattened values, `learn` of one, or a function as for
            `scale`. That of process noise may be singular. `scale` then multiplies the noise, so
            `Gaussian(learn(1.0), covariance=C)` learns its overall size.
    """

    scale: Any = 1.0
    covariance: Any = None
    silent: Any = derived(default=False)  # Where the scale is fixed at zero.
    definite: bool = derived(default=True)  # Whether the covariance is sure to have full rank.

    def __post_init__(self) -> None:
        assign(self, scale=as_setting(self.scale, "the scale of Gaussian noise"))
        matrix = None if self.covariance is None else as_covariance(self.covariance)
        definite = matrix is None or is_definite(matrix)
        assign(self, covariance=matrix, silent=fixed_zeros(self.scale), definite=definite)

    def check(self, shape: tuple[int, ...], what: str) -> None:
        super().check(shape, what)
        if self.covariance is None or isinstance(self.covariance, Varying):
            return
        check_fits(jax.eval_shape(lambda: resolve(self.covariance)).shape, shape, what)
        if not (self.definite or what.startswith("the process")) and is_singular(self.covariance):
            raise InputError(
                f"the covariance of {what} must be positive definite; give an entry that has no "
                "error a scale of zero"
            )

    def exact(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self.silent, shape)

    def softened(self, shape: tuple[int, ...]) -> Self:
        if not (exact := self.exact(shape)).any():
            return self
        scale = jnp.where(exact, 1.0, resolve(self.scale))
        return replace(self.apart(exact), scale=scale, silent=False)

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        residual = self.softened(predicted.shape).residual(observed, predicted)
        return jnp.where(self.exact(predicted.shape), jnp.nan, residual)

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        if self.covariance is None:
            return super().spread(shape)
        return super().spread(shape) * jnp.sqrt(jnp.diag(resolve(self.covariance))).reshape(shape)

    def apart(self, entries: np.ndarray) -> Self:
        """With these `entries` independent of the rest, whose own distribution is unchanged."""
        if self.covariance is None:
            return self
        either = entries.ravel()[:, None] | entries.ravel()
        matrix = jnp.where(either, jnp.eye(entries.size), resolve(self.covariance))
        return replace(self, covariance=matrix)

    def factor(self, shape: tuple[int, ...]) -> jax.Array:
        """The lower Cholesky factor (n, n), with zero columns if the covariance is singular."""
        scale = super().spread(shape).ravel()
        if self.covariance is None:
            return jnp.diag(scale)
        if self.definite and not self.silent:
            return scale[:, None] * jnp.linalg.cholesky(self.covariance)
        # An entry that is scaled to zero must not lend its shock to the others.
        live = ~self.exact(shape).ravel()
        return scale[:, None] * semidefinite_root(resolve(self.covariance) * np.outer(live, live))

    def colour(self, draw: jax.Array, *, transpose: bool = False) -> jax.Array:
        """Turn a standard normal draw into this noise."""
        if self.covariance is None:
            return resolve(self.scale) * draw
        factor = self.factor(draw.shape)
        return colour_by(factor.T if transpose else factor, draw)

    def whiten(self, noise: jax.Array) -> jax.Array:
        """Invert `colour`. Entries with a scale of zero give zero."""
        if self.covariance is None:
            scale = self.spread(noise.shape)
            return jnp.where(scale > 0, noise / jnp.where(scale > 0, scale, 1.0), 0.0)
        return whiten_by(self.factor(noise.shape), noise)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        if self.covariance is None:
            return super().residual(observed, predicted)
        misfit = self._misfit(observed, predicted).ravel()
        return lower_solve(self._present_factor(observed), misfit).reshape(predicted.shape)

    def covariance_squares(self, observed: jax.Array, predicted: jax.Array) -> LeastSquares:
        """As `least_squares`, for what the readings say of a covariance that varies.

        With the whitened misfit w and the whitened covariance C, Fisher scoring takes the
        residuals (w w^T - C) / sqrt(2).
        """
        factor, misfit = self._present_factor(observed), self.residual(observed, predicted).ravel()

        def squares(moved: Any, _: jax.Array) -> jax.Array:
            root = jax.vmap(lower_solve, (None, 1), 1)(factor, moved._present_factor(observed))
            return (jnp.outer(misfit, misfit) - root @ root.T) / 2**0.5

        return squares

    def log_tail(self, limit: jax.Array, predicted: jax.Array, side: int) -> jax.Array:
        if self.covariance is not None:
            raise InputError("correlated noise cannot be censored")
        return super().log_tail(limit, predicted, side)

    def log_terms(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """With a covariance, each term is conditional on the readings before it."""
        if self.covariance is None:
            return super().log_terms(observed, predicted)
        terms = self._standard_terms(self.residual(observed, predicted).ravel())
        terms -= jnp.log(jnp.diag(self._present_factor(observed)))
        return jnp.where(jnp.isnan(observed), 0.0, terms.reshape(observed.shape))

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        return predicted + self.colour(jax.random.normal(key, predicted.shape, predicted.dtype))

    def _present_factor(self, observed: jax.Array) -> jax.Array:
        # Missing entries become independent unit normals, which leaves the others' marginal.
        present = ~jnp.isnan(observed).ravel()
        both = present[:, None] & present
        matrix = jnp.where(both, resolve(self.covariance), jnp.eye(present.size))
        factor = jnp.linalg.cholesky(matrix) if self.definite else cholesky(matrix)
        return jnp.where(present, super().spread(observed.shape).ravel(), 1.0)[:, None] * factor


@pytree
class StudentT(Scaled):
    """Independent heavy-tailed noise, for sensors with outliers.

    Args:
        scale: As for `Gaussian`.
        df: Degrees of freedom. Smaller values expect more outliers.
    """

    scale: Any = 1.0
    df: Any = 4.0

    def __post_init__(self) -> None:
        assign(self, scale=as_setting(self.scale, "the scale of Student-t noise"))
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

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        residual = self.residual(observed, predicted)
        return -jnp.sign(residual) * ndtri(jnp.maximum(self._beyond(residual), TINY))

    def log_tail(self, limit: jax.Array, predicted: jax.Array, side: int) -> jax.Array:
        if is_learned(self.df):
            raise InputError("censored Student-t noise cannot learn its degrees of freedom")
        residual = side * self.residual(limit, predicted)
        beyond = self._beyond(jnp.where(jnp.abs(residual) < 1e-2, 1e-2, residual))
        centre = 0.5 - residual * jnp.exp(self._standard_terms(jnp.zeros(())))
        tail = jnp.where(residual > 0, beyond, 1 - beyond)
        return jnp.log(jnp.maximum(jnp.where(jnp.abs(residual) < 1e-2, centre, tail), TINY))

    def _beyond(self, residual: jax.Array) -> jax.Array:
        df = resolve(self.df)
        return 0.5 * betainc(df / 2, 0.5, df / (df + residual**2))

    def _standard_terms(self, residual: jax.Array) -> jax.Array:
        df = resolve(self.df)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df * jnp.pi)
        return constant - (df + 1) / 2 * jnp.log1p(residual**2 / df)


@pytree
class LogNormal(Scaled):
    """Multiplicative noise on positive observations: log y = log(prediction) + scale * N(0, 1)."""

    scale: Any = 1.0

    def __post_init__(self) -> None:
        assign(self, scale=as_setting(self.scale, "the scale of log-normal noise"))

    def impossible(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"log-normal noise needs positive observations": values <= 0}

    def transform(self, values: Any) -> Any:
        # A prediction at or below zero is then very unlikely rather than NaN.
        arrays = values.__array_namespace__()
        return arrays.log(arrays.maximum(values, TINY))

    def _log_density(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return super()._log_density(observed, predicted) - self.transform(observed)

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        draw = jax.random.normal(key, predicted.shape, predicted.dtype)
        return predicted * jnp.exp(self.spread(predicted.shape) * draw)


def colour_by(factor: jax.Array, draw: jax.Array) -> jax.Array:
    """Multiply `draw`, of any shape with n entries, by `factor` (n, n)."""
    return jnp.matmul(factor, draw.ravel(), precision="highest").reshape(draw.shape)


def whiten_by(factor: jax.Array, noise: jax.Array) -> jax.Array:
    """Invert `colour_by` for a lower triangle. Entries with a diagonal of zero give zero."""
    silent = jnp.diag(factor) == 0
    flat = lower_solve(factor + jnp.diag(silent), noise.ravel() * ~silent)
    return (flat * ~silent).reshape(noise.shape)
