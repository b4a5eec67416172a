"""Full precision for every product but those of the networks' own layers.

A GPU rounds the factors of a float32 product to TF32, which turns 290.005 into 290. JAX settles a
product's precision when it traces it, so `full_precision` goes beneath each `jax.jit`, and then
holds under whatever the user wraps around that.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# What the user's own setting was, while `full_precision` hides it. Compiled code is keyed on it.
_outside = jax.make_user_context(None)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact products, except where one names its own precision."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        with _outside(layer_precision()), jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return guarded


def full_precision_derivatives(function: Callable[..., T]) -> Callable[..., T]:
    """For factorisations of arrays, whose derivatives hold products that JAX traces only later."""
    guarded = jax.custom_jvp(function)
    guarded.defjvp(full_precision(functools.partial(jax.jvp, function)))
    return guarded


def layer_precision() -> Any:
    """The `precision` of a network's layer: the device's fastest, unless the user set another."""
    return _outside.value or jax.config.jax_default_matmul_precision or "default"  # type: ignore[attr-defined]
