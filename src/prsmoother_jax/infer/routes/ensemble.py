"""The ensemble route, for large nonlinear states, and for simulators with no adjoint.

A localised ensemble Kalman smoother finds the basin of the posterior. Weak-constraint 4D-Var then
polishes its mean, and its members become draws as an ensemble of data assimilations. Time and
memory are linear in the states and in the record.
"""

import dataclasses

import jax
import numpy as np

from prsmoother_jax.execution import check_room, shares_work
from prsmoother_jax.infer.ensemble import withholding
from prsmoother_jax.infer.ensemble.answer import Answer, as_result
from prsmoother_jax.infer.ensemble.budget import Budget, Progress, budget_for
from prsmoother_jax.infer.ensemble.passes import by_ensemble
from prsmoother_jax.infer.ensemble.unknowns import Kinds
from prsmoother_jax.infer.ensemble.variational_stage import polished
from prsmoother_jax.infer.problem import Problem, Result, RouteFailed
from prsmoother_jax.infer.space import moved
from prsmoother_jax.model import Window
from prsmoother_jax.systems import calls_host

_ASTONISHING = 8.0  # A mean square that even one reading exceeds only once in 200 runs.
_FAR = 0.4  # In a scale's logarithm: from which the ensemble ran with quite the wrong noise.


def ensemble(problem: Problem) -> Result:
    """The polished answer or, with a doubt if polishing failed, the ensemble's own."""
    kinds, records = Kinds.of(problem.model), problem.own_records()
    if np.isnan(problem.windows.observations).all():
        raise RouteFailed("there are no readings")
    work = (problem.model, problem.windows, problem.asked, problem.seeds(1))
    sharded = shares_work(work) and not calls_host(problem.model)
    answer, change = _answer(problem, kinds, records, sharded)
    if np.abs(change).max(initial=0) > _FAR:
        nearer = dataclasses.replace(
            problem, model=moved(problem.model, answer.scales, kinds.scales)
        )
        again, _ = _answer(nearer, kinds, records, sharded)
        answer = again._replace(scales=answer.scales + again.scales)
    surprise = answer.checks["first_surprise"]
    if surprise > _ASTONISHING and not any(name.startswith("prior.") for name in kinds.scales):
        doubt = (
            f"the first readings lie {surprise**0.5:.1f} times as far from the prior as it allows"
        )
        answer = answer._replace(
            doubts=(*answer.doubts, f"{doubt}, so it is too narrow or misplaced")
        )
    return as_result(problem, kinds, answer, _edges(records))


def _edges(records: list[Window]) -> np.ndarray:
    return np.cumsum([0, *(len(own.inputs) for own in records)])


def _answer(
    problem: Problem, kinds: Kinds, records: list[Window], sharded: bool
) -> tuple[Answer, np.ndarray]:
    """And how far polishing moved the scales."""
    window, starts = _joined(records), _edges(records)[:-1]
    budget = budget_for(problem, kinds, window)._replace(sharded=sharded)
    # The members, the draws in double precision, and those as the user gets them.
    draws = max(problem.asked, budget.members)
    check_room(len(window.inputs) * problem.size * (8 * budget.members + 12 * draws))
    progress = Progress(problem.say, budget.seconds)
    answer = rough = by_ensemble(problem, kinds, records, budget, progress)
    if not (problem.linear or withholding.has_locked_on(rough)):
        answer = rough = _widened(problem, kinds, records, rough, budget, progress)
    if budget.ladder:
        answer = polished(problem, kinds, window, starts, rough, budget, progress)
    return answer, answer.scales - rough.scales


def _widened(
    problem: Problem,
    kinds: Kinds,
    records: list[Window],
    rough: Answer,
    budget: Budget,
    progress: Progress,
) -> Answer:
    """`rough`, with its members as far apart as a trial without some sensors calls for."""
    window = _joined(records)
    withheld = withholding.choose(problem.generator, window.observations)
    if not withheld.any():
        return rough
    progress.add(budget.seconds)
    fewer = [
        own._replace(observations=np.where(withheld, np.nan, own.observations)) for own in records
    ]
    trial = by_ensemble(problem, kinds, fewer, budget, progress)
    if budget.ladder:
        trial = polished(
            problem, kinds, _joined(fewer), _edges(fewer)[:-1], trial, budget, progress
        )
    factor = withholding.widening(problem.model, kinds, window, withheld, trial)
    np.multiply(rough.path_anomalies, factor, out=rough.path_anomalies)
    return rough._replace(checks=rough.checks | {"widening": factor})


def _joined(records: list[Window]) -> Window:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *records)
