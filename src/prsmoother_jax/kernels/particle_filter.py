"""Sequential importance resampling, and backward simulation from its history. States are flat (d,).

Each step moves every particle by a proposal q and weights it,

    x_t ~ q(. | x_{t-1}),    W_t = W_{t-1} p(y_t | x_t) p(x_t | x_{t-1}) / q(x_t | x_{t-1}),

and resamples if the effective sample size has fallen too far. With W_{t-1} normalised, the product
over time of sum W_t is an unbiased estimate of p(y).

Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
estimation, IEE Proceedings F 140.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import PyTree
from prsmoother_jax.kernels import particle_blocks
from prsmoother_jax.kernels.resampling import systematic_indices

_MOST_CANDIDATES = 64  # For each path and step: enough to part paths that share a parent.


class ParticleModel(NamedTuple):
    """What a filter needs to know, as functions of one particle.

    Proposals get a standard normal draw (d,), and return a state with log(p / q) there. A
    move that is `keyed` gets a key in place of that draw.
    """

    length: int
    size: int
    start: Callable[[jax.Array, jax.Array], tuple[jax.Array, Any]]  # (key, draw)
    move: Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, Any]]  # (t, x_t, draw)
    weigh: Callable[[jax.Array, jax.Array], jax.Array]  # (t, x_t) -> log p(y_t | x_t)
    keyed: bool = False


class Analysis(NamedTuple):
    """The weighted particles of one step. There are n places, of which spare ones weigh nothing."""

    states: jax.Array  # (block, d, particle)
    weights: jax.Array  # (n,), summing to 1
    parents: jax.Array  # (n,): the particle that each place carries to the next step
    mean: jax.Array  # (d,)
    variance: jax.Array  # (d,)

    def at(self, indices: jax.Array) -> jax.Array:
        """The states (*indices.shape, d) of some particles."""
        block, place = jnp.divmod(indices, self.states.shape[-1])
        return self.states[block, :, place]


def sequential_importance_resampling(
    key: jax.Array,
    model: ParticleModel,
    count: int,
    keep: Callable[[jax.Array, Analysis], PyTree],
    threshold: Any = 0.5,
) -> tuple[PyTree, jax.Array, jax.Array]:
    """Each step's `keep(key, analysis)`, effective sample size and log p(y_t | earlier y).

    It resamples below `threshold` times `count`. A non-finite particle gets no weight, and a step
    at which none has any gives an effective size of zero.
    """
    blocks, width = particle_blocks.block_shape(count, model.size)
    places = jnp.arange(blocks * width).reshape(blocks, width)
    # One split, as each is slow to compile. The first step has no move, so its keys start blocks.
    keys = jax.random.split(key, (model.length, blocks + 2))

    def draws(key: jax.Array) -> jax.Array:  # Single precision halves their cost.
        return jax.random.normal(key, (model.size, width), jnp.float32).astype(float)

    def start(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(model.start, (0, 1), (1, 0))(jax.random.split(key, width), draws(key))

    first, ratios = jax.lax.map(start, keys[0, 2:])
    uniform = jnp.where(places < count, -math.log(count), -jnp.inf).astype(first.dtype)

    def cycle(carry: tuple[jax.Array, jax.Array], time: jax.Array) -> tuple[Any, Any]:
        resample_key, keep_key, block_keys = keys[time, 0], keys[time, 1], keys[time, 2:]

        def update(block: tuple[jax.Array, ...]) -> tuple[Any, ...]:
            chances = jax.random.split(block[0], width) if model.keyed else draws(block[0])
            states, log_weights = _propagated(model, time, chances, *block[1:])
            return states, log_weights, particle_blocks.block_moments(states, log_weights)

        states, updated, parts = jax.lax.map(update, (block_keys, *carry))
        peak, total, squares, mean, variance = particle_blocks.pooled(parts)
        alive, evidence = total > 0, peak + jnp.log(total)
        log_weights = jnp.where(alive, updated - evidence, carry[1])
        weights, ess = jnp.exp(log_weights).ravel(), jnp.where(alive, total**2 / squares, 0.0)

        def resample() -> tuple[jax.Array, ...]:
            chosen = systematic_indices(resample_key, weights, count).astype(places.dtype)
            chosen = jnp.pad(chosen, (0, places.size - count)).reshape(places.shape)
            return chosen, particle_blocks.take(states, chosen).swapaxes(1, 2), uniform

        parents, *following = jax.lax.cond(
            ess < threshold * count, resample, lambda: (places, states, log_weights)
        )
        analysis = Analysis(states, weights, parents.ravel(), mean, variance)
        return tuple(following), (keep(keep_key, analysis), ess, evidence)

    return jax.lax.scan(cycle, (first, uniform + ratios), jnp.arange(model.length))[1]


def _propagated(
    model: ParticleModel, time: jax.Array, draws: jax.Array, states: jax.Array, before: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A block (d, particle) brought to `time`, and its log-weights, which were `before`."""

    def moved() -> tuple[jax.Array, jax.Array]:
        move = jax.vmap(model.move, (None, 1, 0 if model.keyed else 1), (1, 0))
        following, ratios = move(time - 1, states, draws)
        return following, before + ratios

    def weighed(state: jax.Array, log_weight: jax.Array) -> jax.Array:
        log_weight += model.weigh(time, state)
        return jnp.where(jnp.isfinite(log_weight + jnp.sum(0 * state)), log_weight, -jnp.inf)

    now = (states, before)
    if model.length > 1:
        now = jax.lax.cond(time > 0, moved, lambda: (states, before))
    return now[0], jax.vmap(weighed, (1, 0))(*now)


def backward_simulation(
    key: jax.Array,
    history: Analysis,
    count: int,
    log_transition: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None,
    reach: float | None = None,
) -> jax.Array:
    """`count` paths (count, time, d) through a filter's `history`, from the last step back.

    A path steps back to particle i with probability proportional to W_t^i p(x_{t+1} | x_t^i). It
    chooses among its own parent and a few particles drawn by weight, which keeps the cost linear
    in their number. Without `log_transition(t, x_t, x_{t+1})`, it follows its parents.

    Paths that do so soon share a few ancestors. But the past depends on the future only through
    the present state, so with a `reach` a path may go on from any particle that has its state,
    drawn by weight. That is exact, and needs no density. If `reach` is above zero, a path that
    shares its particle with another also takes one within so many standard deviations.

    Godsill, Doucet and West (2004), Monte Carlo smoothing for nonlinear time series, JASA 99.
    """
    length, places = history.weights.shape
    others = int(np.clip(places // count, 1, min(count, _MOST_CANDIDATES)))
    keys, final = jax.random.split(key, (length, 2)), jax.tree.map(lambda part: part[-1], history)

    def retreat(carry: tuple[jax.Array, jax.Array], row: Any) -> tuple[Any, jax.Array]:
        (chosen, following), (time, step) = carry, row
        chosen = step.parents[chosen]
        if log_transition is None and reach is None:
            return (chosen, step.at(chosen)), step.at(chosen)
        pool = systematic_indices(keys[time, 0], step.weights, places).astype(chosen.dtype)
        uniform = jax.random.uniform(keys[time, 1], (count, 1 + others), jnp.float32)
        drawn = pool[(uniform[:, 1:] * places).astype(int)]
        if log_transition is None:
            return (_alike(step, chosen, drawn, reach), step.at(chosen)), step.at(chosen)
        candidates = jnp.concatenate([chosen[:, None], drawn], 1)
        each = jax.vmap(jax.vmap(log_transition, (None, 0, None)), (None, 0, 0))
        scores = each(time, step.at(candidates), following)
        shares = jax.nn.softmax(jnp.where(jnp.isnan(scores), -jnp.inf, scores))
        chosen = candidates[jnp.arange(count), _quantiles(shares, uniform[:, :1])]
        return (chosen, step.at(chosen)), step.at(chosen)

    last = jax.random.choice(keys[-1, 0], places, (count,), p=final.weights)
    rows = jax.tree.map(lambda part: part[:-1], (jnp.arange(length), history))
    earlier = jax.lax.scan(retreat, (last.astype(int), final.at(last)), rows, reverse=True)[1]
    return jnp.concatenate([earlier, final.at(last)[None]]).swapaxes(0, 1)


def _alike(step: Analysis, chosen: jax.Array, drawn: jax.Array, reach: Any) -> jax.Array:
    """For each `chosen` particle (n,), the first of `drawn` (n, m) with its state, or itself."""
    states, width = step.at(chosen)[:, None], jnp.zeros(())
    if reach:
        shared = jnp.zeros(len(step.weights), jnp.int32).at[chosen].add(1)[chosen] > 1
        width = reach * states.std(0) * shared[:, None, None]
    same = (jnp.abs(step.at(drawn) - states) <= width).all(-1)
    return jnp.where(same.any(1), drawn[jnp.arange(len(drawn)), same.argmax(1)], chosen)


def _quantiles(shares: jax.Array, levels: jax.Array) -> jax.Array:
    """A column for each row of `shares` (n, m), at uniform `levels` (n, 1). NaN gives the first."""
    edges = jnp.cumsum(jnp.nan_to_num(shares), 1)
    return jnp.sum(edges < (1 - levels) * edges[:, -1:], 1)
