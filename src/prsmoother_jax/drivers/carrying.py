"""A posterior's field `carried`, which lets `update` go on from it. It holds only plain data.

Parameters are kept as values by name, as their unconstrained units depend on where a model starts.
"""

import math
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.infer import Belief, Space
from prsmoother_jax.model import Model, for_records, learned_leaves
from prsmoother_jax.results import Posterior

Carried = dict[str, Any]


def stored(space: Space, belief: Belief, parts: int) -> list[Carried]:
    """For each of `parts` posteriors, among which the belief's records are shared out."""
    common = {
        "method": belief.method,
        "memory": belief.memory,
        "parameters": space.values(belief.points),
        "records": belief.states.shape[1],
    }
    roots = [None] * parts if belief.roots is None else np.split(belief.roots, parts, 1)
    each = zip(np.split(belief.states, parts, 1), roots, strict=True)
    return [common | {"states": states, "roots": own} for states, own in each]


def restored(model: Model, space: Space, posteriors: list[Posterior]) -> Belief:
    """Invert `stored`. A posterior that carries nothing gives its samples."""
    each = [own.carried or _from_samples(model, own) for own in posteriors]
    first, count = each[0], len(each[0]["states"])
    if not all(_share_points(first, other) for other in each[1:]):
        raise InputError("these posteriors did not come from one call, so update each alone")
    states = np.concatenate([own["states"] for own in each], 1, dtype=float)
    roots = None if first["roots"] is None else np.concatenate([own["roots"] for own in each], 1)
    points = space.points(first["parameters"]) if space.size else np.zeros((count, 0))
    memory = first["memory"] if first["method"] else {"radius": posteriors[0].checks.get("radius")}
    return Belief(points, states, roots, first["method"], memory)


def _share_points(first: Carried, other: Carried) -> bool:
    alike = (other["method"], len(other["states"])) == (first["method"], len(first["states"]))
    pairs = zip(first["parameters"].values(), other["parameters"].values(), strict=False)
    return alike and all(np.array_equal(*pair) for pair in pairs)


def _from_samples(model: Model, posterior: Posterior) -> Carried:
    states = last_states(model, posterior)
    if len(states) < 2 or not np.isfinite(states).all():
        raise InputError("the posterior needs at least two samples, all finite, to be updated")
    blank: Carried = {"method": None, "memory": {}, "roots": None}
    return blank | {"parameters": posterior.parameters, "states": states}


def last_states(model: Model, posterior: Posterior) -> np.ndarray:
    """The samples' (sample, record, d)."""
    samples, axis = np.asarray(model.imported(posterior.samples)), posterior.sample_axis
    last = np.moveaxis(np.take(samples, -1, axis + 1), axis, 0)
    return last.reshape(len(last), -1, math.prod(model.state_shape))


def length_of(model: Model, posterior: Posterior) -> int:
    """Its steps, once its states are known to be the model's."""
    shape, axis = np.shape(model.imported(posterior.mean)), posterior.sample_axis
    if shape[axis + 1 :] != model.state_shape:
        raise InputError(
            f"the posterior's states have shape {shape[axis + 1 :]}, but the model's have "
            f"{model.state_shape}"
        )
    return shape[axis]


def for_posterior(model: Model, posterior: Posterior) -> Model:
    """The model with room for the posterior's draws, which must be of its own learned values."""
    leaves, drawn = learned_leaves(model), posterior.parameters
    if unknown := set(drawn) - set(leaves):
        raise InputError(
            f"the posterior has draws of {min(unknown)}, which this model does not learn"
        )
    for name, draws in drawn.items():
        model = for_records(model, draws.shape[1]) if leaves[name].per_record else model
    return model


def whole_records(model: Model, posteriors: list[Posterior]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Readings and inputs, if they are all that the posteriors have seen; else none."""
    records = []
    for own in posteriors:
        source, carried = own.labels and own.labels.source, own.carried or {}
        if not source or own.labels.first_step or carried.get("method"):  # type: ignore[union-attr]
            return []
        records += [source.record(model, n) for n in range(len(source.lengths))]
    shared = (posteriors[0].carried or {}).get("records")
    return records if not posteriors[0].parameters or shared == len(records) else []
