"""Correlated priors for a state that must stay positive."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from prsmoother_jax.execution import assign, derived, hashable, pytree
from prsmoother_jax.model.distributions.bounds import TINY
from prsmoother_jax.model.noise.sensor import HALF_LOG_TWO_PI
from prsmoother_jax.model.parameters import resolve
from prsmoother_jax.model.priors.normal import Normal, PartlyKnown, Prior

_LOWEST_MEAN = -5.0  # In standard deviations. Below it, float32 loses the cut normal's variance.


class LogNormalEntries(PartlyKnown):
    """Makes the `cut` entries of a Gaussian prior log-normal. Their latent is the logarithm.

    Each keeps the mean m and variance v of its normal distribution cut off at zero, so that its
    logarithm has the variance s = log(1 + v / m^2) and the mean log(m) - s / 2. The logarithms are
    correlated as the Gaussian entries were.
    """

    cut: Any

    @classmethod
    def of(cls, prior: PartlyKnown, positive: np.ndarray) -> Prior:
        """A copy of `prior` in this class, whose learned values so keep their names."""
        made = object.__new__(cls)
        fields: Any = prior
        assign(made, **{own.name: getattr(prior, own.name) for own in dataclasses.fields(fields)})
        assign(made, cut=hashable(positive))
        return made

    @property
    def plain(self) -> bool:
        return False

    @property
    def _logged(self) -> np.ndarray:
        return np.asarray(self.cut) & ~self._held

    def _deviations(self) -> jax.Array:
        """Of the Gaussian entries."""
        raise NotImplementedError

    def _centre_and_rate(self) -> tuple[jax.Array, jax.Array]:
        """The latent's mean, and its change for a unit of the Gaussian entry."""
        scale = jnp.where(self._logged, self._deviations(), 1.0)
        ratio = jnp.maximum(jnp.where(self._logged, self._mean / scale, 1.0), _LOWEST_MEAN)
        near = jnp.minimum(ratio, -2 * _LOWEST_MEAN)  # Farther from zero, nothing is cut off.
        lift = jnp.exp(-(near**2) / 2 - HALF_LOG_TWO_PI - log_ndtr(near))
        variance = jnp.log1p((1 - lift * (near + lift)) / (ratio + lift) ** 2)
        centre = jnp.log(scale * (ratio + lift)) - variance / 2
        rate = jnp.sqrt(variance) / scale
        return jnp.where(self._logged, centre, self._mean), jnp.where(self._logged, rate, 1.0)

    def place(self, latent: jax.Array) -> jax.Array:
        raised = jnp.maximum(jnp.exp(jnp.where(self._logged, latent, 0.0)), TINY)
        return self._pinned(jnp.where(self._logged, raised, latent))

    def locate(self, state: jax.Array) -> jax.Array:
        centre, rate = self._centre_and_rate()
        low = centre - 2 * rate * self._deviations()
        logarithm = jnp.where(state > 0, jnp.log(jnp.maximum(state, TINY)), low)
        return self._pinned(jnp.where(self._logged, logarithm, state))

    def from_standard(self, draw: jax.Array) -> jax.Array:
        centre, rate = self._centre_and_rate()
        return centre + rate * (super().from_standard(draw) - self._mean)

    def to_standard(self, latent: jax.Array) -> jax.Array:
        centre, rate = self._centre_and_rate()
        return super().to_standard(self._mean + (latent - centre) / rate)

    def log_det(self) -> jax.Array:
        return super().log_det() + jnp.sum(jnp.log(self._centre_and_rate()[1]))

    def log_prob(self, state: jax.Array) -> jax.Array:
        stretch = jnp.where(state > 0, self.locate(state), jnp.inf)
        return super().log_prob(state) - jnp.sum(jnp.where(self._logged, stretch, 0.0))

    def kept_positive(self, positive: np.ndarray) -> Prior:
        return self.of(self, positive)


@pytree
class PositiveNormal(LogNormalEntries, Normal):
    """What a positive state makes of a `Normal` with a covariance."""

    cut: Any = derived(default=False)

    def _deviations(self) -> jax.Array:
        deviations = jnp.sqrt(jnp.diag(resolve(self.covariance)))
        return resolve(self.scale) * deviations.reshape(self.shape)
