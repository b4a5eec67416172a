"""The Nile's annual flow, 1871-1970: a local-level model with both variances learned.

The record comes from statsmodels, whose exact Kalman smoother also checks the result.
"""

import jax
import numpy as np
import statsmodels.api as sm

import prsmoother_jax as prs

prs.use_cpu_cores()
flow = sm.datasets.nile.load_pandas().data.set_index("year")["volume"]

model = prs.Model(
    step=lambda params, level: level,
    observe=lambda params, level: level,
    prior=prs.priors.Normal(1000.0, 500.0, shape=(1,)),
    observation_noise=prs.noise.Gaussian(prs.learn(30.0)),  # A poor start: it is near 120,
    process_noise=prs.noise.Gaussian(prs.learn(150.0)),  # and this is near 40.
)
smoother = prs.fit(jax.random.key(0), model, flow)
posterior = prs.smooth(jax.random.key(1), smoother, flow, num_samples=1000)

names = ("observation_noise.scale", "process_noise.scale")
variances = [float(smoother.estimates[name]) ** 2 for name in names]
for name, variance in zip(names, variances, strict=True):
    low, high = np.square(smoother.intervals(0.9)[name])
    print(f"{name}^2 = {variance:.0f} (90% interval {low:.0f} to {high:.0f})")

exact = sm.tsa.UnobservedComponents(flow.to_numpy(), "local level", loglikelihood_burn=0)
exact.ssm.initialize_known(np.array([1000.0]), np.array([[500.0**2]]))
best = exact.fit(disp=False, method="nm", maxiter=1000)
deviation = np.sqrt(best.smoothed_state_cov[0, 0])
error = np.sqrt(np.mean(((posterior.mean[:, 0] - best.smoothed_state[0]) / deviation) ** 2))
shortfall = best.llf - exact.loglike(np.array(variances))
print(f"The mean is {error:.3f} posterior deviations (RMS) from the Kalman smoother's.")
print(f"The log-likelihood is {shortfall:.4f} below its maximum.")
assert error < 0.2
assert shortfall < 0.5
