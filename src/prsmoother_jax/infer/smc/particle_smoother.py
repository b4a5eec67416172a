"""Forward filtering and backward simulation with particles. States are flat (d,).

The filter is the bootstrap one, or the psi-auxiliary particle filter. That proposes from the
Laplace approximation, and multiplies each weight by psi_t(x_t) / psi_{t-1}(x_{t-1}), where psi_t(x)
is the approximation's p(y_{t+1:T} | x). On a linear-Gaussian model its weights are all equal.

Vihola, Helske and Franks (2020), Importance sampling type estimators based on approximate marginal
Markov chain Monte Carlo, Scandinavian Journal of Statistics 47.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.baselines import bootstrap_model
from prsmoother_jax.infer.gaussian.diffuse import drawable
from prsmoother_jax.infer.gaussian.iterated_smoother import riccati_pass
from prsmoother_jax.infer.gaussian.sampling import proposals, propose_first, propose_next
from prsmoother_jax.infer.smc.jumps import with_more_jumps
from prsmoother_jax.kernels import (
    ParticleModel,
    backward_simulation,
    sequential_importance_resampling,
    times,
)
from prsmoother_jax.model import HeavyStep, Model, Window

MOST_STATES = 8  # Beyond which the bootstrap filter is of little use.


def particle_paths(
    model: Model,
    window: Window,
    seed: jax.Array,
    mode: jax.Array,
    count: int,
    kept: int,
    guided: bool,
    reach: float = 0.0,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`kept` paths (kept, time, d), the log of an unbiased likelihood, and the lowest ESS.

    If `guided`, the `count` particles follow the Laplace approximation at `mode` (time, d).
    `reach` is that of `backward_simulation`, for a `random_step`.
    """
    forward_key, backward_key = jax.random.split(jax.random.key(seed))
    model = model.started(window.inputs[0]) if guided else drawable(model, window)
    proposal, log_psi = bootstrap_model(model, window), None
    heavy = model.non_gaussian_dynamics and not model.draws_steps
    if guided:
        proposal, log_psi = _psi_auxiliary(model, window, mode, proposal)
    elif heavy:
        proposal = with_more_jumps(model, window, proposal)

    def log_transition(time: jax.Array, state: jax.Array, following: jax.Array) -> jax.Array:
        state = state.reshape(model.state_shape)
        if heavy:
            return HeavyStep.of(model, state, window.inputs[time]).log_prob(following)
        step = model.transition(state, window.inputs[time])
        following = following.reshape(model.state_shape)
        # Entries with no noise of their own must already agree, but for rounding.
        reached = jnp.allclose(step.apply(step.shock_to(following)), following, 1e-9, 1e-12)
        density = jnp.where(reached, step.log_prob(following), -jnp.inf)
        return density if log_psi is None else density - log_psi(time, state)

    history, ess, evidence = sequential_importance_resampling(
        forward_key, proposal, count, lambda _, analysis: analysis
    )
    # Several paths would soon share their parents; one alone loses nothing by following them.
    parting: dict[str, Any] = {}
    if kept > 1 and model.noisy:
        parting = {"reach": reach} if model.draws_steps else {"log_transition": log_transition}
    return backward_simulation(backward_key, history, kept, **parting), evidence.sum(), ess.min()


def _psi_auxiliary(
    model: Model, window: Window, mode: jax.Array, bootstrap: ParticleModel
) -> tuple[ParticleModel, Callable[[jax.Array, jax.Array], jax.Array]]:
    """The twisted model, and log psi(t, x)."""
    floor = jnp.zeros(bootstrap.size)
    laplace = riccati_pass(model, window, mode, floor)

    def log_psi(time: jax.Array, state: jax.Array) -> jax.Array:
        away, cost = state - laplace.path[time], laplace.ahead[time]
        return jnp.sum(away * (cost[:, -1] - times(cost[:, :-1], away) / 2))

    def move(time: jax.Array, state: jax.Array, draw: jax.Array) -> tuple[jax.Array, jax.Array]:
        rule = jax.tree.map(lambda part: part[time], proposals(laplace))
        following, ratio = propose_next(model, floor, rule, window.inputs[time], state, draw)
        return following, ratio - log_psi(time, state)

    twisted = bootstrap._replace(
        start=lambda _, draw: propose_first(model, laplace, draw),
        move=move,
        weigh=lambda time, state: bootstrap.weigh(time, state) + log_psi(time, state),
    )
    return twisted, log_psi
