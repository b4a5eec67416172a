"""Non-centred coordinates for shared values whose priors read others: v = m + s z, given those.

In z a funnel has no neck, so the density has a mode that means something, and a chain can move a
spread that the data hardly tell from zero. Where the data hold v itself, its own units serve
better, so the chains move in both by turns.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import PyTree, map_rows, replace
from prsmoother_jax.infer.space import Space, split_point
from prsmoother_jax.model import draw_dependent, parents_first

_DRAWS, _WIDTH = 32, 32


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Of points (n, p) of `space`. Each map also gives the logarithm (n,) of |dv / dz|."""

    space: Space
    centred: bool  # If so, they are the points themselves.

    @classmethod
    def each(cls, space: Space) -> tuple["Coordinates", ...]:
        """Those that are worth moving in, the non-centred ones first."""
        return (cls(space, False),) * bool(space.dependent.any()) + (cls(space, True),)

    @property
    def start(self) -> np.ndarray:
        """The user's, with each non-centred value in the middle of its prior."""
        return self.space.centre * (self.centred | ~self.space.dependent)

    def to_points(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._mapped(coordinates, True)

    def from_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._mapped(points, False)

    def _mapped(self, rows: np.ndarray, to_points: bool) -> Any:
        if self.centred:
            return rows, np.zeros(len(rows))
        shared = (self.space.leaves, self.space.params)
        return map_rows(_mapped, shared, (rows,), to_points, width=_WIDTH)


def _mapped(shared: PyTree, row: jax.Array, to_points: bool) -> tuple[jax.Array, jax.Array]:
    (leaves, params), log_slope = shared, jnp.zeros(())
    given = split_point(leaves, row)
    found = dict(given)
    for name in (name for name in parents_first(leaves) if leaves[name].dependent):
        free = found if to_points else given
        others = {k: leaves[k].from_free(value) for k, value in free.items() if k != name}

        def draw(key: jax.Array, name: str = name, others: Any = others) -> jax.Array:
            value = draw_dependent(key, leaves, params, others, None)[name]
            return replace(leaves[name], value=value).to_free()

        # Any m and s would be valid, so fixed draws will do. They follow a location and a scale.
        draws = jax.vmap(draw)(jax.random.split(jax.random.key(0), _DRAWS))
        middle, spread = draws.mean(0), draws.std(0)
        found[name] = (
            middle + spread * given[name] if to_points else (given[name] - middle) / spread
        )
        log_slope += jnp.sum(jnp.log(spread))
    return jnp.concatenate([part.ravel() for part in found.values()]), log_slope
