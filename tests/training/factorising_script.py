"""Work that gives LAPACK batches of matrices, for a process with several CPU devices."""

import faulthandler

import jax
import jax.numpy as jnp
import numpy as np
from support import TINY, decay_model

import prsmoother_jax as prs
from prsmoother_jax.training.devices import Devices

faulthandler.dump_traceback_later(240, exit=True)


def inverse(scale, matrices):
    return jax.lax.cond(scale > 0, jnp.linalg.inv, jnp.abs, scale * matrices)


matrices = np.tile(np.eye(64, dtype=np.float32), (2, 256, 1, 1))
for _ in range(20):
    np.testing.assert_allclose(Devices.for_batch().map(inverse, 4.0, matrices), matrices / 4)

model = decay_model(observation_noise=prs.noise.Gaussian(covariance=[[1.0, 0.5], [0.5, 1.0]]))
windows = np.random.default_rng(0).normal(size=(8, 3, 2))
training = prs.Training(warm_start_steps=0, steps=4, batch_size=4, calibrate=False)
key = jax.random.key(0)
smoother = prs.fit(key, model, windows, family="gauss", network=TINY, training=training)
assert np.isfinite(prs.smooth(key, smoother, windows).mean).all()
