"""Exact posteriors by statsmodels, quadrature and NumPyro's NUTS. None uses the library."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

# NUTS is charged only for its warm-up and the draws that this effective sample size takes, which
# puts a mean within 0.15 standard deviations at three standard errors.
_ENOUGH = 400
_WARM_UP = 300


class Reference(NamedTuple):
    """The states' mean and spread, draws of the parameters, and NUTS's time if it ran."""

    states: tuple[np.ndarray, np.ndarray]
    parameters: dict[str, np.ndarray] | None = None
    seconds: float | None = None


class Linear(NamedTuple):
    """x' = dynamics x + shocks N, y = sensors x + bias + noise N, and x[0] = mean + spread N."""

    dynamics: Any
    sensors: Any
    shocks: Any
    noise: Any
    mean: Any
    spread: Any
    bias: Any = 0.0


def kalman(system: Linear, record: np.ndarray) -> Reference:
    """statsmodels' smoother."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    system = Linear(*(np.asarray(part, float) for part in system))
    sensors, size = system.sensors.shape
    smoother = KalmanSmoother(sensors, size, size)
    smoother.bind(np.ascontiguousarray(record - system.bias, float))
    smoother["design"], smoother["transition"], smoother["selection"] = (
        system.sensors,
        system.dynamics,
        np.eye(size),
    )
    smoother["obs_cov"], smoother["state_cov"] = (
        np.eye(sensors) * system.noise**2,
        np.eye(size) * system.shocks**2,
    )
    smoother.initialize_known(system.mean, np.diag(system.spread**2))
    smoother.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    found = smoother.smooth()
    return Reference((found.smoothed_state.T, np.sqrt(np.diagonal(found.smoothed_state_cov))))


def on_grid(step: Any, observe: Any, scales: tuple[float, ...], record: np.ndarray) -> Reference:
    """Forward-backward for one state. `scales`: the prior's two, the shocks' and the sensor's."""
    grid = np.linspace(-3.5, 3.5, 701)
    moves = stats.norm(step(None, grid)[:, None], scales[2]).pdf(grid)
    fits = stats.norm(observe(grid), scales[3]).pdf(record)
    filtered, ahead = [], stats.norm(*scales[:2]).pdf(grid)
    for fit in fits:
        filtered.append(ahead * fit / (ahead @ fit))
        ahead = filtered[-1] @ moves
    later, smoothed = np.ones_like(grid), []
    for own, fit in zip(filtered[::-1], fits[::-1], strict=True):
        smoothed.append(own * later / (own @ later))
        later = moves @ (fit * later) / (fit @ later)
    weights = np.array(smoothed[::-1])
    return Reference((weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)))


def _nuts(
    model: Callable[[], None], draws: int, **options: Any
) -> tuple[dict[str, np.ndarray], float]:
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS, init_to_median

    with jax.enable_x64():
        started = time.perf_counter()
        kernel = NUTS(model, **{"init_strategy": init_to_median} | options)
        state = kernel.init(jax.random.key(0), _WARM_UP)
        advance = jax.jit(lambda state: kernel.sample(state, (), {}))
        for _ in range(_WARM_UP):
            state = advance(state)
        jax.block_until_ready(state)
        warm, kept = time.perf_counter(), []
        for _ in range(draws):
            state = advance(state)
            kept.append(jax.device_get(state.z))
        sampling = time.perf_counter() - warm
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *kept)
        found = jax.device_get(jax.jit(jax.vmap(kernel.postprocess_fn((), {})))(stacked))
    ess = min(np.min(effective_sample_size(v[None])) for k, v in found.items() if "." in k)
    return found, warm - started + sampling * _ENOUGH / ess


def nuts_on_kalman(
    system: Callable[[Any], Linear], priors: dict[str, Any], record: np.ndarray
) -> Reference:
    """`priors` holds a NumPyro distribution's name and arguments for each unknown value."""
    import numpyro

    def log_likelihood(own: Linear) -> jax.Array:
        def advance(carry: Any, reading: Any) -> tuple[Any, jax.Array]:
            (mean, cov), total = carry, 0.0
            values = jnp.nan_to_num(reading) - own.bias
            for seen, value, row in zip(~jnp.isnan(reading), values, own.sensors, strict=True):
                cross = cov @ row
                miss, variance = seen * (value - row @ mean), row @ cross + own.noise**2
                mean, cov = (
                    mean + cross * miss / variance,
                    cov - seen * jnp.outer(cross, cross) / variance,
                )
                total -= seen * (miss**2 / variance + jnp.log(variance)) / 2
            return (
                own.dynamics @ mean,
                own.dynamics @ cov @ own.dynamics.T + jnp.eye(len(cov)) * own.shocks**2,
            ), jnp.asarray(total)

        return jax.lax.scan(advance, (own.mean, np.diag(own.spread**2)), record)[1].sum()

    def model() -> None:
        values = {
            name: numpyro.sample(name, getattr(numpyro.distributions, kind)(*arguments))
            for name, (kind, *arguments) in priors.items()
        }
        numpyro.factor("readings", log_likelihood(system(values)))

    draws, seconds = _nuts(model, 1000 if len(record) > 1000 else 3000)
    each = [
        kalman(system({name: values[i] for name, values in draws.items()}), record).states
        for i in range(0, 1000, 5)
    ]
    means, spreads = np.swapaxes(each, 0, 1)
    return Reference(
        (means.mean(0), np.sqrt(means.var(0) + np.mean(spreads**2, 0))), draws, seconds
    )


def nuts_on_lotka_volterra(growth: Any, rates: dict[str, Any], record: np.ndarray) -> Reference:
    """With the same RK4 steps. It starts in the main mode, which it can otherwise miss."""
    import numpyro
    from numpyro import distributions

    def model() -> None:
        params = {
            name: numpyro.sample(f"params.{name}", distributions.TruncatedNormal(*own, low=0.0))
            for name, own in rates.items()
        }
        noise = numpyro.sample("observation_noise.scale", distributions.LogNormal(-np.ones(2), 1.0))

        def substep(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            a = growth(params, x)
            b = growth(params, x + 0.1 * a)
            c = growth(params, x + 0.1 * b)
            return x + (a + 2 * b + 2 * c + growth(params, x + 0.2 * c)) / 30, x

        first = numpyro.sample("first", distributions.Normal(np.log([10.0, 10.0]), 1.0))
        states = numpyro.deterministic("states", jax.lax.scan(substep, first, length=101)[1][::5])
        numpyro.sample("pelts", distributions.LogNormal(states, noise), obs=record)

    start = {
        "params.alpha": 0.6,
        "params.beta": 0.03,
        "params.gamma": 0.8,
        "params.delta": 0.03,
        "first": np.log(record[0]),
    }
    return _with_states(
        *_nuts(model, 4000, init_strategy=numpyro.infer.init_to_value(values=start))
    )


def nuts_on_volatility(record: np.ndarray) -> Reference:
    """Over the parameters and the whitened shocks."""
    import numpyro
    from numpyro import distributions

    def model() -> None:
        mean = numpyro.sample("params.mean", distributions.Normal(0.0, 2.0))
        memory = numpyro.sample("params.memory", distributions.Beta(10.0, 1.5))
        scale = numpyro.sample("process_noise.scale", distributions.LogNormal(np.log(0.3), 1.0))
        shocks = numpyro.sample("shocks", distributions.Normal(np.zeros(len(record)), 1.0))
        states = jax.lax.scan(
            lambda h, shock: (mean + memory * (h - mean) + scale * shock, h), 2 * shocks[-1], shocks
        )[1]
        numpyro.deterministic("states", states)
        numpyro.sample("returns", distributions.Normal(0.0, jnp.exp(states / 2)), obs=record[:, 0])

    return _with_states(*_nuts(model, 4000))


def _with_states(draws: dict[str, np.ndarray], seconds: float) -> Reference:
    parameters = {name: values for name, values in draws.items() if "." in name}
    return Reference((draws["states"].mean(0), draws["states"].std(0)), parameters, seconds)
