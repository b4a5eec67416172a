"""A step that draws the next state itself, and so has no density, mean or gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, call_with_inputs
from prsmoother_jax.model.stepping.quick_draws import with_quick_draws

# A step is traced once, so it takes its key as plain words, whatever kind of key a caller has.
KEY_WORDS = jax.ShapeDtypeStruct((2,), "uint32")


@dataclasses.dataclass(frozen=True)
class RandomStep:
    """What `random_step` makes."""

    function: Callable[..., PyTree]

    def __call__(self, *arguments: Any) -> PyTree:
        raise InputError("a random_step must be the model's step itself, and not be called by it")

    def draw(self, words: jax.Array, params: PyTree, state: PyTree, inputs: Any = ()) -> PyTree:
        """The next state, for the key that has these `words` (2,)."""

        def run(key: jax.Array) -> PyTree:
            return call_with_inputs(functools.partial(self.function, key), params, state, inputs)

        return with_quick_draws(run, jax.random.wrap_key_data(words, impl="threefry2x32"))


def random_step(draw: Callable[..., PyTree]) -> RandomStep:
    """Make a `step` from any random transition. It needs no density and no gradient.

    `assimilate`, `update`, `forecast`, `simulate`, `rollout` and `baselines.particle_filter` serve
    such a model. It takes no `process_noise`, and its first state may be discrete.

    Args:
        draw: `(key, params, state[, inputs]) -> next state`, pure and jittable. It may return
            integers or booleans, but always gets floats, so index with `state.astype(int)`.
    """
    if not callable(draw):
        raise InputError(f"random_step needs a function (key, params, state), not {draw!r:.60}")
    return RandomStep(draw)


def key_words(key: jax.Array) -> jax.Array:
    """A key as `RandomStep.draw` takes it."""
    return jax.random.key_data(key)[-2:]


def refusal(method: str, dynamics: str) -> InputError:
    """The error of a `method` that cannot serve a model with these `dynamics`."""
    return InputError(
        f"{method} cannot serve a model with {dynamics}. Use assimilate by its default route, or "
        "baselines.particle_filter"
    )
