"""A user's script, which reports what its calls of the library compiled and what they found."""

import collections
import json
import sys

import jax
import numpy as np

import prsmoother_jax as prs

key, events = jax.random.key(0), collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.rpartition("/")[2]]))
jax.monitoring.register_event_duration_secs_listener(
    lambda name, seconds, **_: events.update([name.rpartition("/")[2]])
)
settings, decay = dict(jax.config.values), np.array([float(sys.argv[1])])
model = prs.Model(
    step=lambda params, x: decay * x,
    observe=lambda params, x: x,
    prior=prs.priors.Normal(np.zeros(1), covariance=np.eye(1)),
    observation_noise=prs.noise.Gaussian(0.5),
    process_noise=prs.noise.Gaussian(0.3),
)
posterior = prs.assimilate(key, model, np.sin(np.arange(20.0) / 3)[:, None], progress=False)
ahead = prs.forecast(key, model, posterior, 3)
report = {
    "compiled": events["backend_compile_duration"] - events["cache_hits"],
    "loaded": events["cache_hits"],
    "changed": [name for name, value in settings.items() if jax.config.values[name] != value],
    "mean": np.ravel(posterior.mean).tolist(),
    "draws": np.ravel(ahead.samples[:4]).tolist(),
}
print(json.dumps(report))
