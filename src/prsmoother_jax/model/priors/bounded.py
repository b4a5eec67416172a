"""First states that are not Gaussian, and may be confined to an interval."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr, ndtri

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import Frozen, disk_cache, hashable, pytree, static
from prsmoother_jax.fields import Geometry, fill_land
from prsmoother_jax.model.distributions import foreign
from prsmoother_jax.model.distributions.bounds import TINY, confine, log_slope, release
from prsmoother_jax.model.distributions.supports import check_untied, support
from prsmoother_jax.model.noise.sensor import HALF_LOG_TWO_PI
from prsmoother_jax.model.parameters import float_type, resolve
from prsmoother_jax.model.priors.discrete import Discrete
from prsmoother_jax.model.priors.lognormal import PositiveNormal
from prsmoother_jax.model.priors.normal import Normal, PartlyKnown, Prior


class _Bounded(Prior):
    """A latent that `confine` maps into `bounds`."""

    @property
    def plain(self) -> bool:
        return False

    @property
    def gaussian(self) -> bool:
        return False

    def _bounds(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _centre_and_width(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def place(self, latent: jax.Array) -> jax.Array:
        return confine(latent, *self._bounds())

    def locate(self, state: jax.Array) -> jax.Array:
        (low, high), (centre, width) = self._bounds(), self._centre_and_width()
        beyond = centre + jnp.where(state <= np.asarray(low), -2, 2) * width
        inside = (state > np.asarray(low)) & (state < np.asarray(high))
        return jnp.where(inside, release(state, low, high), beyond).astype(state.dtype)

    def from_standard(self, draw: jax.Array) -> jax.Array:
        centre, width = self._centre_and_width()
        return centre + width * draw

    def to_standard(self, latent: jax.Array) -> jax.Array:
        centre, width = self._centre_and_width()
        return (latent - centre) / width

    def log_det(self) -> jax.Array:
        return jnp.sum(jnp.log(jnp.broadcast_to(self._centre_and_width()[1], self.shape)))


@disk_cache()
def From(distribution: Any, shape: int | tuple[int, ...] | None = None) -> Prior:
    """Any `distribution` from distrax, NumPyro or TensorFlow Probability.

    `shape` is the state's. By default it is the distribution's own; a larger one repeats the
    distribution independently. A normal one may have a scale of zero, for entries that are known.
    A discrete one needs a `random_step`.
    """
    foreign.check_distribution(distribution, "the argument of priors.From")
    own = foreign.own_shape(distribution)
    shape = own if shape is None else tuple(map(int, np.atleast_1d(shape)))
    if np.prod(own) > 1 and own != shape[len(shape) - len(own) :]:
        raise InputError(f"a distribution of shape {own} does not fit a state of shape {shape}")
    foreign.warn_if_rounded(distribution)
    if (moments := foreign.normal_moments(distribution)) is not None:
        return Normal(*moments[:2], shape, moments[2])
    draws = _trial_draws(distribution)
    if np.all(draws == draws[0]):
        return Normal(draws[0], 0.0, shape)
    if np.all(draws == np.rint(draws)) and np.abs(draws).max() < 1e6:
        return Discrete(distribution, shape, hashable(draws[0]))
    check_untied(distribution)
    density = foreign.frozen_density(distribution, shape)
    return Distributed(distribution, shape, _measure(distribution, draws), density)


def _trial_draws(distribution: Any) -> np.ndarray:
    """(512, *own shape), in float64 if float32 tells few of them apart."""

    def draw() -> np.ndarray:
        key = jax.random.key(0)  # The draws only choose units, so any will do.
        return np.asarray(jax.jit(lambda key: foreign.draw(distribution, key, (512,)))(key))

    with jax.ensure_compile_time_eval():
        draws = draw()
        if np.all(np.ptp(draws, axis=0) > 16 * np.spacing(np.abs(draws).max(0))):
            return draws
        with jax.enable_x64():
            return draw()


def _measure(distribution: Any, draws: np.ndarray) -> tuple[Any, ...]:
    """Each entry's bounds, and the centre and width of its latent."""
    if np.all(draws == draws[0], 0).any():
        raise InputError("give known entries a field of their own, with priors.Normal(value, 0.0)")
    points = np.quantile(draws.astype(float), [0.16, 0.5, 0.84], 0)
    bounds = support(distribution, points[1])
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        low, centre, high = np.asarray(jax.jit(lambda x: release(x, *bounds))(points))
    return tuple(map(hashable, (*bounds, centre, (high - low) / 2)))


@pytree
class Distributed(_Bounded):
    """What `From` makes of a distribution that is not normal."""

    distribution: Any = static(compare=False)
    shape: tuple[int, ...] = static()
    measured: tuple[Any, ...] = static()  # Bounds, centre and width.
    density: Frozen = static()

    def _bounds(self) -> tuple[Any, Any]:
        return self.measured[0], self.measured[1]

    def _centre_and_width(self) -> tuple[Any, Any]:
        return np.asarray(self.measured[2], float_type()), np.asarray(
            self.measured[3], float_type()
        )

    def log_prob(self, state: jax.Array) -> jax.Array:
        low, high = map(np.asarray, self._bounds())
        total = jnp.sum(self.density(state))
        return jnp.where(jnp.all((state >= low) & (state <= high)), total, -jnp.inf)

    def latent_log_prob(self, latent: jax.Array) -> jax.Array:
        # Far enough out, rounding would put the state on its bound, where it may have no density.
        two_sided = np.isfinite(self._bounds()[0]) & np.isfinite(self._bounds()[1])
        state = self.place(jnp.where(two_sided, jnp.clip(latent, -12, 12), latent))
        return jnp.sum(self.density(state)) + jnp.sum(log_slope(latent, *self._bounds()))

    def sample(self, key: jax.Array) -> jax.Array:
        return foreign.draw_shaped(self.distribution, key, self.shape)

    def kept_positive(self, positive: np.ndarray) -> Prior:
        allowed = np.all(~positive | (np.asarray(self._bounds()[0]) >= 0))
        return self if allowed else super().kept_positive(positive)


@pytree
class Truncated(_Bounded, PartlyKnown):
    """Independent Gaussian entries, some `known`, and some `cut` off below zero."""

    mean: Any
    scale: Any
    shape: tuple[int, ...] = static()
    known: Any = static()
    cut: Any = static()
    coasts: Geometry | None = static(default=None)

    @property
    def _cut(self) -> np.ndarray:
        return fill_land(self.coasts, np.broadcast_to(self.cut, self.shape), False)

    def _bounds(self) -> tuple[Any, Any]:
        return np.where(self._cut, 0.0, -np.inf), np.inf

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        return self._mean, jnp.where(self._held, 1.0, resolve(self.scale))

    def _quantile(self, draw: jax.Array) -> jax.Array:
        """The value that is as far into this distribution as `draw` is into a standard normal."""
        mean, scale = self._moments()
        kept = mean - scale * ndtri(jnp.clip(ndtr(-draw) * ndtr(mean / scale), TINY, 1 - 1e-7))
        return jnp.where(self._cut, jnp.maximum(kept, TINY), mean + scale * draw)

    def _centre_and_width(self) -> tuple[Any, Any]:
        ones = jnp.ones(self.shape)
        low, centre, high = (release(self._quantile(n * ones), *self._bounds()) for n in (-1, 0, 1))
        return centre, (high - low) / 2

    def place(self, latent: jax.Array) -> jax.Array:
        return self._pinned(super().place(latent))

    def locate(self, state: jax.Array) -> jax.Array:
        return self._pinned(super().locate(state))

    def _terms(self, values: jax.Array) -> jax.Array:
        mean, scale = self._moments()
        terms = -0.5 * ((values - mean) / scale) ** 2 - jnp.log(scale) - HALF_LOG_TWO_PI
        return terms - jnp.where(self._cut, log_ndtr(mean / scale), 0.0)

    def log_prob(self, state: jax.Array) -> jax.Array:
        terms = jnp.where(self._cut & (state <= 0), -jnp.inf, self._terms(state))
        return jnp.sum(jnp.where(self._held, 0.0, terms))

    def latent_log_prob(self, latent: jax.Array) -> jax.Array:
        bounds = self._bounds()
        return jnp.sum(self._terms(confine(latent, *bounds)) + log_slope(latent, *bounds))

    def sample(self, key: jax.Array) -> jax.Array:
        state = self._quantile(jax.random.normal(key, self.shape, float_type()))
        return self._pinned(state)

    def kept_positive(self, positive: np.ndarray) -> Prior:
        return self


def kept_positive(prior: Prior, positive: np.ndarray) -> Prior:
    """`prior`, with no weight at or below zero in the `positive` entries. A `Normal` is cut off."""
    if type(prior) is not Normal:
        return prior.kept_positive(positive)
    cut = positive & ~np.asarray(prior.known)
    if not cut.any():
        return prior
    if prior.diffuse:
        raise InputError(
            "the prior of a positive state cannot be diffuse; give it a finite scale, or give the "
            "diffuse entries a field of their own"
        )
    if prior.covariance is not None:
        return PositiveNormal.of(prior, positive)
    return Truncated(prior.mean, prior.scale, prior.shape, prior.known, hashable(cut), prior.coasts)
