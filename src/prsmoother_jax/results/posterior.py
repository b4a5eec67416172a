"""The result of every method."""

import dataclasses
from typing import Any

from prsmoother_jax.model.pytrees import aside, pytree, static
from prsmoother_jax.results.labels import Labels

# The fields that `smooth` fills with one entry for each window.
WINDOW_SCORES = ("ok", "elbo", "ess", "pareto_k", "method", "window_start")


@pytree
class Posterior:
    """A distribution over trajectories. Fields that a method cannot give are None.

    For a stack of windows, `mean`, `std` and `samples` gain a leading window axis. The scores
    (`ok` to `pareto_k`) are scalars from a baseline, and (window,) from `smooth`, where a long
    record counts one entry for each window it was cut into.

    Attributes:
        mean: (time, *state).
        std: (time, *state). Zero for a point estimate.
        samples: (sample, time, *state).
        ok: False where the method failed or could not pass its checks, and so warned.
        elbo: A lower bound on the log-likelihood of the window's observations.
        log_likelihood: A filter's estimate of that log-likelihood.
        ess: Effective sample size of the importance weights.
        pareto_k: Tail index of the importance weights. Above 0.7, the distribution misses part
            of the exact posterior.
        method: What produced each window of `smooth`.
        estimates: Parameters that a baseline estimated along with the states, by dotted name.
        time: The record's time axis (time,), if it had one.
        window_start: The step at which each window of `smooth` begins in its record.
        parameters: Draws (sample, ...) of each learned value, by dotted name. Draw i belongs with
            `samples[i]`, or with `samples[:, i]` in a stack.
        route: How `assimilate` found the posterior.
        log_evidence: log p(observations) with the parameters integrated out, if the route gives it.
        checks: The evidence for trusting the result, as numbers by name.
        warnings: Each reason to doubt the result, as a sentence.
        labels: The model and data behind the result, for the methods' own use. JAX's
            transformations drop them, and the methods then use plain names.
    """

    mean: Any
    std: Any
    samples: Any
    _: dataclasses.KW_ONLY
    ok: Any = True
    elbo: Any = None
    log_likelihood: Any = None
    ess: Any = None
    pareto_k: Any = None
    method: Any = None
    estimates: Any = None
    time: Any = None
    window_start: Any = None
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    route: str | None = static(default=None)
    log_evidence: Any = None
    checks: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = static(default=())
    labels: Labels | None = aside(default=None)
