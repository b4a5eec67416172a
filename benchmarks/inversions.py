"""Unknown fields: Aristoff and Bangerth's Poisson inversion, and an aquifer's conductivity.

Run `python -m benchmarks.inversions NAME...` for some of them.
"""

import dataclasses
import json
import sys
import time
from typing import Any

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy

import prsmoother_jax as prs

# Aristoff and Bangerth (2023), A benchmark for the Bayesian inversion of coefficients in partial
# differential equations, SIAM Review 65: some of the means of their 2e11 draws.
_PUBLISHED = {0: 76.32, 2: 0.97738, 9: 0.0937215, 18: 0.461, 27: 369.35, 45: 176.73}
_LOAD, _PLACES = 10.0, np.arange(1, 14) / 14
_ELEMENT = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


def _stiffness(cells: int, theta: np.ndarray) -> Any:
    """Of bilinear elements for -div(a grad u), with `theta` (8, 8), on all nodes."""
    nodes = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], -1)
    values = np.kron(theta, np.ones((cells // 8,) * 2))[..., None, None] * _ELEMENT
    rows, columns = np.broadcast_arrays(corners[..., :, None], corners[..., None, :])
    return scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))


def _sampling(cells: int) -> np.ndarray:
    """(13, cells - 1), from a line's inner nodes to the sensors."""
    return np.maximum(1 - np.abs(cells * _PLACES[:, None] - np.arange(1, cells)), 0)


def poisson_readings(cells: int = 448) -> np.ndarray:
    """(169,) with no noise and from a far finer mesh, as theirs were made."""
    theta = np.ones((8, 8))
    theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10.0
    inner = np.flatnonzero(np.pad(np.ones((cells - 1,) * 2), 1))
    load = np.full(len(inner), _LOAD / cells**2)
    found = scipy.sparse.linalg.spsolve(_stiffness(cells, theta)[inner][:, inner], load)
    return (_sampling(cells) @ found.reshape(cells - 1, -1) @ _sampling(cells).T).ravel()


def poisson_model() -> prs.Model:
    """Their 32 x 32 mesh. In each of the 64 cells `a` is constant, so its nodes are eliminated."""
    local = _stiffness(8, np.pad(np.ones((4, 4)), (0, 4))).toarray()
    own = (9 * np.arange(5)[:, None] + np.arange(5)).ravel()
    local, inside = local[np.ix_(own, own)], np.pad(np.ones((3, 3), bool), 1).ravel()
    edge = np.r_[0.5, 1, 1, 1, 0.5]
    load = _LOAD / 32**2 * np.outer(edge, edge).ravel()
    response = np.linalg.inv(local[inside][:, inside])
    extension = -response @ local[inside][:, ~inside]
    reduced = local[~inside][:, ~inside] + local[~inside][:, inside] @ extension
    first = 4 * (33 * np.arange(8)[:, None] + np.arange(8)).reshape(-1, 1)
    nodes = first + (33 * np.arange(5)[:, None] + np.arange(5)).ravel()
    free = np.intersect1d(nodes[:, ~inside], np.flatnonzero(np.pad(np.ones((31, 31)), 1)))
    shares = np.tile(load[~inside] + load[inside] @ extension, 64)
    loads = np.bincount(nodes[:, ~inside].ravel(), shares)
    number = np.full(33**2, len(free))
    number[free] = np.arange(len(free))
    rims = number[nodes[:, ~inside]]

    def observe(params: Any, state: jax.Array) -> jax.Array:
        theta, matrix = params["theta"], jnp.zeros((len(free),) * 2)
        matrix = matrix.at[rims[:, :, None], rims[:, None]].add(theta[:, None, None] * reduced)
        factor = jax.scipy.linalg.cho_factor(jax.lax.stop_gradient(matrix))
        solved = jax.lax.custom_linear_solve(
            matrix.__matmul__,
            jnp.asarray(loads[free]),
            lambda _, values: jax.scipy.linalg.cho_solve(factor, values),
            symmetric=True,
        )
        head = jnp.zeros(33**2).at[free].set(solved)
        middles = head[nodes[:, ~inside]] @ extension.T + response @ load[inside] / theta[:, None]
        head = head.at[nodes[:, inside]].set(middles).reshape(33, 33)[1:-1, 1:-1]
        return (_sampling(32) @ head @ _sampling(32).T).ravel()

    prior = distrax.Transformed(distrax.Normal(4.0, 2.0), distrax.Lambda(jnp.exp))
    return prs.Model(
        lambda params, state: state,
        observe,
        prs.priors.Normal(0.0, 0.0, shape=(1,)),
        prs.noise.Gaussian(0.05),
        params={"theta": prs.learn(np.ones(64), positive=True, prior=prior)},
    )


def poisson() -> dict[str, Any]:
    """Each mean beside the published one, and their distance in the posterior's spreads.

    The benchmark's readings have no noise, though its likelihood states some, and `assimilate`
    rightly warns of that.
    """
    model, readings, started = poisson_model(), poisson_readings(), time.process_time()
    found = prs.assimilate(jax.random.key(0), model, readings[None])
    draws = found.parameters["params.theta"]
    row = {"case": "poisson", "route": found.route, "warnings": found.warnings}
    row |= {name: found.checks.get(name) for name in ("r_hat", "parameter_ess", "gradients")}
    for entry, mean in _PUBLISHED.items():
        own = draws[:, entry]
        row[f"θ{entry}"] = (
            f"{own.mean():.4g} for {mean:.4g}, {(own.mean() - mean) / own.std():+.2f}"
        )
    return row | {"CPU s": time.process_time() - started}


def aquifer(size: int = 20, length: int = 30) -> dict[str, Any]:
    """Heads at 36 wells, as four others pump in turn, under an unknown log-conductivity."""
    cells = prs.Geometry((size, size), False)
    prior, pumps = prs.priors.Matern(cells, 4.0, 0.8), np.zeros((4, size, size))
    pumps[range(4), [5, 5, 14, 14], [5, 14, 5, 14]] = 20.0

    def flow(params: Any, head: jax.Array, inputs: jax.Array) -> jax.Array:
        level, logs = jnp.pad(head, 1), jnp.pad(params["log_k"], 1, "edge")
        down = jnp.exp((logs[1:] + logs[:-1]) / 2) * jnp.diff(level, axis=0)
        across = jnp.exp((logs[:, 1:] + logs[:, :-1]) / 2) * jnp.diff(level, axis=1)
        gain = jnp.diff(down, axis=0)[:, 1:-1] + jnp.diff(across, axis=1)[1:-1]
        return gain - jnp.tensordot(inputs, pumps, 1)

    truth = np.asarray(prior.sample(jax.random.key(1)))
    model = prs.Model(
        prs.ode(flow, interval=0.25, substeps=30),
        lambda params, head: head[2::3, 2::3],
        prs.priors.Normal(0.0, 0.0, shape=cells.shape),
        prs.noise.Gaussian(0.1),
        params={"log_k": truth},
        inputs=("a", "b", "c", "d"),
        geometry=cells,
    )
    rates = np.eye(4)[4 * np.arange(length) // length]
    twin = prs.simulate(jax.random.key(2), model, 1, length, inputs=rates[None])
    model = dataclasses.replace(model, params={"log_k": prs.learn(0 * truth, prior=prior)})
    started = time.process_time()
    found = prs.assimilate(jax.random.key(0), model, twin.observations[0], inputs=rates)
    draws = found.parameters["params.log_k"]
    return {
        "case": "aquifer",
        "route": found.route,
        "passed": found.ok,
        "RMSE of ln K": float(np.sqrt(np.mean((draws.mean(0) - truth) ** 2))),
        "the prior's": float(np.sqrt(np.mean(truth**2))),
        "90% cover": prs.diagnostics.coverage(draws, truth),
        "CPU s": time.process_time() - started,
    }


def accuracy() -> list[dict[str, Any]]:
    """Both."""
    return [poisson(), aquifer()]


if __name__ == "__main__":
    for chosen in sys.argv[1:]:
        print(json.dumps({"poisson": poisson, "aquifer": aquifer}[chosen]()), flush=True)
