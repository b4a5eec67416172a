import jax
import numpy as np
import pandas as pd
import pytest
from support import decay_model

import prsmoother_jax as prs

MODEL = decay_model(sensors=("a", "b"))
VALUES = np.array([[1, 2], [0.5, 1], [np.nan, np.nan], [-1, 3]])
DAYS = pd.date_range("2024-01-01", periods=4)
MESSY = pd.DataFrame(VALUES, DAYS, ["a", "b"]).dropna().iloc[::-1, ::-1]


def test_a_baseline_sees_the_record_that_smooth_sees():
    key = jax.random.key(0)
    found, plain = (prs.baselines.rts_smoother(key, MODEL, data) for data in (MESSY, VALUES))
    np.testing.assert_array_equal(found.mean, plain.mean)
    np.testing.assert_array_equal(found.time, DAYS)
    ahead = prs.forecast(key, MODEL, found, 2)
    np.testing.assert_array_equal(ahead.time, pd.date_range("2024-01-05", periods=2))


def test_pure_functions_read_labels_even_under_jit():
    states = np.ones((4, 2))
    found = jax.jit(lambda states: prs.log_joint(MODEL, states, MESSY))(states)
    assert found == pytest.approx(jax.jit(prs.log_joint)(MODEL, states, VALUES))
    residuals = prs.diagnostics.predictive_residuals(MODEL, states, MESSY)
    np.testing.assert_allclose(residuals, (VALUES - 1) / 0.5)
