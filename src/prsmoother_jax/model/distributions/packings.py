"""Learned values with fewer unknowns than entries. Leading axes, as of records, pass through.

A packing lists a value's unknowns (k,), each of which is free within bounds of its own.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from prsmoother_jax.kernels import cholesky, product
from prsmoother_jax.model.distributions.foreign import draw, log_density

_LOG_SPREAD = math.log(10)  # Of a standard deviation about its start, in a covariance's prior.


@dataclasses.dataclass(frozen=True)
class NonZero:
    """The entries at the flat `places` are unknown, and the others stay at zero."""

    shape: tuple[int, ...]
    places: tuple[int, ...]

    @classmethod
    def of(cls, value: np.ndarray) -> "NonZero":
        return cls(value.shape, tuple(np.flatnonzero(value).tolist()))

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def zeros(self) -> np.ndarray:
        """Which entries (*shape) stay at zero."""
        return ~np.isin(np.arange(math.prod(self.shape)), self.places).reshape(self.shape)

    def pack(self, value: Any) -> Any:
        """(..., *shape) -> (..., k)."""
        flat = value.reshape(*value.shape[: -len(self.shape)], -1)
        return flat[..., np.array(self.places)]

    def unpack(self, unknowns: jax.Array) -> jax.Array:
        """Invert `pack`."""
        order = np.maximum(np.cumsum(~self.zeros) - 1, 0).reshape(self.shape)
        return jnp.where(self.zeros, 0.0, unknowns[..., order])

    def prior(self, given: Any) -> Any:
        """That of the unknowns, if the `given` one has an independent part for every entry."""
        shapes = [getattr(given, name, None) for name in ("batch_shape", "event_shape")]
        whole = None not in shapes and [*map(tuple, shapes)] == [self.shape, ()]  # type: ignore[arg-type]
        return _AtPlaces(given, self) if whole else given


@dataclasses.dataclass(frozen=True, eq=False)
class _AtPlaces:
    """The parts of a `whole` distribution that belong to the unknowns of a `packing`."""

    whole: Any
    packing: NonZero
    event_shape = ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (self.packing.size,)

    def log_prob(self, unknowns: jax.Array) -> jax.Array:
        values = self.packing.unpack(unknowns) + self.packing.zeros
        return self.packing.pack(log_density(self.whole, values))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.packing.pack(draw(self.whole, key, sample_shape))


@dataclasses.dataclass(frozen=True)
class Covariance:
    """A positive definite matrix as n standard deviations, and then its partial correlations.

    That of entries i > j is taken given all entries before j. Any values in (-1, 1) are valid.
    """

    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.shape[0] * (self.shape[0] + 1) // 2

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the unknowns (k,)."""
        deviation = np.arange(self.size) < self.shape[0]
        return np.where(deviation, 0.0, -1.0), np.where(deviation, np.inf, 1.0)

    def pack(self, value: Any) -> jax.Array:
        """(..., n, n) -> (..., k)."""

        def one(matrix: jax.Array) -> jax.Array:
            deviations = jnp.sqrt(jnp.diag(matrix))
            root = cholesky(matrix / deviations / deviations[:, None])
            left = jnp.cumsum(root[:, ::-1] ** 2, 1)[:, ::-1]  # What earlier columns leave.
            below = np.tril_indices(len(matrix), -1)
            return jnp.append(deviations, root[below] / jnp.sqrt(left[below]))

        return jnp.vectorize(one, signature="(n,n)->(k)")(value)

    def unpack(self, unknowns: jax.Array) -> jax.Array:
        """Invert `pack`."""
        size = self.shape[0]

        def one(unknowns: jax.Array) -> jax.Array:
            partial = jnp.zeros(self.shape, unknowns.dtype)
            partial = partial.at[np.tril_indices(size, -1)].set(unknowns[size:])
            kept = jnp.cumprod(jnp.sqrt(1 - partial[:, :-1] ** 2), 1)
            left = jnp.concatenate([jnp.ones_like(partial[:, :1]), kept], 1)
            root = unknowns[:size, None] * left * jnp.where(np.eye(size, dtype=bool), 1, partial)
            return product(root, root.T)

        return jnp.vectorize(one, signature="(k)->(n,n)")(unknowns)


@dataclasses.dataclass(frozen=True)
class CovariancePrior:
    """Of the unknowns of a `Covariance`: log-normal deviations, and any correlation matrix alike.

    The latter is the LKJ distribution with shape 1. Under it the partial correlations are
    independent, and those of column j are Beta((n - j) / 2, (n - j) / 2) on (-1, 1).

    Lewandowski, Kurowicka and Joe (2009), Generating random correlation matrices based on vines and
    extended onion method, J. Multivariate Analysis 100.
    """

    medians: tuple[float, ...]  # Of the standard deviations.
    event_shape = ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (len(self.medians) + len(self._concentrations),)

    @property
    def _concentrations(self) -> np.ndarray:
        return (len(self.medians) - np.tril_indices(len(self.medians), -1)[1]) / 2

    def log_prob(self, unknowns: jax.Array) -> jax.Array:
        """Of each of `unknowns` (..., k)."""
        size, power = len(self.medians), self._concentrations
        logs, partial = jnp.log(unknowns[..., :size]), unknowns[..., size:]
        spread = -0.5 * ((logs - np.log(self.medians)) / _LOG_SPREAD) ** 2 - logs
        spread -= math.log(_LOG_SPREAD * math.sqrt(2 * math.pi))
        tied = (power - 1) * jnp.log(jnp.maximum(1 - partial**2, 1e-30))
        tied -= scipy.special.betaln(0.5, power)
        return jnp.concatenate([spread, tied], -1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """(*sample_shape, k)."""
        size, rows, columns = len(self.medians), *np.tril_indices(len(self.medians), -1)
        draws = jax.random.normal(key, (*sample_shape, size + len(rows), size + 1))
        deviations = np.array(self.medians) * jnp.exp(_LOG_SPREAD * draws[..., :size, 0])
        # One coordinate of a point on a sphere in m dimensions is Beta with powers (m - 1) / 2.
        points = draws[..., size:, :] * (np.arange(size + 1) <= size - columns[:, None])
        return jnp.concatenate([deviations, points[..., 0] / jnp.linalg.norm(points, axis=-1)], -1)
