"""What encoders, initial-state posteriors and transitions agree on.

An encoder is called as `encoder(model, scaling, window) -> Encoding`.

An initial posterior is a bijection. `initial(encoding, draw)` gives the first state and the
log-determinant, and `initial.inverse(encoding, state)` gives the draw and the same log-determinant.

A transition has `prepare(encoding, scaling, window)`, which gives a context for every time step,
and `transition(context, previous, forecast, noise)`, which gives the mean and log standard
deviation of the shock in units of the process `noise`. Zeros leave the dynamics uncorrected.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.fields import Geometry, Stations, Tracks, fill_land, is_periodic
from prsmoother_jax.model import Model, resolve


@dataclasses.dataclass(frozen=True)
class Layout:
    """A state as sites that share weights, each with some channels. A vector is one site."""

    geometry: str  # "vector", or else "ring" for one axis of cells and "grid" for two.
    shape: tuple[int, ...]
    stride: int = 1  # Points of a ring that make up one site.
    domain: Geometry | None = None  # Only if it has walls or land.
    projects: bool = False  # Whether readings reach the sites through the adjoint of `observe`.

    @classmethod
    def of(cls, model: Model) -> "Layout":
        """The layout of a model's states."""
        domain = model.domain
        if domain and len(domain.shape) == 3:
            raise InputError(
                "the networks take one or two axes of cells, not layers; use assimilate, or give "
                "the state the shape (rows, columns, layers) on a geometry of its first two axes"
            )
        name = ("vector", "ring", "grid")[len(domain.shape) if domain else 0]
        # A plain "ring" learns where its sensors are, as the runs that were stored with it did.
        learns = model.geometry in ("vector", "ring") and not isinstance(
            model.observe, Stations | Tracks
        )
        projects = not (learns or model.reads_cells)
        return cls(name, model.state_shape, 1, None if is_periodic(domain) else domain, projects)

    @property
    def wraps(self) -> tuple[bool, ...]:
        return self.domain.wraps if self.domain else (True,) * len(self.sites)

    @property
    def sea(self) -> np.ndarray:
        """Booleans (*sites, channels), False on land."""
        return fill_land(self.domain, np.ones(self.shape, bool), False).reshape(*self.sites, -1)

    @property
    def sites(self) -> tuple[int, ...]:
        if self.geometry == "ring":
            return (self.shape[0] // self.stride,)
        return self.shape[:2] if self.geometry == "grid" else (1,)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def channels(self) -> int:
        return self.size // math.prod(self.sites)

    def on_sites(self, shape: tuple[int, ...]) -> bool:
        """Whether arrays of `shape` have one entry, or one block, for each site."""
        axes = len(self.sites)
        return self.geometry == "vector" or (
            shape[:axes] == self.shape[:axes] and not self.projects
        )

    def by_site(self, path: jax.Array) -> jax.Array:
        """Reshape (time, ...) to (time, *sites, features)."""
        return path.reshape(len(path), *self.sites, -1)


class Scaling(NamedTuple):
    """Typical values and spreads, which make the networks independent of units."""

    state_loc: Any  # (*state)
    state_scale: Any
    observation_loc: Any  # (*observation)
    observation_scale: Any
    input_loc: Any  # (inputs,)
    input_scale: Any
    walls: Any = None  # (2, *state): the floor and ceiling of paths with a slack, if they need any.


class Guess(NamedTuple):
    """An estimate of the first state or of the whole path, as (time, *state)."""

    mean: jax.Array
    log_scale: jax.Array


def known_land(layout: Layout, scaling: Scaling, guess: Guess) -> Guess:
    """`guess`, with land at zero and at the one spread that adds nothing to any loss."""
    log_scale = fill_land(layout.domain, guess.log_scale, jnp.log(scaling.state_scale), 1)
    return Guess(fill_land(layout.domain, guess.mean, 0.0, 1), log_scale)


class Shot(NamedTuple):
    """The first state whose rollout best follows a guessed path."""

    mean: jax.Array  # (*state)
    root: jax.Array  # (entry, entry): the lower Cholesky factor of its precision


class Encoding(NamedTuple):
    """What an encoder makes of a window."""

    hidden: jax.Array
    guesses: tuple[Guess, ...]  # From rough to final. The warm start trains them all.
    extra: Any = None  # Whatever else this encoder's own heads need.
    shot: Shot | None = None  # If `Network.shooting` asks for it.


def unbiased(model: Model, observations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Observations less the model's bias, with 1 in place of NaN, and where they are missing."""
    missing = jnp.isnan(observations)
    values = (
        observations
        if model.bias is None
        else (jnp.where(missing, 0.0, observations) - resolve(model.bias))
    )
    return jnp.where(missing, 1.0, values), missing


def standardized(
    model: Model, scaling: Scaling, observations: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Observations near unit size and zero where missing, and where they are missing."""
    values, missing = unbiased(model, observations)
    values = model.observation_noise.transform(values)
    values = (values - scaling.observation_loc) / scaling.observation_scale
    return jnp.where(missing, 0.0, compress(values)), missing


def standardized_inputs(scaling: Scaling, inputs: jax.Array) -> jax.Array:
    """The columns of `inputs` (time, width) that networks see, near unit size."""
    return compress((inputs[:, : len(scaling.input_loc)] - scaling.input_loc) / scaling.input_scale)


def shared_inputs(model: Model, layout: Layout, scaling: Scaling, inputs: jax.Array) -> jax.Array:
    """`standardized_inputs`, less the positions and error bars of sensors that are projected."""
    columns = np.arange(len(scaling.input_loc))
    if layout.projects and (layout.domain or isinstance(model.observe, Stations | Tracks)):
        own = np.append(model.position_columns, model.columns.split(columns).errors)
        columns = np.setdiff1d(columns, own)
    return standardized_inputs(scaling, inputs)[:, columns]


def compress(values: jax.Array) -> jax.Array:
    """Nearly the identity up to 3, then like a square root, so outliers cannot swamp a network."""
    return values * jax.lax.rsqrt(jnp.sqrt(1 + (values / 6) ** 2))
