"""Distributions of a window's first state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import assign, derived, hashable, is_concrete, pytree, replace, static
from prsmoother_jax.fields import Geometry, fill_land, land_of
from prsmoother_jax.model.noise.scaled import Gaussian
from prsmoother_jax.model.noise.sensor import (
    HALF_LOG_TWO_PI,
    as_scale,
    check_broadcasts,
    standard_log_prob,
)
from prsmoother_jax.model.parameters import as_float, float_type, resolve
from prsmoother_jax.model.priors.dependent import UNSERVED, OfParameters, functions_in


class Prior:
    """The distribution of a first state. All arrays have `shape`.

    Methods search over a *latent* that is free to take any value, and `place` maps it, entry by
    entry, to a state. For a Gaussian prior the two are the same, unless an entry is known.
    Land is known to be zero, and its latent is a standard normal value that nothing depends on.
    """

    shape: tuple[int, ...]

    @property
    def plain(self) -> bool:
        """Whether the latent is the state itself."""
        return True

    @property
    def gaussian(self) -> bool:
        """Whether `colour` turns a standard normal draw into exactly this prior."""
        return True

    def place(self, latent: jax.Array) -> jax.Array:
        """The state that a latent stands for."""
        return latent

    def locate(self, state: jax.Array) -> jax.Array:
        """Invert `place`. A state that the prior rules out gives one nearby that it allows."""
        return state

    def from_standard(self, draw: jax.Array) -> jax.Array:
        """An affine map that gives a standard normal draw about the latent's centre and spread."""
        raise NotImplementedError

    def to_standard(self, latent: jax.Array) -> jax.Array:
        """Invert `from_standard`."""
        raise NotImplementedError

    def log_det(self) -> jax.Array:
        """The log-determinant of `from_standard`."""
        raise NotImplementedError

    def latent_log_prob(self, latent: jax.Array) -> jax.Array:
        """Log-density of a latent."""
        return standard_log_prob(self.to_standard(latent)) - self.log_det()

    def log_prob(self, state: jax.Array) -> jax.Array:
        """Log-density of one state, over the entries that are not known."""
        return self.latent_log_prob(state)

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw one state."""
        return self.colour(jax.random.normal(key, self.shape, float_type()))

    def colour(self, draw: jax.Array) -> jax.Array:
        """Turn a standard normal draw into a state."""
        return self.place(self.from_standard(draw))

    def whiten(self, state: jax.Array) -> jax.Array:
        """Invert `colour`."""
        return self.to_standard(self.locate(state))

    def slope(self, latent: jax.Array) -> jax.Array:
        """The derivative of `place`, which is zero for a known entry."""
        return jax.jvp(self.place, (latent,), (jnp.ones_like(latent),))[1]

    def draw_log_prob(self, draw: jax.Array) -> jax.Array:
        """Log-density of the argument of `colour`."""
        if self.gaussian:
            return standard_log_prob(draw)
        return self.latent_log_prob(self.from_standard(draw)) + self.log_det()

    def within(self, domain: Geometry | None) -> "Prior":
        """This prior for a model on `domain`, which leaves out its land."""
        if domain is not None and domain.land is not None:
            raise InputError(
                "the prior of a state with land must be priors.Normal or priors.Matern"
            )
        return self

    def kept_positive(self, positive: np.ndarray) -> "Prior":
        """This prior, if it has no weight at or below zero in the `positive` entries."""
        raise InputError(
            "the prior of a positive state must be priors.Normal, priors.Matern, or "
            "priors.From with a distribution of positive values"
        )


class PartlyKnown(Prior):
    """A prior with a `mean`, at which the entries that are `known` stay. Land stays at zero."""

    mean: Any
    known: Any
    coasts: Geometry | None  # The model's domain, if it has land.

    @property
    def _held(self) -> np.ndarray:
        return fill_land(self.coasts, np.broadcast_to(self.known, self.shape), True)

    @property
    def _mean(self) -> jax.Array:
        if functions_in(self):
            raise InputError(UNSERVED)
        land = land_of(self.coasts, len(self.shape))
        return resolve(self.mean) if land is None else jnp.where(land, 0.0, resolve(self.mean))

    def _pinned(self, values: jax.Array) -> jax.Array:
        return jnp.where(self._held, self._mean, values) if self._held.any() else values

    @property
    def plain(self) -> bool:
        return not self._held.any()

    def place(self, latent: jax.Array) -> jax.Array:
        return self._pinned(latent)

    def locate(self, state: jax.Array) -> jax.Array:
        return self._pinned(state)

    def log_prob(self, state: jax.Array) -> jax.Array:
        return self.latent_log_prob(self.locate(state)) + int(self._held.sum()) * HALF_LOG_TWO_PI

    def within(self, domain: Geometry | None) -> Prior:
        return replace(self, coasts=None if domain is None or domain.land is None else domain)


@pytree
class Normal(PartlyKnown):
    """A Gaussian prior.

    Args:
        mean: A scalar, or an array that broadcasts to `shape`. Like `scale` and `covariance`, it
            may be a function of `(params[, inputs])`, which gets the first row's inputs.
        scale: Standard deviation, likewise. Zero means that the entry is known, and infinity that
            it is diffuse: only the readings say anything of it.
        shape: The shape of the state. By default, that of `mean` and `scale`.
        covariance: An (n, n) matrix over the flattened state, which `scale` multiplies. The
            entries of a positive state are then log-normal, as for `Matern`.
    """

    mean: Any = 0.0
    scale: Any = 1.0
    shape: tuple[int, ...] = static(default=None)
    covariance: Any = None
    known: Any = derived(default=False)
    coasts: Geometry | None = derived(default=None)
    diffuse: Any = derived(default=False)
    definite: bool = derived(default=True)  # As for `Gaussian`.

    def __post_init__(self) -> None:
        if isinstance(self.mean, dict) or isinstance(self.scale, dict):
            raise InputError(
                'give each field a prior of its own: {"name": priors.Normal(...), ...}'
            )
        assign(
            self, **{name: OfParameters(own) for name, own in vars(self).items() if callable(own)}
        )
        if not functions_in(self):  # Otherwise the model settles it, once their shapes are known.
            self._settle()

    def _settle(self) -> None:
        diffuse = _infinite(self.scale)
        finite = np.where(diffuse, 1.0, self.scale) if diffuse else self.scale
        spread = Gaussian(as_scale(finite, "the scale of the prior"), self.covariance)
        mean = as_float(self.mean, "the mean of the prior")
        shape: Any = self.shape
        if shape is None:
            shapes = [np.shape(resolve(mean)), np.shape(resolve(spread.scale))]
            if spread.covariance is not None:
                shapes.append(resolve(spread.covariance).shape[:1])
            shape = max(shapes, key=lambda shape: (len(shape), shape))
        shape = tuple(int(size) for size in np.atleast_1d(shape))
        check_broadcasts(mean, shape, "the mean of the prior")
        spread.check(shape, "the prior")
        scale = np.where(diffuse, np.inf, spread.scale) if diffuse else spread.scale
        assign(self, known=spread.silent, diffuse=diffuse, definite=spread.definite)
        assign(self, mean=mean, scale=scale, shape=shape, covariance=spread.covariance)

    @property
    def unbounded(self) -> np.ndarray:
        """Which entries are diffuse."""
        return np.asarray(self.diffuse) & ~self._held

    @property
    def self_contained(self) -> bool:
        """Whether it is a distribution, with no model around it."""
        return not (self.diffuse or functions_in(self))

    def _spread(self) -> Gaussian:
        spread = object.__new__(Gaussian)
        # A known entry's latent is a standard normal value that nothing depends on. A diffuse one
        # has a unit scale here, and `to_standard` then drops it from the density's exponent.
        unit = self._held | np.asarray(self.diffuse)
        scale = jnp.where(unit, 1.0, resolve(self.scale)) if unit.any() else self.scale
        assign(spread, scale=scale, covariance=self.covariance, definite=self.definite)
        return spread.apart(unit) if unit.any() else spread

    def from_standard(self, draw: jax.Array) -> jax.Array:
        return self._mean + self._spread().colour(draw)

    def to_standard(self, latent: jax.Array) -> jax.Array:
        offset = latent - self._mean
        draw = self._spread().whiten(offset)
        return jnp.where(self.unbounded, 0.0, draw) if self.diffuse else draw

    def log_det(self) -> jax.Array:
        if self.covariance is None:
            return jnp.sum(jnp.log(self._spread().spread(self.shape)))
        return jnp.sum(jnp.log(jnp.diag(self._spread().factor(self.shape))))


def _infinite(scale: Any) -> Any:
    """Which entries of a fixed scale are infinite, in the form of a static field."""
    numbers = is_concrete(scale) and np.asarray(scale).dtype.kind == "f"
    return numbers and hashable(np.isposinf(scale))


@pytree
class EitherPrior(Prior):
    """`first` where the traced flag `use_first` holds, else `second`."""

    use_first: jax.Array
    first: Prior
    second: Prior
    shape: tuple[int, ...] = static()

    @property
    def plain(self) -> bool:
        return self.first.plain and self.second.plain

    @property
    def gaussian(self) -> bool:
        return self.first.gaussian and self.second.gaussian

    def _either(self, method: str, values: jax.Array) -> jax.Array:
        # What suits one prior may overflow in the other, and must not reach the gradient.
        held = jax.lax.stop_gradient(values)
        first = getattr(self.first, method)(jnp.where(self.use_first, values, held))
        second = getattr(self.second, method)(jnp.where(self.use_first, held, values))
        return jnp.where(self.use_first, first, second)

    def place(self, latent: jax.Array) -> jax.Array:
        return self._either("place", latent)

    def locate(self, state: jax.Array) -> jax.Array:
        return self._either("locate", state)

    def from_standard(self, draw: jax.Array) -> jax.Array:
        return self._either("from_standard", draw)

    def to_standard(self, latent: jax.Array) -> jax.Array:
        return self._either("to_standard", latent)

    def latent_log_prob(self, latent: jax.Array) -> jax.Array:
        return self._either("latent_log_prob", latent)

    def log_prob(self, state: jax.Array) -> jax.Array:
        return self._either("log_prob", state)

    def sample(self, key: jax.Array) -> jax.Array:
        return jnp.where(self.use_first, self.first.sample(key), self.second.sample(key))

    def log_det(self) -> jax.Array:
        return jnp.where(self.use_first, self.first.log_det(), self.second.log_det())
