"""A user's step that takes `dt`, and so is given the gap to the record's next row."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import TrustWarning, caller_level
from prsmoother_jax.execution import PyTree
from prsmoother_jax.model.stepping.stepper import Stepper

_SUBSTEPS = 16  # Those of RK4 that it is taken to cost.


@dataclasses.dataclass(frozen=True)
class OwnSolver(Stepper):
    """`function(params, state, dt)`, with the inputs too if it has another argument."""

    function: Callable[..., Any]

    checked: ClassVar[bool] = False

    def __call__(self, *arguments: Any, **named: Any) -> PyTree:
        return self.function(*arguments, **named)

    def across(
        self, params: PyTree, state: PyTree, inputs: jax.Array, span: jax.Array, clock: np.ndarray
    ) -> tuple[PyTree, Any]:
        # A solver may divide by its gap, which would spoil even a gradient that is not used.
        gap = jnp.where(span > 0, span, jnp.finfo(span.dtype).eps)
        placed = _placed(self.function)
        others = [name for name, needed in placed.items() if needed or name == "inputs"]
        rest = [gap if name == "dt" else inputs for name in others[: 1 + ("dt" in others)]]
        following = self.function(params, state, *rest, **({} if "dt" in others else {"dt": gap}))
        returned: Any = jax.tree.structure(following)
        if returned != jax.tree.structure(state):
            following = _like(state, following)
        return jax.tree.map(lambda *both: _unless_still(span, *both), state, following), None


def _like(state: PyTree, following: Any) -> PyTree:
    """A list of entries as an array, or of fields in the state's own container."""
    if hasattr(state, "shape"):
        return jnp.asarray(following)
    return jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(following))


def _unless_still(span: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    # A wrong shape must not broadcast, but be reported.
    return jnp.where(span > 0, after, before) if jnp.shape(after) == before.shape else after


def _parameters(function: Any) -> list[inspect.Parameter]:
    """Those after the params and the state."""
    try:
        return list(inspect.signature(function).parameters.values())[2:]
    except (TypeError, ValueError):
        return []


def _placed(function: Any) -> dict[str, bool]:
    """Whether each of those that go by position lacks a default."""
    by_position = (each for each in _parameters(function) if each.kind < each.VAR_POSITIONAL)
    return {each.name: each.default is each.empty for each in by_position}


def takes_gap(function: Any) -> bool:
    """Whether it has an argument `dt` with no default."""
    return any(each.name == "dt" and each.default is each.empty for each in _parameters(function))


def as_step(step: Any, inputs: tuple[str, ...]) -> Any:
    """An `OwnSolver` if `step` asks for the gap, given the names of the model's `inputs`."""
    if isinstance(step, Stepper) or not takes_gap(step):
        return step
    # The third of three arguments takes the inputs, whatever its name, if one could be a gap.
    if list(_placed(step)) == ["dt"] and len(inputs) == 1 and inputs != ("time",):
        if inputs != ("dt",):
            warnings.warn(
                f"the step's argument dt gets the input {inputs[0]!r}. For the gap between the "
                "record's times, write step(params, state, inputs, dt); otherwise rename dt",
                TrustWarning,
                stacklevel=caller_level(),
            )
        return step
    return OwnSolver(None, _SUBSTEPS, step)
