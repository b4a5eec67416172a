"""A first state of whole numbers, which only a `random_step` can go on from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import pytree, static
from prsmoother_jax.model.distributions import foreign
from prsmoother_jax.model.priors.normal import Prior


@pytree
class Discrete(Prior):
    """What `From` makes of a discrete distribution. It can only be sampled."""

    distribution: Any = static()
    shape: tuple[int, ...] = static()
    typical: Any = static()  # One of its draws.

    @property
    def plain(self) -> bool:
        return False

    @property
    def gaussian(self) -> bool:
        return False

    def from_standard(self, draw: jax.Array) -> jax.Array:
        """A typical state whatever the draw, as no affine map keeps to whole numbers."""
        return 0 * draw + np.asarray(self.typical, draw.dtype)

    def latent_log_prob(self, latent: jax.Array) -> jax.Array:
        return jnp.zeros(())  # Nothing depends on the latent.

    def sample(self, key: jax.Array) -> jax.Array:
        return foreign.draw_shaped(self.distribution, key, self.shape)

    def kept_positive(self, positive: np.ndarray) -> Prior:
        raise InputError("a discrete first state may be zero, so leave it out of positive")


def is_discrete(prior: Prior) -> bool:
    """Whether it, or any of its fields, is."""
    parts = getattr(prior, "parts", {"": prior}).values()
    return any(isinstance(part, Discrete) for part in parts)
