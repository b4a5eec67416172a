"""Roots of singular covariances, and the unknowns of a learned one."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import prsmoother_jax as prs
from prsmoother_jax.kernels import semidefinite_root

PUSH = np.outer([0.5e-6, 1e3], [0.5e-6, 1e3])
LOADS, SITES = np.random.default_rng(0).normal(size=(60, 7)), np.linspace(0, 1, 60)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(
    ("matrix", "shocks"),
    [
        (block_diag(PUSH, 0.0, PUSH), [0, 3]),
        (LOADS @ LOADS.T, None),
        ((LOADS @ LOADS.T).astype(np.float32).astype(float), None),
        (np.exp(-((SITES - SITES[:, None]) ** 2) / 0.1), None),
    ],
)
def test_the_root_of_a_singular_covariance(matrix, shocks, double):
    with jax.enable_x64(double):
        root = np.asarray(jax.jit(semidefinite_root)(matrix), float)
    # It may drop a few columns that each hold 30 jitters of n float32 steps.
    sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    assert np.all(np.abs(root @ root.T - matrix) <= 2e-5 * len(matrix) * sizes)
    assert not np.triu(root, 1).any() and not root[:, np.diag(root) == 0].any()
    assert shocks is None or np.flatnonzero(np.diag(root)).tolist() == shocks


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[-1, 0], [0, 1]]])
def test_what_is_no_covariance_has_no_root(matrix):
    assert np.isnan(jax.jit(semidefinite_root)(np.array(matrix, float))).all()


def test_a_learned_covariance_favours_no_correlation_matrix(key):
    start = np.diag([1.0, 2, 3, 4]) + 0.5
    leaf = prs.noise.Gaussian(covariance=prs.learn(start)).covariance
    np.testing.assert_allclose(jax.jit(lambda: leaf.from_free(leaf.to_free()))(), start, 1e-5)
    drawn = np.asarray(jax.jit(lambda: leaf.packing.unpack(leaf.prior.sample(key, (2000,))))())
    for i, j in zip(*np.tril_indices(4, -1), strict=True):
        correlation = drawn[:, i, j] / np.sqrt(drawn[:, i, i] * drawn[:, j, j])
        assert stats.kstest(correlation, stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-3
    partial = np.linspace(-0.9, 0.9, 6)
    powers = [2, 2, 1.5, 2, 1.5, 1]
    density = jax.jit(leaf.prior.log_prob)(np.append(np.ones(4), partial))[4:]
    np.testing.assert_allclose(density, stats.beta.logpdf(partial, powers, powers, -1, 2), 1e-5)
