"""Cycling the ensemble Kalman smoother, with its members and its tuning kept between updates."""

import logging
from typing import Any

import numpy as np
import scipy

from prsmoother_jax.infer.ensemble.answer import Answer, as_result
from prsmoother_jax.infer.ensemble.kalman_smoother import Cadence, Ensemble, Smoothed, smooth_record
from prsmoother_jax.infer.ensemble.passes import failure_doubts, tolerating_failures
from prsmoother_jax.infer.ensemble.unknowns import Kinds
from prsmoother_jax.infer.problem import Problem, Result
from prsmoother_jax.infer.sequential import trailing
from prsmoother_jax.infer.sequential.belief import Belief, Updated, judged
from prsmoother_jax.infer.sequential.trailing import Trail
from prsmoother_jax.kernels import local_ensemble
from prsmoother_jax.model import Model, Window, with_values
from prsmoother_jax.systems import calls_host

# An analysis costs the cube of the members at each node, and a forecast a call for each.
_MEMBERS, _LARGE_STATE = 64, 2**14


def cycled_update(problem: Problem, belief: Belief, cadence: Cadence) -> Updated:
    """Values that only shape a noise keep their draws, and the filter runs at their mean."""
    space, generator, kinds = problem.space, problem.generator, Kinds.of(problem.model)
    if belief.method is None:
        belief = _first_members(problem, belief, cadence)
        for name in kinds.scales:
            logging.getLogger("prsmoother_jax").warning(
                "%s keeps the draws that it has, as only assimilate can revise it here", name
            )
    physical, centre = np.isin(space.names, kinds.physical), belief.points.mean(0)
    values = space.values(centre[None])
    model = with_values(problem.model, {name: own[0] for name, own in values.items()})
    # A square-root filter of many members lets a few stray, unless they are mixed now and then.
    mixing = _rotation(generator, len(belief.points))
    away = mixing @ (belief.points - centre)
    last = Ensemble(None, away[:, physical].T, np.zeros(0), *belief.memory["tuning"])
    with tolerating_failures(model) as tally:
        found, trail = _each_record(problem, model, kinds.physical, belief, mixing, last)
    last, records = found[-1].last, problem.own_records()
    away[:, physical] = np.asarray(last.physical).T
    points, paths = centre + away, np.concatenate([own.paths for own in found], 1)
    replaced = sum(own.replaced for own in found)
    doubts = failure_doubts(replaced, len(paths) * (paths.shape[1] - len(records)), tally)
    tuning = (np.asarray(last.inflation), float(last.radius))
    checks = {"inflation": tuning[0].mean(), "radius": tuning[1], "replaced_members": replaced}
    checks |= {"members": len(paths), "held_parameters": np.sum(~physical)} | tally.report()
    result = _result(problem, paths, points, checks, tuple(doubts))
    states = np.stack([own.paths[:, -1] for own in found], 1)
    memory = belief.memory | {"tuning": tuning, "trail": trail and tuple(trail)}
    following = Belief(points, states, None, "ensemble", memory)
    counts = np.concatenate([_readings(record.observations) for record in records])
    squares = counts * np.concatenate([own.surprise for own in found])
    return judged(Updated(result, following), belief, squares, counts)


def _each_record(
    problem: Problem,
    model: Model,
    physical: tuple[str, ...],
    belief: Belief,
    mixing: np.ndarray,
    last: Ensemble,
) -> tuple[list[Smoothed], Trail | None]:
    """Smooth each in turn, with the learned values and the tuning that the one before has left."""
    cadence, trails, found = Cadence(*belief.memory["cadence"]), trailing.suits(problem), []
    cadence = cadence._replace(steps=trailing.LAG_FACTOR) if trails else cadence

    def run(states: np.ndarray, window: Window) -> Smoothed:
        start, kinds = last._replace(states=states.T), Kinds(physical, ())
        return smooth_record(model, window, kinds, start, problem.generator, cadence=cadence)

    for states, record in zip(belief.states.swapaxes(0, 1), problem.own_records(), strict=True):
        kept = belief.memory.get("trail") if trails else None
        trail = Trail(*kept) if kept else Trail(states, record.inputs[:0])
        whole, inflation = run(mixing @ trail.states, trail.before(record)), np.mean(last.inflation)
        last, own = whole.last, slice(len(trail.inputs), None)
        found.append(whole._replace(paths=whole.paths[:, own], surprise=whole.surprise[own]))
    if not trails:
        return found, None
    return found, trailing.next_trail(
        trail.before(record), whole.paths, inflation, lambda *given: run(*given).paths[:, -1]
    )


def _readings(observations: np.ndarray) -> np.ndarray:
    return np.sum(~np.isnan(observations).reshape(len(observations), -1), 1)


def _first_members(problem: Problem, draws: Belief, cadence: Cadence) -> Belief:
    """Some of the draws, or mixtures if they are too few, with the mean and spread of them all."""
    dear = problem.size > _LARGE_STATE or calls_host(problem.model)
    members, count = _MEMBERS // (1 + dear), len(draws.points)
    mixing = problem.generator.standard_normal((members, count)) / np.sqrt(count)
    mixing[:count] = np.eye(count)[problem.generator.permutation(count)[:members]]

    def matched(values: np.ndarray) -> np.ndarray:
        away = np.tensordot(mixing, values - values.mean(0), 1)
        away -= away.mean(0)
        return values.mean(0) + away * values.std(0) / np.maximum(away.std(0), 1e-300)

    tuning = (local_ensemble.USUAL_INFLATION, draws.memory.get("radius"))
    memory = {"tuning": tuning, "cadence": tuple(cadence)}
    return Belief(matched(draws.points), matched(draws.states), None, "ensemble", memory)


def _rotation(generator: np.random.Generator, members: int) -> np.ndarray:
    """A random orthogonal matrix that keeps the members' mean."""
    basis = scipy.linalg.null_space(np.ones((1, members)))
    turn, upper = np.linalg.qr(generator.standard_normal((members - 1, members - 1)))
    return 1 / members + basis @ (turn * np.sign(np.diag(upper))) @ basis.T


def _result(
    problem: Problem,
    paths: np.ndarray,
    points: np.ndarray,
    checks: dict[str, Any],
    doubts: tuple[str, ...],
) -> Result:
    """Every parameter goes with its member, so all count as physical here."""
    path, point, kinds = (
        paths.mean(0),
        points.mean(0),
        Kinds(tuple(sorted(problem.space.leaves)), ()),
    )
    step, none = point - problem.space.centre, np.zeros(0)
    answer = Answer(
        path, paths - path, step, points - point, none, np.zeros((0, 0)), checks, doubts, ()
    )
    starts = np.cumsum([0, *(len(record.inputs) for record in problem.own_records())])
    return as_result(problem, kinds, answer, starts)
