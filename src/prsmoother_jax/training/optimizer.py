"""The optimiser, over weights packed into a few large arrays.

Stacking matrices of one shape makes Muon's iterations, the exchange between devices and their
compilation a handful of operations rather than hundreds.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from prsmoother_jax.model.pytrees import PyTree, path_name

# A Trainable is {"weights": a smoother's weights, "free": its model's unconstrained values}.
Trainable = dict[str, PyTree]
Packed = dict[str, jax.Array]

_PHYSICAL, _REST = "physical", "rest"


class Rates(NamedTuple):
    """Learning rates for one step."""

    encoder: Any
    heads: Any
    scales: Any  # The slack and the paper's sigma_S.
    free: dict[str, Any]


def _group(name: str, leaf: jax.Array) -> str:
    if name.startswith("free.") or name.endswith(("slack", "log_sigma")):
        return _PHYSICAL
    if name.endswith("kernel") and min(leaf.size // leaf.shape[-1], leaf.shape[-1]) >= 4:
        return f"{leaf.size // leaf.shape[-1]}x{leaf.shape[-1]}"
    return _REST


def pack(tree: Trainable) -> Packed:
    """Stack matrices of equal shape, and join everything else into two vectors."""
    groups: dict[str, list[jax.Array]] = {_PHYSICAL: [jnp.zeros(1)], _REST: [jnp.zeros(1)]}
    for path, leaf in jax.tree.leaves_with_path(tree):
        group = _group(path_name(path), leaf)
        shape = (-1,) if group in (_PHYSICAL, _REST) else (1, -1, leaf.shape[-1])
        groups.setdefault(group, []).append(leaf.reshape(shape))
    return {group: jnp.concatenate(leaves) for group, leaves in groups.items()}


def unpack(packed: Packed, like: Trainable) -> Trainable:
    """Invert `pack`."""
    used = {_PHYSICAL: 1, _REST: 1}  # Each vector starts with a placeholder, so is never empty.

    def take(path: jax.tree_util.KeyPath, leaf: jax.Array) -> jax.Array:
        group = _group(path_name(path), leaf)
        start = used.get(group, 0)
        used[group] = start + (leaf.size if group in (_PHYSICAL, _REST) else 1)
        return packed[group][start : used[group]].reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map_with_path(take, like)


def _transformation(name: str) -> optax.GradientTransformation:
    """Updates at a learning rate of 1. Non-finite gradients are counted and change nothing."""
    matrices = optax.adam(1.0)
    if name == "muon":
        stacked = optax.contrib.MuonDimensionNumbers(1, 2)
        matrices = optax.contrib.muon(
            1.0,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: stacked, tree),
        )
    parts = {"matrices": matrices, _REST: optax.adam(1.0), _PHYSICAL: optax.adam(1.0, b2=0.99)}
    grouped = optax.partition(
        parts, lambda packed: {group: group if group in parts else "matrices" for group in packed}
    )
    return optax.apply_if_finite(grouped, max_consecutive_errors=2**30)


@functools.partial(jax.jit, static_argnums=0)
def start_optimizer(name: str, trainable: Trainable) -> PyTree:
    """The optimiser's first state. Its `total_notfinite` counts skipped steps."""
    return _transformation(name).init(pack(trainable))


@functools.partial(jax.jit, static_argnums=0)
def apply_gradient(
    name: str, trainable: Trainable, state: PyTree, gradient: Packed, rates: Rates
) -> tuple[Trainable, PyTree]:
    """One step. The gradient is clipped to norm 1 by its network part."""
    norm = optax.tree.norm({k: v for k, v in gradient.items() if k != _PHYSICAL})
    # An overflowing norm must count as a skipped step, not pass as a zero gradient.
    shrink = jnp.where(jnp.isfinite(norm), 1 / jnp.maximum(norm, 1.0), jnp.nan)
    gradient = jax.tree.map(lambda part: shrink * part, gradient)
    updates, state = _transformation(name).update(gradient, state, pack(trainable))

    def step(path: jax.tree_util.KeyPath, leaf: jax.Array, update: jax.Array) -> jax.Array:
        dotted = path_name(path)
        if dotted.startswith("free."):
            rate = rates.free[dotted.removeprefix("free.")]
        elif _group(dotted, leaf) == _PHYSICAL:
            rate = rates.scales
        else:
            rate = rates.encoder if dotted.startswith("weights.encoder.") else rates.heads
        return leaf + (rate * update).astype(leaf.dtype)

    return jax.tree.map_with_path(step, trainable, unpack(updates, trainable)), state
