"""That the `:paper` networks learn from the ELBO alone, at sizes that a CPU can afford."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import prsmoother_jax as prs
from benchmarks.timing import shipped_config
from experiments.common import data_key
from experiments.kolmogorov_data import split_windows

_TEST_WINDOWS = 32
_SMALL = ("network.depth=4", "network.flow_depth=2", "training.learning_rate=2e-3")
_REDUCED = {
    "l96_4d_10step": ("network.width=32", "training.batch_size=64", "windows.train=8192"),
    "linear": (
        *("length=10", "forcing_start=5.0", "network.width=32"),
        *("training.batch_size=16", "training.parameter_rate=0.02", "windows.train=4096"),
    ),
    "kolmogorov_full": (
        *("size=32", "length=5", "network.width=32", "network.patch=4"),
        *("training.batch_size=4", "training.parameter_rate=0.03", "windows.train=1024"),
    ),
}
# The Gaussian families share the mean field's encoder, and the noisy flow's corrections.
CASES = [("l96_4d_10step", "flow")]
CASES += [(name, f) for name in list(_REDUCED)[1:] for f in ("flow", "noisy_flow", "mean_field")]


class Scores(NamedTuple):
    """Of held-out windows, and each parameter's distance from the truth."""

    elbo: float
    rmse: float
    errors: dict[str, float]


def before_and_after(name: str, family: str, cache: str = "runs/data") -> tuple[Scores, Scores]:
    """The scores of configs/NAME.py:paper, reduced, as it starts and after 600 steps."""
    changes = (f"family={family}", "training.steps=600", *_SMALL, *_REDUCED[name])
    config, key = shipped_config(f"{name}.py:paper", *changes), jax.random.key(0)
    values, truth = config.values, config.true_model()

    def windows(split: str, count: int, field: str = "observations") -> np.ndarray:
        if "size" not in values:
            return np.asarray(
                getattr(prs.simulate(data_key(split), truth, count, values.length), field)
            )
        values.cache = cache
        return split_windows(values, truth, split, count, field)

    def scores(smoother: prs.Smoother) -> Scores:
        states, seen = (windows("test", _TEST_WINDOWS, f) for f in ("states", "observations"))
        found = prs.smooth(key, smoother, seen, num_samples=8)
        learned = [name for name in truth.params if f"params.{name}" in smoother.estimates]
        errors = {name: abs(float(smoother.params[name] - truth.params[name])) for name in learned}
        rmse = prs.diagnostics.rmse(found.mean, states, state_axes=states.ndim - 2)
        return Scores(float(np.mean(found.elbo)), float(rmse), errors)

    arguments = (key, config.model(), windows("train", values.windows.train))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", prs.TrustWarning)  # So short a fit is far from converged.
        before = scores(prs.init(*arguments, **config.fit_options()))
        return before, scores(prs.fit(*arguments, **config.fit_options(), progress=False))


def learning() -> list[dict[str, Any]]:
    """A row for each of `CASES`."""
    rows = []
    for name, family in CASES:
        before, after = before_and_after(name, family)
        moves = (f"{k} {before.errors[k]:.2f} to {after.errors[k]:.2f}" for k in after.errors)
        rows.append(
            {
                "config": name,
                "family": family,
                "held-out ELBO": f"{before.elbo:,.0f} to {after.elbo:,.0f}",
                "RMSE": f"{before.rmse:.2f} to {after.rmse:.2f}",
                "parameters' errors": "; ".join(moves),
            }
        )
    return rows
