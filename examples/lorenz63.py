"""Lorenz-63 from scratch: x alone is observed, a fifth of it is missing, and rho is unknown."""

import dataclasses

import jax
import jax.numpy as jnp

import prsmoother_jax as prs


def convection(params: dict[str, jax.Array], state: jax.Array) -> jax.Array:
    x, y, z = state
    return jnp.array([10 * (y - x), x * (params["rho"] - z) - y, x * y - 8 / 3 * z])


keys = jax.random.split(jax.random.key(0), 3)
model = prs.Model(
    step=prs.ode(convection, interval=0.05, substeps=3),
    observe=lambda params, state: state[:1],
    prior=prs.priors.Normal([0.0, 0.0, 24.0], 8.0),
    observation_noise=prs.noise.Gaussian(1.0),
    process_noise=prs.noise.Gaussian(0.2),
    params={"rho": prs.learn(20.0)},
)
truth = dataclasses.replace(model, params={"rho": 28.0})
(states,), (record,) = prs.simulate(keys[0], truth, num_windows=1, length=1000)
record = jnp.where(jax.random.uniform(keys[1], record.shape) < 0.2, jnp.nan, record)

posterior = prs.assimilate(keys[2], model, record)

rho, covered = (
    posterior.parameters["params.rho"],
    prs.diagnostics.coverage(posterior.samples, states),
)
print(f"rho = {rho.mean():.2f} ± {rho.std():.2f}, and 90% intervals cover {covered:.1%} of states")
assert abs(rho.mean() - 28) < 3 * rho.std() < 0.5 and 0.85 < covered < 0.95
