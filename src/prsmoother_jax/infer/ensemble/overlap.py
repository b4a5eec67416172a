"""A long record as overlapping windows, which are polished in turn.

A window begins from the last state that the one before it kept, and holds that fixed, in the path
and in each draw. By the Markov property nothing earlier matters. It runs on past the part that it
keeps, for as long as later readings have any say.
"""

from typing import NamedTuple

import jax
import numpy as np

from prsmoother_jax.execution import replace
from prsmoother_jax.infer.ensemble.cost import Cost

_VALUES = 2**20  # In a window's path, unless that would be mostly overlap.
_OVERLAP = 40  # Analyses. Under the least slack, a reading's say has faded by then.


class Span(NamedTuple):
    """A window's rows, and those among them that it keeps."""

    rows: slice
    kept: slice

    @property
    def own(self) -> slice:
        """`kept`, counted from the window's first row."""
        return slice(self.kept.start - self.rows.start, self.kept.stop - self.rows.start)


def spans_of(length: int, size: int, cadence: int) -> tuple[Span, ...]:
    """Windows of one length, for states of a `size` that are read every `cadence` steps."""
    overlap = _OVERLAP * cadence
    count = -(-(length - overlap) // max(_VALUES // size - overlap, 4 * overlap))
    if count <= 1:
        return whole(length)
    rows = -(-(length - overlap) // count) + overlap
    firsts = np.linspace(0, length - rows, count).astype(int).tolist()
    edges = [0, *(first + 1 for first in firsts[1:]), length]
    return tuple(
        Span(slice(first, first + rows), slice(*edges[n : n + 2])) for n, first in enumerate(firsts)
    )


def whole(length: int) -> tuple[Span, ...]:
    """One window for all."""
    return (Span(slice(0, length), slice(0, length)),)


def cost_within(cost: Cost, span: Span) -> Cost:
    """`cost` for one window. All have the same shapes, and so share their programs."""
    rows, unit = span.rows, np.array(cost.unit[span.rows])
    unit[: span.own.start] = 0
    inside = cost.starts[(cost.starts >= span.kept.start) & (cost.starts < rows.stop)] - rows.start
    most = np.max(
        np.searchsorted(cost.starts, cost.starts + len(unit)) - np.arange(len(cost.starts))
    )
    starts = np.pad(inside, (0, most - len(inside)), constant_values=len(unit))
    window = jax.tree.map(lambda part: part[rows], cost.window)
    return replace(cost, window=window, starts=starts, unit=unit)
