"""A partially non-centred parametrisation of each record's own unknowns,

    u_i = m_i(theta) + R_i(theta) z_i,

where m_i and R_i are those of a Gaussian like p(u_i | theta, y_i). Then z_i is nearly independent
of theta: u_i stays put where the record's data hold it, and follows the population where they do
not, as in the neck of a funnel. The Gaussian joins the prior at theta to a quadratic that was
fitted to the record's likelihood once, so it costs no run of the simulator.

Papaspiliopoulos, Roberts and Sköld (2007), A general framework for the parametrization of
hierarchical models, Statistical Science 22.
"""

import functools
from typing import NamedTuple

import numpy as np

from prsmoother_jax.infer.hierarchical.conditionals import Conditionals
from prsmoother_jax.infer.hierarchical.gaussians import Gaussians, quadratic, times, where

_REACH, _SHORT_REACH = 1.0, 0.03  # Standard deviations, over which quadratics are fitted.
_LEAST_CURVATURE = 1e-4


class Centring(NamedTuple):
    """Each record's likelihood along the axes of `around`, as a quadratic."""

    terms: Conditionals
    shared: np.ndarray  # (p,) at which it was fitted
    around: Gaussians  # (record,)
    slope: np.ndarray  # (record, k)
    curvature: np.ndarray  # (record, k, k)
    drift: np.ndarray  # (record, k, p): how the slope moves with the shared values
    corrections: int = 0  # Newton steps on the true density that follow, at each theta.

    @classmethod
    def fitted(
        cls, terms: Conditionals, shared: np.ndarray, root: np.ndarray, around: Gaussians
    ) -> "Centring":
        """For shared values that spread about `shared` (p,) by `root` (p, p)."""
        moves = 0.5 * root.T / np.maximum(np.linalg.norm(root, axis=0), 1)[:, None]
        points = shared + np.concatenate([np.zeros((1, len(shared))), moves, -moves])
        density = functools.partial(terms.log_likelihood, points)
        slopes, curvatures, finite = _quadratics(density, around.repeated(len(points)))
        up, down = np.split(slopes[1:] * finite.min(0)[:, None], 2)
        drift = np.einsum("mrk,pm->rkp", (up - down) / 2, np.linalg.inv(moves))
        sizes, axes = np.linalg.eigh(curvatures[0])
        curvature = (axes * np.maximum(sizes, 0)[..., None, :]) @ axes.swapaxes(-1, -2)
        return cls(terms, shared, around, slopes[0], curvature, drift)

    def at(self, shared: np.ndarray) -> Gaussians:
        """(n, record), for `shared` (n, p)."""
        around = self.around.repeated(len(shared))
        if not self.terms.own_size:
            return around
        values = self.terms.log_prior(shared, around.stencil(_REACH))
        slope, curvature, finite = quadratic(values, self.terms.own_size, _REACH)
        slope += self.slope + times(self.drift, (shared - self.shared)[:, None])
        found = around.completed(slope, curvature + self.curvature, _LEAST_CURVATURE)
        found = where(finite, found, around)
        for _ in range(self.corrections):
            values = self.terms.log_density(shared, found.stencil(_REACH))
            slope, curvature, finite = quadratic(values, self.terms.own_size, _REACH)
            found = where(finite, found.completed(slope, curvature, 1 / 4), found)
        return found


def _quadratics(
    density: functools.partial[np.ndarray], around: Gaussians
) -> tuple[np.ndarray, ...]:
    """`quadratic` across the bulk or, where the density ends within that, at the centre."""
    size = around.centre.shape[-1]
    wide, short = (quadratic(density(around.stencil(r)), size, r) for r in (_REACH, _SHORT_REACH))
    return tuple(where(wide[2], *pair) for pair in zip(wide, short, strict=True))
