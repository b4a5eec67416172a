"""Distributions of a window's first state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.noise import Gaussian, as_scale, check_broadcasts, standard_log_prob
from prsmoother_jax.model.parameters import as_float, float_type, resolve
from prsmoother_jax.model.pytrees import assign, is_concrete, pytree, static


class Prior:
    """An invertible affine map of a standard normal draw. All arrays have `shape`."""

    shape: tuple[int, ...]

    def colour(self, draw: jax.Array) -> jax.Array:
        """Turn a standard normal draw into a state."""
        raise NotImplementedError

    def whiten(self, state: jax.Array) -> jax.Array:
        """Invert `colour`."""
        raise NotImplementedError

    def log_det(self) -> jax.Array:
        """The log-determinant of `colour`."""
        raise NotImplementedError

    def log_prob(self, state: jax.Array) -> jax.Array:
        """Log-density of one state."""
        return standard_log_prob(self.whiten(state)) - self.log_det()

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw one state."""
        return self.colour(jax.random.normal(key, self.shape, float_type()))


@pytree
class Normal(Prior):
    """A Gaussian prior.

    Args:
        mean: A scalar, or an array that broadcasts to `shape`.
        scale: Standard deviation, likewise.
        shape: The shape of the state. By default, that of `mean` and `scale`.
        covariance: A fixed (n, n) matrix over the flattened state, which `scale` multiplies.
    """

    mean: Any = 0.0
    scale: Any = 1.0
    shape: tuple[int, ...] = static(default=None)
    covariance: Any = None

    def __post_init__(self) -> None:
        spread = Gaussian(as_scale(self.scale, "the scale of the prior"), self.covariance)
        mean = as_float(self.mean, "the mean of the prior")
        shape: Any = self.shape
        if shape is None:
            shapes = [np.shape(resolve(mean)), np.shape(resolve(spread.scale))]
            if spread.covariance is not None:
                shapes.append(spread.covariance.shape[:1])
            shape = max(shapes, key=lambda shape: (len(shape), shape))
        shape = tuple(int(size) for size in np.atleast_1d(shape))
        check_broadcasts(mean, shape, "the mean of the prior")
        spread.check(shape, "the prior")
        if is_concrete(spread) and any(np.any(s == 0) for s in jax.tree.leaves(spread.scale)):
            raise InputError("the scale of the prior must be above zero; use a small value")
        assign(self, mean=mean, scale=spread.scale, shape=shape, covariance=spread.covariance)

    def _spread(self) -> Gaussian:
        spread = object.__new__(Gaussian)
        assign(spread, scale=self.scale, covariance=self.covariance)
        return spread

    def colour(self, draw: jax.Array) -> jax.Array:
        return resolve(self.mean) + self._spread().colour(draw)

    def whiten(self, state: jax.Array) -> jax.Array:
        return self._spread().whiten(state - resolve(self.mean))

    def log_det(self) -> jax.Array:
        if self.covariance is None:
            return jnp.sum(jnp.log(self._spread().spread(self.shape)))
        return jnp.sum(jnp.log(jnp.diag(self._spread().factor(self.shape))))


@pytree
class EitherPrior(Prior):
    """`first` where the traced flag `use_first` holds, else `second`."""

    use_first: jax.Array
    first: Prior
    second: Prior
    shape: tuple[int, ...] = static()

    def colour(self, draw: jax.Array) -> jax.Array:
        return jnp.where(self.use_first, self.first.colour(draw), self.second.colour(draw))

    def whiten(self, state: jax.Array) -> jax.Array:
        return jnp.where(self.use_first, self.first.whiten(state), self.second.whiten(state))

    def log_det(self) -> jax.Array:
        return jnp.where(self.use_first, self.first.log_det(), self.second.log_det())
