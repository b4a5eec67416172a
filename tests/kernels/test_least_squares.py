"""The linear solvers of incremental 4D-Var, against NumPy."""

import jax.numpy as jnp
import numpy as np

from prsmoother_jax.kernels import least_squares, tridiagonal_solver


def test_each_tridiagonal_system_is_solved():
    generator = np.random.default_rng(0)
    below, values = generator.uniform(-1, 1, (6, 3)), generator.normal(size=(7, 3))
    diagonal = generator.uniform(2, 3, (7, 3))
    found = tridiagonal_solver(jnp.array(diagonal), jnp.array(below))(jnp.array(values))
    for n in range(3):
        matrix = np.diag(diagonal[:, n]) + np.diag(below[:, n], 1) + np.diag(below[:, n], -1)
        np.testing.assert_allclose(found[:, n], np.linalg.solve(matrix, values[:, n]), atol=1e-6)


def test_least_squares_ends_within_as_many_iterations_as_unknowns():
    generator = np.random.default_rng(0)
    scales, target = np.array([1e-3, 1, 30, 1e3]), generator.normal(size=20)
    matrix = jnp.array(generator.normal(size=(20, 4)) * scales)
    found, left = least_squares(
        matrix.__matmul__, matrix.T.__matmul__, lambda x: x / scales**2, jnp.array(target), 4, 0.0
    )
    expected = np.linalg.lstsq(np.array(matrix, float), target)[0]
    np.testing.assert_allclose(found * scales, expected * scales, atol=1e-5)
    np.testing.assert_allclose(left, target - matrix @ found, atol=1e-5)
