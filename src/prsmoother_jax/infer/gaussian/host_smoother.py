"""The exact posterior of a short linear-Gaussian record, with its recursions run in NumPy.

They are those of `kernels.information_filter` in Riccati form and of `sampling`, which take a
second to compile and, for a few hundred steps, milliseconds to run. Only the model is compiled
here, to read off its matrices. States are flat (d,), and every array has a leading record axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.infer.gaussian.linearisation import (
    LinearStep,
    linear_readings,
    linear_transition,
)
from prsmoother_jax.infer.problem import Problem, Result
from prsmoother_jax.model import HALF_LOG_TWO_PI, Demand, Model, Window, prior_rows

_MOST_STEPS = 512  # Beyond which later calls would miss the compiled loops.
_MOST_VALUES = 2**18  # In a matrix at every step of every record, as all are held at once.


class _Linearised(NamedTuple):
    """A model about a path. Rows [A | b] stand for the cost |A dx - b|^2 / 2."""

    path: Any  # (time, d), with a first state that the prior can reach
    steps: LinearStep  # (time, ...), of which the last leads nowhere
    readings: Any  # Rows (time, sensors, d + 1)
    prior: Any  # Rows (d, d + 1) for the latent
    slope: Any  # (d,) of the first state in its latent
    log_density: Any  # Of the latent and the readings


class _Chain(NamedTuple):
    """The posterior, as dx[t] = carried[t] dx[t - 1] + moved[t] + root[t] z[t] for standard z.

    The shock of step t has the mean `shocks[t]` [dx[t - 1], 1]. Step 0 stands for the prior.
    """

    carried: np.ndarray  # (time, record, d, d)
    moved: np.ndarray  # (time, record, d, 1)
    root: np.ndarray  # (time, record, d, d)
    shocks: np.ndarray  # (time, record, d, d + 1)
    log_volume: float  # The log-determinant of the root of all shocks' covariance


def smooth_on_host(problem: Problem) -> Result | None:
    """The posterior, or None if the problem is not of this kind or the recursions break down."""
    values = problem.records * problem.length * problem.size**2
    short = problem.length <= _MOST_STEPS and values <= _MOST_VALUES
    if not (problem.linear and short) or problem.space.size or Demand.EXACT.holds(problem.model):
        return None

    def linearise(paths: np.ndarray) -> _Linearised:
        found = problem.each(_linearised, np.zeros((1, 0)), paths[None])
        return jax.tree.map(lambda part: part[0], found)

    about = linearise(np.zeros((problem.records, problem.length, problem.size)))
    with np.errstate(all="ignore"):
        for _ in range(2):  # A second solve, from the first, keeps every digit.
            try:
                chain = _filter_back(about)
            except np.linalg.LinAlgError:
                return None
            away = _run_forward(chain, chain.moved)
            about = linearise(about.path + away[..., 0].swapaxes(0, 1))
        shocks = chain.shocks[1:, ..., :-1] @ away[:-1] + chain.shocks[1:, ..., -1:]
        evidence = about.log_density.sum() - np.sum(shocks**2) / 2 + chain.log_volume
        evidence += problem.records * problem.size * HALF_LOG_TWO_PI
    if not np.isfinite(evidence):
        return None
    pairs = -(-problem.draws // 2)
    draws = problem.generator.standard_normal((*chain.moved.shape[:-1], pairs))
    away = _run_forward(chain, chain.root @ draws).transpose(3, 1, 0, 2)
    return Result(
        about.path + np.concatenate([away, -away]),
        np.zeros((2 * pairs, 0)),
        float(evidence),
        {"weight_ess": 2.0 * pairs},
        moments=(about.path, _marginal_std(chain).swapaxes(0, 1)),
    )


def _linearised(model: Model, window: Window, path: jax.Array) -> _Linearised:
    prior = model.started(window.inputs[0]).prior
    latent = prior.locate(path[0].reshape(prior.shape))
    path = path if prior.plain else path.at[0].set(prior.place(latent).ravel())

    def one(row: Any) -> Any:
        state, following, observed, inputs = row
        return (
            linear_transition(model, 0.0, state, inputs, following),
            linear_readings(model, state, observed, inputs),
            model.reading_log_prob(state.reshape(model.state_shape), observed, inputs),
        )

    steps, readings, fits = jax.lax.map(
        one, (path, jnp.concatenate([path[1:], path[-1:]]), *window[:2])
    )
    rows, slope = prior_rows(prior, latent.ravel()), prior.slope(latent).ravel()
    return _Linearised(
        path, steps, readings, rows, slope, prior.latent_log_prob(latent) + fits.sum()
    )


def _squared(rows: np.ndarray) -> np.ndarray:
    """A^T [A | b]: the information matrix and vector."""
    return rows[..., :-1].mT @ rows


def _filter_back(about: _Linearised) -> _Chain:
    """The backward information filter. The first state is a step from nowhere, by its latent."""
    unit = np.eye(about.path.shape[-1])

    def from_start(first: Any, later: Any) -> np.ndarray:
        steps = np.roll(later.swapaxes(0, 1), 1, 0)
        steps[0] = first
        return steps

    jacobians = from_start(0.0, about.steps.jacobian)
    noises = from_start(about.slope[:, None] * unit, about.steps.noise)
    defects = from_start(0.0, about.steps.defect)[..., None]
    own = np.broadcast_to(np.eye(len(unit), len(unit) + 1), (*noises.shape[:-1], len(unit) + 1))
    own = np.concatenate([_squared(about.prior)[None], own[1:]])  # Each shock's own information.
    readings, dynamics = _squared(about.readings), np.concatenate([jacobians, defects], -1)
    halves, absorbed, ahead = np.empty(noises.shape), np.empty(own.shape), np.zeros(own.shape[1:])
    for t in reversed(range(len(noises))):
        cost, noise = ahead + readings[:, t], noises[t]
        pushed = cost[..., :-1] @ dynamics[t]
        pushed[..., -1] += cost[..., -1]
        stiffness = own[t, ..., :-1] + noise.mT @ cost[..., :-1] @ noise
        pull = noise.mT @ pushed
        pull[..., -1] += own[t, ..., -1]
        halves[t] = np.linalg.inv(np.linalg.cholesky(stiffness))
        absorbed[t] = halves[t] @ pull
        ahead = jacobians[t].mT @ pushed - _squared(absorbed[t])
        # Rounding errors that are not symmetric would grow with unstable dynamics.
        ahead[..., :-1] = (ahead[..., :-1] + ahead[..., :-1].mT) / 2
    shocks = halves.mT @ absorbed
    shocks[..., :-1] *= -1
    return _Chain(
        carried=jacobians + noises @ shocks[..., :-1],
        moved=noises @ shocks[..., -1:] - defects,
        root=noises @ halves.mT,
        shocks=shocks,
        log_volume=np.log(np.diagonal(halves, 0, -2, -1)).sum(),
    )


def _run_forward(chain: _Chain, pushes: np.ndarray) -> np.ndarray:
    """Departures (time, record, d, n) under `pushes` of that shape."""
    away = pushes.copy()
    for t in range(1, len(away)):
        away[t] += chain.carried[t] @ away[t - 1]
    return away


def _marginal_std(chain: _Chain) -> np.ndarray:
    """(time, record, d), from a square root of each covariance."""
    root, spreads = np.zeros(chain.root.shape[1:]), []
    for carried, fresh in zip(chain.carried, chain.root, strict=True):
        wide = np.concatenate([carried @ root, fresh], -1)
        root = np.matrix_transpose(np.linalg.qr(wide.mT, mode="r"))
        spreads.append(root)
    return np.linalg.norm(spreads, axis=-1)
