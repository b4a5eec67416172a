"""Settings of a first state that are functions of the parameters."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from prsmoother_jax.execution import PyTree, freeze, pytree, replace, static
from prsmoother_jax.model.parameters import resolve

UNSERVED = "this method cannot serve a first state that depends on the parameters; use assimilate"


@pytree
class OfParameters:
    """A function of `(params[, inputs])`, where the inputs are those of a record's first row."""

    function: Callable[..., Any] = static(compare=False)
    code: Any = static(default=None)

    def frozen(self, name: str, params: PyTree, inputs: Any) -> Self:
        """Traced for arguments like these, as the prior's setting `name`."""
        evaluate = functools.partial(_evaluate, self.function)
        what = f"the function of (params) that gives the prior's {name} failed"
        return replace(self, code=freeze(what, evaluate, params, inputs, owner=self.function))


def _evaluate(function: Callable[..., Any], params: PyTree, inputs: jax.Array) -> jax.Array:
    arguments = (resolve(params), inputs) if inputs.size else (resolve(params),)
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        arguments = arguments[:1]
    return jnp.asarray(function(*arguments), inputs.dtype)


def functions_in(prior: Any) -> dict[str, OfParameters]:
    """Those of its settings that are functions, by name."""
    return {name: own for name, own in vars(prior).items() if isinstance(own, OfParameters)}
