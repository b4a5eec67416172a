"""Marking leaves of a model as learned, and moving them to and from an unconstrained space."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.pytrees import PyTree, is_concrete, path_name, pytree, replace, static

T = TypeVar("T")


@pytree
class Learned:
    """A value with its constraint. Build one with `learn`."""

    value: Any
    positive: bool = static(default=False)
    scale: float = static(default=1.0)

    def to_free(self) -> jax.Array:
        """The value in units where a change of 1 is large and no bound applies."""
        return jnp.log(self.value) if self.positive else jnp.asarray(self.value) / self.scale

    def from_free(self, free: Any) -> jax.Array:
        """Invert `to_free`."""
        return jnp.exp(free) if self.positive else jnp.asarray(free) * self.scale


def learn(value: Any, *, positive: bool = False, scale: float | None = None) -> Learned:
    """Mark a leaf of a `Model` as unknown, starting from `value` (any shape).

    Args:
        positive: Keep it above zero, by learning its logarithm.
        scale: Roughly how far it may have to move, in its own units. The default is the size of
            `value`, or 1 if that is zero. Not used with `positive`.
    """
    value = as_float(value, "a learned value")
    if positive and np.any(value <= 0):
        raise InputError(f"a positive parameter cannot start at {np.min(value):g}")
    if scale is None:
        scale = float(np.sqrt(np.mean(np.square(value, dtype=np.float64)))) or 1.0
    if not 0 < scale < np.inf:
        raise InputError(f"the scale of a learned value must be positive, not {scale}")
    return Learned(value, positive, 1.0 if positive else float(scale))


def float_type() -> np.dtype:
    """float32, or float64 if the user has enabled it in JAX."""
    return jnp.result_type(float)


def as_float(value: Any, what: str) -> Any:
    """Convert to a finite floating-point array. Learned and traced values pass through."""
    if isinstance(value, Learned) or not is_concrete(value):
        return value
    try:
        array = np.asarray(value, dtype=float_type())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number or an array, not {value!r}") from error
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite")
    return array


def is_learned(node: object) -> bool:
    """Whether `node` came from `learn`."""
    return isinstance(node, Learned)


def resolve(tree: T) -> T:
    """Replace every learned leaf by its current value."""
    return jax.tree.map(
        lambda node: jnp.asarray(node.value if is_learned(node) else node), tree, is_leaf=is_learned
    )


def learned_leaves(tree: PyTree) -> dict[str, Learned]:
    """The learned leaves by dotted name."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=is_learned)
    return {path_name(path): node for path, node in nodes if is_learned(node)}


def free_values(tree: PyTree) -> dict[str, jax.Array]:
    """The learned leaves in their unconstrained space."""
    return {name: node.to_free() for name, node in learned_leaves(tree).items()}


def with_values(tree: T, values: Mapping[str, Any]) -> T:
    """Set the named learned leaves."""

    def update(path: jax.tree_util.KeyPath, node: Any) -> Any:
        name = path_name(path)
        return replace(node, value=values[name]) if is_learned(node) and name in values else node

    return jax.tree.map_with_path(update, tree, is_leaf=is_learned)


def with_free_values(tree: T, free: Mapping[str, Any]) -> T:
    """Set the named learned leaves from their unconstrained space."""
    nodes = learned_leaves(tree)
    return with_values(tree, {name: nodes[name].from_free(value) for name, value in free.items()})
