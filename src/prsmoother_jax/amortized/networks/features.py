"""Features that tell an encoder where its guess disagrees with the physics and the data.

A convolutional network is poor at carrying information along a flow, and the simulator is good at
it. So each feature comes from a sweep of the simulator or its adjoint. All are in units of the
guess's own spread, and no gradient passes through them.
"""

import jax
import jax.numpy as jnp

from prsmoother_jax.amortized.networks.interface import Guess, Layout, Scaling
from prsmoother_jax.model import Model, Transition, Window, misfit_near, steered_rollout, within

NUM_FEATURES = 6
_NUDGE = 0.25  # The least share of the gap to the guess that a forward sweep closes at each step.
_MEMORIES = (0.75, 0.92)  # Per-step decay of the backward sweeps of defects and of the data.


def data_pull(
    model: Model, state: jax.Array, scale: jax.Array, observed: jax.Array, inputs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A diagonal Kalman update of `state` in units of `scale`, and its gain in [0, 1)."""
    misfit = misfit_near(model, state, observed, inputs)
    residual, pull_back = jax.vjp(lambda move: misfit(state + scale * move), jnp.zeros_like(state))
    if model.code[1].reverse_only:
        pushed = (misfit(state + _NUDGE * scale) - residual) / _NUDGE
    else:
        pushed = jax.jvp(misfit, (state,), (scale.astype(state.dtype),))[1]
    information = jnp.abs(pull_back(pushed)[0])
    return -pull_back(residual)[0] / (1 + information), information / (1 + information)


def gridded_observations(
    layout: Layout, model: Model, scaling: Scaling, window: Window
) -> tuple[jax.Array, jax.Array]:
    """What each frame alone says of the standardised state, and where: (time, *sites, channels)."""
    wide = 100.0  # So broad a spread leaves the update to the data alone.
    pull, gain = jax.vmap(data_pull, (None, None, None, 0, 0))(
        model, scaling.state_loc, wide * scaling.state_scale, *window[:2]
    )
    return layout.by_site(wide * pull), layout.by_site(jax.lax.stop_gradient(gain))


def gather_evidence(
    model: Model, scaling: Scaling, window: Window, guess: Guess
) -> tuple[jax.Array, jax.Array]:
    """A dynamically smoother path (time, *state) and features (time, *state, NUM_FEATURES)."""
    model, window, (mean, log_scale) = jax.lax.stop_gradient((model, window, guess))
    scale = jnp.exp(log_scale)

    def pulls(path: jax.Array) -> tuple[jax.Array, jax.Array]:
        each_step = jax.vmap(data_pull, (None, 0, 0, 0, 0))
        return jax.tree.map(_tame, each_step(model, path, scale, *window[:2]))

    steps = (mean[:1], window.inputs[:1]) if model.steady_noise else (mean, window.inputs)
    spreads = jax.vmap(lambda state, row: model.transition(state, row).spread(state.shape))(*steps)
    variance = jnp.nan_to_num(jnp.roll(spreads, 1, 0)) ** 2
    nudge = _NUDGE + (1 - _NUDGE) * variance / (variance + scale**2)
    leash = 3 * scaling.state_scale + 10 * scale

    def forward(kicks: jax.Array) -> jax.Array:
        def steer(_: jax.Array, step: Transition, row: list[jax.Array]) -> tuple[jax.Array, None]:
            target, rate, limit, kick = row
            gap = jnp.clip(jnp.nan_to_num(step.forecast - target), -limit, limit)
            return within(scaling.walls, target + (1 - rate) * gap + kick), None

        rows = [values[1:] for values in (mean, nudge, leash, kicks)]
        first = within(scaling.walls, mean[0] + kicks[0])
        return steered_rollout(model, first, window.inputs, steer, rows)[0]

    # The difference of two sweeps stands in for a tangent model, which a simulator may lack.
    kicks = 0.5 * scale * pulls(mean)[0]
    path, kicked = jax.vmap(forward)(jnp.stack([jnp.zeros_like(kicks), kicks]))
    defect = _tame((mean - path) / scale)
    pull, gain = pulls(path)
    later = _backward(model, window, path, scale, 1 - gain, jnp.stack([defect, pull], 1))
    earlier = _tame((kicked - path) / scale)
    features = [defect, 3 * pull, later[:, 0], later[:, 1], 4 * earlier, 3 * gain]
    return path, jnp.stack(features, -1)


def _backward(
    model: Model,
    window: Window,
    path: jax.Array,
    scale: jax.Array,
    passed: jax.Array,
    sources: jax.Array,
) -> jax.Array:
    """Accumulate `sources` (time, 2, *state) from the future through the damped adjoint."""
    memories = jnp.array(_MEMORIES).reshape(2, *[1] * (path.ndim - 1))

    def retreat(adjoints: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        state, inputs, spread, share, source = row
        _, pull_back = jax.vjp(lambda state: model.advance(state, inputs), state)
        total = _tame(source + memories * share * spread * jax.vmap(pull_back)(adjoints)[0])
        return total / spread, total

    rows = (path, window.inputs, scale, passed, sources)
    return jax.lax.scan(retreat, jnp.zeros_like(sources[0]), rows, reverse=True)[1]


def _tame(values: jax.Array) -> jax.Array:
    # A rough guess may lie where the simulator blows up.
    return jnp.clip(jnp.where(jnp.isnan(values), 0.0, values), -50, 50)
