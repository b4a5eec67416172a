"""What the ensemble route has found so far, and the `Result` that it becomes."""

import itertools
from typing import NamedTuple

import numpy as np

from prsmoother_jax.execution import large_array
from prsmoother_jax.infer.ensemble.cost import displaced, kept_positive
from prsmoother_jax.infer.ensemble.unknowns import Kinds
from prsmoother_jax.infer.problem import Problem, Result
from prsmoother_jax.infer.space import split_point

_DRAWS, _DRAWN_VALUES = 100, 2**26  # By default. Over the members' number, they are recombined.


class Answer(NamedTuple):
    """A mean and its members' departures, with the records end to end."""

    path: np.ndarray  # (time, d)
    path_anomalies: np.ndarray  # (member, time, d)
    step: np.ndarray  # (k,) of the physical values
    step_anomalies: np.ndarray  # (member, k)
    scales: np.ndarray  # (k,)
    scale_root: np.ndarray  # (k, k)
    checks: dict[str, float]
    doubts: tuple[str, ...]  # Of the path.
    scale_doubts: tuple[str, ...]


def as_result(problem: Problem, kinds: Kinds, answer: Answer, starts: np.ndarray) -> Result:
    """With the members centred on the mean, which is known far better than they could tell it."""
    model, away, members = problem.model, answer.path_anomalies, len(answer.path_anomalies)
    usual = np.clip(_DRAWN_VALUES // answer.path.size, members, _DRAWS)
    count, generator = max(problem.asked or int(usual), members), problem.generator
    away -= away.mean(0)
    steps = answer.step_anomalies - answer.step_anomalies.mean(0)
    std = np.sqrt(np.einsum("ntd,ntd->td", away, away) / (members - 1))
    mixing = generator.standard_normal((count - members, members)) / np.sqrt(members - 1)
    mixing -= mixing.mean(0) if len(mixing) > members else 0
    steps = np.concatenate([steps, mixing @ steps])
    scales = (
        answer.scales + generator.standard_normal((count, len(answer.scales))) @ answer.scale_root.T
    )
    points = np.tile(problem.space.centre, (count, 1))
    columns = split_point(problem.space.leaves, np.arange(problem.space.size))
    for names, own in ((kinds.physical, answer.step + steps), (kinds.scales, scales)):
        points[:, np.concatenate([np.zeros(0, int), *(columns[n].ravel() for n in names)])] += own

    def stacked(path: np.ndarray) -> np.ndarray:
        return problem.padded_paths([path[a:b] for a, b in itertools.pairwise(starts)])

    paths = large_array((count, problem.records, problem.length, problem.size))
    mixtures = (np.tensordot(weights, away, 1) for weights in mixing)
    for path, own in zip(paths, itertools.chain(away, mixtures), strict=True):
        path[:] = stacked(displaced(model, answer.path, own))
    mean = kept_positive(model, answer.path)
    return Result(
        paths,
        points,
        None,
        answer.checks,
        answer.doubts + answer.scale_doubts,
        (stacked(mean), stacked(std)),
        loose=True,
        examined=int(answer.checks.get("solved_draws", members)),
    )
