"""`jax.jit` for a process that lives long, and with less work for the CPU's compiler.

JAX keeps a function's programs for as long as the function lives. Each holds megabytes and dozens
of memory maps, of which Linux allows 65,530, so only the most recently used are kept here.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from prsmoother_jax.execution.caching import disk_cache
from prsmoother_jax.execution.runtime import knows_flags

# The older emitters save up to a third of the wait. For training their code is as fast.
_PLAIN = {"xla_cpu_use_fusion_emitters": False}
_EFFORTS: dict[str, Any] = {
    "full": None,
    "plain": _PLAIN,
    "quick": _PLAIN | {"xla_backend_optimization_level": 1},
    "least": _PLAIN | {"xla_backend_optimization_level": 0},  # For a program that runs once.
}
_KEPT_PROGRAMS = 128  # One `assimilate` needs under 20, and one `fit` under 40.


@dataclasses.dataclass(frozen=True)
class Compiled:
    """A function of positional arguments. Those numbered in `static` must be hashable."""

    function: Callable[..., Any]
    effort: str
    static: tuple[int, ...]

    def __call__(self, *arguments: Any) -> Any:
        with disk_cache():
            return self.for_arguments(*arguments)(*arguments)

    def for_arguments(self, *arguments: Any) -> Any:
        """The `jax.jit` that serves arguments of this structure and these shapes."""
        fixed = tuple(arguments[n] for n in self.static)
        leaves, tree = jax.tree.flatten(
            [a for n, a in enumerate(arguments) if n not in self.static]
        )
        applies = jax.default_backend() == "cpu" and knows_flags()
        signature = (fixed, tree, tuple(map(np.shape, leaves)))
        return _jitted(self.function, self.effort if applies else "full", self.static, signature)


def compiled(function: Callable[..., Any], effort: str = "full", *static: int) -> Compiled:
    """`function` under `jit`, with `static` arguments. Inside another `jit` it must be "full"."""
    return Compiled(function, effort, static)


def jit(*static: int) -> Callable[[Callable[..., Any]], Compiled]:
    """`compiled` as a decorator, for a function whose shapes follow a record's length."""
    return lambda function: Compiled(function, "full", static)


@functools.lru_cache(_KEPT_PROGRAMS)
def _jitted(function: Any, effort: str, static: tuple[int, ...], signature: Hashable) -> Any:
    @functools.wraps(function)
    def own(*arguments: Any) -> Any:  # JAX drops its programs together with this function.
        return function(*arguments)

    return jax.jit(own, static_argnums=static, compiler_options=_EFFORTS[effort])
