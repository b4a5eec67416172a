"""Whether the intervals of a large state's parameters hold the truth, over repeated small fits."""

import functools
import math
import warnings
from typing import Any

import jax
import numpy as np

import prsmoother_jax as prs

_SIZE, _LENGTH, _WINDOWS, _REPEATS = 32, 6, 256, 12
_TRUTH = {"forcing": 1.0, "log_reynolds": math.log(50.0)}
_NETWORK = prs.Network(width=16, depth=1, flow_depth=1)
_TRAINING = prs.Training(
    warm_start_steps=50,
    steps=300,
    batch_size=4,
    chains=8,
    thinning=0.0,
    debias=True,
    bias_moments=0.8,
    calibrate_spread=False,
)


def _flow(forcing: Any, log_reynolds: Any, bias: Any) -> prs.Model:
    spectrum = 0.5 * _SIZE * (1 + (np.geomspace(1, _SIZE, 8) / 4) ** 2) ** -1.25
    prior = prs.priors.Isotropic((_SIZE, _SIZE), spectrum)
    options: dict[str, Any] = {"prior": prior, "bias": bias, "substeps": 2, "spin_up": 400}
    return prs.systems.kolmogorov(_SIZE, forcing, log_reynolds, rematerialize=False, **options)


@functools.cache
def _start() -> prs.Model:
    bias = prs.learn(np.zeros((_SIZE, _SIZE)), scale=3.0)
    return _flow(prs.learn(0.7), prs.learn(math.log(25.0), scale=2.0), bias)


def experiment(seed: int) -> dict[str, float]:
    """Each parameter's error in standard errors, and the share of the bias that is covered."""
    keys = jax.random.split(jax.random.key(seed), 3)
    bias = 3 * np.asarray(jax.random.normal(keys[0], (_SIZE, _SIZE)))
    windows = prs.simulate(keys[1], _flow(**_TRUTH, bias=bias), _WINDOWS, _LENGTH).observations
    options: dict[str, Any] = {"network": _NETWORK, "training": _TRAINING, "progress": False}
    with warnings.catch_warnings(action="ignore", category=prs.TrustWarning):  # Of so short a fit.
        bounds = prs.fit(keys[2], _start(), windows, family="flow", **options).intervals(0.9)
    low, high = bounds["bias"]
    row = {"bias": np.mean((low < bias) & (bias < high)), "bias reach": np.mean(high - low) / 2}
    for name, true in _TRUTH.items():
        low, high = bounds[f"params.{name}"]
        row[f"{name} reach"] = (high - low) / 2
        row[name] = 1.645 * ((high + low) / 2 - true) / row[f"{name} reach"]
    return {name: float(value) for name, value in row.items()}


def coverage() -> list[dict[str, Any]]:
    """Of 90% intervals, each time with new data, a new bias and a new key."""
    rows = [experiment(seed) for seed in range(100, 100 + _REPEATS)]
    return [
        {
            "value": name,
            "covered": np.mean(
                [row[name] if name == "bias" else abs(row[name]) < 1.645 for row in rows]
            ),
            "mean reach": np.mean([row[f"{name} reach"] for row in rows]),
        }
        for name in (*_TRUTH, "bias")
    ]
