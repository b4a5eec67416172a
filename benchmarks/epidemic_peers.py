"""A stochastic SIR model with binomial steps, beside pypomp."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import prsmoother_jax as prs
from benchmarks.chance_cases import sir_model
from benchmarks.timing import in_turns, versus

_RATES = {"beta": 0.5, "gamma": 0.2}


def _peer_model(people: int, infected: int, record: np.ndarray) -> Any:
    """The same model, with pypomp's own quick binomial sampler, which is approximate."""
    import pypomp

    binomial = pypomp.random.fast_binomial

    # pypomp finds the arguments by these names.
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        return {"S": float(people - infected), "I": float(infected)}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        catch, recover = jax.random.split(key)
        caught = binomial(catch, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / people))
        recovered = binomial(recover, X_["I"], -jnp.expm1(-theta_["gamma"]))
        return {"S": X_["S"] - caught, "I": X_["I"] + caught - recovered}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> jax.Array:
        return jax.scipy.stats.poisson.logpmf(Y_["count"], X_["I"] + 0.1)

    counts = pd.DataFrame({"count": record[1:]}, np.arange(1.0, len(record)))
    theta = pypomp.PompParameters(_RATES)
    return pypomp.Pomp(counts, theta, ("S", "I"), 0.0, rinit, rproc, dmeas=dmeas, nstep=1)


def _row(people: int, length: int, particles: int, seconds: float) -> dict[str, Any]:
    key, infected = jax.random.key(0), max(people // 1000, 5)
    model = sir_model(people, infected, _RATES)
    record = np.array(prs.simulate(jax.random.key(1), model, 1, length).observations[0])
    record[0] = np.nan  # pypomp first observes one step after its start.
    peer = _peer_model(people, infected, record)

    def ours() -> Any:
        options: dict[str, Any] = {"particles": particles, "num_samples": 1}
        return prs.baselines.particle_filter(key, model, record, **options).log_likelihood

    def theirs() -> Any:
        peer.pfilter(particles, key=key, thresh=0.5)
        return np.ravel(peer.theta.logLik)[0]

    own, other = in_turns([ours, theirs], seconds)
    return versus(
        f"SIR filter: {people:,} people, {length} steps, {particles:,} particles",
        own,
        "pypomp",
        other,
        accuracy=f"log-likelihood {float(own.result):.1f} and {float(other.result):.1f}",
    )


def filters(particles: int = 10_000, seconds: float = 5.0) -> list[dict[str, Any]]:
    """One bootstrap filter each, in a village and in a city."""
    return [_row(people, 50, particles, seconds) for people in (200, 100_000)]
