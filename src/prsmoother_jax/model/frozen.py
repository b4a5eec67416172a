"""Users' functions as they were when their model was built.

JAX knows a function by its identity, so it would go on using a constant that has since changed.
Here a function is traced once, and is then known by what it computes.
"""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from prsmoother_jax.model.pytrees import PyTree, is_concrete


class Frozen:
    """`function` traced at full precision for arguments like `examples`.

    Two are equal if they compute the same, and so share compiled code. A trace does not show custom
    derivatives or callbacks; where it has any, the `owner`s must be equal too.
    """

    def __init__(self, function: Callable[..., PyTree], owner: Any, *examples: PyTree) -> None:
        with jax.default_matmul_precision("highest"):
            trace = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)
            self._program, self.shapes = trace(*examples)
        self._signature: Any = _signature(examples)
        digest = _Digest()
        digest.add(self._program)
        self.key = (digest.hash.digest(), owner if digest.opaque else None)

    def accepts(self, *arguments: PyTree) -> bool:
        """Whether `arguments` have the structure, shapes and types that were traced."""
        return _signature(arguments) == self._signature

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = core.jaxpr_as_fun(self._program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key[0])

    def __getstate__(self) -> dict[str, Any]:  # A trace cannot be pickled.
        return {"key": self.key, "shapes": self.shapes, "_signature": None}


def _signature(arguments: PyTree) -> list[tuple[Any, ...]]:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)]


class _Digest:
    """A hash of a trace's operations and constants."""

    def __init__(self) -> None:
        self.hash, self.opaque = hashlib.blake2b(), False

    def add(self, part: Any) -> None:
        if hasattr(part, "eqns"):
            self.add(list(getattr(part, "consts", ())))
            self._add_program(getattr(part, "jaxpr", part))
        elif isinstance(part, tuple | list):
            self.hash.update(b"(")
            for item in part:
                self.add(item)
            self.hash.update(b")")
        elif isinstance(part, jax.Array) and not is_concrete(part):
            self.add(id(part))
        elif isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                self.add(jax.random.key_data(part))
        elif hasattr(part, "__array__") and not isinstance(part, type):
            self.hash.update(np.asarray(part).tobytes())
        elif callable(part) or " at 0x" in repr(part) or "Wrapped function" in repr(part):
            self.opaque = True
        else:
            self.hash.update(f"{part!r};".encode())

    def _add_program(self, program: Any) -> None:
        numbers: dict[Any, int] = {}

        def named(variables: Any) -> list[Any]:
            return [
                (
                    v.val
                    if isinstance(v, core.Literal)
                    else f"#{numbers.setdefault(v, len(numbers))}",
                    str(v.aval),
                )
                for v in variables
            ]

        self.add(named([*program.constvars, *program.invars]))
        for line in program.eqns:
            self.add([line.primitive.name, named(line.invars), named(line.outvars)])
            self.add(sorted(line.params.items()))
        self.add(named(program.outvars))


def call_with_inputs(
    function: Callable[..., Any], params: PyTree, value: PyTree, inputs: Any
) -> Any:
    """`function(params, value)`, with `inputs` as a third argument if it wants one."""
    arguments = (params, value, inputs)
    try:
        inspect.signature(function).bind(*arguments[: 3 if np.size(inputs) else 2])
        wanted = bool(np.size(inputs))
    except TypeError:
        wanted = not np.size(inputs)
    return function(*arguments[: 3 if wanted else 2])


def depends_on(function: Callable[[jax.Array], PyTree], example: jax.Array) -> bool:
    """Whether anything that `function` returns is computed from its argument."""
    program = jax.make_jaxpr(function)(example).jaxpr
    return partial_eval.dce_jaxpr(program, [True] * len(program.outvars))[1][0]
