"""The Gaussian that stands for a learned value's prior, in its unconstrained space."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from prsmoother_jax.execution import replace
from prsmoother_jax.model.distributions.foreign import draw_shaped, normal_moments, unwrapped

_DRAWS = 2048  # They give a centre and a spread to about 3% of the spread.


@functools.lru_cache(maxsize=32)
def free_gaussian(structure: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The mean (k,) and root, (k,) or (k, k), of the free entries of a `Learned`.

    `structure` is its tree's, which is equal for equal priors, and `shape` is one record's value's.
    """
    leaf = structure.unflatten([np.zeros(shape)])
    if leaf.prior is None:  # The logit of a uniform value is logistic.
        return np.zeros(leaf.value.size), np.full(leaf.value.size, np.pi / np.sqrt(3))
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        return _exact_gaussian(leaf) or _fitted_gaussian(leaf)


def _exact_gaussian(leaf: Any) -> tuple[np.ndarray, np.ndarray] | None:
    base, moments = unwrapped(leaf.prior), None
    if leaf.positive and type(base).__name__ == "LogNormal":
        moments = base.loc, base.scale, None
    elif leaf.bounds == (-np.inf, np.inf):
        moments = normal_moments(base)
    if moments is None:
        return None
    mean, scale = (np.broadcast_to(own, leaf.value.shape) / leaf.scale for own in moments[:2])
    if moments[2] is None:
        return mean.ravel(), scale.ravel()
    factor = np.linalg.cholesky(np.asarray(moments[2], np.float64)) / leaf.scale
    return mean.ravel(), np.kron(np.eye(mean.size // len(factor)), factor)


def _fitted_gaussian(leaf: Any) -> tuple[np.ndarray, np.ndarray]:
    def draw_free(key: jax.Array) -> jax.Array:
        value = draw_shaped(leaf.prior, key, leaf.value.shape)
        inside = (value > np.asarray(leaf.bounds[0])) & (value < np.asarray(leaf.bounds[1]))
        return jnp.where(inside, replace(leaf, value=value).to_free(), jnp.nan).ravel()

    keys = jax.random.split(jax.random.key(0), _DRAWS)  # Any will do.
    joint = bool(getattr(unwrapped(leaf.prior), "event_shape", ()))
    return _by_quantiles(np.asarray(jax.jit(jax.vmap(draw_free))(keys)), joint=joint)


def _by_quantiles(draws: np.ndarray, *, joint: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean (k,) and root of a Gaussian like `draws` (n, k), in which NaN is left out.

    The root is scales (k,), or a lower Cholesky factor (k, k) if `joint`. Quantiles stand for the
    moments, which a heavy tail may lack. An entry with under two draws is standard normal.
    """
    draws = np.where(np.isfinite(draws).sum(0) > 1, draws, 0.0)
    low, centre, high = np.nanquantile(draws, scipy.special.ndtr([-1.0, 0.0, 1.0]), 0)
    scale = np.where(high > low, (high - low) / 2, 1.0)
    if not joint:
        return centre, scale
    scores = np.clip(np.nan_to_num((draws - centre) / scale), -3, 3)
    # As if each entry had one more draw of its own, so that the matrix has full rank.
    scatter = scores.T @ scores + np.eye(len(centre))
    return centre, (scale / np.sqrt(np.diag(scatter)))[:, None] * np.linalg.cholesky(scatter)
