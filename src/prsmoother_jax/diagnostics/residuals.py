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
from prsmoother_jax.model.noise import StudentT
from prsmoother_jax.model.parameters import float_type, resolve
from prsmoother_jax.records.single import as_record
from prsmoother_jax.routes.summary import sample_residuals


def normal_scores(model: Model, residuals: Any) -> np.ndarray:
    """Map residuals (..., *observation) so that they are standard normal under any noise."""
    residuals = np.asarray(residuals, np.float64)
    if not isinstance(model.observation_noise, StudentT):
        return residuals
    from scipy.special import ndtri, stdtr

    tail = stdtr(np.asarray(resolve(model.observation_noise.df)), -np.abs(residuals))
    return -np.sign(residuals) * ndtri(np.maximum(tail, 1e-300))


@full_precision
def predictive_residuals(
    model: Model, sample: Any, observations: Any, *, inputs: Any = None
) -> np.ndarray:
    """Standardised residuals (time, *observation) of one posterior `sample` (time, *state)."""
    window, _ = as_record(model, observations, inputs)
    sample = np.asarray(sample, float_type())
    if sample.shape != (expected := (len(window.inputs), *model.state_shape)):
        raise InputError(f"the sample has shape {sample.shape}, not {expected}")
    return normal_scores(model, jax.jit(sample_residuals)(model, sample, window))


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
