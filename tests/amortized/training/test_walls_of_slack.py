"""A slack that would carry a deterministic model to where it blows up."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import prsmoother_jax as prs
from prsmoother_jax.amortized.simulations import Pool
from prsmoother_jax.amortized.training.walls import find_walls


def rossler(params, state, xp=jnp):
    x, y, z = state
    return xp.array([-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)])


def model_of(rhs):
    prior = prs.priors.Normal([0, 0, 1.0], [5, 5, 2.0])
    return prs.Model(prs.ode(rhs, 0.25), lambda params, s: s[:1], prior, prs.noise.Gaussian(0.5))


@pytest.fixture(scope="module")
def path():
    times = 100 + 0.25 * np.arange(1500)
    span, first = (0, times[-1]), [1, 1, 0]
    return solve_ivp(lambda _, s: rossler(None, s, np), span, first, t_eval=times, rtol=1e-8).y.T


def walls_for(rhs, path):
    states = path.reshape(25, 60, 3).astype(np.float32)
    pool = Pool(states, np.zeros((25, 60, 0), np.float32), None, np.zeros(1), None)
    return find_walls(model_of(rhs), pool, np.array([5, 5, 0.5], np.float32))


def test_the_entry_that_must_keep_its_sign_is_found(path):
    floor, ceiling = walls_for(rossler, path)
    assert floor[2] == 0
    assert (floor[:2] < 2 * path.min(0)[:2]).all()
    assert (ceiling > 2 * path.max(0)).all()
    assert walls_for(lambda params, s: -rossler(params, -s), -path)[1, 2] == 0


def test_a_model_that_survives_its_slack_gets_no_walls(path):
    assert walls_for(lambda params, s: -0.1 * s, path) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*non-finite")
def test_rosslers_system_is_fitted_with_no_state_declared_positive(key, path, tmp_path):
    model, record = (
        model_of(rossler),
        path[:, :1] + np.random.default_rng(0).normal(0, 0.5, (1500, 1)),
    )
    training = prs.Training(warm_start_steps=500, steps=500)
    prs.fit(key, model, record, training=training, run=tmp_path)
    posterior = prs.smooth(key, prs.load(tmp_path, model), record)
    assert posterior.samples[..., 2].min() >= 0
    # Every state, read or not, is known better than one reading gives the first.
    assert np.sqrt(np.mean((posterior.mean - path) ** 2, 0)).max() < 0.5
