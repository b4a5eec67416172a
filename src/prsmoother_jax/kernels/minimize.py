"""Jittable minimisers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.execution import PyTree

PATIENCE = 50  # Iterations over which the fall of a cost is judged.


class Minimum(NamedTuple):
    """The best point that a search found."""

    point: PyTree
    cost: jax.Array
    slope: jax.Array  # The squared norm of the gradient.
    converged: jax.Array  # False if the search ran out of iterations first.


def lbfgs(
    cost: Callable[[PyTree], jax.Array],
    start: PyTree,
    iterations: int,
    tolerance: Any = 0.0,
    least_gain: Any = 0.0,
) -> Minimum:
    """Limited-memory BFGS with backtracking, for up to `iterations` of one gradient each.

    It has converged once the `slope` is below `tolerance`, or no step lowers the cost, or
    `PATIENCE` iterations gained less than `least_gain`.
    A step that fails to lower the cost is shortened at the next iteration, so the cost never rises
    and a blown-up trial does no harm.

    Liu and Nocedal (1989), On the limited memory BFGS method for large scale optimization,
    Mathematical Programming 45.
    """
    import optax  # Smoothing without refinement should not wait for this import.
    from jax.flatten_util import ravel_pytree

    point, unravel = ravel_pytree(start)
    value_and_gradient = jax.value_and_grad(lambda point: cost(unravel(point)))
    curvature = optax.scale_by_lbfgs(memory_size=12)

    def iterate(carry: PyTree) -> PyTree:
        count, earlier, _, point, value, gradient, direction, size, memory = carry
        trial = point - size * direction
        new_value, new_gradient = value_and_gradient(trial)
        finite = jnp.isfinite(new_value) & jnp.isfinite(new_gradient).all()

        def accept() -> PyTree:
            new_direction, new_memory = curvature.update(new_gradient, memory, trial)
            # Negative curvature can spoil the estimate; then start it afresh.
            fresh = curvature.update(new_gradient, curvature.init(trial), trial)
            descends = jnp.vdot(new_direction, new_gradient) > 0
            pair = optax.tree.where(descends, (new_direction, new_memory), fresh)
            return trial, new_value, new_gradient, pair[0], jnp.ones(()), pair[1]

        def retreat() -> PyTree:
            return point, value, gradient, direction, 0.3 * size, memory

        moved = jax.lax.cond(finite & (new_value < value), accept, retreat)
        due = count % PATIENCE == 0
        flat = (moved[1] < jnp.inf) & (jnp.sum(moved[2] ** 2) < tolerance)
        done = flat | (moved[4] <= 1e-6) | (due & (earlier - moved[1] < least_gain))
        return count + 1, jnp.where(due, moved[1], earlier), done, *moved

    zero, worst = jnp.zeros_like(point), jnp.array(jnp.inf)
    carry: PyTree = (0, worst, False, point, worst, zero, zero, jnp.ones(()), curvature.init(point))
    _, _, done, point, value, gradient, *_ = jax.lax.while_loop(
        lambda carry: (carry[0] <= iterations) & ~carry[2], iterate, carry
    )
    slope = jnp.where(value < jnp.inf, jnp.sum(gradient**2), jnp.inf)
    return Minimum(unravel(point), value, slope, done)


def conjugate_gradients(
    gradient: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    iterations: int,
    tolerance: Any,
    precondition: Callable[[jax.Array], jax.Array] | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The minimum of a quadratic, and about twice the cost that was still to be gained.

    It stops once that is below `tolerance`, and is small beside what has been gained. JAX's own
    solver watches the residual, which says little if the curvatures differ a millionfold.

    Hestenes and Stiefel (1952), Methods of conjugate gradients for solving linear systems, Journal
    of Research of the National Bureau of Standards 49.
    """
    base, scaled = gradient(start), precondition or jnp.asarray

    def iterate(carry: PyTree) -> PyTree:
        count, point, residual, direction, before, recent, total = carry
        pointer = scaled(residual)
        size = jnp.vdot(residual, pointer)
        direction = pointer + size / before * direction
        # A difference needs no forward mode, and is exact but for rounding if it is not small.
        reach = jnp.abs(direction).max() / (1 + jnp.abs(start).max())
        product = (gradient(start + direction / reach) - base) * reach
        curvature = jnp.vdot(direction, product)
        sound = (curvature > 0) & (size > 0)  # Not so once nothing but rounding is left.
        step = size / curvature
        moved = jnp.where(sound, point + step * direction, point), residual - step * product
        gain = jnp.where(sound, step * size, 0 * size)
        # Convergence slows as it goes, so the memory of the gains grows with the count.
        recent = gain + sound * recent * (1 - 1 / (2 + count / 8))
        return count + 1, *moved, direction, size, recent, total + gain

    def unfinished(carry: PyTree) -> jax.Array:
        count, *_, recent, total = carry
        return (count == 0) | (count < iterations) & (recent > jnp.minimum(tolerance, 4e-3 * total))

    zero = jnp.zeros((), start.dtype)
    carry = (0, start, -base, jnp.zeros_like(start), zero + 1, zero, zero)
    _, point, *_, recent, _ = jax.lax.while_loop(unfinished, iterate, carry)
    return point, recent


def least_squares(
    push: Callable[[PyTree], PyTree],
    pull: Callable[[PyTree], PyTree],
    precondition: Callable[[PyTree], PyTree],
    target: PyTree,
    iterations: Any,
    least_gain: float,
) -> tuple[PyTree, PyTree]:
    """The x that minimises |J x - target|^2, and target - J x, by conjugate gradients (CGLS).

    `push` and `pull` multiply by J and by its transpose, and `precondition` is near (J^T J)^-1. It
    stops early once an iteration gains under `least_gain`. Hestenes and Stiefel (1952).
    """

    def dot(left: PyTree, right: PyTree) -> jax.Array:
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, left, right)), jnp.zeros(()))

    def add(left: PyTree, factor: Any, right: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a + factor * b, left, right)

    def iterate(carry: PyTree) -> PyTree:
        point, left, direction, before, count, _ = carry
        slope = pull(left)
        pointer = precondition(slope)
        size = dot(slope, pointer)
        direction = add(pointer, size / before, direction)
        image = push(direction)
        step = jnp.where(size == 0, 0.0, size / dot(image, image))
        moved = add(point, step, direction), add(left, -step, image)
        return *moved, direction, size, count + 1, step * size

    def unfinished(carry: PyTree) -> jax.Array:
        return (carry[-2] < iterations) & (carry[-1] > least_gain)

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(pull, target))
    carry = (zero, target, zero, jnp.ones(()), 0, jnp.array(jnp.inf))
    return jax.lax.while_loop(unfinished, iterate, carry)[:2]


def adam(cost: Callable[[PyTree], jax.Array], start: PyTree, iterations: int) -> PyTree:
    """The last point of optax's Adam, at a rate that suits unknowns of unit scale."""
    import optax

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, iterations, 0.01))

    def iterate(_: int, carry: PyTree) -> PyTree:
        updates, state = optimizer.update(jax.grad(cost)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, iterations, iterate, (start, optimizer.init(start)))[0]
