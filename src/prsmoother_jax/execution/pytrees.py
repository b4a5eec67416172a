"""Frozen dataclasses that JAX can map over."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from prsmoother_jax.execution.caching import disk_cache

T = TypeVar("T")
PyTree = Any


def static(*, default: Any = dataclasses.MISSING, compare: bool = True) -> Any:
    """Declare a hashable field that is part of the tree's structure rather than a leaf.

    Without `compare`, trees that differ only in it share compiled code.
    """
    metadata = {"static": True}
    return dataclasses.field(default=default, compare=compare, metadata=metadata)


def derived(*, default: Any) -> Any:
    """Declare a static field that `__post_init__` works out, whatever it was given."""
    return dataclasses.field(default=default, repr=False, kw_only=True, metadata={"static": True})


@dataclasses.dataclass(frozen=True)
class _Ignored:
    value: Any = dataclasses.field(compare=False)


def aside(*, default: Any) -> Any:
    """Declare a field that JAX never sees. A tree that JAX rebuilds has the default again."""
    return dataclasses.field(default=default, metadata={"aside": True})


@dataclass_transform(field_specifiers=(static, derived, aside, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, rebuilding skips `__post_init__`: gradients and
    tracers share the structure of a valid object without being valid values. A dictionary in a
    field called `parts` lends its keys to the paths, as in `observation_noise.temp.scale`.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    if checks := vars(cls).get("__post_init__"):  # They may compile.
        cls.__post_init__ = disk_cache()(checks)  # type: ignore[attr-defined]
    layout = _Layout(cls)
    jax.tree_util.register_pytree_with_keys(cls, layout.flatten, layout.unflatten)
    return cls


class _Layout:
    """Which fields of a dataclass are its structure, and which are its children."""

    def __init__(self, cls: Any) -> None:
        fields = dataclasses.fields(cls)
        self.cls = cls
        self.fixed = [field.name for field in fields if field.metadata.get("static")]
        self.mapped = [field.name for field in fields if not field.metadata]
        self.ignored = {field.name for field in fields if not field.compare}

    def flatten(self, node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        held = {name: getattr(node, name) for name in self.fixed}
        structure = tuple(_Ignored(v) if n in self.ignored else v for n, v in held.items())
        if self.mapped == ["parts"]:
            children = [(jax.tree_util.DictKey(name), part) for name, part in node.parts.items()]
            return children, (*structure, tuple(node.parts))
        return [(jax.tree_util.GetAttrKey(n), getattr(node, n)) for n in self.mapped], structure

    def unflatten(self, structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
        node = object.__new__(self.cls)
        if self.mapped == ["parts"]:
            structure, children = structure[:-1], [dict(zip(structure[-1], children, strict=True))]
        values = [item.value if isinstance(item, _Ignored) else item for item in structure]
        assign(node, **dict(zip(self.fixed + self.mapped, [*values, *children], strict=True)))
        return node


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


def by_name(value: Any) -> dict[str, Any] | None:
    """The items of a dictionary or a NamedTuple, and None for anything else."""
    return (
        value._asdict() if hasattr(value, "_asdict") else value if isinstance(value, dict) else None
    )


def hashable(values: Any) -> Any:
    """An array as nested tuples, or as one number if its entries are equal, for a static field."""
    values = np.asarray(values)
    if (values == values.flat[0]).all():
        return values.flat[0].item()
    return _nested(values)


def _nested(values: np.ndarray) -> Any:
    return tuple(map(_nested, values)) if values.ndim else values.item()
