"""Posterior-predictive checks, which need no true states."""

from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import full_precision
from prsmoother_jax.kernels import statistics
from prsmoother_jax.model import Model, chosen_record, float_type, reading_scores
from prsmoother_jax.records import running_record


@full_precision
def predictive_residuals(
    model: Model,
    sample: Any,
    observations: Any,
    *,
    inputs: Any = None,
    errors: Any = None,
    times: Any = None,
    record: int | None = None,
    key: jax.Array | None = None,
) -> np.ndarray:
    """Standardised residuals (time, *observation) of one posterior `sample` (time, *state).

    They are standard normal for any sensor. Those of counts, censored readings and your own
    distributions are randomised quantile residuals, for which you may pass a `key`.
    `errors`, `times` and `record` are as for `log_joint`.
    """
    key = jax.random.key(0) if key is None else key
    model = chosen_record(model, record)
    model, window, _ = running_record(model, observations, inputs, errors=errors, times=times)
    sample = np.asarray(model.imported(sample), float_type())
    if sample.shape != (expected := (len(window.inputs), *model.state_shape)):
        raise InputError(f"the sample has shape {sample.shape}, not {expected}")
    return np.asarray(jax.jit(reading_scores)(key, model, sample, window), np.float64)


def residual_checks(residuals: Any, *, time_axis: int = 0) -> dict[str, float]:
    """The `count`, `mean`, `rms`, lag-one `autocorrelation` and share of `outliers` (beyond 4).

    `residuals` has any shape, with NaN where missing.
    """
    found = statistics(np.moveaxis(np.asarray(residuals), time_axis, 0)[None])
    if not found["count"][0]:
        raise InputError("there are no residuals to check")
    names = ("count", "mean", "rms", "autocorrelation", "outliers")
    return {name: found[name].item() for name in names}
