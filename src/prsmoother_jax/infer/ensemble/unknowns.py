"""A model's learned values, sorted by how the ensemble route can find them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import depends_on
from prsmoother_jax.infer.space import moved, split_point
from prsmoother_jax.model import Learned, Model, learned_leaves

# Of a value with no prior, in its unconstrained units. Much wider, and members would blow up.
START_SPREAD = 0.3


class Kinds(NamedTuple):
    """Names of learned values. A *step* (k,) is how far some have moved, unconstrained."""

    physical: tuple[str, ...]  # They move forecasts or predictions, and so join the state.
    scales: tuple[str, ...]  # They only shape a noise or the prior, so no mode would find them.

    @classmethod
    def of(cls, model: Model) -> "Kinds":
        state, inputs = jnp.zeros(model.state_shape), jnp.zeros(model.columns.width)

        def is_physical(name: str) -> bool:
            def means(step: jax.Array) -> Any:
                own = moved(model, step, (name,))
                return own.advance(state, inputs), own.predict(state, inputs)

            return depends_on(means, jnp.zeros(count(model, (name,))))

        names = sorted(learned_leaves(model))
        physical = tuple(filter(is_physical, names))
        return cls(physical, tuple(name for name in names if name not in physical))


def leaves_of(model: Model, names: tuple[str, ...]) -> dict[str, Learned]:
    """The named learned values."""
    return {name: leaf for name, leaf in learned_leaves(model).items() if name in names}


def count(model: Model, names: tuple[str, ...]) -> int:
    """How many entries the named values have."""
    return sum(math.prod(leaf.free_shape) for leaf in leaves_of(model, names).values())


def entries(model: Model, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Where each named value lies in a step, in its own shape."""
    return split_point(leaves_of(model, names), np.arange(count(model, names)))


def coloured(model: Model, names: tuple[str, ...], draw: jax.Array) -> jax.Array:
    """The step (k,) for a standard normal `draw` (k,) of the priors, or about the start if none."""
    leaves = leaves_of(model, names)
    parts = [
        leaves[name].colour(own) - leaves[name].to_free()
        if leaves[name].has_prior
        else START_SPREAD * own
        for name, own in split_point(leaves, draw).items()
    ]
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])


def whitened(model: Model, names: tuple[str, ...], step: jax.Array) -> jax.Array:
    """Invert `coloured`."""
    leaves = leaves_of(model, names)
    parts = [
        leaves[name].whiten(leaves[name].to_free() + own)
        if leaves[name].has_prior
        else own / START_SPREAD
        for name, own in split_point(leaves, step).items()
    ]
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])


def with_priors(model: Model, names: tuple[str, ...]) -> np.ndarray:
    """Which entries (k,) of a step have a prior."""
    leaves = leaves_of(model, names)
    parts = [
        np.full(own.size, leaves[name].has_prior) for name, own in entries(model, names).items()
    ]
    return np.concatenate([np.zeros(0, bool), *parts])
