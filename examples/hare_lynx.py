"""Hudson Bay hare and lynx pelts, 1900-1920: Lotka-Volterra rates from 21 real points.

The record comes from pints. The priors and the published posterior are posteriordb's.
"""

import distrax
import jax
import jax.numpy as jnp
import pints.toy

import prsmoother_jax as prs

pelts = pints.toy.LotkaVolterraModel().suggested_values()  # (21, 2): hare and lynx, in thousands
PRIORS = {"alpha": (1.0, 0.5), "beta": (0.05, 0.05), "gamma": (1.0, 0.5), "delta": (0.05, 0.05)}
PUBLISHED = {
    "alpha": (0.547, 0.063),
    "beta": (0.0278, 0.0042),
    "gamma": (0.800, 0.089),
    "delta": (0.0241, 0.0035),
}


def growth(p: dict[str, jax.Array], log_populations: jax.Array) -> jax.Array:
    """The state holds logarithms, so that populations stay positive."""
    hare, lynx = jnp.exp(log_populations)
    return jnp.array([p["alpha"] - p["beta"] * lynx, p["delta"] * hare - p["gamma"]])


log_normal = distrax.Transformed(distrax.Normal(-1.0, 1.0), distrax.Lambda(jnp.exp))
model = prs.Model(
    step=prs.ode(growth, interval=1.0, substeps=8),
    observe=lambda params, log_populations: jnp.exp(log_populations),
    prior=prs.priors.Normal(jnp.log(10.0), 1.0, shape=(2,)),
    observation_noise=prs.noise.LogNormal(prs.learn([0.5, 0.5], prior=log_normal)),
    params={
        name: prs.learn(mean, prior=distrax.Normal(mean, spread), positive=True)
        for name, (mean, spread) in PRIORS.items()
    },
)
posterior = prs.assimilate(jax.random.key(0), model, pelts)

for name, (mean, std) in PUBLISHED.items():
    draws = posterior.parameters[f"params.{name}"]
    print(f"{name} = {draws.mean():.3g} ± {draws.std():.2g} (published {mean} ± {std})")
    assert abs(draws.mean() - mean) < 0.15 * std and abs(draws.std() / std - 1) < 0.15
