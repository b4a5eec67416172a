"""Tuned shock heads, which steer the rollout towards the encoder's guess."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from prsmoother_jax.model.transition import Transition
from prsmoother_jax.model.window import Window
from prsmoother_jax.networks.grid import read_pixels
from prsmoother_jax.networks.interface import Encoding, Layout, Scaling
from prsmoother_jax.networks.layers import LocalGain
from prsmoother_jax.networks.sequence import mix, read_steps


class Guide(NamedTuple):
    """One step's context. All but `gates` are shaped like the state."""

    target: jax.Array
    scale: jax.Array
    offset: jax.Array
    log_ratio: jax.Array
    gates: Any = None


def _guide(encoding: Encoding, outputs: jax.Array, gates: Any = None) -> Guide:
    mean, log_scale = encoding.guesses[-1]
    scale = jnp.exp(jax.lax.stop_gradient(log_scale) + 0.3 * outputs[..., 0])
    return Guide(mean, scale, outputs[..., 1], 0.3 * outputs[..., 2], gates)


def _combine(guide: Guide, gap: jax.Array, noise: Transition) -> tuple[jax.Array, jax.Array]:
    """The product of the process noise and a Gaussian `gap` guide widths from the forecast."""
    relative = noise.spread(gap.shape) / guide.scale
    shift = noise.colour((gap + guide.offset) / (guide.scale * (1 + relative**2)), transpose=True)
    # No good posterior comes near this bound. It keeps a bad one's feedback from overflowing.
    return jnp.clip(shift, -15, 15), guide.log_ratio - 0.5 * jnp.log1p(relative**2)


class SequenceShock(nn.Module):
    """For vectors and rings. The gain is a banded matrix that changes with site and step."""

    layout: Layout
    fold: int
    dtype: Any = None

    def setup(self) -> None:
        self.gain = LocalGain(self.layout.channels, min(3, (self.layout.sites[0] - 1) // 2))

    @nn.compact
    def prepare(self, encoding: Encoding, scaling: Scaling, window: Window) -> Guide:
        evidence, length = encoding.extra, len(window.observations)
        hidden = mix(encoding.hidden, 1, self.dtype)
        outputs = read_steps(
            hidden, self.fold, length, self.layout.channels * (3 + evidence.shape[-1])
        ).reshape(length, *self.layout.shape, -1)
        outputs = outputs.at[..., 1].add(jnp.sum(outputs[..., 3:] * evidence, -1))
        return _guide(encoding, outputs, read_steps(hidden, self.fold, length, self.gain.num_gates))

    def __call__(
        self, guide: Guide, previous: jax.Array, forecast: jax.Array, noise: Transition
    ) -> tuple[jax.Array, jax.Array]:
        gap = (guide.target - forecast) / guide.scale
        coupled = self.gain(guide.gates, gap.reshape(-1, self.layout.channels))
        return _combine(guide, gap + 2 * coupled.reshape(gap.shape), noise)


class GridShock(nn.Module):
    """For grids. The gain is diagonal."""

    layout: Layout
    patch: int

    @nn.compact
    def prepare(self, encoding: Encoding, scaling: Scaling, window: Window) -> Guide:
        length = len(window.observations)
        return _guide(encoding, read_pixels(encoding.hidden, self.layout, self.patch, length, 3))

    def __call__(
        self, guide: Guide, previous: jax.Array, forecast: jax.Array, noise: Transition
    ) -> tuple[jax.Array, jax.Array]:
        return _combine(guide, (guide.target - forecast) / guide.scale, noise)
