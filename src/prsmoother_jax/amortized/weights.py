"""Separating what is learned from what is fixed, for an optimiser or a sampler."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from prsmoother_jax.amortized.smoother import Smoother
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, replace
from prsmoother_jax.model import Model, log_prior as log_prior_of, parameters

Subject = TypeVar("Subject", Model, Smoother)


def trainable(subject: Subject) -> tuple[PyTree, Callable[[PyTree], Subject]]:
    """What a model or a smoother learns, and a pure function that puts new values in its place.

    The weights are unconstrained floating-point arrays: a positive value is its logarithm, one
    between two bounds its logit, and any other is in units of its `scale`. Whatever was not marked
    with `learn` stays inside `rebuild`, where no gradient reaches it.

    Returns:
        `weights` and `rebuild`. A model's weights are a dictionary by dotted name, each shaped like
        its value. A smoother's are `{"parameters": those of its model, "networks": ...}`.
    """
    weights = parameters.free_values(_model_of(subject))
    if isinstance(subject, Model):
        return weights, functools.partial(parameters.with_free_values, subject)
    return {"networks": subject.weights, "parameters": weights}, functools.partial(rebuilt, subject)


def rebuilt(smoother: Smoother, weights: PyTree) -> Smoother:
    """The smoother with `weights`, which are laid out as `trainable` gives them."""
    model = parameters.with_free_values(smoother.model, weights["parameters"])
    return replace(smoother, model=model, weights=weights["networks"])


def log_prior(subject: Model | Smoother, *, inputs: Any = None) -> jax.Array:
    """The log-density () of the learned values under their priors, as `trainable` represents them.

    It includes the Jacobian of each bound, so `log_evidence + log_prior` is the density that a
    sampler of those weights needs, up to a constant. A value with no prior adds nothing, unless it
    has two bounds, between which it is uniform. A prior that reads a record's covariates needs
    `inputs`: the first row (len(model.inputs),), or one for each record that has values of its own.
    """
    model = _model_of(subject)
    if inputs is not None:
        inputs = jnp.atleast_2d(jnp.asarray(inputs, float))
        records = max((v.records for v in parameters.learned_leaves(model).values()), default=0)
        if inputs.shape != (shape := (records or 1, len(model.inputs))):
            raise InputError(f"the records' first inputs have shape {inputs.shape}, not {shape}")
    return log_prior_of(model, parameters.free_values(model), inputs)


def _model_of(subject: Model | Smoother) -> Model:
    if not isinstance(subject, Model | Smoother):
        raise InputError(f"a Model or a Smoother is needed, not a {type(subject).__name__}")
    return subject if isinstance(subject, Model) else subject.model
