"""A diffuse first state, whose prior is flat in some entries. States are flat (d,).

The information filter needs nothing for it but zero rows. The evidence is the diffuse likelihood:
for q entries with variance k, the limit of log p(y) + q log(k) / 2.
"""

import jax
import jax.numpy as jnp

from prsmoother_jax.execution import replace
from prsmoother_jax.infer.gaussian.exact_readings import state_space
from prsmoother_jax.infer.gaussian.linearisation import readings_along
from prsmoother_jax.kernels import univariate_filter
from prsmoother_jax.model import Demand, Model, Window, diffuse_entries, with_stand_ins

_EARLY_ROWS = 10  # With readings, that say how far from its mean a first state may lie.


def drawable(model: Model, window: Window) -> Model:
    """The model with a prior from which first guesses can be drawn.

    A diffuse entry gets as its scale the move that would, alone, explain the first readings.
    """
    if Demand.DIFFUSE.holds(model):
        centre = model.started(window.inputs[0]).prior.colour(jnp.zeros(model.state_shape))
        rows = readings_along(model, window, jnp.tile(centre.ravel(), (len(window.inputs), 1)))
        early = jnp.cumsum(jnp.any(rows != 0, (1, 2))) <= _EARLY_ROWS
        slopes, misfits = rows[..., :-1] * early[:, None, None], rows[..., -1:]
        moves = jnp.sqrt(
            jnp.sum((misfits**2 + 1) * (slopes != 0), (0, 1)) / (slopes**2).sum((0, 1))
        )
        moves = jnp.where(jnp.isfinite(moves), moves, jnp.nan)
        scales = jnp.where(jnp.isnan(moves), jnp.nan_to_num(jnp.nanmedian(moves), nan=1.0), moves)
        model = replace(model, prior=with_stand_ins(model.prior, scales))
    return model.started(window.inputs[0])


def undetermined(model: Model, window: Window, path: jax.Array) -> jax.Array:
    """Which entries (d,) are diffuse and left free by the model linearised along `path`."""
    diffuse = diffuse_entries(model.prior)
    none = jnp.zeros(len(diffuse), bool)
    if not diffuse.any():
        return none
    system = state_space(model, window, path)
    finite = jnp.isfinite(system.jacobians).all() & jnp.isfinite(system.rows[..., :-1]).all()
    return none.at[diffuse].set(univariate_filter(system).undetermined & finite)
