"""`update`, one row at a time on Lorenz-96, against the analysis of an LETKF tuned on a grid."""

import itertools
import time
from typing import Any

import jax
import numpy as np

import prsmoother_jax as prs
from benchmarks import large_cases

_FIRST_ROWS = 100  # For `assimilate`. Neither method is scored on them.
_INFLATIONS, _RADII = (1.005, 1.01, 1.02, 1.04), (4, 7, 12, 20)


def _ring(sites: int, every: int, **options: Any) -> prs.Model:
    return prs.Model(
        prs.ode(_lorenz96, interval=0.05, substeps=1),
        lambda params, x: x[::every],
        prior=prs.priors.Normal(2.3, 3.6, shape=(sites,)),
        observation_noise=prs.noise.Gaussian(1.0),
        geometry="ring",
        **options,
    )


def _lorenz96(params: Any, x: jax.Array) -> jax.Array:
    return (jax.numpy.roll(x, -1) - jax.numpy.roll(x, 2)) * jax.numpy.roll(x, 1) - x + 8.0


def _error(means: Any, truth: np.ndarray) -> float:
    """The mean over the cycles of the RMSE over the sites."""
    return float(np.sqrt(np.mean((np.asarray(means) - truth) ** 2, 1)).mean())


def lorenz96(sites: int = 40, every: int = 1, cycles: int = 1000, seed: int = 0) -> dict[str, Any]:
    """With `every` site read at steps of 0.05. The rival has as many members, and is tuned."""
    key, model = jax.random.key(seed), _ring(sites, every)
    twin = prs.simulate(
        jax.random.key(1 + seed), _ring(sites, every, spin_up=500), 1, _FIRST_ROWS + cycles
    )
    truth, record = np.asarray(twin.states[0, _FIRST_ROWS:]), np.asarray(twin.observations[0])
    posterior = prs.assimilate(key, model, record[:_FIRST_ROWS], route="ensemble", progress=False)
    means, covered, doubtful, started = [], [], 0, time.perf_counter()
    for row, state in zip(record[_FIRST_ROWS:], truth, strict=True):
        posterior = prs.update(key, model, posterior, row, progress=False)
        means.append(posterior.mean[-1])
        covered.append(np.abs(means[-1] - state) < 1.645 * posterior.std[-1])
        doubtful += not posterior.ok
    seconds = time.perf_counter() - started
    options: dict[str, Any] = {"sensor_sites": np.arange(0, sites, every)}
    members = int(posterior.checks["members"])
    rivals = [
        prs.baselines.letkf(
            key, model, record, members=members, inflation=a, radius=r, rotation=True, **options
        ).mean[_FIRST_ROWS:]
        for a, r in itertools.product(_INFLATIONS, _RADII)
    ]
    return {
        "Lorenz-96 sites": sites,
        "read every": every,
        "update's RMSE": _error(means, truth),
        "tuned LETKF's": float(np.nanmin([_error(own, truth) for own in rivals])),
        "90% coverage": float(np.mean(covered)),
        "doubtful": doubtful,
        "seconds a cycle": seconds / cycles,
    }


def published() -> list[dict[str, Any]]:
    """Filter against filter: the last state of each update, from a start of three rows."""
    rows, key = [], jax.random.key(0)
    for name, case, scored, figures in (
        ("arctan, 100 sites", large_cases.arctan(100), 50, "0.193 (score filter), 0.138 (LETKF)"),
        ("Kuramoto-Sivashinsky", large_cases.kuramoto_sivashinsky(), 300, "0.11"),
    ):
        found = prs.assimilate(key, case.model, case.record[:3], route="ensemble", progress=False)
        means = []
        for row in case.record[3:]:
            found = prs.update(key, case.model, found, row, progress=False)
            means.append(found.mean[-1])
        error = _error(means[-scored:], case.truth[-scored:])
        rows.append({"case": name, "last": scored, "update's RMSE": error, "published": figures})
    return rows


def cycling() -> list[dict[str, Any]]:
    """The usual ring of 40 sites, read everywhere and at its even sites."""
    return [lorenz96(every=every) for every in (1, 2)]
