"""A step that draws the next state itself, and so has no density, mean or gradient."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree
from prsmoother_jax.model.stepping.own_solver import OwnSolver, takes_gap
from prsmoother_jax.model.stepping.quick_draws import with_quick_draws

# A step is traced once, so it takes its key as plain words, whatever kind of key a caller has.
KEY_WORDS = jax.ShapeDtypeStruct((2,), "uint32")


@dataclasses.dataclass(frozen=True)
class RandomStep:
    """What `random_step` makes."""

    function: Callable[..., PyTree]

    def __call__(self, *arguments: Any) -> PyTree:
        raise InputError("a random_step must be the model's step itself, and not be called by it")

    def keyed(self, words: jax.Array) -> Any:
        """An ordinary step, which draws by the key that has these `words` (2,)."""
        return _with_key(self.function, words)


@dataclasses.dataclass(frozen=True)
class RandomSolver(OwnSolver):
    """What `random_step` makes of a function that takes `dt`."""

    def keyed(self, words: jax.Array) -> OwnSolver:
        """As `RandomStep.keyed`."""
        return OwnSolver(None, self.substeps, _with_key(self.function, words))


def _with_key(function: Callable[..., PyTree], words: jax.Array) -> Callable[..., PyTree]:
    def step(*arguments: Any, **named: Any) -> PyTree:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return with_quick_draws(lambda key: function(key, *arguments, **named), key)

    # Its callers read from this whether it wants the inputs, or the gap.
    step.__signature__ = inspect.signature(functools.partial(function, None))  # type: ignore[attr-defined]
    return step


def random_step(draw: Callable[..., PyTree]) -> RandomStep | RandomSolver:
    """Make a `step` from any random transition. It needs no density and no gradient.

    `assimilate`, `update`, `forecast`, `simulate`, `rollout` and `baselines.particle_filter` serve
    such a model. It takes no `process_noise`, and its first state may be discrete.

    Args:
        draw: `(key, params, state[, inputs]) -> next state`, pure and jittable. It may return
            integers or booleans, but always gets floats, so index with `state.astype(int)`.
            With an argument called `dt` it is given the gap to the next row, at uneven times.
    """
    if not callable(draw):
        raise InputError(f"random_step needs a function (key, params, state), not {draw!r:.60}")
    timed = takes_gap(functools.partial(draw, None))
    return RandomSolver(None, 1, draw) if timed else RandomStep(draw)


def key_words(key: jax.Array) -> jax.Array:
    """A key as `RandomStep.keyed` takes it."""
    return jax.random.key_data(key)[-2:]


def refusal(method: str, dynamics: str) -> InputError:
    """The error of a `method` that cannot serve a model with these `dynamics`."""
    return InputError(
        f"{method} cannot serve a model with {dynamics}. Use assimilate by its default route, or "
        "baselines.particle_filter"
    )
