"""Telling when float32's steps are too coarse for the spreads in a problem."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import is_concrete, jit
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type, resolve
from prsmoother_jax.model.window import as_array

_STEP = float(np.finfo(np.float32).eps)  # The widest gap between neighbours, for a size of 1.
_STORED = 1e-3  # A step of this share of a spread is far below the sampling error of a result.
_COMPUTED = 0.1  # At this share of a sensor's noise, a filter's mean is off by a tenth of its own.
_ROWS, _SEARCHED = 16, 1024  # Rows that are judged, from among the first so many.

FLOAT32_CURES = (
    "call jax.config.update('jax_enable_x64', True) before building the model, or measure the "
    "values from an origin near them"
)
_INFERENCE_CURES = f"use assimilate, which works in float64, or {FLOAT32_CURES}"


def result_type(moments: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.dtype:
    """The user's type of float, unless it would blur one of these means and spreads."""
    for mean, spread in moments:
        step = _STEP * np.abs(mean)
        known = spread <= 1e-14 * np.abs(mean)  # All that is left is float64's own rounding.
        if np.any(~known & (step > _STORED * spread)):
            return np.dtype(np.float64)
    return float_type()


def rounding_doubts(
    model: Model, readings: Any, inputs: Any, cures: str = _INFERENCE_CURES
) -> tuple[str, ...]:
    """A warning if float32 cannot tell apart values that a sensor can, and otherwise none.

    It judges one record's `readings` (time, *observation) and `inputs` (time, width), and the
    state at the prior's centre. Traced values are not judged.
    """
    if float_type() == np.float64 or not (model.concrete and is_concrete((readings, inputs))):
        return ()
    readings, inputs = as_array(readings[:_SEARCHED]), np.asarray(inputs[:_SEARCHED])
    read = np.flatnonzero(~np.isnan(readings).reshape(len(readings), -1).all(1))
    if not read.size:
        return ()
    rows = read[np.linspace(0, read.size - 1, _ROWS).astype(int)]
    with jax.ensure_compile_time_eval():
        shares = np.asarray(_steps_over_noise(model, readings[rows], inputs[rows]))
    worst = np.sort(shares.reshape(_ROWS, -1), 0)[-3]  # An outlier or two do not count.
    if worst.max() <= _COMPUTED:
        return ()
    sensor = repr(model.sensors[worst.argmax()]) if model.sensors else worst.argmax()
    return (
        f"float32 is too coarse for this problem: its smallest step in the state or the readings "
        f"is {worst.max():.2g} times the noise of sensor {sensor}, so rounding spoils the result; "
        f"{cures}",
    )


@jit()
def _steps_over_noise(model: Model, readings: jax.Array, inputs: jax.Array) -> jax.Array:
    """(row, *observation), and zero where there is no reading or the noise has no scale."""
    prior, zeros = model.of_record(inputs[0]).started(inputs[0]).prior, jnp.zeros(model.state_shape)
    state = zeros + resolve(prior.mean) if hasattr(prior, "mean") else prior.colour(zeros)
    # Entries move unequally, or a sensor that reads the difference of two would see nothing.
    nudge = _STEP * state * np.resize([1.0, -1.0, 2.0, -2.0], model.state_shape)

    def one(row: tuple[jax.Array, jax.Array]) -> jax.Array:
        observed, known = row
        noise, predicted = model.sensor(state, known)
        moved = jax.vmap(model.predict, (0, None))(jnp.stack([state + nudge, state - nudge]), known)
        # A threshold in `observe` shows on one side alone.
        by_state = jnp.abs(noise.transform(moved) - noise.transform(predicted)).min(0)
        level = predicted if model.observation_noise.varies else observed
        by_reading = jnp.abs(jax.jvp(noise.transform, (level,), (_STEP * level,))[1])
        share = jnp.fmax(by_state, by_reading) / noise.spread(predicted.shape)
        return jnp.where(jnp.isfinite(share) & ~jnp.isnan(observed), share, 0.0)

    return jax.lax.map(one, (readings, inputs))
