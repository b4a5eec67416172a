"""Telling from a model's programs whether it is linear and Gaussian, whatever its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, depends_on, replace
from prsmoother_jax.model import BySensor, Gaussian, Model, Stepper, noise_parts

_FLAT_OPERATIONS = {"floor", "ceil", "round", "sign", "rem", "stop_gradient"}
# From an external step that has none, a bare callback, or a loop that decides its own length.
_NO_ADJOINT = (InputError, ValueError, NotImplementedError)
_THRESHOLDS = {"max", "min", "clamp", "abs", "lt", "le", "gt", "ge"}


def is_linear(model: Model) -> bool:
    """When in doubt it says no, which only costs time."""
    if model.positive or model.non_gaussian_dynamics or not model.prior.gaussian:
        return False
    if not has_linear_sensors(model):
        return False
    inputs = _zeros(model.columns.width)

    def noises(state: jax.Array) -> PyTree:
        spread = model.sensor(state, inputs)[0].spread(model.observation_shape)
        return model.transition(state, inputs).root, spread

    steady = not depends_on(noises, _zeros(model.state_shape))
    return steady and has_linear_dynamics(model)


def has_linear_sensors(model: Model) -> bool:
    """Whether they are linear in the state, with Gaussian noise of any scale."""
    parts = noise_parts(model.observation_noise)
    try:
        gaussian = all(isinstance(part, Gaussian | BySensor) for part in parts)
        return gaussian and _is_affine(model, model.predict)
    except _NO_ADJOINT:
        return False


def has_linear_dynamics(model: Model) -> bool:
    """Whether its step is linear, whatever its noises and sensors."""
    try:
        return _is_affine(model, replace(model, positive=False).advance)
    except _NO_ADJOINT:
        return False


def has_adjoint(model: Model) -> bool:
    """Whether its step has a gradient."""
    state, inputs = _zeros(model.state_shape), _zeros(model.columns.width)
    try:
        jax.eval_shape(jax.grad(lambda state: model.advance(state, inputs).sum()), state)
    except _NO_ADJOINT:
        return False
    return True


def _zeros(shape: Any) -> jax.Array:
    """`jnp.zeros` would compile a program for each shape."""
    return jax.device_put(np.zeros(shape))


def has_thresholds(model: Model) -> bool:
    """Whether its step compares or clips its state, which leaves kinks in the likelihood.

    An integrator does so for its own ends, and smooths those of its equation.
    """
    if model.draws_steps or isinstance(model.step, Stepper):
        return False
    return _reaches(_program(model, replace(model, positive=False).advance), [True], _is_threshold)


def _program(model: Model, function: Callable[[jax.Array, jax.Array], jax.Array]) -> Any:
    """That of `function(state, inputs)`, with the state as its only argument."""
    state, inputs = jnp.zeros(model.state_shape), jnp.zeros(model.columns.width)
    program = jax.make_jaxpr(lambda state: function(state, inputs))(state).jaxpr
    return partial_eval.dce_jaxpr(program, [True], instantiate=True)[0]


def _is_affine(model: Model, function: Callable[[jax.Array, jax.Array], jax.Array]) -> bool:
    state, inputs = _zeros(model.state_shape), _zeros(model.columns.width)
    slope = jax.grad(lambda state: function(state, inputs).sum())
    return not (_reaches(_program(model, function), [True], _is_jump) or depends_on(slope, state))


def _is_jump(line: Any) -> bool:
    """Whether an operation compares or rounds, which no slope shows."""
    whole = any(not jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in line.outvars)
    return whole or line.primitive.name in _FLAT_OPERATIONS


def _is_threshold(line: Any) -> bool:
    floats = all(jnp.issubdtype(name.aval.dtype, jnp.floating) for name in line.invars)
    return floats and line.primitive.name in _THRESHOLDS


def _reaches(program: Any, from_state: Sequence[bool], test: Callable[[Any], bool]) -> bool:
    """Whether anything computed from the state goes into an operation that passes `test`."""
    reached = {name for name, used in zip(program.invars, from_state, strict=True) if used}
    for line in program.eqns:
        used = [not isinstance(name, core.Literal) and name in reached for name in line.invars]
        if not any(used):
            continue
        reached.update(line.outvars)
        if _line_reaches(line, used, test):
            return True
    return False


def _line_reaches(line: Any, from_state: Sequence[bool], test: Callable[[Any], bool]) -> bool:
    """`_reaches` of one operation on the state, or of the programs that it holds."""
    name, inner = line.primitive.name, list(core.jaxprs_in_params(line.params))
    if name == "custom_linear_solve":  # Its loop only stands for an inverse.
        return False
    if not inner:
        return test(line)
    for own in inner:
        # A loop may pass the state from any of its arguments to any other.
        matched = len(own.invars) == len(from_state) and name not in ("scan", "while")
        if _reaches(own, from_state if matched else [True] * len(own.invars), test):
            return True
    return False
