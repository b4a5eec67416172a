"""Scores against a known truth, distances between samples, and checks that need no truth."""

from prsmoother_jax.diagnostics.distances import energy_distance, wasserstein
from prsmoother_jax.diagnostics.residuals import predictive_residuals, residual_checks
from prsmoother_jax.diagnostics.scores import (
    coverage,
    crps,
    rank_histogram,
    rmse,
    spread_over_error,
)

__all__ = [
    "coverage",
    "crps",
    "energy_distance",
    "predictive_residuals",
    "rank_histogram",
    "residual_checks",
    "rmse",
    "spread_over_error",
    "wasserstein",
]
