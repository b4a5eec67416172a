"""One window's posterior, reduced to what `smooth` needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.model.corrections import Draw
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import reading_scores
from prsmoother_jax.model.window import Window


class Summary(NamedTuple):
    """A batch adds a leading window axis to each field."""

    mean: Any  # (time, *state)
    std: Any
    samples: Any  # (draw, time, *state)
    elbo: Any
    log_weights: Any  # (any number of draws,)
    residuals: Any  # (time, *observation) of the first sample, as `reading_scores`
    exact: Any = False  # Whether this is the exact posterior of a linear-Gaussian model.


def is_usable(summary: Summary) -> bool:
    """Whether one window's result, on the host, is finite."""
    return bool(np.isfinite(summary.elbo) and np.isfinite(summary.std).all())


def summarize(key: jax.Array, model: Model, window: Window, draws: Draw) -> Summary:
    """Reduce draws on a leading axis."""
    mean = draws.states[0] + jnp.mean(draws.states - draws.states[0], 0)  # Exact near 1e5 too.
    std = jnp.sqrt(jnp.sum((draws.states - mean) ** 2, 0) / (len(draws.states) - 1))
    misfit = reading_scores(key, model, draws.states[0], window)
    return Summary(mean, std, draws.states, draws.elbo.mean(), draws.log_weight, misfit)
