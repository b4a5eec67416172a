"""Matérn fields on any geometry, as a first state or as process noise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import assign, derived, is_concrete, pytree, static
from prsmoother_jax.fields import (
    FINE,
    Geometry,
    MaternRoot,
    check_same_cells,
    fill_land,
    matern_root,
    step_tolerance,
)
from prsmoother_jax.model.noise.sensor import (
    Noise,
    as_scale,
    as_setting,
    check_broadcasts,
    fixed_zeros,
)
from prsmoother_jax.model.parameters import as_float, is_learned, resolve
from prsmoother_jax.model.priors.lognormal import LogNormalEntries
from prsmoother_jax.model.priors.normal import PartlyKnown, Prior


@pytree
class MaternPrior(PartlyKnown):
    """A smooth Gaussian field, which is not correlated through walls or land.

    In open sea, cells a distance r apart have a correlation of (1 + u) exp(-u) on a line, with
    u = sqrt(3) r / length, and of u K1(u) on a grid, with u = sqrt(2) r / length. Among many
    layers it is exp(-r / length).

    The entries of a positive state are log-normal, with the mean and spread of the normal
    distribution cut off at zero, and their logarithms are correlated so.

    Args:
        geometry: The model's `Geometry`.
        length: One number, or one for each axis, in its coordinate's units or degrees of arc.
        scale: The standard deviation of each cell: a scalar, or an array that broadcasts to the
            state. It and `mean` may be NaN on land. Zero means that a cell or a variable is known,
            and correlations go around such cells as around land.
        mean: Likewise.
        variables: The size of the state's last axis, if each cell has several variables. They are
            independent, and share the length.
    """

    geometry: Geometry = static()
    length: Any
    scale: Any = 1.0
    mean: Any = 0.0
    variables: int | None = static(default=None)
    shape: tuple[int, ...] = derived(default=())
    fixed: tuple[float, ...] | None = derived(default=None)
    known: Any = derived(default=False)

    def __post_init__(self) -> None:
        _settle_length(self)
        if self.variables is not None and not (type(self.variables) is int and self.variables > 0):
            raise InputError(f"variables must be a whole number above 0, not {self.variables!r}")
        shape = self.geometry.shape + ((self.variables,) if self.variables else ())
        scale = as_scale(_at_sea(self.geometry, self.scale, 1.0), "the scale of the prior")
        mean = as_float(_at_sea(self.geometry, self.mean, 0.0), "the mean of the prior")
        check_broadcasts(scale, shape, "the scale of the prior")
        check_broadcasts(mean, shape, "the mean of the prior")
        assign(self, scale=scale, mean=mean, shape=shape, known=fixed_zeros(scale))
        _varying_cells(self.geometry, self.known, shape)

    @property
    def coasts(self) -> Geometry:  # type: ignore[override]
        return self.geometry

    def root(self) -> MaternRoot:
        """The square root of the covariance."""
        scale = jnp.broadcast_to(resolve(self.scale), self.shape)
        cells = _varying_cells(self.geometry, self.known, self.shape)
        return matern_root(cells, resolve(self.length), scale, self.fixed, FINE)

    def from_standard(self, draw: jax.Array) -> jax.Array:
        return self._mean + self._apart_from_held(self.root().colour(draw), draw)

    def to_standard(self, latent: jax.Array) -> jax.Array:
        offset = latent - self._mean
        return self._apart_from_held(self.root().whiten(offset), offset)

    def _apart_from_held(self, values: jax.Array, held: jax.Array) -> jax.Array:
        return jnp.where(self._held, held, values) if self._held.any() else values

    def log_det(self) -> jax.Array:
        return self.root().log_det()

    def kept_positive(self, positive: np.ndarray) -> Prior:
        return PositiveMatern.of(self, positive)

    def within(self, domain: Geometry | None) -> Prior:
        check_same_cells(self.geometry, domain, "the prior")
        return self


@pytree
class PositiveMatern(LogNormalEntries, MaternPrior):
    """What a positive state makes of a `MaternPrior`."""

    cut: Any = derived(default=False)

    def _deviations(self) -> jax.Array:
        return resolve(self.scale)


@pytree
class MaternNoise(Noise):
    """Smooth Gaussian process noise, correlated in space as `priors.Matern` is.

    Args:
        geometry: The model's `Geometry`.
        length: One number, or one for each axis, in its coordinate's units or degrees of arc.
        scale: As for `Gaussian`. A cell's variables are independent, and may have a scale each.
            It may be zero for some cells, which then act as land does, or for some variables.
    """

    geometry: Geometry = static()
    length: Any
    scale: Any = 1.0
    fixed: tuple[float, ...] | None = derived(default=None)
    silent: Any = derived(default=False)

    def __post_init__(self) -> None:
        _settle_length(self)
        scale = as_setting(_at_sea(self.geometry, self.scale, 1.0), "the scale of Matern noise")
        assign(self, scale=scale, silent=fixed_zeros(scale))

    def check(self, shape: tuple[int, ...], what: str) -> None:
        if what.startswith("the observation"):
            raise InputError("noise.Matern is for process_noise, and not for sensors")
        check_broadcasts(self.scale, shape, f"the scale of {what}")
        _varying_cells(self.geometry, self.silent, shape)

    def root(self, shape: tuple[int, ...]) -> MaternRoot:
        """The square root of the covariance, for states of `shape`."""
        scale = jnp.broadcast_to(resolve(self.scale), shape)
        cells = _varying_cells(self.geometry, self.silent, shape)
        return matern_root(cells, resolve(self.length), scale, self.fixed, step_tolerance(cells))


def _varying_cells(geometry: Geometry, zeros: Any, shape: tuple[int, ...]) -> Geometry:
    """`geometry`, with land too in the cells whose scale is zero."""
    if isinstance(zeros, bool):
        return geometry
    varies = fill_land(geometry, ~np.broadcast_to(zeros, shape), False)
    varies = varies.reshape(*geometry.shape, -1)
    cells, variables = varies.any(-1), varies[geometry.sea].any(0)
    if not np.array_equal(varies, cells[..., None] & variables):
        raise InputError("a Matern scale can be zero only for whole cells or whole variables")
    return dataclasses.replace(geometry, land=~cells) if cells.any() else geometry


def _settle_length(field: MaternPrior | MaternNoise) -> None:
    if not isinstance(field.geometry, Geometry):
        raise InputError(f"Matern needs a Geometry(shape, wraps), not {field.geometry!r:.60}")
    length = field.length
    if isinstance(length, tuple | list) and any(map(is_learned, length)):
        raise InputError("to learn a length for each axis, write learn([rows, columns])")
    length = as_scale(length, "the Matern length")
    check_broadcasts(length, (len(field.geometry.shape),), "the Matern length")
    known = is_concrete(length) and not is_learned(length)
    if fixed_zeros(length):
        raise InputError("the Matern length must be above zero")
    assign(field, length=length, fixed=tuple(length.ravel().tolist()) if known else None)


def _at_sea(geometry: Geometry, values: Any, filler: float) -> Any:
    """`values`, with `filler` on land if they are a field, as a file's would be NaN there."""
    cells = getattr(values, "shape", ())[: len(geometry.shape)]
    if cells != geometry.shape or not is_concrete(values):
        return values
    return fill_land(geometry, np.asarray(values, np.float64), filler)
