"""The regularised particle filter, with progressive correction, for a few states of any kind.

Particles hold the parameters beside the states. After resampling, whatever no process noise will
part again is moved by a Gaussian kernel that keeps the mean and the covariance V:

    z' = mean + a (z - mean) + h V^(1/2) e,    a^2 + h^2 = 1.

Readings too sharp for one weighting are taken in by powers of their likelihood that sum to 1.

Musso, Oudjane and Le Gland (2001), Improving regularised particle filters; and Liu and West (2001),
Combined parameter and state estimation in simulation-based filtering. Both are in Sequential Monte
Carlo Methods in Practice.
"""

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.infer.problem import Problem, Result, RouteFailed
from prsmoother_jax.infer.sequential.belief import Belief, Updated, covariance_root, regression
from prsmoother_jax.kernels import effective_sample_size, populations
from prsmoother_jax.model import TINY, Model, Window, draw_next

_PARTICLES, _WIDTH = 2**14, 2**11
_EVEN_ENOUGH = 0.5  # The share of the particles below which they are resampled,
_SHARPEST = 0.03  # and the least that one weighting may leave.
_MOST_STAGES = 12  # Each moves the particles about two standard deviations.
_FEWEST_ANCESTORS = 30


class _Cloud:
    """Weighted particles, and the states that each has been through."""

    def __init__(self, problem: Problem, belief: Belief) -> None:
        self.problem, self.points, self.states = problem, belief.points, belief.states
        self.log_weights = belief.memory.get("log_weights", np.zeros(len(self.points)))
        self.origins = np.arange(len(self.points))  # Of each particle, at the last kept step.
        self.history: list[tuple[np.ndarray, np.ndarray]] = []

    def keep(self) -> None:
        self.history.append((self.states, self.origins))
        self.origins = np.arange(len(self.points))

    def resample(self, moved: np.ndarray) -> None:
        """Also regularise the parameters, and the entries `moved` (record, d) of the states."""
        generator, model = self.problem.generator, self.problem.model
        ess, size = effective_sample_size(self.log_weights), self.points.shape[1]
        chosen = populations.resample(generator, self.log_weights, _PARTICLES)
        points, states = self.points[chosen], self.states[chosen]
        moved = moved & (not model.non_gaussian_dynamics)  # Its states may be counts or labels.
        logged = np.broadcast_to(model.positive, model.state_shape).ravel()
        states[..., logged] = np.log(np.maximum(states[..., logged], TINY))
        joint = np.concatenate([points, states.reshape(_PARTICLES, -1)], 1)
        joint = _regularised(generator, joint, np.append(np.ones(size, bool), moved), ess)
        self.points, self.states = joint[:, :size], joint[:, size:].reshape(states.shape)
        self.states[..., logged] = np.exp(self.states[..., logged])
        self.origins, self.log_weights = self.origins[chosen], np.zeros(_PARTICLES)

    def weigh(self, fits: np.ndarray) -> float:
        """Multiply the weights, and return the logarithm of the factor's mean."""
        earlier, self.log_weights = self.log_weights, self.log_weights + fits
        gain = populations.log_mean(self.log_weights) - populations.log_mean(earlier)
        self.log_weights = self.log_weights - self.log_weights.max()
        return gain

    def paths(self, chosen: np.ndarray) -> tuple[np.ndarray, int]:
        """Those (n, record, time, d) of some particles, and how many first states they have."""
        steps = []
        for states, origins in self.history[:0:-1]:
            steps.append(states[chosen])
            first, chosen = chosen, origins[chosen]
        steps.append(self.history[0][0][chosen])
        return np.stack(steps[::-1], 2), len(np.unique(first))


def _regularised(
    generator: np.random.Generator, joint: np.ndarray, moved: np.ndarray, ess: float
) -> np.ndarray:
    """The kernel acts on what the columns that stay do not explain, so all covariances are kept."""
    if not (size := moved.sum()):
        return joint
    away = joint - joint.mean(0)
    left = away[:, moved] - away[:, ~moved] @ regression(away[:, ~moved], away[:, moved])
    width = (4 / (ess * (size + 2))) ** (1 / (size + 4))  # The best for a Gaussian.
    # Process noise forces many resamplings, which the parameters' skew must outlast.
    width = width if moved.all() else width / 2
    noise = generator.standard_normal(left.shape) @ covariance_root(left).T
    joint[:, moved] += (np.sqrt(1 - width**2) - 1) * left + width * (noise - noise.mean(0))
    return joint


def particle_update(problem: Problem, belief: Belief) -> Updated:
    """Filter the new rows, and follow the last particles back through their ancestors."""
    cloud, generator = _Cloud(problem, belief), problem.generator
    if belief.method is None:
        cloud.resample(np.ones(belief.states.shape[1:], bool))
    cloud.keep()
    seen = ~np.isnan(problem.windows.observations).reshape(problem.records, problem.length, -1)
    evidence, most = 0.0, 0
    for t in range(1, problem.length):
        problem.say(f"step {t} of {problem.length - 1}")
        if problem.model.non_gaussian_dynamics:
            advance, shocks = _draw, problem.record_seeds(len(cloud.points))
        else:
            advance, shocks = _advance, generator.standard_normal(cloud.states.shape)
        cloud.states, quiet = problem.each(
            advance, cloud.points, cloud.states, shocks, np.full((1, 1), t - 1), width=_WIDTH
        )
        gain, stages = _correct(cloud, t, seen[:, t].any())
        evidence, most = evidence + gain, max(most, stages)
        if effective_sample_size(cloud.log_weights) < _EVEN_ENOUGH * _PARTICLES:
            cloud.resample(quiet.all(0))
        cloud.keep()
    chosen = populations.resample(generator, cloud.log_weights, problem.draws)
    paths, ancestors = cloud.paths(chosen)
    doubts = {
        "a reading lies far outside the forecast, so it is wild, the model is wrong, or the filter "
        "has lost the state": most > _MOST_STAGES / 2,
        f"the paths have only {ancestors} different first states, so pass fewer rows at a time": (
            ancestors < _FEWEST_ANCESTORS
        ),
    }
    checks = {"particles": float(_PARTICLES), "corrections": most, "ancestors": ancestors}
    said = tuple(text for text, holds in doubts.items() if holds)
    memory = {"log_weights": cloud.log_weights}
    return Updated(
        Result(paths, cloud.points[chosen], evidence, checks, said),
        Belief(cloud.points, cloud.states, None, "particles", memory),
    )


def _correct(cloud: _Cloud, t: int, read: bool) -> tuple[float, int]:
    """Take in step t. Returns its log-likelihood, and the stages that it took."""
    problem, remaining, evidence, stages = cloud.problem, 1.0, 0.0, 0
    while remaining:
        fits = problem.each(_fit, cloud.points, cloud.states, np.full((1, 1), t), width=_WIDTH)
        finite = np.isfinite(cloud.states).all((1, 2))
        fits = np.where(finite, populations.cleaned(fits.sum(1)) if read else 0.0, -np.inf)
        if not (alive := effective_sample_size(cloud.log_weights[fits > -np.inf])):
            raise RouteFailed("no particle is finite and can explain the readings")
        stages, power = stages + 1, remaining
        while stages < _MOST_STAGES and (
            effective_sample_size(cloud.log_weights + power * fits) < _SHARPEST * alive
        ):
            power /= 2
        evidence, remaining = evidence + cloud.weigh(power * fits), remaining - power
        if remaining:
            cloud.resample(np.ones(cloud.states.shape[1:], bool))
    return evidence, stages


def _advance(
    model: Model, window: Window, state: jax.Array, shock: jax.Array, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next state, and which of its entries have no noise of their own."""
    step = model.transition(state.reshape(model.state_shape), window.inputs[t])
    return step.apply(shock).ravel(), jnp.abs(step.diagonal) == 0


def _draw(
    model: Model, window: Window, state: jax.Array, shock: jax.Array, t: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """As `_advance`, for dynamics that are not Gaussian. Their `shock` is a seed."""
    key = jax.random.fold_in(jax.random.key(shock), t)
    following = draw_next(key, model, state.reshape(model.state_shape), window.inputs[t])
    return following.ravel(), jnp.zeros(state.shape, bool)


def _fit(model: Model, window: Window, state: jax.Array, t: jax.Array) -> jax.Array:
    state = state.reshape(model.state_shape)
    return model.reading_log_prob(state, window.observations[t], window.inputs[t])
