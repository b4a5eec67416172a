"""Carrying a model over to double precision, in which the routes work."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import Frozen, PyTree, replace
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.precision.resolution import rounding_doubts


def in_double(tree: PyTree) -> PyTree:
    """The same values, as NumPy's float64."""

    def widen(leaf: Any) -> Any:
        return (
            np.asarray(leaf, np.float64)
            if jnp.issubdtype(np.asarray(leaf).dtype, jnp.floating)
            else leaf
        )

    return jax.tree.map(widen, tree)


def model_in_double(model: Model) -> Model:
    """The model for use under `jax.enable_x64()`. Call this outside it.

    Its functions are traced again. If they insist on float32, or a constant of theirs has changed
    since the model was built, the first trace is kept and only they stay in single precision.
    """
    if jnp.result_type(float) == np.float64:
        return in_double(model)
    try:
        if dataclasses.replace(model).code == model.code:
            with jax.enable_x64():
                return in_double(dataclasses.replace(in_double(model)))
    except InputError:
        pass
    assert model.code is not None
    run = 2 + bool(model.events)
    return replace(in_double(model), code=(*map(_Narrowed, model.code[:run]), *model.code[run:]))


def narrowing_doubts(
    model: Model, wide: Model, readings: np.ndarray, inputs: np.ndarray
) -> tuple[str, ...]:
    """A warning if the functions of `wide` work in float32, which is too coarse for a record."""
    if not any(isinstance(code, _Narrowed) or code.narrows for code in wide.code[:2]):
        return ()
    cures = (
        "step or observe keeps to float32, so remove any float32 from them and build the model "
        "again, or measure the values from an origin near them"
    )
    return rounding_doubts(model, readings, inputs, cures)


@dataclasses.dataclass(frozen=True)
class _Narrowed:
    """A single-precision trace that takes and gives double precision."""

    inner: Frozen

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return narrowed(self.inner, *arguments)


def narrowed(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function` of traced arrays in single precision, with its results in the caller's."""

    def narrow(leaf: jax.Array) -> jax.Array:
        return leaf.astype(
            {"float64": jnp.float32, "int64": jnp.int32}.get(leaf.dtype.name, leaf.dtype)
        )

    arguments = jax.tree.map(narrow, arguments)
    with jax.enable_x64(False):
        outputs = function(*arguments)
    return jax.tree.map(lambda part: part.astype(float), outputs)
