"""Distributions from distrax, NumPyro or TensorFlow Probability, and their supports."""

import functools
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.frozen import Frozen, blank, freeze


def check_distribution(distribution: Any, what: str) -> None:
    """Refuse an object that has no density or cannot be sampled."""
    if not (hasattr(distribution, "log_prob") and hasattr(distribution, "sample")):
        raise InputError(
            f"{what} must be a distribution with log_prob and sample, such as "
            f"distrax.Normal(0.0, 1.0), not {distribution!r:.60}"
        )


def draw(distribution: Any, key: jax.Array, leading: tuple[int, ...] = ()) -> jax.Array:
    """Draws (*leading, *own shape), as floats."""
    names = inspect.signature(distribution.sample).parameters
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
    return freeze("the prior's log_prob failed", density, blank(*shape), owner=distribution)


def support(distribution: Any, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each entry, given a point `inside` where it has density."""
    if type(distribution).__name__.startswith(("Dirichlet", "LKJ", "Wishart")):
        raise InputError(
            f"a {type(distribution).__name__} prior ties its entries together; use free values, "
            "and constrain them in the model, for instance with a softmax"
        )
    with jax.ensure_compile_time_eval():
        if (declared := getattr(distribution, "support", None)) is not None:  # NumPyro's.
            declared = getattr(declared, "base_constraint", declared)
            ends = [
                getattr(declared, "lower_bound", -np.inf),
                getattr(declared, "upper_bound", np.inf),
            ]
        elif hasattr(distribution, "experimental_default_event_space_bijector"):  # TFP's.
            bijector = distribution.experimental_default_event_space_bijector()
            far: Any = [
                bijector(np.full(inside.shape, end, distribution.dtype)) for end in (-1e30, 1e30)
            ]
            far = np.sort(np.where(np.abs(far) < 1e-29, 0, far), 0)
            ends = [np.where(np.abs(end) < 1e29, end, np.copysign(np.inf, end)) for end in far]
        else:
            ends = [_edge(distribution, inside, side) for side in (-1, 1)]
    low, high = (np.broadcast_to(np.asarray(end, np.float64), inside.shape) for end in ends)
    return low, high


def _edge(distribution: Any, inside: np.ndarray, side: int) -> np.ndarray:
    """Bisect for where the density ends. A joint density is probed along all entries at once."""
    log_prob = jax.jit(distribution.log_prob)

    def has_density(points: np.ndarray) -> np.ndarray:
        terms = np.isfinite(log_prob(points.astype(np.float32)))
        return terms.reshape(terms.shape + (1,) * (points.ndim - terms.ndim))

    near = inside.astype(np.float64)
    size = np.where(near == 0, 1.0, np.abs(near))
    far = near + side * 1e6 * size
    endless = has_density(far)
    if endless.all():
        return np.full(inside.shape, side * np.inf)
    for _ in range(70):
        middle = (near + far) / 2
        within = has_density(middle)
        near, far = np.where(within, middle, near), np.where(within, far, middle)
    rounded = np.vectorize(lambda end: float(f"{end:.6g}"))(near)
    return np.where(endless, side * np.inf, np.where(np.abs(near) < 1e-7 * size, 0.0, rounded))
