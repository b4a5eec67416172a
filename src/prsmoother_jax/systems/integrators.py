"""Turning a differential equation into a model's `step`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.pytrees import PyTree
from prsmoother_jax.model.window import check_count


def rk4(slope: Callable[[PyTree], PyTree], state: PyTree, size: float) -> PyTree:
    """One classical Runge-Kutta step."""

    def along(direction: PyTree, fraction: float) -> PyTree:
        return slope(jax.tree.map(lambda x, k: x + fraction * size * k, state, direction))

    first = slope(state)
    second = along(first, 0.5)
    third = along(second, 0.5)
    fourth = along(third, 1.0)
    return jax.tree.map(
        lambda x, a, b, c, d: x + size / 6 * (a + 2 * (b + c) + d),
        *(state, first, second, third, fourth),
    )


def repeat(substep: Callable[[PyTree], PyTree], state: PyTree, count: int) -> PyTree:
    """Apply `substep` `count` times. Recomputing its stages is faster than storing them."""
    body = jax.checkpoint(lambda state, _: (substep(state), None), prevent_cse=False)
    return jax.lax.scan(body, state, length=count)[0]


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A `step` that compares by value, so that equal models share compiled code."""

    interval: float
    substeps: int

    def __post_init__(self) -> None:
        check_count("substeps", self.substeps)
        if not self.interval > 0:
            raise InputError(f"the interval must be positive, not {self.interval}")

    @property
    def size(self) -> float:
        """The length of one substep."""
        return self.interval / self.substeps


@dataclasses.dataclass(frozen=True)
class _OdeStep(Stepper):
    rhs: Callable[..., Any]

    def __call__(self, params: PyTree, state: jax.Array, *inputs: jax.Array) -> jax.Array:
        def slope(state: jax.Array) -> jax.Array:
            return jax.numpy.asarray(self.rhs(params, state, *inputs), state.dtype)

        return repeat(lambda state: rk4(slope, state, self.size), state, self.substeps)


def ode(rhs: Callable[..., Any], interval: float, substeps: int = 5) -> Callable[..., jax.Array]:
    """Make a `step` that integrates d(state)/dt = rhs(params, state[, inputs]) with RK4.

    `rhs` returns the state's shape. Inputs are held constant over the `interval`.
    """
    return _OdeStep(interval, substeps, rhs)
