"""Frozen dataclasses that JAX can map over."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")
PyTree = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a hashable field that is part of the tree's structure rather than a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def aside(*, default: Any) -> Any:
    """Declare a field that JAX never sees. A tree that JAX rebuilds has the default again."""
    return dataclasses.field(default=default, metadata={"aside": True})


@dataclass_transform(field_specifiers=(static, aside, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, rebuilding skips `__post_init__`: gradients and
    tracers share the structure of a valid object without being valid values.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    mapped = [field.name for field in fields if not field.metadata]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in mapped]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> T:
        node = object.__new__(cls)
        assign(node, **dict(zip(fixed + mapped, [*structure, *children], strict=True)))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assign(node: object, **values: Any) -> None:
    """Set fields of a frozen dataclass that is still under construction."""
    node.__dict__.update(values)


def replace(node: T, **changes: Any) -> T:
    """Copy `node` with some fields changed, without validating it again."""
    node = copy.copy(node)
    assign(node, **changes)
    return node


def is_concrete(tree: PyTree) -> bool:
    """Whether values can be inspected, which is not so under `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def path_name(path: jax.tree_util.KeyPath) -> str:
    """A leaf's dotted name, such as `params.forcing`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")
