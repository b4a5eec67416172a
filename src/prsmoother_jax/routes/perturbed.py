"""The route for large states: perturb the prior and the readings, and solve for the nearest fit.

That is exact for a linear model, and needs only products with the simulator's Jacobian.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.kernels import climbing
from prsmoother_jax.kernels.minimize import lbfgs
from prsmoother_jax.model.linearize import misfit_near
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import log_likelihood, shocked_rollout
from prsmoother_jax.model.simulation import draw_states
from prsmoother_jax.model.window import Window
from prsmoother_jax.routes.evidence import first_peak
from prsmoother_jax.routes.gains import gain_solves
from prsmoother_jax.routes.predictive import LARGEST_BEND, bend
from prsmoother_jax.routes.problem import Problem, Result, RouteFailed, standard_normal

_MOST_STATES, _MOST_GAINS = 2500, 2**27  # For solving by Kalman gains.
_MOST_PARAMETERS = 6
_DRAWS, _ITERATIVE_DRAWS = 256, 48
_RELINEARISATIONS, _ITERATIONS = 10, 1000
_SETTLED = 0.05  # Standard deviations.


def suits_gains(problem: Problem) -> bool:
    """Whether Kalman gains can stand for the model, and fit in memory."""
    model = problem.model
    gains = problem.length * problem.size * math.prod(model.observation_shape)
    return (
        model.prior.gaussian
        and not model.positive
        and problem.size <= _MOST_STATES
        and gains <= _MOST_GAINS
    )


def perturbed(problem: Problem) -> Result:
    """By Kalman gains where they suit, which also gives the evidence; else by L-BFGS."""
    if suits_gains(problem):
        result = _by_gains(problem)
    elif problem.space.size:
        raise RouteFailed("it has no evidence by which to draw the parameters of such a model")
    else:
        result = _by_descent(problem)
    if not np.isfinite(result.paths).all():
        raise RouteFailed("the solves became non-finite")
    if problem.linear:
        return result
    shift = bend(problem, result)
    doubt = f"the model is too far from linear, by {shift:.2f} standard deviations"
    return result._replace(
        checks=result.checks | {"nonlinearity": shift},
        doubts=result.doubts + (doubt,) * (shift > LARGEST_BEND),
    )


def default_draws(problem: Problem) -> int:
    """Each is a solve of its own, so there are fewer than on other routes."""
    return _DRAWS if problem.size <= _MOST_STATES else _ITERATIVE_DRAWS


def _by_gains(problem: Problem) -> Result:
    space, seeds = problem.space, problem.record_seeds(1)
    if space.size > _MOST_PARAMETERS:
        raise RouteFailed(f"it can draw at most {_MOST_PARAMETERS} parameters for so large a state")
    mode, change = np.zeros((1, problem.records, problem.length, problem.size)), 0.0

    def run(
        points: np.ndarray, count: int, extended: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        evidence, paths = problem.each(
            gain_solves, points, mode, np.full((1, 1), extended), seeds, options=(count,)
        )
        return evidence.sum(1) + space.log_prior(points), np.moveaxis(paths, 2, 1)

    def relinearise(point: np.ndarray, extended: bool = False) -> None:
        nonlocal mode, change
        for count in range(0 if problem.linear else _RELINEARISATIONS):
            paths = run(point[None], 8, extended and not count)[1][0]
            change = np.sqrt(np.sum((paths[0] - mode[0]) ** 2) / np.sum(paths[1:].var(0)))
            mode = paths[:1]
            if not change > _SETTLED:
                break

    problem.say("solving")
    point, root, doubts = space.centre, np.zeros((0, 0)), []
    relinearise(point, extended=True)
    if space.size:
        problem.say("finding the most probable parameters")
        peak = climbing.climb(
            lambda points: run(points, 8)[0], first_peak(point), moved=relinearise
        )
        assert peak is not None
        point, root = peak.point, peak.root
    # With the noise held fixed, a path is nearly linear in the parameters over their spread.
    values, paths = run(point + np.concatenate([np.zeros((1, space.size)), root.T]), problem.draws)
    moves = problem.generator.standard_normal((problem.draws, space.size))
    draws = paths[0, 1:] + np.einsum("nk,kn...->n...", moves, paths[1:, 1:] - paths[0, 1:])
    checks, log_evidence = {"last_change": change}, float(values[0])
    if not change <= _SETTLED:
        doubts.append(
            f"the most probable path was still moving by {change:.2f} standard deviations"
        )
    if not problem.linear:
        best, mode = mode, _from_prior(problem, point)
        relinearise(point)
        doubts += _rivals(
            mode - best, draws, change <= _SETTLED, run(point[None], 8)[0][0] - values[0]
        )
        mode = best
    if space.size:
        drops = values[0] - run(point + 2 * np.concatenate([root.T, -root.T]), 8)[0]
        checks["parameter_skew"] = skew = float(np.max(np.abs(np.sqrt(np.abs(drops) / 2) - 1)))
        log_evidence = climbing.Peak(point, root, log_evidence).log_mass
        if not skew < 0.25:
            doubts.append(
                "the parameters' posterior is too far from the Gaussian that stands for it"
            )
    moments = (paths[0, 0], np.sqrt(np.mean((draws - paths[0, 0]) ** 2, 0)))
    return Result(draws, point + moves @ root.T, log_evidence, checks, tuple(doubts), moments)


def _from_prior(problem: Problem, point: np.ndarray) -> np.ndarray:
    return problem.each(_prior_path, point[None], problem.record_seeds(1))


def _prior_path(model: Model, window: Window, seed: jax.Array) -> jax.Array:
    return draw_states(jax.random.key(seed), model, window.inputs).reshape(len(window.inputs), -1)


def _rivals(apart: np.ndarray, draws: np.ndarray, settled: bool, gain: float) -> list[str]:
    """A doubt if a second start ended `apart` from the first, and settled there or did as well.

    Its many choices may each cost a little, so a `gain` well below zero does not rule it out.
    """
    distant = np.any(np.sum(apart[0] ** 2, -1) > np.sum(draws.var(0), -1))
    if distant and (settled or gain > -4):
        return ["a second start leads to another path, so the posterior may have several modes"]
    return []


def _by_descent(problem: Problem) -> Result:
    problem.say("finding the most probable path")
    shape = (1, 1, problem.length if problem.model.noisy else 1, problem.size)
    controls, mode, _, cost = problem.each(
        _descend, np.zeros((1, 0)), np.zeros(shape), np.zeros((1, 1)), problem.record_seeds(1)
    )
    problem.say(f"{problem.draws} perturbed solves")
    _, paths, errors, _ = problem.each(
        _descend,
        np.zeros((problem.draws, 0)),
        controls,
        np.ones((1, 1)),
        problem.record_seeds(problem.draws),
    )
    error, rivals = float(np.median(errors)), []
    if not problem.linear:
        start = problem.generator.standard_normal(shape)
        _, other, left, own = problem.each(
            _descend, np.zeros((1, 0)), start, np.zeros((1, 1)), problem.record_seeds(1)
        )
        rivals = _rivals(other - mode, paths, left.max() < 2 * _SETTLED, np.sum(cost - own))
    doubt = f"the solves stopped short, by up to {error:.2f} standard deviations"
    moments = (mode[0], np.sqrt(np.mean((paths - mode) ** 2, 0))) if problem.linear else None
    return Result(
        paths,
        np.zeros((len(paths), 0)),
        None,
        {"solve_error": error},
        (*rivals, *[doubt] * (not error < 0.3)),
        moments,
    )


def _descend(
    model: Model, window: Window, start: jax.Array, scale: jax.Array, seed: jax.Array
) -> tuple[jax.Array, ...]:
    """The first draw and shocks, their path, its error and its cost, under noise of `scale`."""
    shape, (control_key, reading_key) = model.state_shape, jax.random.split(jax.random.key(seed))

    def decode(controls: jax.Array) -> jax.Array:
        first, shocks = controls[0].reshape(shape), controls[1:] if model.noisy else None
        return shocked_rollout(model, model.prior.colour(first), window.inputs, shocks)

    def misfits(states: jax.Array) -> jax.Array:
        return jax.vmap(lambda anchor, y, u, x: misfit_near(model, anchor, y, u)(x))(
            anchors, *window[:2], states
        )

    anchors = decode(start)
    offsets = scale * standard_normal(control_key, start.shape)
    errors = scale * standard_normal(reading_key, jax.eval_shape(misfits, anchors).shape)

    def cost(controls: jax.Array) -> Any:
        states = decode(controls)
        prior = jnp.sum(controls[1:] ** 2) / 2 - model.prior.draw_log_prob(
            controls[0].reshape(shape)
        )
        return (
            prior
            - log_likelihood(model, states, window)
            + jnp.sum(errors * misfits(states))
            - jnp.sum(offsets * controls)
        )

    # The curvature is at least 1, so the gradient bounds the error in what the readings inform.
    informed = jnp.clip(jnp.sum(~jnp.isnan(window.observations)), 1, start.size)
    controls, lowest = lbfgs(cost, start, _ITERATIONS, _SETTLED**2 * informed)
    error = jnp.linalg.norm(jax.grad(cost)(controls)) / jnp.sqrt(informed)
    return controls, decode(controls).reshape(len(window.inputs), -1), error, lowest
