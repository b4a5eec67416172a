"""One record as a `Window`, for the methods and pure functions that take it whole."""

import os
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.window import Window, as_window
from prsmoother_jax.records.observations import Expected, Observations
from prsmoother_jax.records.sources import as_observations


def as_record(
    model: Model, data: Any, inputs: Any = None, *, notes: dict[str, Any] | None = None
) -> tuple[Window, Observations]:
    """Whatever `smooth` takes as one record, or a traced array: its window, and its labels.

    The time axis is `time(0)` of the second result. `notes` are those of a fit, which remember
    the names and the step of its data.
    """
    labelled = hasattr(data, "dims") or hasattr(data, "iloc")
    if not (labelled or isinstance(data, str | os.PathLike | Mapping | Observations)):
        window = as_window(model, data, inputs)
        return window, Observations("record", [window.observations], [window.inputs], [None])
    source = as_observations(Expected.of(model, notes), data, inputs)
    if len(source.lengths) != 1:
        raise InputError(f"one record is needed here, but the data hold {len(source.lengths)}")
    return Window(jnp.asarray(source.values[0]), jnp.asarray(source.inputs[0])), source
