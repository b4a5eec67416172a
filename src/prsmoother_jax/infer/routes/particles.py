"""The particle route: a few states, with several modes, a strong skew, or no Gaussian step.

Parameters are drawn by importance sampling, with a filter's estimate in place of each likelihood.
That estimate is unbiased, so the method stays exact.

Tran, Scharth, Pitt and Kohn (2013), Importance sampling squared for Bayesian inference in latent
variable models, arXiv 1309.3339.
"""

import numpy as np

from prsmoother_jax.infer.problem import Problem, Result, RouteFailed
from prsmoother_jax.infer.smc.filters import (
    MEMORY,
    PARAMETER_DRAWS,
    Filters,
    Smoothed,
    most_particles,
)
from prsmoother_jax.infer.smc.particle_smoother import particle_paths
from prsmoother_jax.kernels import Mixture, adaptive_importance, populations

_FILTERS = 8  # Independent ones, whose agreement is the check.
_LARGEST_ERROR = 0.08  # Of the mean, in standard deviations.
_LEAST_PARTICLE_ESS = 6  # With fewer at some step, filters can agree and all be wrong.
# Jumps and switches leave their errors at a few steps, which a mean over time would hide.
_WANTED_ERROR, _WANTED_PARTICLE_ESS = 0.035, 40
_WANTED_ESS, _LEAST_ESS = 500, 120  # Of parameters: errors of 0.045 and 0.09 standard deviations.
# With fewer particles for each step, paths that follow their parents soon share a few ancestors.
_PARTICLES_A_STEP = 64
_REACH = 0.2  # Standard deviations within which states may then count as the same.


def particles(problem: Problem) -> Result:
    """Bootstrap filters with backward simulation."""
    return particle_smoothing(problem, problem.hints.proposal)


def particle_smoothing(
    problem: Problem, proposal: Mixture | None = None, mode: np.ndarray | None = None
) -> Result:
    """Filters with backward simulation, guided by the Gaussian at any `mode` (record, time, d).

    Parameters are drawn first from `proposal`, and weighted by their filters' likelihoods.
    """
    if problem.space.size:
        return _with_parameters(Filters(problem, 128 if mode is None else 16, mode), proposal)
    return _states_alone(problem, mode)


def _states_alone(problem: Problem, mode: np.ndarray | None) -> Result:
    """Independent filters, with more particles until they agree."""
    for count, reach in _efforts(problem, guided=mode is not None):
        result = _pooled(Filters(problem, count, mode), reach)
        error, lowest = result.checks["disagreement"], result.checks["lowest_particle_ess"]
        ample = error < _WANTED_ERROR and lowest > _WANTED_PARTICLE_ESS
        if not result.doubts and (ample or not problem.model.non_gaussian_dynamics):
            break
    if result.log_evidence is None:
        raise RouteFailed("at some step no particle could explain the readings")
    return result


def _efforts(problem: Problem, guided: bool) -> list[tuple[int, float]]:
    """Rising counts of particles, with a reach if even the last is too few for the record."""
    most, model = most_particles(problem, _FILTERS), problem.model
    # Each new count is compiled afresh, so a short record starts with plenty.
    usual = 2**24 if model.non_gaussian_dynamics else 2**22
    plenty = int(np.clip(usual // (problem.length * problem.records), 2048, 16384))
    counts = [min(512 if guided else plenty, most)]
    while 2 * counts[-1] <= most:
        counts.append(min(4 * counts[-1], most))
    too_long = model.draws_steps and counts[-1] < _PARTICLES_A_STEP * problem.length
    return [(count, _REACH * too_long) for count in counts]


def _pooled(filters: Filters, reach: float) -> Result:
    problem, count = filters.problem, filters.count
    drawn = bool(problem.model.non_gaussian_dynamics)
    kept = max(-(-problem.draws // _FILTERS), min(count // 32, 1024) * drawn)
    problem.say(f"{_FILTERS} filters of {count:,} particles")
    paths, evidence, ess = problem.each(
        particle_paths,
        np.zeros((_FILTERS, 0)),
        problem.record_seeds(_FILTERS),
        filters.modes,
        options=(count, kept, filters.mode is not None, reach),
        quick=not drawn,
    )
    means = paths.mean(2)
    paths = np.moveaxis(paths, 2, 0).reshape(-1, *means.shape[1:])
    # A known value varies only by rounding.
    shares = means.var(0, ddof=1) / _FILTERS / (paths.var(0) + 1e-24 * means[0] ** 2 + 1e-300)
    error, lowest = np.sqrt(shares.mean((1, 2)).max()), np.median(ess, 0).min()
    allowed = max(_LARGEST_ERROR, 1.5 / np.sqrt(len(paths)))  # Few paths scatter by themselves.
    alive = np.isfinite(evidence).all()
    good = alive and error < allowed and lowest > _LEAST_PARTICLE_ESS
    checks = {"particles": count, "lowest_particle_ess": lowest, "disagreement": error}
    doubt = (
        f"independent filters of {count:,} particles disagree by {error:.2f} standard deviations, "
        f"and at one step only {lowest:.0f} particles carry weight"
    )
    return Result(
        paths,
        np.zeros((len(paths), 0)),
        sum(map(populations.log_mean, evidence.T)) if alive else None,
        checks | ({"reach": reach} if reach else {}),
        () if good else (doubt,),
    )


def _with_parameters(filters: Filters, proposal: Mixture | None) -> Result:
    problem, drawn = filters.problem, list[Smoothed]()
    if proposal is None or filters.mode is None:  # How many particles they need depends on where.
        proposal = filters.located(proposal)
    filters, noise = filters.steadied(proposal)

    def log_density(points: np.ndarray) -> np.ndarray:
        done = sum(len(own.path) for own in drawn)
        problem.say(f"{done:,} filters of {filters.count:,} particles")
        drawn.append(filters.run(points))
        return drawn[-1].log_likelihood + problem.space.log_prior(points)

    # Cheap filters earn more draws. The work bounds those, as does the memory of a path for each.
    values = problem.records * problem.length * problem.size
    earned = 1e7 / (filters.count * values)
    if problem.model.non_gaussian_dynamics:  # Rare events need more, and a step may be dear.
        earned = 4e6 / filters.microseconds
    wanted = np.clip(earned, _WANTED_ESS, 6 * _WANTED_ESS)
    spare = np.clip(most_particles(problem, PARAMETER_DRAWS) / filters.count, 1, 6)
    budget = int(min(spare * PARAMETER_DRAWS, MEMORY / values))
    found, proposal = adaptive_importance(problem.generator, log_density, proposal, wanted, budget)
    if not found.ess:
        raise RouteFailed("at some step no particle could explain the readings")
    _, paths, means, variances = map(np.concatenate, zip(*drawn, strict=True))
    chosen = populations.resample(problem.generator, found.log_weights, problem.draws)
    doubt = f"the weighted parameter draws are worth only {found.ess:.0f} independent ones"
    return Result(
        paths[chosen],
        found.points[chosen],
        found.log_mass,
        {"particles": filters.count, "parameter_ess": found.ess, "likelihood_noise": noise**0.5},
        () if found.ess > _LEAST_ESS else (doubt,),
        _mixed_moments(found.log_weights, means, variances),
        proposal,
    )


def _mixed_moments(
    log_weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of a mixture, whose parts lie on the leading axis."""
    weights = populations.normalised(log_weights)
    alive, centre = weights > 0, means[np.argmax(weights)]
    weights, away = weights[alive], means[alive] - centre
    shift = np.tensordot(weights, away, 1)
    return centre + shift, np.tensordot(weights, variances[alive] + (away - shift) ** 2, 1) ** 0.5
