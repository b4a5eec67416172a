"""A first state from the stationary law of linear dynamics x' = F x + c + N(0, Q):

    m = F m + c,    P = F P F^T + Q.

Both are sums over the powers of F. Doubling takes twice as many terms at each iteration, by
P <- P + F P F^T and F <- F F. The law exists if those powers vanish.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import assign, pytree, static
from prsmoother_jax.kernels import cholesky, log_det, lower_solve, product, times
from prsmoother_jax.model.priors.dependent import UNSERVED
from prsmoother_jax.model.priors.normal import Prior


@pytree
class Stationary(Prior):
    """The law that linear dynamics with Gaussian noise settle into, under the current parameters.

    Inputs are held at the first row's. Parameters with no such law get no weight. The fields of a
    structured state that have this prior are stationary together, and no other may drive them.

    Args:
        shape: By default, the shortest vector that the model's functions and process noise accept,
            if a longer one would add nothing to it. A field of a structured state is a scalar.
    """

    shape: tuple[int, ...] = static(default=None)
    self_contained = False

    def __post_init__(self) -> None:
        if self.shape is not None:
            assign(self, shape=tuple(int(size) for size in np.atleast_1d(self.shape)))

    @property
    def plain(self) -> bool:
        return False

    def from_standard(self, draw: jax.Array) -> jax.Array:
        raise InputError(UNSERVED)

    def to_standard(self, latent: jax.Array) -> jax.Array:
        raise InputError(UNSERVED)

    def kept_positive(self, positive: np.ndarray) -> Prior:
        raise InputError("priors.Stationary needs linear dynamics, which a positive state lacks")


def stationary_moments(
    jacobian: jax.Array, offset: jax.Array, covariance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """m (k,) and P (k, k) from F, c and Q. They are NaN if there is no such law."""

    def double(sums: Any, _: None) -> tuple[Any, None]:
        power, mean, spread = sums
        spread += product(product(power, spread), power.T)
        return (product(power, power), mean + times(power, mean), spread), None

    # With more, rounding alone would damp a rotation.
    count = 40 if jacobian.dtype == jnp.float64 else 19
    power, mean, spread = jax.lax.scan(double, (jacobian, offset, covariance), length=count)[0]
    missing = jnp.where(jnp.abs(power).max() < 1e-3, 0.0, jnp.nan)
    return mean + missing, (spread + spread.T) / 2 + missing


@pytree
class Overlaid(Prior):
    """`others`, but for the flat entries at `places`, which are N(`centre`, `root` `root`^T).

    There `others` must be standard normal. Entries that are `held` stay at their centre.
    """

    others: Prior
    centre: jax.Array
    root: jax.Array
    held: jax.Array
    places: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, others: Prior, places: np.ndarray, mean: jax.Array, spread: jax.Array) -> Prior:
        """For a covariance `spread` that may be singular."""
        held = jnp.diag(spread) == 0
        deviations = jnp.sqrt(jnp.where(held, 1.0, jnp.diag(spread)))
        # A latent needs a density, so an entry that others determine keeps a trace of freedom.
        trace = jnp.finfo(spread.dtype).eps ** 0.65
        correlation = spread / deviations / deviations[:, None] + jnp.diag(held + trace)
        root = deviations[:, None] * cholesky(correlation, trace)
        return cls(others, mean, root, held, tuple(places.tolist()), others.shape)

    @property
    def plain(self) -> bool:
        return False

    @property
    def gaussian(self) -> bool:
        return self.others.gaussian

    def _own(self, values: jax.Array) -> jax.Array:
        return values.ravel()[np.array(self.places)]

    def _with_own(self, values: jax.Array, own: Any) -> jax.Array:
        return jnp.ravel(values).at[np.array(self.places)].set(own).reshape(self.shape)

    def _pinned(self, values: jax.Array) -> jax.Array:
        return self._with_own(values, jnp.where(self.held, self.centre, self._own(values)))

    def _whitened(self, values: jax.Array) -> jax.Array:
        return self._with_own(values, lower_solve(self.root, self._own(values) - self.centre))

    def place(self, latent: jax.Array) -> jax.Array:
        return self._pinned(self.others.place(latent))

    def locate(self, state: jax.Array) -> jax.Array:
        return self._pinned(self.others.locate(state))

    def from_standard(self, draw: jax.Array) -> jax.Array:
        own = self.centre + times(self.root, self._own(draw))
        return self._with_own(self.others.from_standard(draw), own)

    def to_standard(self, latent: jax.Array) -> jax.Array:
        return self.others.to_standard(self._whitened(latent))

    def log_det(self) -> jax.Array:
        return self.others.log_det() + log_det(self.root)

    def latent_log_prob(self, latent: jax.Array) -> jax.Array:
        return self.others.latent_log_prob(self._whitened(latent)) - log_det(self.root)

    def log_prob(self, state: jax.Array) -> jax.Array:
        density = self.others.log_prob(self._whitened(self._pinned(state))) - log_det(self.root)
        return density + self.held.sum() * np.log(2 * np.pi) / 2

    def sample(self, key: jax.Array) -> jax.Array:
        drawn = self.others.sample(key)
        return self._pinned(self._with_own(drawn, self.centre + times(self.root, self._own(drawn))))
