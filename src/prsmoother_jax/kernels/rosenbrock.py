"""RODAS4: an L-stable Rosenbrock method of order 4(3) with adaptive steps, for stiff equations.

For y' = f(t, y) with Jacobian J, a step of size h solves six linear systems with one matrix,

    (I / (gamma h) - J) k_i = f(t + c_i h, y + sum_j a_ij k_j) + sum_j C_ij k_j / h + d_i h df/dt,

and needs no Newton iteration. The last stage estimates the error. Derivatives are those of the
accepted steps at their sizes. They are carried forward through the loop as one matrix, which
reverse mode then only has to transpose, so both modes work, to any order.

Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.7.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from prsmoother_jax.kernels.small import TINY_SIZE, times

Slope = Callable[[jax.Array, jax.Array], jax.Array]  # (t, y (d,)) -> (d,)

_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)

_TOLERANCE = 1e-4  # Relative, on the estimate of order 3. The error itself is far smaller.
_NEGLIGIBLE = 1e-9  # The share of the largest entry below which another's error is absolute.
_DECAYED = 1e-4  # Likewise, the share of its own first value.
_MOST_ATTEMPTS = 5000
_MOST_FORCED = 2  # Steps in a row that are too short to shorten: a jump takes one, a pole many.


class _Progress(NamedTuple):
    time: jax.Array
    state: jax.Array
    size: jax.Array  # Of the next attempt.
    attempts: jax.Array
    forced: jax.Array


def rodas4(slope: Slope, state: jax.Array, fewest: Any = 1, origin: Any = 0.0) -> jax.Array:
    """The `state` (d,) at t = 1 from t = 0, in at least `fewest` steps. NaN if it cannot get there.

    If `slope` adds an `origin` to t, give it, as it rounds the time. A derivative costs about one
    more solution for each number that it is taken with respect to.
    """
    program = jax.make_jaxpr(slope)(jnp.zeros((), state.dtype), state)

    def solve(state: jax.Array, fewest: jax.Array, tick: jax.Array, *constants: Any) -> jax.Array:
        def own(time: jax.Array, state: jax.Array) -> jax.Array:
            return jax.core.eval_jaxpr(program.jaxpr, constants, time, state)[0]

        return _adaptive(own, state, fewest, tick)

    tick = jax.lax.stop_gradient(jnp.asarray(1 + jnp.abs(origin), state.dtype))
    tick *= jnp.finfo(state.dtype).eps
    # A custom derivative must have as arguments all that `slope` closes over.
    return _with_sensitivities(solve)(state, jnp.asarray(fewest), tick, *program.consts)


def _with_sensitivities(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """`function` of arrays, with a reverse mode even if it loops until it is done."""
    wrapped = jax.custom_jvp(function)

    def tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        moving = [n for n, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def with_jacobian(*arguments: Any) -> jax.Array:
            point, restore = ravel_pytree({n: arguments[n] for n in moving})

            def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
                value = function(*(dict(enumerate(arguments)) | restore(point)).values())
                return value, value

            jacobian, value = jax.jacfwd(at, has_aux=True)(point)
            return jnp.concatenate([value[..., None], jacobian], -1)

        both = _with_sensitivities(with_jacobian)(*primals)
        move = ravel_pytree([tangents[n] for n in moving])[0].astype(both.dtype)
        return both[..., 0], jnp.sum(both[..., 1:] * move, -1)

    wrapped.defjvp(tangent, symbolic_zeros=True)
    return wrapped


def _adaptive(slope: Slope, first: jax.Array, fewest: jax.Array, tick: jax.Array) -> jax.Array:
    limits, longest = jnp.finfo(first.dtype), 1 / fewest.astype(first.dtype)

    def is_going(now: _Progress) -> jax.Array:
        return (now.time < 1) & (now.attempts < _MOST_ATTEMPTS) & (now.forced <= _MOST_FORCED)

    def attempt(now: _Progress) -> _Progress:
        shortest = 2 * limits.eps * (now.time + limits.eps**2)
        size = jnp.clip(now.size, shortest, longest)
        last = now.time + 1.01 * size >= 1
        size = jnp.where(last, 1 - now.time, size)
        state, error = _step(slope, now.time, now.state, size, tick, first)
        forced = (error > 1) & (size <= 1.01 * shortest)
        accepted = (error <= 1) | forced
        return _Progress(
            jnp.where(accepted, jnp.where(last, 1, now.time + size), now.time),
            jnp.where(accepted, state, now.state),
            size * jnp.clip(0.85 * jax.lax.rsqrt(jnp.sqrt(error)), 0.1, 6.0),
            now.attempts + 1,
            jnp.where(forced, now.forced + 1, now.forced * ~accepted),
        )

    lost = (_MOST_FORCED + 1) * (~jnp.isfinite(first).all()).astype(jnp.int32)
    start = _Progress(jnp.zeros_like(longest), first, longest, -fewest, lost)
    end = jax.lax.while_loop(is_going, attempt, start)
    return jnp.where(end.time >= 1, end.state, jnp.nan)


def _step(
    slope: Slope,
    time: jax.Array,
    state: jax.Array,
    size: jax.Array,
    tick: jax.Array,
    first: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The state `size` later, and its error as a share of what is tolerated."""
    count, rate = len(state), 1 / size

    def linearised(direction: jax.Array) -> jax.Array:
        return _finite(jax.jvp(slope, (time, state), (direction[0], direction[1:]))[1])

    slopes = jax.vmap(linearised, out_axes=1)(jnp.eye(count + 1, dtype=state.dtype))
    drift, jacobian = size * slopes[:, 0], slopes[:, 1:]
    matrix = rate / _GAMMA * jnp.eye(count, dtype=state.dtype) - jacobian
    inverse = _inverse(jax.lax.stop_gradient(matrix))

    def stage(sums: jax.Array, row: Any) -> tuple[jax.Array, None]:
        """`sums` (2, d, stage) holds the sums over a and C of this stage and the later ones."""
        node, share, weights = row
        right = (
            slope(time + node * size, state + sums[0, :, 0]) + rate * sums[1, :, 0] + share * drift
        )
        solved = jax.lax.custom_linear_solve(
            functools.partial(times, matrix), right, lambda _, right: times(inverse, right)
        )
        return jnp.roll(sums, -1, 2).at[..., -1].set(0) + weights[:, None] * solved[:, None], None

    tableau = tuple(np.asarray(part, state.dtype) for part in (_NODES, _DRIFTS, _later_weights()))
    sums = jax.lax.scan(stage, jnp.zeros((2, count, len(_NODES)), state.dtype), tableau)[0]
    following = state + sums[0, :, 0]
    held = jax.lax.stop_gradient((state, following, sums[1, :, 0], jacobian, tick * slopes[:, 0]))
    return following, _error_ratio(*held, rate, jax.lax.stop_gradient(first))


def _later_weights() -> np.ndarray:
    """(stage, 2, later stage): what each k adds to the sums. Past the end: the step, the error."""
    weights = np.zeros((6, 2, 6))
    for kind, rows in enumerate(((*_A, (*_A[-1], 1.0)), (*_C, (0, 0, 0, 0, 0, 1.0)))):
        for later, row in enumerate(rows):
            for stage, weight in enumerate(row):
                weights[stage, kind, later - stage - 1] = weight
    return weights


def _error_ratio(
    before: jax.Array,
    after: jax.Array,
    error: jax.Array,
    jacobian: jax.Array,
    jitter: jax.Array,
    rate: jax.Array,
    first: jax.Array,
) -> jax.Array:
    # A decay need not be followed to the end of floating point.
    limits, sizes = jnp.finfo(before.dtype), jnp.abs(after) + _DECAYED * jnp.abs(first)
    # No step can be held to less than the rounding of the time, and of terms that cancel.
    rounding = limits.eps * times(jnp.abs(jacobian), jnp.abs(before)) + jnp.abs(jitter)
    tolerated = _TOLERANCE * (sizes + _NEGLIGIBLE * sizes.max()) + limits.tiny
    tolerated += 4 * rounding / (rate + jnp.abs(jnp.diag(jacobian)))
    ratio = jnp.max(jnp.abs(error) / tolerated)
    return jnp.where(jnp.isfinite(ratio) & jnp.isfinite(after).all(), ratio, jnp.inf)


@jax.custom_jvp
def _finite(values: jax.Array) -> jax.Array:
    """Zero for a slope that is not finite, as a root's is for a state that starts at zero."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


_finite.defjvp(lambda primals, tangents: (_finite(*primals), _finite(*tangents)))


def _inverse(matrix: jax.Array) -> jax.Array:
    """By Gauss-Jordan elimination if it is tiny. A poor pivot only costs a rejected step."""
    if len(matrix) > TINY_SIZE:  # In turn, as batches of factorisations can deadlock XLA.
        return jax.custom_batching.sequential_vmap(jnp.linalg.inv)(matrix)
    places = np.arange(len(matrix))

    def eliminate(k: jax.Array, matrix: jax.Array) -> jax.Array:
        here = places == k
        row = jnp.where(here, 1, matrix[k]) / matrix[k, k]
        return jnp.where(here[:, None], row, jnp.where(here, 0, matrix) - matrix[:, k, None] * row)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)
