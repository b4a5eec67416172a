"""Exact binomial, Poisson and gamma draws that stay quick when thousands are vectorised.

A vectorised loop runs until its slowest member ends. So a small count is found by inversion, from
one uniform value and many terms a pass, and any other value by rejection, in a few cheap passes.

Hörmann (1993), The generation of binomial random variates, J. Stat. Comput. Simul. 46; Hörmann
(1993), The transformed rejection method for generating Poisson random variables, Insurance:
Mathematics and Economics 12; Marsaglia and Tsang (2000), A simple method for generating gamma
variables, ACM Trans. Math. Softw. 26.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

_SMALL_MEAN = 40.0  # Below which inversion is quicker, and its first term fits in float32.
_TERMS = 16  # In one pass of inversion.
_MOST_TRIES = 64  # Each fails one time in four at worst, so only rounding could exhaust them.

# Two uniform arrays -> (candidates, which of them are accepted)
Attempt = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


def binomial(key: jax.Array, trials: jax.Array, chance: jax.Array) -> jax.Array:
    """Successes, as floats shaped like both arguments. NaN if either is out of range."""
    valid = (trials >= 0) & (chance >= 0) & (chance <= 1)
    n, p = jnp.floor(trials), jnp.minimum(chance, 1 - chance)
    mean, odds = n * p, p / (1 - p)
    small, large = valid & (mean < _SMALL_MEAN), valid & (mean >= _SMALL_MEAN)
    first = jnp.where(small, jnp.exp(n * jnp.log1p(-p)), 0.0)
    counted = _by_inversion(key, first, (n + 1) * odds, odds)

    def log_mass(k: jax.Array) -> jax.Array:  # Up to a constant.
        return _log_poisson(k, mean, k - mean) + _log_poisson(n - k, n - mean, mean - k)

    spread = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    roof = log_mass(jnp.floor(mean + p)) + jnp.log((2.83 + 5.1 / b) * spread)
    attempt = _transformed_rejection(a, b, mean + 0.5, n, lambda k: log_mass(k) - roof)
    count = _by_rejection(key, attempt, jnp.minimum(counted, n), large & jnp.isfinite(mean))
    count = jnp.where(jnp.isinf(mean), mean, count)
    return jnp.where(valid, jnp.where(chance > 0.5, n - count, count), jnp.nan)


def poisson(key: jax.Array, mean: jax.Array) -> jax.Array:
    """Counts, as floats shaped like `mean`. NaN if that is negative or not finite."""
    valid = (mean >= 0) & jnp.isfinite(mean)
    first = jnp.where(valid & (mean < _SMALL_MEAN), jnp.exp(-mean), 0.0)
    counted = _by_inversion(key, first, mean, 0.0)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    roof = jnp.log((1.1239 + 1.1328 / (b - 3.4)) * jnp.sqrt(2 * math.pi * mean))
    attempt = _transformed_rejection(
        0.02483 * b - 0.059,
        b,
        mean + 0.43,
        np.inf,
        lambda k: _log_poisson(k, mean, k - mean) - roof,
    )
    count = _by_rejection(key, attempt, counted, valid & (mean >= _SMALL_MEAN))
    return jnp.where(valid, count, jnp.nan)


def log_gamma(key: jax.Array, shape: jax.Array) -> jax.Array:
    """Logarithms of gamma draws with unit scale, one for each `shape`. NaN if that is negative."""
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(u: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        normal = ndtri(u)
        log_cube = 3 * jnp.log1p(normal / jnp.sqrt(9 * d))
        gain = normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube))
        return log_cube, jnp.log(v) < gain

    drawn = jnp.log(d) + _by_rejection(key, attempt, jnp.full_like(d, jnp.nan), shape >= 0)
    return drawn + jnp.where(shape < 1, jnp.log(_uniform(key, 0, d)) / shape, 0.0)


def _by_inversion(key: jax.Array, first: jax.Array, rise: Any, fall: Any) -> jax.Array:
    """Counts for which P(0) = `first` and P(k) / P(k - 1) = `rise` / k - `fall`."""
    mode = rise / (1 + fall)

    def going(count: jax.Array, left: jax.Array, term: jax.Array) -> jax.Array:
        # Rounding may leave the terms' sum just short of 1, and the tail then has to end.
        return (left > 0) & (term > jnp.where(count < mode, 0.0, jnp.finfo(term.dtype).eps / 16))

    def more_terms(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        done, count, left, term = carry
        for k in range(1, _TERMS + 1):
            count += going(count, left, term)
            term *= jnp.maximum(rise * (1 / (done + k)) - fall, 0.0)
            left -= term
        return done + _TERMS, count, left, term

    start: Any = (jnp.zeros((), first.dtype), 0 * first, _uniform(key, 0, first) - first, first)
    return jax.lax.while_loop(lambda carry: going(*carry[1:]).any(), more_terms, start)[1]


def _by_rejection(
    key: jax.Array, attempt: Attempt, values: jax.Array, wanted: jax.Array
) -> jax.Array:
    """`values`, with the first accepted candidate wherever one is `wanted`."""

    def again(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        tries, values, wanted = carry
        drawn, accepted = attempt(*(_uniform(key, 2 * tries + n, values) for n in (1, 2)))
        return tries + 1, jnp.where(wanted, drawn, values), wanted & ~accepted

    start: Any = (np.uint32(0), values, wanted)
    return jax.lax.while_loop(lambda c: c[2].any() & (c[0] < _MOST_TRIES), again, start)[1]


def _transformed_rejection(
    a: Any, b: Any, centre: Any, most: Any, log_height: Callable[[jax.Array], jax.Array]
) -> Attempt:
    def attempt(u: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        edge = jnp.minimum(u, 1 - u)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + centre)
        return k, (k >= 0) & (k <= most) & (jnp.log(v / (a / edge**2 + b)) <= log_height(k))

    return attempt


def _log_poisson(k: jax.Array, mean: jax.Array, excess: jax.Array) -> jax.Array:
    """log(P(k) sqrt(2 pi mean)) by Stirling's series, with `excess` = k - mean to keep digits."""
    series = (1 / 12 - 1 / (360 * (k + 1) ** 2)) / (k + 1)
    return excess + 1 - (k + 0.5) * jnp.log1p((excess + 1) / mean) - series


def _uniform(key: jax.Array, number: Any, like: jax.Array) -> jax.Array:
    """The key's array of that `number`, in (0, 1). A hash of counters fuses; Threefry does not."""
    words = jax.random.key_data(key)
    places = jnp.arange(like.size, dtype=np.uint32).reshape(like.shape)
    stream = _mixed(words[0] + np.uint32(0x9E3779B9) * jnp.asarray(number, np.uint32))
    bits = _mixed(_mixed(stream + places) ^ words[1])
    kept = min(jnp.finfo(like.dtype).nmant, 31)
    return ((bits >> (32 - kept)).astype(np.int32).astype(like.dtype) + 0.5) / 2.0**kept


def _mixed(word: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
