"""The Nile's annual flow, 1871-1970: a local-level model with both variances unknown.

The record comes from statsmodels, whose exact Kalman likelihood also checks the result.
"""

import jax
import numpy as np
import statsmodels.api as sm

import prsmoother_jax as prs

flow = sm.datasets.nile.load_pandas().data.set_index("year")["volume"]

model = prs.Model(
    step=lambda params, level: level,
    observe=lambda params, level: level,
    prior=prs.priors.Normal(1000.0, 500.0, shape=(1,)),
    observation_noise=prs.noise.Gaussian(prs.learn(30.0)),  # A poor start: it is near 120,
    process_noise=prs.noise.Gaussian(prs.learn(150.0)),  # and this is near 40.
)
posterior = prs.assimilate(jax.random.key(0), model, flow)
print(posterior)

# With no priors given, each scale is flat in its logarithm, and so is this grid.
exact = sm.tsa.UnobservedComponents(flow.to_numpy(), "local level", loglikelihood_burn=0)
exact.ssm.initialize_known(np.array([1000.0]), np.array([[500.0**2]]))
grid = np.reshape(np.meshgrid(np.geomspace(60, 200, 40), np.geomspace(2, 150, 40)), (2, -1)).T
weights = np.exp([exact.loglike(scales**2) + 640 for scales in grid])
for name, scales in zip(("observation_noise.scale", "process_noise.scale"), grid.T, strict=True):
    draws, mean = posterior.parameters[name], np.average(scales, weights=weights)
    std = np.sqrt(np.average((scales - mean) ** 2, weights=weights))
    print(f"{name}: {draws.mean():.1f} ± {draws.std():.1f}; Kalman gives {mean:.1f} ± {std:.1f}")
    assert abs(draws.mean() - mean) < 0.15 * std and abs(draws.std() / std - 1) < 0.15
