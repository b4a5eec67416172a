"""`assimilate` on chaotic set-ups from other groups, where there is no exact posterior."""

import time
from typing import Any

import jax
import numpy as np

import prsmoother_jax as prs
from prsmoother_jax import diagnostics

_PATHS = 1024


def rozet_louppe(every: int, noise: float, seed: int) -> tuple[prs.Model, np.ndarray]:
    """Their Lorenz-63: 65 states from the attractor, of which x is read at `every` step."""
    options: dict[str, Any] = {
        "interval": 0.025,
        "substeps": 1,
        "process_noise": prs.noise.Gaussian(0.025**0.5),
    }
    free = prs.systems.lorenz63(spin_up=1024, **options)
    cloud = np.asarray(prs.simulate(jax.random.key(0), free, 4096, 1).states[:, 0], float)
    model = prs.systems.lorenz63(
        observe=_first,
        observation_noise=prs.noise.Gaussian(noise),
        prior=prs.priors.From(_Attractor(cloud)),
        **options,
    )
    truth = prs.simulate(jax.random.key(1 + seed), free, 1, 65).states[0]
    record = np.random.default_rng(seed).normal(np.asarray(truth)[:, :1], noise)
    record[np.arange(65) % every > 0] = np.nan
    return model, record


def _first(params: Any, state: jax.Array) -> jax.Array:
    return state[:1]


class _Attractor:
    """A kernel estimate of the climatology, from states (n, 3) on it."""

    batch_shape, event_shape, width = (), (3,), 0.5

    def __init__(self, states: np.ndarray) -> None:
        self._states = states.astype(np.float32)

    def sample(self, seed: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        pick, blur = jax.random.split(seed)
        chosen = jax.random.choice(pick, self._states, sample_shape)
        return chosen + self.width * jax.random.normal(blur, chosen.shape)

    def log_prob(self, state: jax.Array) -> jax.Array:
        terms = jax.scipy.stats.norm.logpdf(state[..., None, :], self._states, self.width)
        return jax.nn.logsumexp(terms.sum(-1), -1) - np.log(len(self._states))


def _particle_reference(
    model: prs.Model, record: np.ndarray, noise: float, seed: int
) -> np.ndarray:
    """Paths from a bootstrap filter in NumPy, large enough to keep distinct ancestors."""
    generator, count = np.random.default_rng(seed), 2**18
    advance = jax.jit(jax.vmap(model.advance))
    states = [np.asarray(model.prior.distribution.sample(jax.random.key(seed), (count,)))]
    parents = []
    for reading in record[:, 0]:
        weights = np.exp(-(np.nan_to_num((states[-1][:, 0] - reading) / noise) ** 2) / 2).astype(
            float
        )
        edges = np.cumsum(weights) / weights.sum()
        parents.append(
            np.searchsorted(edges, (np.arange(count) + generator.random()) / count).clip(
                0, count - 1
            )
        )
        shocks = 0.025**0.5 * generator.standard_normal((count, 3), np.float32)
        states.append(np.asarray(advance(states[-1][parents[-1]])) + shocks)
    chosen, path = generator.integers(count, size=_PATHS), []
    for own, parent in zip(states[-2::-1], parents[::-1], strict=True):
        chosen = parent[chosen]
        path.append(own[chosen])
    return np.stack(path[::-1], 1)


def lorenz63(records: int = 4) -> list[dict[str, Any]]:
    """W1 between 1,024 whole paths and a particle reference, beside that of two references."""
    rows = []
    for every, noise, published in ((8, 0.4, "5.2, floor 4.8"), (1, 2.0, "7.0, floor 6.3")):
        scores = []
        for seed in range(records):
            model, record = rozet_louppe(every, noise, seed)
            started = time.perf_counter()
            posterior = prs.assimilate(
                jax.random.key(seed), model, record, num_samples=_PATHS, progress=False
            )
            seconds = time.perf_counter() - started
            first, second = (
                _particle_reference(model, record, noise, 2 * seed + i) for i in (0, 1)
            )
            scores.append(
                [diagnostics.wasserstein(first, paths) for paths in (posterior.samples, second)]
                + [seconds, posterior.ok]
            )
        ours, floor, seconds, passed = np.mean(scores, 0)
        rows.append(
            {
                "Lorenz-63, read every": every,
                "W1": ours,
                "floor": floor,
                "published": published,
                "seconds": seconds,
                "passed": passed,
            }
        )
    return rows


def half_observed(
    interval: float, substeps: int, variance: float, length: int, seed: int = 0
) -> tuple[prs.Model, np.ndarray, np.ndarray]:
    """Lorenz-96 with its even sites read: the model, the true states and the record."""
    free = prs.systems.lorenz96(
        interval=interval, substeps=substeps, prior=prs.priors.Normal(2.0, 3.0, (40,)), spin_up=100
    )
    states = np.asarray(prs.simulate(jax.random.key(seed), free, 1, length).states[0])
    # As in DAPPER, every method starts near the truth.
    first = states[0] + np.random.default_rng(seed + 1).normal(size=40)
    model = prs.systems.lorenz96(
        interval=interval,
        substeps=substeps,
        observe=_even,
        prior=prs.priors.Normal(first, 1.0),
        observation_noise=prs.noise.Gaussian(variance**0.5),
    )
    return model, states, np.random.default_rng(seed).normal(states[:, ::2], variance**0.5)


def _even(params: Any, state: jax.Array) -> jax.Array:
    return state[::2]


def _dapper_smoother(
    model: prs.Model, interval: float, substeps: int, states: np.ndarray, record: np.ndarray
) -> tuple[float, float]:
    """The lowest RMSE of DAPPER's iEnKS over a few lags and inflations, and that run's seconds."""
    import dapper.da_methods
    import dapper.mods
    from dapper.mods.Lorenz96 import step
    from dapper.tools import progressbar, seeding

    progressbar.disable_progbar = True
    times = dapper.mods.Chronology(interval / substeps, dko=substeps, Ko=len(record) - 2, BurnIn=0)
    sensors = dapper.mods.partial_Id_Obs(40, np.arange(0, 40, 2)) | {
        "noise": float(model.observation_noise.scale) ** 2
    }
    first = dapper.mods.GaussRV(mu=np.asarray(model.prior.mean, float), C=1.0)
    system = dapper.mods.HiddenMarkovModel(
        {"M": 40, "model": step, "noise": 0}, sensors, times, first
    )
    truth = np.repeat(states, substeps, 0)[: times.K + 1].astype(float)  # Read only at readings.
    found = []
    for span, inflation in (
        (0.4, 1.1),
        (0.4, 1.25),
        (0.8, 1.1),
        (0.8, 1.25),
        (1.2, 1.05),
        (1.2, 1.15),
    ):
        seeding.set_seed(3000)
        method = dapper.da_methods.iEnKS(
            "Sqrt", N=40, Lag=round(span / interval), infl=inflation, rot=True
        )
        started = time.perf_counter()
        method.assimilate(system, truth, record[1:], liveplots=False)
        found.append((float(np.nanmean(method.stats.err.rms.s)), time.perf_counter() - started))
    return min(found)


def lorenz96(length: int = 200) -> list[dict[str, Any]]:
    """The mean's RMSE beside that of DAPPER's smoother, tuned on the very same record."""
    rows = []
    for name, *timing, variance in (
        ("spantini2019", 0.4, 40, 0.5),
        ("every fourth step", 0.2, 4, 1.0),
    ):
        model, states, record = half_observed(timing[0], int(timing[1]), variance, length)
        record[0] = np.nan  # DAPPER reads nothing at the start.
        started = time.perf_counter()
        posterior = prs.assimilate(jax.random.key(0), model, record, progress=False)
        seconds = time.perf_counter() - started
        theirs = _dapper_smoother(model, timing[0], int(timing[1]), states, record)
        rows.append(
            {
                "Lorenz-96": name,
                "route": posterior.route,
                "passed": posterior.ok,
                "RMSE": diagnostics.rmse(posterior.mean, states),
                "spread / error": diagnostics.spread_over_error(
                    posterior.mean, posterior.std, states
                ),
                "seconds": seconds,
                "DAPPER's RMSE": theirs[0],
                "its seconds": theirs[1],
            }
        )
    return rows
