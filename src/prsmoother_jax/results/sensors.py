"""A posterior as the sensors see it."""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import full_precision, jit
from prsmoother_jax.model import (
    BySensor,
    Custom,
    Model,
    Wrapped,
    float_type,
    for_records,
    in_double,
    learned_leaves,
    model_in_double,
    noise_parts,
    with_values,
)
from prsmoother_jax.results.fields import PosteriorFields

_SMALL = 2**21  # Values of the states, up to which padding costs less than compiling.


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
    states = states.reshape(3, *model.state_shape)
    states, read = map(np.asarray, _predict(model, states, inputs))
    entries = np.clip(np.nan_to_num(read[0]), 1, size).astype(int) - 1
    if entries.shape == model.state_shape:  # Land spells nothing out.
        entries = model.sea_readings(entries, np.arange(size).reshape(entries.shape))
    direct = np.isclose(read, states.reshape(3, -1)[:, entries], 1e-6, 0).all(0)
    # With these noises, a reading need not lie anywhere near its prediction.
    own = model.observation_noise
    parts = own.parts.values() if isinstance(own, BySensor) else [own]
    apart = [any(isinstance(n, Custom | Wrapped) for n in noise_parts(part)) for part in parts]
    return np.where(direct & ~np.array(apart).squeeze(), entries, -1)


@jit()
def _predict(model: Model, states: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    return model.admissible(states), jax.vmap(model.predict)(states, inputs)


def log_terms(posterior: PosteriorFields, model: Model, inputs: Any, observed: Any) -> np.ndarray:
    """Each reading's log-density under each draw, as ([window,] sample, time, *observation).

    `inputs` and `observed` are ([window,] time, ...).
    """
    return _each_draw(posterior, model, slice(None), inputs, observed)


def replicas(
    posterior: PosteriorFields,
    model: Model,
    inputs: Any,
    count: int | None = None,
    key: jax.Array | None = None,
) -> np.ndarray:
    """New noisy readings ([window,] sample, time, *observation), as `simulate` would give them.

    With a `count`, there are that many, for bands. Their samples are taken evenly, their noise is
    common to all steps so that a band does not jitter, and they are neither wrapped nor censored.
    """
    samples = np.shape(jax.tree.leaves(posterior.samples)[0])[posterior.sample_axis]
    draws = slice(None) if count is None else np.arange(count) * samples // count
    return _each_draw(posterior, model, draws, inputs, None, key, count is not None)


def _each_draw(
    posterior: PosteriorFields,
    model: Model,
    draws: Any,
    inputs: Any,
    observed: Any,
    key: jax.Array | None = None,
    banded: bool = False,
) -> np.ndarray:
    stacked = np.ndim(inputs) == 3
    model, values = _with_own_values(posterior, model, None if stacked else inputs[0])
    samples = np.asarray(model.imported(posterior.samples))
    double = np.float64 in (samples.dtype, float_type())
    model = model_in_double(model) if double else model
    rows = [samples, inputs, observed]
    rows = rows if stacked else jax.tree.map(lambda part: part[None], rows)
    paths = rows[0][:, draws]
    # Short records share a few compiled lengths.
    length = paths.shape[2]
    spare = 2 ** math.ceil(math.log2(max(length, 16))) - length if paths.size < _SMALL else 0
    steps = np.minimum(np.arange(length + spare), length - 1) if spare else slice(None)
    data = (
        {name: value[draws] for name, value in values.items()},
        paths[:, :, steps],
        *jax.tree.map(lambda part: np.asarray(part)[:, steps], rows[1:]),
    )
    with jax.enable_x64(double):
        key = _own_key(posterior) if key is None else key
        found = _sense(key, model, *(in_double(data) if double else data), np.bool_(banded))
    return np.asarray(found)[slice(None) if stacked else 0, ...].take(range(length), 1 + stacked)


def _own_key(posterior: PosteriorFields) -> jax.Array:
    """Fixed, so that a posterior always gives the same file, but unlike another record's."""
    mean = np.asarray(jax.tree.leaves(posterior.mean)[0])
    return jax.random.key(zlib.crc32(mean.flat[:64].tobytes()) >> 1)


def _with_own_values(
    posterior: PosteriorFields, model: Model, row: Any
) -> tuple[Model, dict[str, np.ndarray]]:
    """The model and the draws of its values: of the record of this `row` of inputs, or of all."""
    model = with_values(model, posterior.estimates or {})
    values = {name: np.asarray(value) for name, value in posterior.parameters.items()}
    own = [n for n, leaf in learned_leaves(model).items() if leaf.per_record and n in values]
    if not own:
        return model, values
    model = for_records(model, values[own[0]].shape[1])
    if row is None:
        return model, values
    record = int(model.columns.split(row).record[0])
    return model.of_record(row), values | {name: values[name][:, record] for name in own}


@jit()
@full_precision
def _sense(
    key: jax.Array,
    model: Model,
    values: Any,
    paths: jax.Array,
    inputs: jax.Array,
    observed: Any,
    banded: jax.Array,
) -> jax.Array:
    """For `paths` (window, draw, time, *state), each draw with its own `values`."""
    numbers = jnp.where(banded, 0, jnp.arange(paths.shape[2]))

    def draw(key: jax.Array, values: Any, path: jax.Array, *rows: Any) -> jax.Array:
        own = with_values(model, values)

        def step(number: jax.Array, state: jax.Array, inputs: jax.Array, observed: Any) -> Any:
            noise, predicted = own.sensor(state, inputs)
            if observed is not None:
                return noise.log_terms(observed, predicted)
            drawn = noise.sample(jax.random.fold_in(key, number), predicted).astype(predicted.dtype)
            return own.readable(jnp.where(banded, drawn, noise.recorded(drawn)), inputs)

        return jax.vmap(step)(numbers, path, *rows)

    def window(row: Any) -> jax.Array:
        keys = jax.random.split(row[0], paths.shape[1])
        return jax.vmap(draw, (0, 0, 0, None, None))(keys, values, *row[1:])

    return jax.lax.map(window, (jax.random.split(key, len(paths)), paths, inputs, observed))
