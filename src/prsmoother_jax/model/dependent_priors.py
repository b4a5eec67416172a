"""First states that depend on the parameters, or that are diffuse in some entries.

A prior that depends on the parameters has no density or draws until `Model.started` evaluates it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, blank, depends_on, is_concrete, replace
from prsmoother_jax.model.description import Description
from prsmoother_jax.model.events import without_events
from prsmoother_jax.model.matern import MaternNoise
from prsmoother_jax.model.noise.scaled import Gaussian
from prsmoother_jax.model.parameters import float_type, of_record, resolve
from prsmoother_jax.model.priors.dependent import functions_in
from prsmoother_jax.model.priors.normal import Normal, Prior
from prsmoother_jax.model.priors.stationary import Overlaid, Stationary, stationary_moments
from prsmoother_jax.model.structure import JoinedNoise, JoinedPrior

_LONGEST_GUESS = 64  # Of the state of a `Stationary` that was given no shape.


def _parts(prior: Prior) -> list[Prior]:
    return list(prior.parts.values()) if isinstance(prior, JoinedPrior) else [prior]


def _each_part(change: Callable[[Any], Prior], prior: Prior) -> Prior:
    if not isinstance(prior, JoinedPrior):
        return change(prior)
    return replace(prior, parts={name: change(part) for name, part in prior.parts.items()})


def _entries(prior: Prior, which: Callable[[Any], Any]) -> np.ndarray:
    return np.concatenate([np.broadcast_to(which(p), p.shape).ravel() for p in _parts(prior)])


def diffuse_entries(prior: Prior) -> np.ndarray:
    """Which entries (d,) have an infinite scale."""
    prior = prior.others if isinstance(prior, Overlaid) else prior
    return _entries(prior, lambda part: isinstance(part, Normal) and part.unbounded)


def stationary_entries(prior: Prior) -> np.ndarray:
    """Which entries (d,) follow the stationary law."""
    return _entries(prior, lambda part: isinstance(part, Stationary))


def is_dependent(prior: Prior) -> bool:
    """Whether it is stationary anywhere, or has a function among its settings."""
    return any(isinstance(part, Stationary) or functions_in(part) for part in _parts(prior))


def with_stand_ins(prior: Prior, scales: jax.Array) -> Prior:
    """With finite `scales` (d,) in its diffuse entries, so that first guesses can be drawn."""
    ends = np.cumsum([math.prod(part.shape) for part in _parts(prior)])
    pieces = iter(jnp.split(scales, ends[:-1]))

    def bounded(part: Any) -> Prior:
        own = next(pieces).reshape(part.shape)
        if not (isinstance(part, Normal) and part.diffuse):
            return part
        return replace(part, scale=jnp.where(part.unbounded, own, part.scale), diffuse=False)

    return _each_part(bounded, prior)


def traced_prior(model: Description, params: PyTree, run: Callable[..., Any]) -> PyTree:
    """The prior, or tree of priors, of a model under construction: traced, and with its shape.

    `run(model, params, state, inputs, span)` gives a forecast and a prediction.
    """

    def trace(part: Any) -> Any:
        if isinstance(part, Stationary) and part.shape is None:
            return Stationary(_shortest_state(model, params, run) if whole else ())
        return _traced_functions(model, params, part) if functions_in(part) else part

    whole = isinstance(model.prior, Prior)
    return jax.tree.map(
        lambda node: _each_part(trace, node) if isinstance(node, Prior) else node,
        model.prior,
        is_leaf=lambda node: isinstance(node, Prior),
    )


def _traced_functions(model: Description, params: PyTree, prior: Any) -> Prior:
    inputs = np.ones(len(model.inputs), float_type())
    functions = {
        name: own.frozen(name, params, blank(len(inputs)))
        for name, own in functions_in(prior).items()
    }
    if type(prior) is not Normal:  # What a positive state made of one, in an earlier model.
        return replace(prior, **functions)
    # Stand-ins of the same shapes go through the checks that fixed settings do.
    like: Any = {name: np.ones(own.code.shapes.shape) for name, own in functions.items()}
    if "covariance" in like and like["covariance"].ndim == 2:
        like["covariance"] = np.eye(*like["covariance"].shape)
    if "scale" in like:
        with jax.ensure_compile_time_eval():
            start = functions["scale"].code(of_record(model.params, 0), inputs)
        like["scale"] *= np.asarray(start) != 0 if is_concrete(start) else 1
    return replace(dataclasses.replace(prior, **like), **functions)


def _shortest_state(model: Description, params: PyTree, run: Callable[..., Any]) -> int:
    if model.states is not None:
        return len(model.states)
    rows = [np.ones(size, float_type()) for size in (len(model.inputs), int(model.continuous))]

    def outputs(params: PyTree, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        return run(replace(model, structure=None, domain=None), params, state, *rows)

    def accepts(size: int) -> bool:
        try:
            if isinstance(model.process_noise, Gaussian):
                model.process_noise.check((size,), "the process noise")
            return jax.eval_shape(outputs, params, blank(size))[0].shape == (size,)
        except (TypeError, ValueError, IndexError):  # How a user's code meets a wrong size.
            return False

    sizes = range(1, _LONGEST_GUESS + 1) if model.geometry == "vector" else ()
    size = next(filter(accepts, sizes), 0)
    if not size or (accepts(size + 1) and _reads_further(outputs, params, size)):
        raise InputError("the model does not show the state's shape; give priors.Stationary(shape)")
    return size


def _reads_further(outputs: Callable[..., Any], params: PyTree, size: int) -> bool:
    """Whether an entry past `size` is read if there is one. JAX would not say, but use another."""
    if not is_concrete(jax.make_jaxpr(outputs)(params, blank(size)).consts):
        return True
    ones = jax.tree.map(lambda like: np.ones(like.shape, like.dtype), params)
    states = np.ones((2, size + 1), float_type())
    states[1, -1] = np.nan
    with jax.ensure_compile_time_eval():
        longer = jax.jit(jax.vmap(outputs, (None, 0)))(ones, states)
    pairs = zip(longer, jax.eval_shape(outputs, params, blank(size)), strict=True)
    spoilt = [np.isnan(np.asarray(own)).reshape(2, -1)[:, : like.size] for own, like in pairs]
    return any((after & ~before).any() for before, after in spoilt)


def check_stationary(model: Any) -> None:
    """Refuse `Stationary` for dynamics whose stationary law is not Gaussian."""
    if not stationary_entries(model.prior).any():
        return
    state, inputs = jnp.zeros(model.state_shape), jnp.zeros(model.columns.width)

    def slope_and_noise(state: jax.Array) -> PyTree:
        slope = jax.grad(lambda state: model.advance(state, inputs).sum())(state)
        return slope, model.transition(state, inputs).covariance

    noise = model.process_noise
    noises = noise.parts.values() if isinstance(noise, JoinedNoise) else [noise]
    gaussian = all(isinstance(own, Gaussian | MaternNoise | None) for own in noises)
    if model.positive or not gaussian or depends_on(slope_and_noise, state):
        raise InputError(NOT_STATIONARY)


NOT_STATIONARY = (
    "priors.Stationary needs a linear step, and Gaussian process noise that does not vary with the "
    "state; otherwise give priors.Normal a mean and a scale that are functions of params"
)


def started_prior(model: Any, inputs: jax.Array) -> Prior:
    """The prior at the model's values, for a record whose first row of inputs is `inputs`."""
    model, inputs = model.of_record(inputs), jnp.asarray(inputs, float_type())
    arguments = (jax.tree.map(jnp.asarray, model.params), inputs[: len(model.inputs)])

    def evaluated(part: Any) -> Prior:
        if isinstance(part, Stationary):
            return Normal(shape=part.shape)
        values = {name: own.code(*arguments) for name, own in functions_in(part).items()}
        if "scale" in values:  # Which entries are known was settled when the model was built.
            changed = jnp.any(np.asarray(part.known) != (values["scale"] == 0))
            values["scale"] = jnp.abs(values["scale"])
            values["mean"] = resolve(values.get("mean", part.mean)) + jnp.where(changed, jnp.nan, 0)
        return replace(part, **values)

    prior, own = _each_part(evaluated, model.prior), stationary_entries(model.prior)
    if not own.any():
        return prior
    return Overlaid.of(prior, np.flatnonzero(own), *_stationary_law(model, inputs, own))


def _stationary_law(model: Any, inputs: jax.Array, own: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The mean and covariance of the `own` entries."""
    inputs = without_events(model, inputs)  # The first row's dose is not given at every step.
    known, state = model.columns.split(inputs), jnp.zeros(model.state_shape)
    # A step of any length has the same law, as long as it has a length.
    span = jnp.where(known.span > 0, known.span, 1.0)
    inputs = jnp.concatenate(known._replace(span=span, ended=0 * known.ended))
    step = model.transition(state, inputs)
    slopes = jax.jacrev(model.advance)(state, inputs).reshape(len(own), -1)[own]
    driven = jnp.where(jnp.any(slopes[:, ~own] != 0), jnp.nan, 0.0)
    offset = step.forecast.ravel()[own] + driven
    return stationary_moments(slopes[:, own], offset, step.covariance[own][:, own])
