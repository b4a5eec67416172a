"""The backward pass of Gauss-Newton: from a path to an affine rule for every shock.

States are flat (d,). Rows [A | b] stand for the cost |A dx - b|^2 / 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.kernels.small import half_solve, product, times
from prsmoother_jax.kernels.square_root import invert, solve_rows, triangular

_MIN_SQUARED_SIZE = 16  # Below this, factorising is not what takes the time.


class Policy(NamedTuple):
    """A Gaussian posterior around a path, where `dx` is a state's departure from the path.

    The first state's latent moves by du ~ N(first_shift, first_factor first_factor^T), so that
    dx[0] = first_slope du. The shock after step t is
    N(shifts[t] + gains[t] dx[t], factors[t] factors[t]^T).
    """

    first_shift: jax.Array  # (d,)
    first_factor: jax.Array  # (d, d)
    shifts: jax.Array  # (time - 1, d)
    gains: jax.Array  # (time - 1, d, d)
    factors: jax.Array  # (time - 1, d, d)
    jacobians: jax.Array  # (time - 1, d, d) of the dynamics
    noise: jax.Array  # (d, d) or (time - 1, d, d): what a shock adds to the next state
    first_slope: jax.Array  # (d,)


class Linearised(NamedTuple):
    """A model around one path."""

    noise: jax.Array  # (d, d) or (time - 1, d, d)
    jacobians: jax.Array  # (time - 1, d, d)
    defects: jax.Array  # (time - 1, d)
    observed: jax.Array  # (time, sensors, d + 1) rows
    prior: jax.Array  # (d, d + 1) rows, for the latent
    first_slope: jax.Array  # (d,)


def by_step(noise: jax.Array) -> jax.Array | None:
    """`noise` for a scan over steps, which is None if one matrix serves them all."""
    return noise if noise.ndim == 3 else None


def _square_root_pass(problem: Linearised) -> Policy:
    """Orthogonal transformations alone, which stay accurate however precise the sensors are."""
    steady, jacobians, defects, observed, prior, slope = problem
    size = len(slope)

    def retreat(future: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        jacobian, defect, data, own = row
        noise = steady if own is None else own
        root, target = future[:, :-1], future[:, -1]
        moved = [root @ noise, root @ jacobian, (target + root @ defect)[:, None]]
        rows = [
            jnp.concatenate(moved, 1),
            jnp.eye(size, 2 * size + 1),
            jnp.pad(data, ((0, 0), (size, 0))),
        ]
        triangle = triangular(jnp.concatenate(rows))
        return triangle[size : 2 * size, size:], triangle[:size]

    last = triangular(jnp.pad(observed[-1], ((0, size), (0, 0))))[:size]
    first, rules = jax.lax.scan(
        retreat, last, (jacobians, defects, observed[:-1], by_step(steady)), reverse=True
    )
    # One at a time: a batched LAPACK call on every CPU device at once deadlocks XLA's thread pool.
    factors = jax.lax.map(invert, rules[..., :size])
    solved = factors @ rules[..., size:]
    return Policy(
        *solve_rows(first * jnp.append(slope, 1), prior),
        solved[..., -1],
        -solved[..., :-1],
        factors,
        jacobians,
        steady,
        slope,
    )


def squared(rows: jax.Array) -> jax.Array:
    """A^T [A | b], which stands for the same cost as `rows`, less a constant."""
    return product(rows[:, :-1].T, rows)


def riccati_step(
    future: jax.Array, jacobian: jax.Array, noise: jax.Array, defect: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Carry a `squared` cost back over dx' = jacobian dx + noise w - defect, integrating w out.

    Returns the earlier cost, what its constant gains, the factor of w, and [-gain | shift] of w.
    """
    precision, pull, unit = future[:, :-1], future[:, -1], jnp.eye(len(future))
    pushed = pull + times(precision, defect)
    moved = jnp.concatenate([product(precision, jacobian), pushed[:, None]], 1)
    stiffness = unit + product(noise.T, product(precision, noise))
    log_det, solved = half_solve(stiffness, jnp.concatenate([product(noise.T, moved), unit], 1))
    absorbed, factor = solved[:, : len(unit) + 1], solved[:, len(unit) + 1 :].T
    constant = 0.5 * jnp.sum(defect * (pushed + pull) - absorbed[:, -1] ** 2) + log_det
    earlier = product(jacobian.T, moved) - squared(absorbed)
    # Rounding errors that are not symmetric would grow with unstable dynamics.
    earlier = jnp.concatenate([(earlier[:, :-1] + earlier[:, :-1].T) / 2, earlier[:, -1:]], 1)
    return earlier, constant, factor, product(factor, absorbed)


def first_step(
    future: jax.Array, slope: jax.Array, prior: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The first latent's shift and factor, and what the cost's constant gains by integrating it."""
    total = slope[:, None] * future * jnp.append(slope, 1) + squared(prior)
    log_det, solved = half_solve(
        total[:, :-1], jnp.concatenate([total[:, -1:], jnp.eye(len(slope))], 1)
    )
    whitened, factor = solved[:, 0], solved[:, 1:].T
    return times(factor, whitened), factor, log_det - 0.5 * jnp.sum(whitened**2)


def _squared_pass(problem: Linearised) -> Policy:
    """The Riccati recursion: twice as fast, with half the digits."""
    steady, jacobians, defects, observed, prior, slope = problem

    def retreat(future: jax.Array, row: Any) -> tuple[jax.Array, Any]:
        jacobian, defect, data, own = row
        earlier, _, *rule = riccati_step(future, jacobian, steady if own is None else own, defect)
        return earlier + squared(data), rule

    rows = (jacobians, defects, observed[:-1], by_step(steady))
    first, (factors, solved) = jax.lax.scan(retreat, squared(observed[-1]), rows, reverse=True)
    shift, factor, _ = first_step(first, slope, prior)
    return Policy(
        shift, factor, solved[..., -1], -solved[..., :-1], factors, jacobians, steady, slope
    )


def backward_pass(problem: Linearised, rough: Any = False) -> Policy:
    """Solve a linear problem. If `rough`, speed matters more than digits."""
    if rough is False or len(problem.prior) < _MIN_SQUARED_SIZE:
        return _square_root_pass(problem)
    spared = jax.tree.map(jnp.zeros_like, jax.eval_shape(_squared_pass, problem))
    quick = jax.lax.cond(rough, _squared_pass, lambda _: spared, problem)
    usable = rough & jnp.isfinite(quick.first_shift).all()
    return jax.lax.cond(usable, lambda _: quick, _square_root_pass, problem)
