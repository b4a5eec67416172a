"""The tempered route: tempered SMC for a deterministic model, with a few dozen unknowns in all.

The unknowns are the parameters and each record's first state, and no gradient is needed.
"""

import jax
import numpy as np

from prsmoother_jax.infer.problem import Problem, Result, RouteFailed
from prsmoother_jax.kernels import populations, temper
from prsmoother_jax.model import Model, Window, shocked_rollout, strong_constraint_cost

_PARTICLES = 2048  # Enough to hold the shape of a density in a few dozen dimensions.
_WORK = 6e8  # Substeps of the simulator that one run may take.
_LARGEST_GAP = 0.3  # Between two runs' means, in standard deviations.
_LARGEST_EVIDENCE_GAP = 1.5  # Nats. Runs that found different modes differ by more.


def tempered(problem: Problem) -> Result:
    """Two independent runs of sequential Monte Carlo from the prior, which must agree."""
    if problem.model.noisy:
        raise RouteFailed("it suits only a model without process noise")
    space, generator, shape = problem.space, problem.generator, (problem.records, problem.size)

    def split(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points[:, : space.size], points[:, space.size :].reshape(-1, *shape)

    def log_densities(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parameters, draws = split(points)
        prior = space.log_prior(parameters)
        start = prior + space.log_start_over_prior(parameters)
        start -= np.sum(draws**2, (1, 2)) / 2  # Like the cost, without the normal's constant.
        costs = problem.each(strong_constraint_cost, parameters, draws, width=_PARTICLES // 2)
        return start, prior - costs.sum(1)

    def run(thoroughness: float) -> populations.Population:
        draws = generator.standard_normal((_PARTICLES, int(np.prod(shape))))
        start = np.concatenate([space.draw(generator, _PARTICLES), draws], 1)
        most = int(np.clip(_WORK / (_PARTICLES * problem.substeps), 250, 5000))
        found = temper(
            generator,
            log_densities,
            start,
            most,
            thoroughness,
            lambda power: problem.say(f"temperature {power:.2g} of 1"),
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
    chosen = populations.resample(
        generator, 0 * log_weights if good else log_weights, problem.draws
    )
    parameters, draws = split(points[chosen])
    doubt = (
        f"two independent runs disagree by {gap:.2f} standard deviations, and by {apart:.1f} in "
        "the log evidence"
    )
    return Result(
        problem.each(_path, parameters, draws, width=256),
        parameters,
        populations.log_mean(log_weights),
        {"disagreement": gap, "evidence_disagreement": apart},
        () if good else (doubt,),
    )


def _path(model: Model, window: Window, draw: jax.Array) -> jax.Array:
    first = model.started(window.inputs[0]).prior.colour(draw.reshape(model.state_shape))
    return shocked_rollout(model, first, window.inputs, None).reshape(len(window.inputs), -1)
