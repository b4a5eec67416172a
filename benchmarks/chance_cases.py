"""Models with counts, regimes, jumps or thresholds, and their exact posteriors in NumPy."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from scipy import optimize, sparse, special, stats

import prsmoother_jax as prs

Moments = dict[str, tuple[np.ndarray, np.ndarray]]  # Mean and spread of "states" and of parameters.


class Case(NamedTuple):
    """A problem, and a function that gives its exact moments."""

    model: prs.Model
    record: np.ndarray
    exact: Callable[[], Moments]
    inputs: np.ndarray | None = None


def errors(posterior: prs.Posterior, exact: Moments, floor: float = 0.0) -> dict[str, float]:
    """The largest errors of means and of spreads, in exact spreads that are at least `floor`."""
    found: dict[str, Any] = {
        name: (own.mean(0), own.std(0)) for name, own in posterior.parameters.items()
    }
    states = (np.column_stack(jax.tree.leaves(own)) for own in (posterior.mean, posterior.std))
    found["states"], largest = tuple(states), {}
    for name, moments in exact.items():
        unit = np.maximum(moments[1], floor * (name == "states") + 1e-6)
        for kind, ours, theirs in zip(("mean", "spread"), found[name], moments, strict=True):
            largest[f"{kind} of {name}"] = float(np.max(np.abs(ours - theirs) / unit))
    return largest


def forward_backward(first: np.ndarray, moves: Any, fits: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood and the smoothed chances (time, n) of a chain, given `fits` (time, n)."""
    ahead: list[np.ndarray] = []
    total = 0.0
    for fit in fits:
        joint = (ahead[-1] @ moves if ahead else first) * fit
        total += np.log(joint.sum())
        ahead.append(joint / joint.sum())
    later = np.ones(len(first))
    for t in range(len(fits) - 2, -1, -1):
        later = moves @ (later * fits[t + 1])
        later /= later.max()
        ahead[t] = ahead[t] * later / (ahead[t] @ later)
    return total, np.array(ahead)


def by_sums(
    chain: Callable[..., tuple[Any, ...]],
    values: np.ndarray,
    grids: dict[str, tuple[np.ndarray, np.ndarray]],
) -> Moments:
    """Sums over the states `values` (n, d) of `chain(*parameters)`, and over parameters' `grids`.

    A grid is its points and their prior log-masses.
    """
    logs, firsts, seconds, points = [], [], [], []
    for place in np.ndindex(*(len(own) for own, _ in grids.values())):
        picked = [(own[i], mass[i]) for i, (own, mass) in zip(place, grids.values(), strict=True)]
        points.append([value for value, _ in picked])
        total, chances = forward_backward(*chain(*points[-1]))
        logs.append(total + sum(mass for _, mass in picked))
        firsts.append(chances @ values)
        seconds.append(chances @ values**2)
    weights = special.softmax(logs)
    mean, square = (np.tensordot(weights, own, 1) for own in (firsts, seconds))
    states = {"states": (mean, np.sqrt(np.maximum(square - mean**2, 0)))}
    return states | _weighted(grids, np.array(points).T, weights)


def _weighted(names: Iterable[str], values: Iterable[np.ndarray], weights: np.ndarray) -> Moments:
    found = {}
    for name, own in zip(names, values, strict=True):
        mean = np.tensordot(weights, own, 1)
        found[name] = (mean, np.sqrt(np.tensordot(weights, (own - mean) ** 2, 1)))
    return found


def _log_normal(median: float, spread: float) -> Any:
    return prs.learn(median, prior=distributions.LogNormal(np.log(median), spread))


def _log_grid(median: float, spread: float, low: float, high: float, count: int) -> tuple[Any, Any]:
    points = np.geomspace(low, high, count)
    return points, stats.norm.logpdf(np.log(points / median) / spread)


def sir_model(people: int, infected: int, rates: dict[str, Any]) -> prs.Model:
    """A chain-binomial epidemic, of which the infected are counted with Poisson noise."""

    def step(key: jax.Array, params: Any, x: Any) -> dict[str, jax.Array]:
        catch, recover = jax.random.split(key)
        caught = jax.random.binomial(catch, x["S"], -jnp.expm1(-params["beta"] * x["I"] / people))
        recovered = jax.random.binomial(recover, x["I"], -jnp.expm1(-params["gamma"]))
        return {"S": x["S"] - caught, "I": x["I"] + caught - recovered}

    first = {"S": prs.priors.Normal(people - infected, 0.0), "I": prs.priors.Normal(infected, 0.0)}
    return prs.Model(
        prs.random_step(step),
        lambda params, x: x["I"] + 0.1,
        first,
        prs.noise.Poisson(),
        params=rates,
    )


def epidemic(people: int = 30, length: int = 20, learned: bool = True, seed: int = 0) -> Case:
    """`sir_model`, against sums over every pair of counts."""
    generator, infected = np.random.default_rng(seed), [3]
    susceptible = people - 3
    for _ in range(length - 1):
        caught = generator.binomial(susceptible, -np.expm1(-0.7 * infected[-1] / people))
        susceptible -= caught
        infected.append(infected[-1] + caught - generator.binomial(infected[-1], -np.expm1(-0.2)))
    record = generator.poisson(np.array(infected) + 0.1).astype(float)

    def exact() -> Moments:
        pairs = np.array([(i, s) for s in range(people + 1) for i in range(people + 1 - s)])
        (i, s), first = pairs.T, (pairs == (3, people - 3)).all(1).astype(float)
        caught, recovered = s[:, None] - s, (s + i)[:, None] - s - i
        rows, columns = np.nonzero((caught >= 0) & (recovered >= 0) & (recovered <= i[:, None]))
        events, trials = np.stack([caught, recovered])[:, rows, columns], pairs[rows, ::-1].T
        ways, fits = special.comb(trials, events), stats.poisson.pmf(record[:, None], i + 0.1)

        def chain(beta: float = 0.7, gamma: float = 0.2) -> tuple[Any, ...]:
            spared = np.exp(-np.stack(np.broadcast_arrays(beta * i[rows] / people, gamma)))
            chances = (ways * (1 - spared) ** events * spared ** (trials - events)).prod(0)
            return first, sparse.csr_array((chances, (rows, columns))), fits

        grids = {
            "params.beta": _log_grid(0.5, 0.7, 0.15, 3.0, 20),
            "params.gamma": _log_grid(0.3, 0.7, 0.05, 0.8, 20),
        }
        return by_sums(chain, pairs, grids if learned else {})

    unknown = {"beta": _log_normal(0.5, 0.7), "gamma": _log_normal(0.3, 0.7)}
    model = sir_model(people, 3, unknown if learned else {"beta": 0.7, "gamma": 0.2})
    return Case(model, record, exact)


def regimes(length: int = 200, learned: bool = True, seed: int = 0) -> Case:
    """A level that switches between 0 and `high`, against forward-backward sums."""
    generator = np.random.default_rng(seed)
    record = 2.0 * (np.cumsum(generator.random(length) < 0.06) % 2) + generator.normal(size=length)

    def chain(high: float = 2.0, switch: float = 0.06) -> tuple[Any, ...]:
        moves = np.array([[1 - switch, switch], [switch, 1 - switch]])
        return np.array([0.6, 0.4]), moves, stats.norm.pdf(record[:, None], [0, high])

    chances = np.linspace(0.004, 0.3, 38)
    grids = {
        "params.high": _log_grid(1.0, 1.0, 1.0, 3.5, 24),
        "params.switch": (chances, stats.beta.logpdf(chances, 2, 10)),
    }
    unknown = {
        "high": _log_normal(1.0, 1.0),
        "switch": prs.learn(0.2, prior=distrax.Beta(2.0, 10.0)),
    }
    model = prs.Model(
        prs.random_step(
            lambda key, p, x: jnp.where(jax.random.uniform(key) < p["switch"], 1 - x, x)
        ),
        lambda p, x: p["high"] * x,
        prs.priors.From(distrax.Bernoulli(probs=0.4)),
        prs.noise.Gaussian(1.0),
        params=unknown if learned else {"high": 2.0, "switch": 0.06},
    )
    return Case(
        model, record, lambda: by_sums(chain, np.array([[0], [1]]), grids if learned else {})
    )


def jumps(length: int = 100, learned: bool = True, seed: int = 0) -> Case:
    """A level that twice jumps by tens of its noise's scale, against quadrature."""
    generator = np.random.default_rng(seed)
    shocks = 0.1 * generator.normal(size=length)
    shocks[[length // 3, 2 * length // 3]] = 5.0, -3.0
    record = np.cumsum(shocks) + 0.5 * generator.normal(size=length)
    levels = np.arange(record.min() - 2.5, record.max() + 2.5, 0.02)

    def chain(scale: float = 0.1) -> tuple[Any, ...]:
        each = 0.02 * stats.t.pdf(levels - levels[0], 3, scale=scale)
        moves = each[np.abs(np.arange(len(levels))[:, None] - np.arange(len(levels)))]
        return stats.norm.pdf(levels), moves, stats.norm.pdf(record[:, None], levels, 0.5)

    grids = {"process_noise.scale": _log_grid(0.2, 0.7, 0.03, 0.5, 20)} if learned else {}
    model = prs.Model(
        lambda params, x: x,
        lambda params, x: x,
        prs.priors.Normal(0.0, 1.0),
        prs.noise.Gaussian(0.5),
        process_noise=prs.noise.StudentT(_log_normal(0.2, 0.7) if learned else 0.1, 3.0),
    )
    return Case(model, record, lambda: by_sums(chain, levels[:, None], grids))


def saturation(seed: int = 0) -> Case:
    """A rise that is read before it levels off, which fixes only its rate times its size."""
    times = np.arange(8)
    record = 20 * -np.expm1(-0.05 * times) + 0.5 * np.random.default_rng(seed).normal(size=8)

    def exact() -> Moments:
        sizes, rates = _log_grid(10, 1.0, 1, 3000, 700), _log_grid(0.2, 2.0, 1e-4, 30, 900)
        size, rate = (own.ravel() for own in np.meshgrid(sizes[0], rates[0], indexing="ij"))
        paths = size[:, None] * -np.expm1(-rate[:, None] * times)
        logs = np.add.outer(sizes[1], rates[1]).ravel() - 2 * np.sum((paths - record) ** 2, 1)
        names = ("params.size", "params.rate", "states")
        return _weighted(names, (size, rate, paths[..., None]), special.softmax(logs))

    model = prs.Model(
        lambda p, x: p["size"] + (x - p["size"]) * jnp.exp(-p["rate"]),
        lambda p, x: x,
        prs.priors.Normal(0.0, 0.0),
        prs.noise.Gaussian(0.5),
        params={"size": _log_normal(10.0, 1.0), "rate": _log_normal(0.2, 2.0)},
    )
    return Case(model, record, exact)


HYMOD_BOUNDS = {
    "capacity": (50.0, 500.0),
    "shape": (0.1, 2.0),
    "split": (0.1, 0.99),
    "slow": (0.001, 0.1),
    "quick": (0.1, 0.99),
}


def hymod_step(p: dict[str, Any], x: Any, weather: Any, arrays: Any = jnp) -> Any:
    """A day of HyMOD: a soil store that spills into one slow tank and three quick ones."""
    (rain, demand), power = weather, p["shape"] + 1
    most = p["capacity"] / power
    height = p["capacity"] * (1 - arrays.maximum(1 - x[0] / most, 0) ** (1 / power))
    soil = most * (1 - (1 - arrays.minimum((height + rain) / p["capacity"], 1)) ** power)
    spill = arrays.maximum(rain - (soil - x[0]), 0)
    stores = [arrays.maximum(soil - demand * soil / most, 0)]
    stores.append((1 - p["slow"]) * x[1] + (1 - p["split"]) * spill)
    inflow = p["split"] * spill
    for tank in (2, 3, 4):
        stores.append((1 - p["quick"]) * x[tank] + inflow)
        inflow = p["quick"] * stores[-1]
    return arrays.stack(stores)


def hymod_flow(p: dict[str, Any], x: Any) -> Any:
    """What leaves the slow tank and the last quick one."""
    return p["slow"] * x[1] + p["quick"] * x[4]


def hymod(days: int = 1096, seed: int = 0) -> Case:
    """Daily flows under made-up weather, against a long run of Metropolis chains."""
    generator, first = np.random.default_rng(seed), np.array([10.0, 20.0, 0.0, 0.0, 0.0])
    rain = generator.gamma(0.7, 14.0, days) * (generator.random(days) < 0.35)
    weather = np.stack([rain, 2.2 + 1.8 * np.sin(2 * np.pi * np.arange(days) / 365.25)], 1)
    truth = np.array([150.0, 0.5, 0.7, 0.03, 0.45])

    def run(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States (time, 5, n) and flows (time, n) at `points` (n, 5)."""
        p, states = (
            dict(zip(HYMOD_BOUNDS, points.T, strict=True)),
            [np.tile(first, (len(points), 1)).T],
        )
        for day in weather[:-1]:
            states.append(hymod_step(p, states[-1], day, np))
        return np.stack(states), hymod_flow(p, np.stack(states, 1))

    record = run(truth[None])[1][:, 0] + 0.5 * generator.normal(size=days)

    def exact(chains: int = 300, steps: int = 200) -> Moments:
        generator, (low, high) = np.random.default_rng(0), np.array([*HYMOD_BOUNDS.values()]).T

        def log_density(points: np.ndarray) -> np.ndarray:
            misfit = np.sum((run(np.clip(points, low, high))[1].T - record) ** 2, 1)
            return np.where(((points > low) & (points < high)).all(1), -2 * misfit, -np.inf)

        fit = optimize.least_squares(
            lambda point: 2 * (run(point[None])[1][:, 0] - record), truth, x_scale=truth
        )
        root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
        points, kept = fit.x + generator.normal(size=(chains, 5)) @ root.T, []
        values = log_density(points)
        for step in range(steps):
            trials = points + generator.normal(size=points.shape) @ root.T
            found = log_density(trials)
            taken = np.log(generator.random(chains)) < found - values
            points, values = (
                np.where(taken[:, None], trials, points),
                np.where(taken, found, values),
            )
            kept += [points] * (step >= steps // 4 and step % 12 == 0)
        draws = np.concatenate(kept)
        names = (*(f"params.{name}" for name in HYMOD_BOUNDS), "states")
        drawn = (*draws.T, np.moveaxis(run(draws)[0], 2, 0))
        return _weighted(names, drawn, np.full(len(draws), 1 / len(draws)))

    model = prs.Model(
        hymod_step,
        hymod_flow,
        prs.priors.Normal(first, 0.0),
        prs.noise.Gaussian(0.5),
        params={name: prs.learn(np.mean(ends), bounds=ends) for name, ends in HYMOD_BOUNDS.items()},
        inputs=("rain", "demand"),
    )
    return Case(model, record, exact, weather)
