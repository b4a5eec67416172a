"""Transitions that are not a forecast plus Gaussian noise: a `random_step`, or heavy tails."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from prsmoother_jax.execution import blank, blank_key
from prsmoother_jax.model.cost import count_operations
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.noise.scaled import Gaussian, StudentT
from prsmoother_jax.model.parameters import resolve
from prsmoother_jax.model.stepping.random_step import refusal
from prsmoother_jax.model.structure import JoinedNoise

_GAUSSIAN_DF = 1e7  # At which no sample could tell Student's t from the normal.


def require_gaussian_steps(model: Model, method: str) -> None:
    """Refuse any other model, in the name of a `method`."""
    if dynamics := getattr(model, "non_gaussian_dynamics", None):
        raise refusal(method, dynamics)


def draw_next(key: jax.Array, model: Model, state: jax.Array, inputs: jax.Array) -> jax.Array:
    """The state (*state) one step later, for a model with `non_gaussian_dynamics`."""
    if model.draws_steps:
        return model.advance(state, inputs, key)
    step = HeavyStep.of(model, state, inputs)
    shock = step.shock(*jax.random.uniform(key, (2, state.size), state.dtype))
    return step.apply(shock).reshape(state.shape)


def draw_operations(model: Model) -> float:
    """The arithmetic in `draw_next`, as `count_operations` counts it."""
    row = blank(*model.state_shape), blank(model.columns.width)
    trace = jax.make_jaxpr(lambda key, *row: draw_next(key, model, *row))
    return count_operations(trace(blank_key(), *row))


class HeavyStep(NamedTuple):
    """A forecast plus independent Student-t noise. Every array is flat (d,)."""

    forecast: jax.Array
    scale: jax.Array
    df: jax.Array
    heavy: np.ndarray  # The other entries have Gaussian noise, or none.

    @classmethod
    def of(cls, model: Model, state: jax.Array, inputs: jax.Array) -> "HeavyStep":
        """The step from `state` (*state)."""
        noise, context = (
            model.of_record(inputs).process_noise,
            model.context(model.after_events(state, inputs), inputs),
        )
        parts: Any = [(noise, state.shape)]
        if isinstance(noise, JoinedNoise):
            parts = zip(noise.parts.values(), noise.structure.shapes, strict=True)
        scales, dfs, heavy = [], [], []
        for part, shape in parts:
            own = (part or Gaussian(0.0)).at(context)
            scales.append(own.spread(shape).ravel())
            dfs.append(jnp.full(shape, resolve(getattr(own, "df", _GAUSSIAN_DF))).ravel())
            heavy.append(np.full(shape, isinstance(own, StudentT)).ravel())
        scale = jnp.where(model.takes_no_time(inputs), 0.0, jnp.concatenate(scales))
        forecast = model.advance(state, inputs).ravel()
        return cls(forecast, scale, jnp.concatenate(dfs), np.concatenate(heavy))

    def shock(self, radius: jax.Array, angle: jax.Array) -> jax.Array:
        """A standard draw, from two uniform values in [0, 1): Box and Muller's way, for the t."""
        squared = self.df * jnp.expm1(-2 / self.df * jnp.log1p(-radius))
        return jnp.sqrt(squared) * jnp.cos(2 * jnp.pi * angle)

    def apply(self, shock: jax.Array) -> jax.Array:
        """The next state."""
        return self.forecast + (self.scale * shock).astype(self.forecast.dtype)

    def shock_log_terms(self, shock: jax.Array) -> jax.Array:
        """The log-density of each entry of a standard draw."""
        half = (self.df + 1) / 2
        constant = gammaln(half) - gammaln(self.df / 2) - jnp.log(self.df * jnp.pi) / 2
        return constant - half * jnp.log1p(shock**2 / self.df)

    def log_prob(self, state: jax.Array) -> jax.Array:
        """The log-density of the next `state`. Entries with no noise must match the forecast."""
        noisy = self.scale > 0
        scale = jnp.where(noisy, self.scale, 1.0)
        terms = self.shock_log_terms((state - self.forecast) / scale) - jnp.log(scale)
        met = jnp.where(jnp.isclose(state, self.forecast, 1e-9, 1e-12), 0.0, -jnp.inf)
        return jnp.sum(jnp.where(noisy, terms, met))
