"""Everything that is known about a step, packed into one row of numbers.

Windows, simulations and batches carry these rows as `inputs`, and only the model unpacks them.
"""

from typing import Any, NamedTuple

import numpy as np


class Columns(NamedTuple):
    """The parts of a row, in order: as widths, or as the values themselves. Any may be empty."""

    inputs: Any  # The user's known inputs.
    errors: Any  # Each sensor's error bar.
    span: Any  # The time to the next row, for a model in continuous time.
    lower: Any  # Each reading's own detection limits, or NaN.
    upper: Any
    record: Any  # The record's number, for values that differ by record.
    # 1 from a padded record's last row on, where the state stands still. -1 if the next row has the
    # same time, in a model whose steps have no span.
    ended: Any = 0

    @property
    def width(self) -> int:
        """Of a whole row."""
        return sum(self)

    @property
    def features(self) -> int:
        """How many leading columns the networks see."""
        return sum(self[:3])

    def split(self, rows: Any) -> "Columns":
        """Cut `rows` (..., width) to these widths."""
        return Columns(
            *(rows[..., end - n : end] for n, end in zip(self, np.cumsum(self), strict=True))
        )
