import pickle
import threading

import jax
import numpy as np

import prsmoother_jax as prs

KEY = jax.random.key(0)
READINGS = np.array([[0.1], [np.nan], [0.7], [0.4]])


def walk(step=lambda params, x: x):
    noise = prs.noise.Gaussian(0.5)
    prior = prs.priors.Normal(np.zeros(1), 1.0)
    return prs.Model(step, lambda params, x: x, prior, noise, process_noise=noise)


MODEL = walk()


def test_labels_do_not_change_the_tree():
    first, second = (prs.baselines.rts_smoother(KEY, MODEL, READINGS + i) for i in range(2))
    np.testing.assert_allclose(second.labels.source.values[0], READINGS + 1)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), first, second)
    assert stacked.mean.shape == (2, 4, 1) and stacked.labels is None
    routed = prs.Posterior(first.mean, first.std, first.samples, route="a", warnings=("Hm.",))
    assert jax.jit(lambda posterior: posterior)(routed).warnings == ("Hm.",)


def test_a_pickle_keeps_a_model_of_lambdas_and_outlives_one_that_cannot_be_stored():
    posterior = prs.baselines.rts_smoother(KEY, MODEL, READINGS)
    assert pickle.loads(pickle.dumps(posterior)).labels.model.step(None, 3) == 3
    lock = threading.Lock()
    ahead = prs.forecast(KEY, walk(lambda params, x: lock and x), posterior, 2)
    copy = pickle.loads(pickle.dumps(ahead))
    np.testing.assert_array_equal(copy.samples, ahead.samples)
    assert copy.labels.model is None and copy.labels.first_step == 4
