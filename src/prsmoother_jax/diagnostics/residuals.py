"""Posterior-predictive checks, which need no true states.

If the model is right and the posterior exact, a posterior sample is as good as the truth. Its
residuals are then a fresh draw of the noise: mean 0, variance 1, and no memory.
"""

from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution.precision import full_precision
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import chosen_record, float_type
from prsmoother_jax.model.rollout import reading_scores
from prsmoother_jax.records.single import as_record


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
    window, _ = as_record(model, observations, inputs, errors=errors, times=times)
    sample = np.asarray(model.imported(sample), float_type())
    if sample.shape != (expected := (len(window.inputs), *model.state_shape)):
        raise InputError(f"the sample has shape {sample.shape}, not {expected}")
    return np.asarray(jax.jit(reading_scores)(key, model, sample, window), np.float64)


def residual_checks(residuals: Any, *, time_axis: int = 0) -> dict[str, float]:
    """The `count`, `mean`, `rms`, lag-one `autocorrelation` and share of `outliers` (beyond 4).

    `residuals` has any shape, with NaN where missing.
    """
    values = np.moveaxis(np.asarray(residuals, np.float64), time_axis, 0)
    present = values[~np.isnan(values)]
    if not present.size:
        raise InputError("there are no residuals to check")
    square = np.mean(present**2)
    products = (values[1:] * values[:-1]).ravel()
    products = products[~np.isnan(products)]
    return {
        "count": present.size,
        "mean": float(present.mean()),
        "rms": float(np.sqrt(square)),
        "autocorrelation": float(products.mean() / square) if products.size and square else 0.0,
        "outliers": float(np.mean(np.abs(present) > 4)),
    }
