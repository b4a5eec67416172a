"""Telling whether a model is the one that a run was fitted to, without storing any code."""

from typing import Any

import jax
import numpy as np

from prsmoother_jax.execution import full_precision, jit, path_name
from prsmoother_jax.model import (
    Learned,
    Model,
    Scaled,
    apart_from_records,
    float_type,
    is_learned,
    learned_leaves,
    noise_parts,
)

_SMALL = 8
_JOINT = "the joint prior of a learned value"
_PROBES = ("step", "observe", "the process noise", "the observation noise", _JOINT)


def describe_structure(model: Model) -> dict[str, Any]:
    """Shapes, kinds, and which values are learned."""
    described: dict[str, Any] = {
        "the state shape": list(model.state_shape),
        "the observation shape": list(model.observation_shape),
        "the geometry": getattr(model.geometry, "signature", model.geometry),
        "the inputs": list(model.inputs),
    }
    for name in ("prior", "observation_noise", "process_noise"):
        part = getattr(model, name)
        described[f"the {name.replace('_', ' ')}"] = part and type(part).__name__
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=is_learned):
        kind = _describe_learned(leaf) if is_learned(leaf) else "fixed"
        shape = np.shape(leaf.value)[bool(leaf.records) :] if is_learned(leaf) else np.shape(leaf)
        described[path_name(path)] = kind + (f" with shape {shape}" if shape else "")
    # Each of these appears only if it is used, as runs from before it existed do not mention it.
    parts = noise_parts(model.observation_noise)
    optional = {
        "the sensors' noises": [type(part).__name__ for part in parts[1:]],
        "the error bars": list(model.errors),
        "the state's fields": model.structure and list(model.structure.names),
        "the positive entries": np.asarray(model.positive).tolist(),
        "the events": list(model.events or ()),
        "continuous time": model.continuous,
    }
    return described | {name: value for name, value in optional.items() if value}


def _describe_learned(leaf: Learned) -> str:
    bounded = not leaf.positive and any(np.isfinite(end).any() for end in leaf.bounds)
    words = {
        "learned": True,
        "positive": leaf.positive,
        "bounded": bounded,
        "under a prior": leaf.prior is not None,
        "by record": leaf.per_record,
    }
    return ", ".join(word for word, applies in words.items() if applies)


def describe_values(model: Model) -> dict[str, list[float]]:
    """A few numbers for each leaf, and for what `step` and `observe` make of one probe state."""
    draw = _pattern(int(np.prod(model.state_shape)), 0).reshape(model.state_shape)
    inputs = np.full(model.columns.width, 0.5, float_type())
    model.columns.split(inputs).lower[:] = model.columns.split(inputs).upper[:] = np.nan
    probes = _probe(apart_from_records(model), (0.4 * draw).astype(float_type()), inputs)
    return describe_leaves(model) | {name: _digest(value) for name, value in probes.items()}


def describe_leaves(model: Model) -> dict[str, list[float]]:
    """The part of `describe_values` that runs none of the model's code."""
    leaves = jax.tree.leaves_with_path(model, is_leaf=is_learned)
    return {path_name(k): _digest(leaf.value if is_learned(leaf) else leaf) for k, leaf in leaves}


@jit()
@full_precision
def _probe(model: Model, draw: jax.Array, inputs: jax.Array) -> dict[str, jax.Array]:
    state = model.started(inputs).prior.colour(draw)
    probes = {"step": model.advance(state, inputs), "observe": model.predict(state, inputs)}
    if not model.steady_noise:
        probes["the process noise"] = model.transition(state, inputs).spread(state.shape)
    if not isinstance(model.observation_noise, Scaled) or model.observation_noise.varies:
        readings = (
            jax.numpy.full(model.observation_shape, 1.0),
            jax.numpy.full(model.observation_shape, 0.4),
        )
        probes["the observation noise"] = jax.numpy.stack(
            [model.reading_log_prob(state, reading, inputs) for reading in readings]
        )
    if joint := [leaf for leaf in learned_leaves(model).values() if _has_joint_prior(leaf)]:
        probes[_JOINT] = jax.numpy.concatenate([*map(_prior_slope, joint)])
    return probes


def _has_joint_prior(leaf: Learned) -> bool:
    return bool(getattr(leaf.prior, "event_shape", ()))


def _prior_slope(leaf: Learned) -> jax.Array:
    shape = leaf.value.shape[bool(leaf.records) :]
    free = 0.1 * _pattern(int(np.prod(shape)), 0).reshape(shape)
    return jax.grad(leaf.log_prior)(free.astype(float_type())).ravel()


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
    return first_leaf_difference(stored, describe_values(model))


def first_leaf_difference(
    stored: dict[str, list[float]], current: dict[str, list[float]]
) -> str | None:
    """`first_value_difference`, for a model that is already described."""
    for name in sorted(stored, key=lambda name: name in _PROBES):
        before, now = np.array(stored[name]), np.array(current.get(name, np.nan))
        tolerance = 1e-4 if name in _PROBES else 1e-5
        if np.allclose(before, now, 0, tolerance * np.abs(before).max(initial=0)):
            continue
        if name in _PROBES:
            return f"{name} computes something else than it did in the run"
        if before.size > _SMALL:
            return f"{name} has other values than in the run"
        shown = [", ".join(f"{value:.6g}" for value in values) for values in (before, now)]
        return f"{name} is {shown[0]} in the run but {shown[1]} here"
    return None


def _shown(value: Any) -> str:
    return "absent" if value is None else str(value)
