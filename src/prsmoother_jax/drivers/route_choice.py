"""Trying the routes from the cheapest that could serve, until one passes its checks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prsmoother_jax.errors import FitError
from prsmoother_jax.routes.particles import MOST_STATES, particles
from prsmoother_jax.routes.perturbed import default_draws, perturbed
from prsmoother_jax.routes.predictive import implied_noise
from prsmoother_jax.routes.problem import Problem, Result, RouteFailed
from prsmoother_jax.routes.tempered import tempered
from prsmoother_jax.routes.whole_record import whole_record

ROUTES = ("tempered", "gauss_newton", "particles", "perturbed", "networks")
MAX_DENSE, _MAX_DENSE_VALUES = 200, 2**25  # Entries of a state, and of a matrix at every step.
_MAX_TEMPERED, _SHORT = 40, 600  # Unknowns in all, and substeps of the simulator.
_ADVICE = (
    "Try priors or starts nearer the truth, fewer unknowns, or some process noise if there is none"
)


class Outcome(NamedTuple):
    """The result to return, and the sentences that the user must hear about it."""

    route: str
    result: Result
    warnings: tuple[str, ...]


def is_dense(size: int, length: int) -> bool:
    """Whether Gauss-Newton's matrices fit, for a state of `size` entries."""
    return size <= MAX_DENSE and length * size**2 <= _MAX_DENSE_VALUES * (4 if size <= 12 else 1)


def candidates(problem: Problem) -> list[str]:
    """The routes that could serve, in the order in which to try them."""
    if not is_dense(problem.size, problem.length):
        return ["perturbed", "networks"]
    routes = ["gauss_newton"]
    if problem.linear and not problem.space.size:
        return routes
    unknowns = problem.space.size + problem.records * problem.size
    if not problem.model.noisy and unknowns <= _MAX_TEMPERED:
        routes.insert(problem.linear or problem.substeps > _SHORT, "tempered")
    elif problem.size <= MOST_STATES and problem.model.noisy and not problem.linear:
        routes.append("particles")
    elif problem.size > MOST_STATES and not problem.linear:
        routes.append("networks")
    return routes


def best_outcome(
    problem: Problem,
    routes: list[str],
    least_draws: int,
    by_networks: Callable[[Problem], Result],
    announce: Callable[[str, str], None],
) -> Outcome:
    """The first result that passes, or else the least doubtful with its warnings."""
    tried: list[tuple[str, Result, list[str]]] = []
    failures, proposal = [], None
    for route in routes:
        # Training takes minutes, so it is kept for when paths could not be found at all.
        if route == "networks" and tried and not _lost(*tried[-1][1:]):
            break
        own = dataclasses.replace(problem, say=functools.partial(announce, route))
        if route == "perturbed":
            own = dataclasses.replace(
                own, draws=max(min(default_draws(own), own.draws), least_draws)
            )
        methods: dict[str, Callable[[Problem], Result]] = {
            "tempered": tempered,
            "gauss_newton": whole_record,
            "particles": functools.partial(particles, proposal=proposal),
            "perturbed": perturbed,
            "networks": by_networks,
        }
        try:
            result = methods[route](own)
            if not np.isfinite(result.paths).all():
                raise RouteFailed("some of its paths are not finite")
        except RouteFailed as failure:
            failures.append(f"{route} failed, as {failure}")
            continue
        own.say("checking the residuals")
        sizes, faults = implied_noise(own, result)
        result, proposal = result._replace(checks=result.checks | sizes), result.proposal
        tried.append((route, result, faults))
        if not result.doubts and (not faults or problem.linear):
            break
    if not tried:
        raise FitError(f"no route could find the posterior: {'; '.join(failures)}. {_ADVICE}")
    route, result, faults = min(
        reversed(tried), key=lambda each: (bool(each[1].doubts), bool(each[2]))
    )
    warnings = []
    if result.doubts:
        reasons = [f"on the route {name}, {' and '.join(other.doubts)}" for name, other, _ in tried]
        warnings.append(f"No route passed its checks: {'; '.join(reasons + failures)}. {_ADVICE}.")
    if faults:
        warnings.append(
            f"The model looks misspecified: in this posterior {', and '.join(faults)}. Check the "
            "physics and the units, learn the noise levels, or use StudentT noise for outliers."
        )
    return Outcome(route, result, (*warnings, *_reach_warnings(problem, result)))


def _lost(result: Result, faults: list[str]) -> bool:
    return bool(result.doubts) and (bool(faults) or result.checks.get("agreeing_starts", 2) < 2)


def _reach_warnings(problem: Problem, result: Result) -> list[str]:
    space = problem.space
    beyond = np.mean(space.overreach(result.points) > 0, 0) > 0.6
    endless = np.abs(result.points - space.centre).max(0, initial=0) > 1e3 * (
        1 + np.abs(np.median(result.points, 0) - space.centre)
    )
    names = dict.fromkeys(
        name for name, far in zip(space.names, beyond | endless, strict=True) if far
    )
    return [
        f"{name} has no prior, and the data pull it over a thousandfold from its start or do not "
        "determine it. Start it nearer, or give it a prior."
        for name in names
    ]
