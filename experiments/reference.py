"""The exact posterior of a small deterministic model, by tempered particles.

A bootstrap filter only reweights prior draws, and on the hardest ten-step windows a million of
them are worth about one. Raising the likelihood slowly, with Metropolis moves in between, keeps
the effective sample size at half the particles or more on every window.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import prsmoother_jax as prs
from prsmoother_jax.tools import systematic_indices

_MOVES = 8


class Reference(NamedTuple):
    """Draws of the last state, and the evidence that they can be trusted."""

    last: Any  # (particle, *state), in random order
    ess: Any  # The lowest at any stage.
    distinct: Any  # The share of particles that are not copies.
    log_likelihood: Any


@functools.partial(jax.jit, static_argnums=3)
def tempered_reference(
    key: jax.Array, model: prs.Model, observed: jax.Array, count: int
) -> Reference:
    """Sample given one window `observed` (time, *observation) of a model with a vector state."""

    def fit(first: jax.Array) -> jax.Array:
        states = prs.rollout(model, first, len(observed))
        value = prs.log_joint(model, states, observed) - model.prior.log_prob(first)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def fits(particles: jax.Array) -> jax.Array:
        return jax.lax.map(fit, particles, batch_size=512)

    def ess(log_weights: jax.Array) -> jax.Array:
        return 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)

    def stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        key, particles, values, power, lowest, evidence = carry
        key, resample_key, move_key = jax.random.split(key, 3)
        rises = (1 - power) * 0.7 ** jnp.arange(32)
        sizes = jax.vmap(lambda rise: ess(rise * values))(rises)
        chosen = jnp.argmax((sizes >= count / 2).at[-1].set(True))
        log_weights, power = rises[chosen] * values, jnp.where(chosen, power + rises[chosen], 1.0)
        kept = systematic_indices(resample_key, jax.nn.softmax(log_weights), count, shuffle=True)

        def move(current: tuple[jax.Array, ...], key: jax.Array) -> tuple[Any, None]:
            # Differences between particles have the posterior's own shape, and can jump modes.
            particles, values = current
            pair_key, size_key, accept_key = jax.random.split(key, 3)
            first, second = jax.random.randint(pair_key, (2,), 1, count)
            size = jnp.minimum(
                10 ** jax.random.uniform(size_key, (count, 1), minval=-1.2, maxval=0.1), 1
            )
            trial = particles + size * (
                jnp.roll(particles, first, 0) - jnp.roll(particles, second, 0)
            )
            trial_values, log_prior = fits(trial), jax.vmap(model.prior.log_prob)
            gain = power * (trial_values - values) + log_prior(trial) - log_prior(particles)
            accept = jnp.log(jax.random.uniform(accept_key, (count,))) < gain
            moved = jnp.where(accept[:, None], trial, particles)
            return (moved, jnp.where(accept, trial_values, values)), None

        keys = jax.random.split(move_key, _MOVES)
        moved = jax.lax.scan(move, (particles[kept], values[kept]), keys)[0]
        evidence += jax.nn.logsumexp(log_weights) - jnp.log(count)
        return key, *moved, power, jnp.minimum(lowest, sizes[chosen]), evidence

    key, prior_key = jax.random.split(key)
    particles = jax.vmap(model.prior.sample)(jax.random.split(prior_key, count))
    start = (key, particles, fits(particles), jnp.zeros(()), jnp.array(count, float), jnp.zeros(()))
    _, particles, _, _, lowest, evidence = jax.lax.while_loop(lambda c: c[3] < 1, stage, start)
    last = jax.vmap(lambda first: prs.rollout(model, first, len(observed))[-1])(particles)
    return Reference(last, lowest, jnp.mean(jnp.diff(jnp.sort(last[:, 0])) != 0), evidence)
