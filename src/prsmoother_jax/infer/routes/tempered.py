"""The tempered route: tempered SMC for a deterministic model, with a few dozen unknowns in all.

The unknowns are the parameters and each record's first state, and no gradient is needed.
"""

import numpy as np

from prsmoother_jax.infer.problem import Problem, Result, RouteFailed
from prsmoother_jax.infer.smc.rollouts import Rollouts
from prsmoother_jax.kernels import populations, temper

_PARTICLES = 2048  # Enough to hold the shape of a density in a few dozen dimensions.
_FEWEST_PARTICLES, _PARTICLES_EACH = 512, 64  # In all and for each unknown, if rollouts are dear.
_WORK = 6e8  # Substeps of the simulator that one run may take.
_USUAL_MOVES = 500  # Of all the particles, which a sharp posterior needs.
_LARGEST_GAP = 0.3  # Between two runs' means, in standard deviations.
_LARGEST_EVIDENCE_GAP = 1.5  # Nats. Runs that found different modes differ by more.


def tempered(problem: Problem) -> Result:
    """Two independent runs of sequential Monte Carlo from the prior, which must agree."""
    if problem.model.noisy:
        raise RouteFailed("it suits only a model without process noise")
    generator, count = problem.generator, _count_particles(problem)
    target = Rollouts(problem, count // 2)

    def run(thoroughness: float) -> populations.Population:
        found = temper(
            generator,
            target.log_densities,
            target.draw(count),
            int(np.clip(_WORK / (count * problem.substeps), 250, 5000)),
            thoroughness,
            lambda power: problem.say(f"temperature {power:.2g} of 1"),
            leaps=count < _PARTICLES,
        )
        if found is None:
            raise RouteFailed("the particles could not be carried from the prior to the posterior")
        return found

    for thoroughness in (2.0, 8.0):  # Moves for each rise: most problems need only few.
        first, second = run(thoroughness), run(thoroughness)
        points = np.concatenate([first.points, second.points])
        gap = np.max(np.abs(first.points.mean(0) - second.points.mean(0)) / points.std(0))
        apart = abs(first.log_mass - second.log_mass)
        if good := gap < _LARGEST_GAP and apart < _LARGEST_EVIDENCE_GAP:
            break
    log_weights = np.append(first.log_weights, second.log_weights)
    if good:
        chosen = populations.stratified(generator, points, problem.draws)
    else:
        chosen = populations.resample(generator, log_weights, problem.draws)
    doubt = (
        f"two independent runs disagree by {gap:.2f} standard deviations, and by {apart:.1f} in "
        "the log evidence"
    )
    return Result(
        target.paths(points[chosen]),
        points[chosen, : problem.space.size],
        populations.log_mean(log_weights),
        {"disagreement": gap, "evidence_disagreement": apart},
        () if good else (doubt,),
    )


def _count_particles(problem: Problem) -> int:
    if _PARTICLES * _USUAL_MOVES * problem.substeps <= _WORK:
        return _PARTICLES
    needed = max(_PARTICLES_EACH * Rollouts(problem, 1).size, problem.asked // 2)
    return int(np.clip(needed, _FEWEST_PARTICLES, _PARTICLES))
