"""Hudson Bay hare and lynx pelts, 1900-1920: Lotka-Volterra rates from 21 real points.

The record comes from pints. The published intervals are those of Carpenter's Stan case study.
"""

import jax
import jax.numpy as jnp
import pints.toy

import prsmoother_jax as prs

prs.use_cpu_cores()
pelts = pints.toy.LotkaVolterraModel().suggested_values()  # (21, 2): hare and lynx, in thousands
PUBLISHED = {
    "alpha": (0.47, 0.63),
    "beta": (0.023, 0.033),
    "gamma": (0.69, 0.91),
    "delta": (0.020, 0.029),
}
START = {"alpha": 1.1, "beta": 0.014, "gamma": 0.4, "delta": 0.048}  # Each off by a factor of two.


def growth(p: dict[str, jax.Array], log_populations: jax.Array) -> jax.Array:
    """The state holds logarithms, so that populations stay positive."""
    hare, lynx = jnp.exp(log_populations)
    return jnp.array([p["alpha"] - p["beta"] * lynx, p["delta"] * hare - p["gamma"]])


model = prs.Model(
    step=prs.ode(growth, interval=1.0, substeps=8),
    observe=lambda params, log_populations: jnp.exp(log_populations),
    prior=prs.priors.Normal(jnp.log(10.0), 1.0, shape=(2,)),
    observation_noise=prs.noise.LogNormal(prs.learn(0.5)),
    params={name: prs.learn(value, positive=True) for name, value in START.items()},
)
smoother = prs.fit(jax.random.key(0), model, pelts)

for name, (first, last) in PUBLISHED.items():
    value, (low, high) = smoother.params[name], smoother.intervals(0.8)[f"params.{name}"]
    print(
        f"{name} = {value:.3g} (80% interval {low:.3g} to {high:.3g}; published {first} to {last})"
    )
    assert first < value < last
    assert 2 / 3 < (high - low) / (last - first) < 3 / 2
