"""The joint density of a path and a record."""

from typing import Any

import jax

from prsmoother_jax.model import (
    Demand,
    Model,
    chosen_record,
    refuse_demands,
    require_gaussian_steps,
    window_log_joint,
)
from prsmoother_jax.records import running_record


def log_joint(
    model: Model,
    states: Any,
    observations: Any,
    *,
    inputs: Any = None,
    errors: Any = None,
    times: Any = None,
    record: int | None = None,
) -> jax.Array:
    """log p(states, observations) for (time, *state) and one record (time, *observation).

    A labelled record is read as `smooth` reads it, so `states` lie on its sorted, gapless axis.
    Beside a plain array, `errors` are (time, sensors) and `times` are (time,), increasing.
    `record` numbers the record, if the model has values of its own for each of several.
    A deterministic model has no transition term: `states` is taken to be one of its rollouts.
    """
    require_gaussian_steps(model, "log_joint")
    refuse_demands(model, "log_joint", [Demand.EXACT])
    model = chosen_record(model, record)
    model, window, _ = running_record(model, observations, inputs, errors=errors, times=times)
    return window_log_joint(model, states, window)
