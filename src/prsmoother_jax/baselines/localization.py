"""Domain localisation on a ring or a periodic grid."""

import math
from typing import Any, NamedTuple

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type

_HALF_WIDTH = 1.82  # Of the Gaspari-Cohn taper, so that it is near exp(-1/2) at the radius.
_MAX_GROUPS = 1024


class Localization(NamedTuple):
    """Groups of neighbouring sites that share one analysis. The last group sees every sensor."""

    taper: Any  # (group, p): the weight of each flat observation
    state_group: Any  # (d,)
    sensor_group: Any  # (p,)


def gaspari_cohn(ratio: np.ndarray) -> np.ndarray:
    """The fifth-order taper, at distances in units of its half-width."""
    r = np.clip(ratio, 1e-9, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * r)
    return np.where(ratio >= 2, 0, np.maximum(np.where(r <= 1, near, far), 0))


def localize(model: Model, radius: float, sensor_sites: Any = None) -> Localization:
    """Groups and tapers for a `radius` in sites.

    `sensor_sites` (p, axes) places each flat observation; by default they lie on the state's sites.
    """
    if model.geometry == "vector":
        raise InputError('localisation needs distances, so geometry must be "ring" or "grid"')
    if not radius > 0:
        raise InputError(f"the localisation radius must be positive, not {radius}")
    sites = np.array(model.state_shape[: 1 if model.geometry == "ring" else 2])

    def positions(shape: tuple[int, ...]) -> np.ndarray:
        return np.indices(shape).reshape(len(shape), -1)[: len(sites)].T

    observed = model.observation_shape
    if sensor_sites is None and observed[: len(sites)] != tuple(sites):
        raise InputError("the observations are not on the state's sites, so pass sensor_sites")
    sensors = positions(observed) if sensor_sites is None else np.asarray(sensor_sites, float)
    if sensors.size != math.prod(observed) * len(sites):
        raise InputError(f"sensor_sites must have shape {(math.prod(observed), len(sites))}")
    sensors = sensors.reshape(-1, len(sites))

    block = math.ceil((sites.prod() / _MAX_GROUPS) ** (1 / len(sites)))
    blocks = tuple(-(-sites // block))
    centres = positions(blocks) * block + (block - 1) / 2
    taper = np.ones((len(centres) + 1, len(sensors)), float_type())
    for row, centre in zip(taper, centres, strict=False):
        offset = (sensors - centre + sites / 2) % sites - sites / 2
        row[:] = gaspari_cohn(np.linalg.norm(offset, axis=1) / (_HALF_WIDTH * radius))

    def group(points: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple((points % sites // block).astype(int).T), blocks)

    return Localization(taper, group(positions(model.state_shape)), group(sensors))
