"""How time and memory grow with the cells of a field, at a fixed length in cells."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prsmoother_jax as prs
from benchmarks.timing import timed

_SHAPES = ((24, 32), (76, 101))
_LENGTH, _STEPS = 4.0, 4
_NETWORK = prs.Network(width=16, depth=1, patch=2, flow_depth=1)


def _geometry(shape: tuple[int, int], coasts: bool) -> prs.Geometry:
    """A channel, with islands that cover a quarter of it."""
    rows, columns = np.indices(shape)
    height = np.sin(rows / 3.1) * np.sin(columns / 4.3)
    land = height > np.quantile(height, 0.75)
    return prs.Geometry(shape, (False, True), land=land if coasts else None)


def _model(geometry: prs.Geometry) -> prs.Model:
    return prs.Model(
        step=lambda params, x: 0.9 * x + 0.1 * geometry.laplacian(x),
        observe=lambda params, x: x,
        prior=prs.priors.Matern(geometry, _LENGTH),
        observation_noise=prs.noise.Gaussian(0.2),
        process_noise=prs.noise.Matern(geometry, _LENGTH, 0.3),
        geometry=geometry,
    )


def _cost(traced: jax.stages.Traced, *arguments: Any) -> tuple[float, float]:
    """Seconds for a call, and the megabytes that XLA assigns to it."""
    compiled = traced.lower().compile()
    used: Any = compiled.memory_analysis()
    held = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    return timed(lambda: compiled(*arguments), 0.3).steady, held / 1e6


def _of(function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    return _cost(jax.jit(function).trace(*arguments), *arguments)


def _set_up(prior: Any) -> tuple[float, float]:
    """Of the work on the host at first use. Tracing its memory makes it slower."""
    tracemalloc.start()
    start = time.perf_counter()
    jax.eval_shape(prior.sample, jax.random.key(0))
    cost = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return cost


def _costs(shape: tuple[int, int]) -> dict[str, tuple[float, float]]:
    key, found = jax.random.key(0), {}
    for coasts, label in ((False, "no land"), (True, "land")):
        prior = prs.priors.Matern(_geometry(shape, coasts), prs.learn(_LENGTH))
        if coasts:
            found["Matern set-up, land"] = _set_up(prior)
        found[f"Matern draw, {label}"] = _of(lambda own: own.sample(key), prior)
        slope = jax.grad(lambda own: jnp.sum(own.sample(key) ** 2))
        found[f"Matern gradient, {label}"] = _of(slope, prior)

    model = _model(geometry := _geometry(shape, True))
    step = prs.tools.training_step(model, 2, _STEPS, network=_NETWORK)
    blanks = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), step.args_info[0])
    found["training step, land"] = _cost(step, *blanks)
    record = np.where(geometry.sea, np.zeros((_STEPS, 1, 1)), np.nan)
    smoother = prs.init(key, model, record, network=_NETWORK)
    seconds = timed(lambda: prs.smooth(key, smoother, record, num_samples=32).mean, 0.3).steady
    # `smooth` is not one program, so its memory is that of the same draws, made for their ELBO.
    lowered: Any = jax.jit(lambda own: prs.elbo(key, own, record, num_samples=32)).lower(smoother)
    used = lowered.compile({"xla_backend_optimization_level": 0}).memory_analysis()
    found["smooth, land"] = (seconds, (used.argument_size_in_bytes + used.temp_size_in_bytes) / 1e6)
    return found


def growth() -> list[dict[str, Any]]:
    """A ratio of n log n is 13.5 between these sizes."""
    small, large = map(_costs, _SHAPES)
    cells = [f"{rows * columns:,}" for rows, columns in _SHAPES]
    return [
        {
            "work": work,
            f"ms, {cells[0]} cells": 1e3 * small[work][0],
            f"ms, {cells[1]} cells": 1e3 * large[work][0],
            "time ratio": large[work][0] / small[work][0],
            f"MB, {cells[0]} cells": small[work][1],
            f"MB, {cells[1]} cells": large[work][1],
            "memory ratio": large[work][1] / small[work][1],
        }
        for work in small
    ]
