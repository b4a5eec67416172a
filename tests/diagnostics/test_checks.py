import dataclasses

import jax
import numpy as np
import pytest
from support import TINY, decay_model

import prsmoother_jax as prs
from prsmoother_jax.diagnostics.checks import check_fit, noise_warnings
from prsmoother_jax.drivers.fitting import set_up

SHARP = decay_model(observation_noise=prs.noise.Gaussian(0.2))
TRAINING = prs.Training(warm_start_steps=0, steps=30, batch_size=4, optimizer="adam")


def record(seed, model, noise=0.2):
    truth = dataclasses.replace(model, observation_noise=prs.noise.Gaussian(noise))
    readings = np.array(prs.simulate(jax.random.key(seed), truth, 6, 40).observations)
    readings[:, 10:15], readings[::2, ::3, 0] = np.nan, np.nan
    return readings


def fit(model, readings, steps):
    training = dataclasses.replace(TRAINING, steps=steps, learning_rate=1e-2)
    return prs.fit(
        jax.random.key(0), model, readings, family="noisy_gauss", network=TINY, training=training
    )


def verdicts(smoother, noise, count):
    """The first word of the warning, if any, for each of `count` new data sets."""
    found = []
    for seed in range(1, count + 1):
        data = set_up(SHARP, record(seed, SHARP, noise), None, "noisy_gauss", TINY, TRAINING)[2]
        warned = noise_warnings(check_fit([seed], smoother, data, None))
        found.append(warned[0].split()[0] if warned else None)
    return found


@pytest.mark.parametrize("count", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_rough_networks_do_not_put_the_blame_on_a_right_model(count):
    found = verdicts(fit(SHARP, record(0, SHARP), 30), 0.2, count)
    assert found.count("Misspecified:") <= 0.02 * count
    assert found.count("Rough") >= 0.9 * count


def test_sensor_noise_that_is_understated_threefold_is_caught():
    smoother = fit(SHARP, record(0, SHARP, 0.6), 400)
    assert any(text.startswith("Misspecified") for text in smoother.record.notes["warnings"])
    assert verdicts(smoother, 0.6, 10) == ["Misspecified:"] * 10


@pytest.mark.slow
@pytest.mark.parametrize("understated", [1, 3])
def test_the_slack_of_a_deterministic_model_does_not_hide_it(understated):
    model = dataclasses.replace(SHARP, process_noise=None)
    warned = fit(model, record(0, model, 0.2 * understated), 800).record.notes["warnings"]
    assert any(text.startswith("Misspecified") for text in warned) == (understated > 1)
