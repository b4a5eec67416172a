"""A nonlinear model's readings with no error, turned into an ordinary model of the same states.

If y = H x + c exactly and a step is Gaussian, the joint density factors a step ahead:

    p(x' | x) delta(y' - H x' - c) = p(y' | x) p(x' | x, y'),

and both factors are Gaussian, by one Kalman analysis of the step. The first is a reading of x with
noise, and the second a step whose noise is singular, with y' as a known input. Any route can solve
that model. It has one more row, at the start, whose step draws the first state from its prior.

Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters, JASA 94, call a
filter on this factorisation fully adapted.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import jit, replace
from prsmoother_jax.infer.linearity import has_linear_sensors
from prsmoother_jax.infer.problem import Problem, Result
from prsmoother_jax.kernels import Conditioned, given_exact_readings
from prsmoother_jax.model import (
    Gaussian,
    Model,
    Normal,
    Window,
    diffuse_entries,
    learned_leaves,
    value_and_jacobian,
    with_values,
)

_REFUSAL = "readings with no error cannot be served in a nonlinear model {}"


def _exact(model: Model) -> np.ndarray:
    return model.observation_noise.exact(model.observation_shape).ravel()


def _check_form(model: Model) -> None:
    obstacles = {
        "with a positive state; write it for the state's logarithm": model.positive,
        f"with {model.non_gaussian_dynamics}": model.non_gaussian_dynamics,
        "with no process noise": not model.noisy,
        "whose first state is not Gaussian": not model.prior.gaussian,
        "with values that differ by record": model.columns.record,
        "with correlated sensors": getattr(model.observation_noise, "covariance", None) is not None,
    }
    for reason, holds in obstacles.items():
        if holds:
            raise InputError(_REFUSAL.format(reason))
    if not has_linear_sensors(model):
        raise InputError(_REFUSAL.format("unless all of its sensors are linear and Gaussian"))


def _adapted_window(model: Model, window: Window) -> Window:
    """Each row holds its noisy readings and the next row's exact ones, which its inputs repeat."""
    exact, values = _exact(model), window.observations.reshape(len(window.inputs), -1)
    unread = jnp.full_like(values[:1], jnp.nan)
    now, then = jnp.concatenate([unread, values]), jnp.concatenate([values, unread])
    rows = jnp.concatenate([window.inputs[:1], window.inputs, window.inputs[-1:]])
    first = (jnp.arange(len(now)) == 0)[:, None]
    inputs = jnp.concatenate([rows[:-1], rows[1:], then[:, exact], first], 1)
    return Window(jnp.where(exact, then, now), inputs)


def _look_ahead(model: Model, values: Any, state: jax.Array, inputs: jax.Array) -> Conditioned:
    """The step from `state`, given the exact readings that follow it."""
    width, exact, first = model.columns.width, _exact(model), inputs[-1] > 0
    row, following, read = inputs[:width], inputs[width : 2 * width], inputs[2 * width : -1]
    zeros, diffuse = jnp.zeros(model.state_shape), diffuse_entries(model.prior)

    def used_if(used: jax.Array, tree: Any) -> Any:  # Otherwise it may have a slope of NaN.
        return jax.tree.map(lambda own: jnp.where(used, own, jax.lax.stop_gradient(own)), tree)

    prior = with_values(model, used_if(first, values)).started(row).prior
    mean, root = value_and_jacobian(prior.colour, zeros)
    step = with_values(model, used_if(~first, values)).transition(used_if(~first, state), row)
    root = jnp.where(first, root * ~diffuse, step.factor)
    offset, slope = value_and_jacobian(
        lambda state: with_values(model, values).predict(state, following), zeros
    )
    rows = jnp.concatenate([slope[exact], (jnp.nan_to_num(read) - offset[exact])[:, None]], 1)
    return given_exact_readings(
        jnp.where(first, mean, step.forecast.ravel()),
        root,
        first * np.eye(len(diffuse))[:, diffuse],
        rows,
        ~jnp.isnan(read),
    )


def _adapted_model(model: Model) -> Model:
    ahead, exact = functools.partial(_look_ahead, model), _exact(model)

    def sensors(values: Any, state: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise, own = with_values(model, values).sensor(state, inputs[: model.columns.width])
        found, read = ahead(values, state, inputs), inputs[2 * model.columns.width : -1]
        foreseen = jnp.nan_to_num(read) - found.innovations
        scale = noise.spread(own.shape).ravel().at[exact].set(found.scales)
        return own.ravel().at[exact].set(foreseen), scale

    # A prior that reads `params` would not find them here. The problem's `Space` still has it.
    leaves = {
        name: replace(leaf, prior=None) if leaf.dependent else leaf
        for name, leaf in learned_leaves(model).items()
    }
    return Model(
        lambda values, x, inputs: ahead(values, x, inputs).mean.reshape(x.shape),
        lambda values, x, inputs: sensors(values, x, inputs)[0],
        Normal(0.0, 0.0, model.state_shape),
        Gaussian(lambda values, x, inputs: sensors(values, x, inputs)[1]),
        process_noise=Gaussian(
            covariance=lambda values, x, inputs: ahead(values, x, inputs).covariance
        ),
        params=leaves,
        inputs=tuple(f"column {n}" for n in range(2 * model.columns.width + exact.sum() + 1)),
        sensors=model.sensors,
        states=model.state_names,
    )


@jit()
def _obstacles(model: Model, window: Window) -> tuple[jax.Array, jax.Array]:
    """Whether a diffuse entry is left unread, and which later rows no noise reaches."""
    window, size = _adapted_window(model, window), math.prod(model.state_shape)
    draws = np.random.RandomState(0).uniform(0.1, 0.5, size).reshape(model.state_shape)
    state = _look_ahead(model, {}, jnp.asarray(draws), window.inputs[0]).mean.reshape(draws.shape)
    state += 0.01 * draws * jnp.where(state == 0, 1, state)
    found = jax.vmap(lambda row: _look_ahead(model, {}, state, row))(window.inputs)
    return found.undetermined[0], found.certain[1:].any(1)


def _check_record(model: Model, window: Window) -> None:
    undetermined, certain = _obstacles(model, window)
    if isinstance(certain, jax.core.Tracer):
        return
    if undetermined:
        raise InputError(
            _REFUSAL.format("whose diffuse entries the first row does not all read so")
        )
    if certain.any():
        row = np.argmax(certain) + 1
        raise InputError(
            _REFUSAL.format(
                f"unless the step before each adds noise to it, as none does in row {row}"
            )
        )


def adapted_record(model: Model, window: Window) -> tuple[Model, Window]:
    """The ordinary model and its record (time + 1, ...), which have the same evidence."""
    _check_form(model)
    _check_record(model, window)
    return _adapted_model(model), _adapted_window(model, window)


def adapted_problem(problem: Problem) -> Problem:
    """The ordinary problem, with the same parameters. Call it under `jax.enable_x64`."""
    model, records = problem.model, problem.own_records()
    _check_form(model)
    for record in records:
        _check_record(model, record)
    records = [jax.tree.map(np.asarray, _adapted_window(model, own)) for own in records]
    given = (problem.space, problem.draws, problem.generator)
    inner = Problem.of(_adapted_model(model), records, *given, linear=False)
    return dataclasses.replace(problem, model=inner.model, windows=inner.windows)


def has_gaps(problem: Problem) -> bool:
    """Whether an exact reading is missing from any row."""
    exact = _exact(problem.model)
    records = (own.observations.reshape(-1, len(exact)) for own in problem.own_records())
    return any(np.isnan(values[:, exact]).any() for values in records)


def restored(problem: Problem, result: Result) -> Result:
    """A `result` of the adapted problem, as one of the `problem` itself."""
    rows = np.minimum(np.arange(problem.length) + 1, result.paths.shape[2] - 1)
    moments = result.moments and (result.moments[0][:, rows], result.moments[1][:, rows])
    return result._replace(paths=result.paths[:, :, rows], moments=moments)
