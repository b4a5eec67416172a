"""`jax.jit` with less work for the CPU's compiler, where compiling is much of the wait."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from prsmoother_jax.execution.runtime import knows_flags

# The older emitters save up to a third of the wait. For training their code is as fast.
_PLAIN = {"xla_cpu_use_fusion_emitters": False}
_EFFORTS: dict[str, Any] = {
    "full": None,
    "plain": _PLAIN,
    "quick": _PLAIN | {"xla_backend_optimization_level": 1},
    "least": _PLAIN | {"xla_backend_optimization_level": 0},  # For a program that runs once.
}


def compiled(function: Callable[..., Any], effort: str, *static: int) -> Any:
    """`function` under `jit`, with `static` arguments. Inside another `jit` it must be "full"."""
    applies = jax.default_backend() == "cpu" and knows_flags()
    return _jitted(function, effort if applies else "full", static)


@functools.cache
def _jitted(function: Callable[..., Any], effort: str, static: tuple[int, ...]) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=_EFFORTS[effort])
