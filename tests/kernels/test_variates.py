"""The quick samplers against SciPy's distributions, and their use in place of JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from prsmoother_jax.kernels import variates
from prsmoother_jax.model.stepping.quick_draws import with_quick_draws

COUNT = 100_000
LIMIT = 2.2 / np.sqrt(COUNT)  # Kolmogorov's bound, with a false alarm once in 10,000.


def draws(sampler, *settings):
    """(setting, COUNT), from many keys that each fill an array."""
    rows = [jnp.asarray(own, float)[:, None] * jnp.ones(COUNT // 200) for own in settings]
    keys = jax.random.split(jax.random.key(0), 200)
    found = jax.jit(jax.vmap(lambda key: sampler(key, *rows), out_axes=1))(keys)
    return np.asarray(found, float).reshape(len(rows[0]), -1)


def distance(values, law):
    points, counts = np.unique(values, return_counts=True)
    return np.abs(np.cumsum(counts) / len(values) - law.cdf(points)).max()


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_have_their_distributions(double):
    cases = [(0, 0.3), (1, 0.5), (9, 0), (9, 1), (30, 0.9), (79, 0.5), (81, 0.5), (1e6, 3e-5)]
    cases += [(1e6, 5e-5), (500, 0.8), (1e7, 0.01)]
    means = [0, 0.01, 3, 39.9, 40, 700, 1e6]
    with jax.enable_x64(double):
        successes = draws(variates.binomial, *zip(*cases, strict=True))
        counts = draws(variates.poisson, means)
    laws = [stats.binom(int(n), p) for n, p in cases] + [stats.poisson(mean) for mean in means]
    for values, law in zip([*successes, *counts], laws, strict=True):
        assert distance(values, law) < LIMIT, law.args
        assert law.ppf(1e-9) <= values.min() and values.max() <= law.isf(1e-9), law.args


def test_gamma_draws_have_their_distribution():
    shapes = [0.01, 0.5, 1, 4, 1e4]
    for values, shape in zip(draws(variates.log_gamma, shapes), shapes, strict=True):
        assert distance(values, stats.loggamma(shape)) < LIMIT, shape


def test_impossible_settings_give_nan():
    trials, chances = jnp.array([-1, 5, 5, jnp.nan]), jnp.array([0.5, 1.1, -0.1, 0.5])
    assert np.isnan(jax.jit(variates.binomial)(jax.random.key(0), trials, chances)).all()


def in_a_loop(key):
    def thin(count, key):
        return jax.random.binomial(key, count, 0.5), None

    return jax.lax.scan(thin, jnp.array(80.0), jax.random.split(key, 3))[0]


@pytest.mark.parametrize(
    ("function", "law"),
    [
        (lambda key: jax.random.binomial(key, 20, 0.3), stats.binom(20, 0.3)),
        (lambda key: jax.random.binomial(key, jnp.array([7, 200]), 0.6)[1], stats.binom(200, 0.6)),
        (in_a_loop, stats.binom(80, 1 / 8)),
        (lambda key: jax.random.poisson(key, 4.0), stats.poisson(4)),
        (lambda key: jax.random.gamma(key, 0.7), stats.gamma(0.7)),
    ],
)
def test_jaxs_samplers_are_swapped_for_ones_of_the_same_distribution(function, law):
    keys = jax.random.split(jax.random.key(0), COUNT)
    quick = jax.vmap(lambda key: with_quick_draws(function, key))
    assert "xor" in str(jax.make_jaxpr(quick)(keys))  # The hash of `variates`.
    assert distance(np.asarray(jax.jit(quick)(keys)), law) < LIMIT
