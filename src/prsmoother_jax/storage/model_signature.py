"""Telling whether a model is the one that a run was fitted to, without storing any code."""

from typing import Any

import jax
import numpy as np

from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type, is_learned
from prsmoother_jax.model.pytrees import path_name

_SMALL = 8


def describe_structure(model: Model) -> dict[str, Any]:
    """Shapes, kinds, and which values are learned."""
    described: dict[str, Any] = {
        "the state shape": list(model.state_shape),
        "the observation shape": list(model.observation_shape),
        "the geometry": model.geometry,
        "the inputs": list(model.inputs),
    }
    for name in ("prior", "observation_noise", "process_noise"):
        part = getattr(model, name)
        described[f"the {name.replace('_', ' ')}"] = part and type(part).__name__
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=is_learned):
        kind = (
            "fixed" if not is_learned(leaf) else "learned, positive" if leaf.positive else "learned"
        )
        shape = np.shape(leaf.value if is_learned(leaf) else leaf)
        described[path_name(path)] = kind + (f" with shape {shape}" if shape else "")
    return described


def describe_values(model: Model) -> dict[str, list[float]]:
    """A few numbers for each leaf, and for what `step` and `observe` make of one probe state."""
    leaves = jax.tree.leaves_with_path(model, is_leaf=is_learned)
    values = {path_name(path): leaf.value if is_learned(leaf) else leaf for path, leaf in leaves}
    draw = _pattern(int(np.prod(model.state_shape)), 0).reshape(model.state_shape)
    inputs = np.full(len(model.inputs), 0.5, float_type())
    values["step"], values["observe"] = _probe(model, (0.4 * draw).astype(float_type()), inputs)
    return {name: _digest(value) for name, value in values.items()}


@jax.jit
@full_precision
def _probe(model: Model, draw: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    state = model.prior.colour(draw)
    return model.advance(state, inputs), model.predict(state, inputs)


def _pattern(size: int, number: int) -> np.ndarray:
    # The legacy generator's stream is frozen, so stored signatures stay valid.
    return np.random.RandomState(number).standard_normal(size)


def _digest(value: Any) -> list[float]:
    flat = np.nan_to_num(np.asarray(value, np.float64).ravel(), posinf=0, neginf=0)
    if flat.size <= _SMALL:
        return flat.tolist()
    projections = [_pattern(flat.size, n) @ flat / np.sqrt(flat.size) for n in range(1, _SMALL + 1)]
    return [float(np.sqrt(np.mean(flat**2))), *map(float, projections)]


def first_difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """The first entry in which two descriptions differ, as a phrase."""
    for name in {**stored, **current}:
        before, now = stored.get(name), current.get(name)
        if before != now:
            return f"{name} is {_shown(before)} in the run but {_shown(now)} here"
    return None


def first_value_difference(stored: dict[str, list[float]], model: Model) -> str | None:
    """The first of `describe_values` that differs beyond rounding, as a phrase."""
    current = describe_values(model)
    for name in sorted(stored, key=lambda name: name in ("step", "observe")):
        before, now = np.array(stored[name]), np.array(current[name])
        tolerance = 1e-4 if name in ("step", "observe") else 1e-5
        if np.allclose(before, now, 0, tolerance * np.abs(before).max(initial=0)):
            continue
        if name in ("step", "observe"):
            return f"{name} computes something else than it did in the run"
        if before.size > _SMALL:
            return f"{name} has other values than in the run"
        shown = [", ".join(f"{value:.6g}" for value in values) for values in (before, now)]
        return f"{name} is {shown[0]} in the run but {shown[1]} here"
    return None


def _shown(value: Any) -> str:
    return "absent" if value is None else str(value)
