"""A posterior as the sensors see it."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type, learned_leaves, with_values

if TYPE_CHECKING:
    from prsmoother_jax.results.posterior import Posterior


def direct_entries(model: Model, inputs: np.ndarray) -> np.ndarray:
    """The flat entry of the state that each sensor reads as it is, or -1; shaped (*observation).

    `inputs` is any one row of the record's.
    """
    size, generator = math.prod(model.state_shape), np.random.default_rng(0)
    # The first probe spells out each entry's number, and the others rule out a coincidence.
    noise = generator.normal(0, 10, size)
    states = np.stack([np.arange(1, size + 1), noise, -noise]).astype(float_type())
    # Nor does it count if a gain happens to be one, or an offset zero, for now.
    inputs = np.stack([inputs] * 3)
    inputs[:, : len(model.inputs)] = generator.uniform(0.5, 1.5, len(model.inputs))
    leaves = learned_leaves(model)
    model = with_values(model, {name: 1.01 * leaf.value + 0.01 for name, leaf in leaves.items()})
    read = np.asarray(_predict(model, states.reshape(3, *model.state_shape), inputs))
    entries = np.clip(np.nan_to_num(read[0]), 1, size).astype(int) - 1
    return np.where(np.isclose(read, states[:, entries], 1e-6, 0).all(0), entries, -1)


@jax.jit
def _predict(model: Model, states: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.vmap(model.predict)(states, inputs)


def through_sensors(
    posterior: "Posterior",
    model: Model,
    inputs: Any,
    observed: Any = None,
    draws: Any = slice(None),
) -> np.ndarray:
    """What the chosen `draws` predict, as ([window,] sample, time, *observation).

    Given what was `observed`, it is each reading's log-density instead. Every draw uses its own
    parameters. `inputs` and `observed` are ([window,] time, ...).
    """
    model = with_values(model, posterior.estimates or {})
    values = {name: np.asarray(value)[draws] for name, value in posterior.parameters.items()}
    samples = np.asarray(posterior.samples)
    if np.ndim(inputs) == 2:
        return np.asarray(_see(model, values, samples[draws], inputs, observed))
    rows = zip(samples, inputs, [None] * len(inputs) if observed is None else observed, strict=True)
    return np.stack([_see(model, values, paths[draws], *data) for paths, *data in rows])


@jax.jit
def _see(model: Model, values: Any, paths: jax.Array, inputs: jax.Array, observed: Any) -> Any:
    def step(own: Model, state: jax.Array, inputs: jax.Array, observed: Any) -> jax.Array:
        noise, predicted = own.observation_noise, own.predict(state, inputs)
        if observed is None:
            return predicted
        eye = np.eye(predicted.size, dtype=bool).reshape(-1, *predicted.shape)
        alone = jax.vmap(lambda m: noise.log_prob(jax.numpy.where(m, observed, np.nan), predicted))
        return alone(eye).reshape(predicted.shape)

    def draw(values: Any, path: jax.Array) -> jax.Array:
        return jax.vmap(functools.partial(step, with_values(model, values)))(path, inputs, observed)

    return jax.vmap(draw)(values, paths)
