import jax
import numpy as np
import pandas as pd
import pytest
from support import decay_model, decay_oracle

import prsmoother_jax as prs

pytestmark = pytest.mark.xdist_group("smooth")


@pytest.fixture(scope="module")
def record():
    return np.asarray(prs.simulate(jax.random.key(5), decay_model(), 1, 600).observations[0])


@pytest.fixture(scope="module")
def smoother(record):
    network = prs.Network(width=16, depth=1, rounds=1, patch=2)
    training = prs.Training(
        warm_start_steps=0, steps=1200, window=16, learning_rate=6e-3, thinning=0.4
    )
    return prs.fit(
        jax.random.key(0),
        decay_model(),
        record,
        family="noisy_gauss",
        network=network,
        training=training,
    )


def error(posterior, expected):
    return np.sqrt(np.mean(((posterior.mean - expected[0]) / expected[1]) ** 2))


def test_a_trained_smoother_approaches_the_kalman_smoother(key, smoother):
    windows = np.asarray(prs.simulate(key, smoother.model, 16, 16).observations)
    posterior = prs.smooth(key, smoother, windows, num_samples=512)
    expected = [np.array(part) for part in zip(*map(decay_oracle, windows), strict=True)]
    assert error(posterior, expected) < 0.25
    assert np.mean(posterior.std / expected[1]) == pytest.approx(1, abs=0.05)
    assert 0 < np.mean(expected[2] - posterior.elbo) < 1.0  # Of some 35 nats.
    assert np.median(posterior.pareto_k) < 0.7


@pytest.mark.parametrize("refine", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_long_record_has_no_seams(key, smoother, record, refine):
    posterior = prs.smooth(key, smoother, record[:150], num_samples=512, refine=refine)
    expected = decay_oracle(record[:150])
    assert posterior.samples.shape == (512, 150, 2)
    assert error(posterior, expected) < (0.05 if refine else 0.3)
    np.testing.assert_allclose(posterior.samples.std(0) / expected[1], 1, atol=0.25)
    # A cut between independent windows would make a step's spread 1.4 times that of the others.
    steps = np.diff(posterior.samples, axis=1).std(0).mean(1)[2:-2]
    assert steps.max() < 1.17 * np.median(steps)


def test_sensors_may_come_and_go(key, smoother, record):
    gappy = record[:60].copy()
    gappy[:5], gappy[20:30, 0], gappy[40::2, 1] = np.nan, np.nan, np.nan
    assert error(prs.smooth(key, smoother, gappy, num_samples=512), decay_oracle(gappy)) < 0.4


def test_with_nothing_observed_the_prior_comes_back(key, smoother):
    nothing = np.full((16, 2), np.nan)
    posterior, expected = prs.smooth(key, smoother, nothing, num_samples=512), decay_oracle(nothing)
    assert error(posterior, expected) < 3 / np.sqrt(512)
    np.testing.assert_allclose(posterior.std, expected[1], rtol=0.15)
    assert posterior.elbo[0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("length", [1, 9, 40])
def test_padding_leaves_the_result_unchanged(key, smoother, record, length):
    padded = np.concatenate([record[:length], np.full((25, 2), np.nan)])
    plain, found = (prs.smooth(key, smoother, data) for data in (record[:length], padded))
    assert found.mean.shape == padded.shape
    np.testing.assert_array_equal(found.samples[:, :length], plain.samples)
    np.testing.assert_array_equal(found.elbo, plain.elbo)


def test_records_of_unequal_length_give_a_list(key, smoother, record):
    found = prs.smooth(key, smoother, [record[:3], record[:40].tolist()], num_samples=1)
    assert [posterior.samples.shape for posterior in found] == [(1, 3, 2), (1, 40, 2)]


def test_a_forecast_continues_the_time_axis_and_the_dynamics(key, smoother, record):
    frame = pd.DataFrame(record[:12], pd.date_range("2020-01-31", periods=12, freq="ME"))
    posterior = prs.smooth(key, smoother, frame.drop(frame.index[4]), num_samples=512)
    np.testing.assert_array_equal(posterior.time, frame.index)
    ahead = prs.forecast(key, smoother, posterior, 2)
    np.testing.assert_array_equal(ahead.time, np.array(["2021-01-31", "2021-02-28"], "M8[D]"))
    np.testing.assert_allclose(ahead.mean[0], 0.9 * posterior.mean[-1], atol=0.07)
    np.testing.assert_allclose(ahead.std[0], np.hypot(0.9 * posterior.std[-1], 0.4), rtol=0.12)


def test_unfamiliar_data_are_flagged_and_familiar_data_are_not(key, smoother, record, recwarn):
    prs.smooth(key, smoother, record[:100])
    assert not [warning for warning in recwarn if warning.category is prs.TrustWarning]
    assert smoother.record.notes["warnings"] == []
    with pytest.warns(prs.TrustWarning, match="outside what the smoother was trained on"):
        prs.smooth(key, smoother, record[:100] + 30)


def test_too_large_a_result_is_refused_at_once(key, smoother, record):
    with pytest.raises(prs.InputError, match="over the limit"):
        prs.smooth(key, smoother, record, num_samples=10**6)
