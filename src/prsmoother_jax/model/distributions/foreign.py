"""Distributions from distrax, NumPyro or TensorFlow Probability."""

import dataclasses
import functools
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import Frozen, blank, freeze, is_concrete


@dataclasses.dataclass(frozen=True, eq=False)
class FieldDistribution:
    """A Gaussian from `priors` as the distribution of a learned value, or of its logarithm.

    On land and in known entries it is that of a latent which nothing depends on.
    """

    prior: Any
    of_logarithm: bool
    batch_shape = ()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.prior.shape

    def each(self, method: str, values: jax.Array) -> jax.Array:
        """A method of the prior, for each field in `values` (..., *event_shape)."""
        # Copies, as JAX remembers the precision at which it first saw a NumPy array.
        prior = jax.tree.map(lambda part: np.array(part, values.dtype), self.prior)
        function = getattr(prior, method)
        for _ in range(values.ndim - len(self.event_shape)):
            function = jax.vmap(function)
        return function(values)

    def log_prob(self, values: jax.Array) -> jax.Array:
        if not self.of_logarithm:
            return self.each("latent_log_prob", values)
        logarithms, axes = jnp.log(values), tuple(range(-len(self.event_shape), 0))
        return self.each("latent_log_prob", logarithms) - logarithms.sum(axes)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        values = self.each("from_standard", jax.random.normal(key, sample_shape + self.event_shape))
        return jnp.exp(values) if self.of_logarithm else values


def check_distribution(distribution: Any, what: str) -> None:
    """Refuse an object that has no density or cannot be sampled."""
    if not (hasattr(distribution, "log_prob") and hasattr(distribution, "sample")):
        raise InputError(
            f"{what} must be a distribution with log_prob and sample, such as "
            f"distrax.Normal(0.0, 1.0), not {distribution!r:.60}"
        )


def check_proper(prior: Any) -> None:
    """Refuse, as the prior of a learned value, one of `priors` that suits only a first state."""
    if hasattr(prior, "from_standard") and not getattr(prior, "self_contained", True):
        raise InputError(
            "only a first state can be diffuse or stationary, or have functions as its settings; "
            "a learned value with no prior is flat already"
        )


def draw(distribution: Any, key: jax.Array, leading: tuple[int, ...] = ()) -> jax.Array:
    """Draws (*leading, *own shape), as floats."""
    names = inspect.signature(distribution.sample).parameters
    if leading and hasattr(distribution, "from_standard"):  # Those of `priors` draw one at a time.
        return jax.vmap(distribution.sample)(jax.random.split(key, leading))
    options = {"sample_shape": leading} if leading else {}
    with warnings.catch_warnings():  # TensorFlow Probability takes Python's floats for float64.
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        if "seed" in names:
            return jnp.asarray(distribution.sample(seed=key, **options), float)
        return jnp.asarray(distribution.sample(key, **options), float)


def own_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of one draw."""
    if hasattr(distribution, "batch_shape"):
        return (*distribution.batch_shape, *distribution.event_shape)
    return jax.eval_shape(functools.partial(draw, distribution), jax.random.key(0)).shape


def draw_shaped(distribution: Any, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """One draw of `shape`, with independent copies where the distribution's own is smaller."""
    own = own_shape(distribution)
    count = int(np.prod(shape)) // int(np.prod(own))
    return draw(distribution, key, (count,) if count > 1 else ()).reshape(shape)


def log_density(distribution: Any, values: jax.Array) -> jax.Array:
    """`log_prob`, in the type of `values` whichever the distribution insists on."""
    wanted = jax.dtypes.canonicalize_dtype(getattr(distribution, "_dtype", None) or values.dtype)
    given = values.astype(wanted) if wanted.kind == "f" else values
    return jnp.asarray(distribution.log_prob(given), values.dtype)


def unwrapped(distribution: Any) -> Any:
    """Without any `Independent` around it, which only hides each entry's own density."""
    while type(distribution).__name__ == "Independent":
        distribution = getattr(distribution, "base_dist", None) or distribution.distribution
    return distribution


def normal_moments(distribution: Any) -> tuple[Any, Any, Any] | None:
    """The mean, scale and covariance (or None) of a normal distribution; None for another."""
    distribution = unwrapped(distribution)
    kind = type(distribution).__name__
    if kind == "Normal":
        return distribution.loc, distribution.scale, None
    if not kind.startswith("MultivariateNormal") or len(own_shape(distribution)) != 1:
        return None
    covariance = getattr(distribution, "covariance_matrix", None)
    covariance = np.asarray(distribution.covariance() if covariance is None else covariance)
    mean = distribution.mean() if callable(distribution.mean) else distribution.mean
    if np.any(covariance - np.diag(np.diag(covariance))):
        return mean, 1.0, covariance
    return mean, np.sqrt(np.diag(covariance)), None


def frozen_density(distribution: Any, shape: tuple[int, ...]) -> Frozen:
    """`log_density`, by which two equal distributions are known to be so."""
    density = functools.partial(log_density, distribution)
    with jax.enable_x64():  # Or two that differ below float32's steps would count as equal.
        return freeze("the prior's log_prob failed", density, blank(*shape), owner=distribution)


def warn_if_rounded(distribution: Any) -> None:
    """Say so if its library has made its centre float32, whose steps there exceed its spread."""
    base = unwrapped(distribution)
    centre, spread = getattr(base, "loc", None), getattr(base, "scale", None)
    known = isinstance(spread, jax.Array | np.ndarray | float) and is_concrete((centre, spread))
    if not known or getattr(centre, "dtype", None) != np.float32:
        return
    step, spread = np.spacing(np.abs(np.asarray(centre))), np.asarray(spread)
    if np.any((spread > 0) & (spread < step)):
        warnings.warn(
            f"this {type(base).__name__} prior holds its centre in float32, whose steps there "
            f"({step.max():.2g}) exceed its spread, so the centre may have moved; build the "
            "distribution inside `with jax.enable_x64():`",
            TrustWarning,
            stacklevel=caller_level(),
        )
