"""Records padded to one of a few lengths, so that they share compiled programs.

Past a record's end nothing is read, and the state stands still without noise. Padding therefore
changes neither the posterior nor the evidence, and unstable dynamics cannot overflow in it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prsmoother_jax.execution import replace
from prsmoother_jax.kernels import TINY_SIZE
from prsmoother_jax.model import Model, Window

_SHORT_PATH = 4096  # Entries, up to which even doubling it costs less than compiling does.
_LONG_PATH, _LARGE_STATE = 2**14, 64  # Entries from which any padding costs more.
_SHORTEST = 32


def _is_large(length: int, size: int) -> bool:
    return size > _LARGE_STATE or length * size > _LONG_PATH


def shared_length(length: int, size: int, cheap: bool) -> int:
    """`length` rounded up to one of four values an octave, or to one if each step is `cheap`."""
    if _is_large(length, size):
        return length
    if cheap and size <= TINY_SIZE and length * size <= _SHORT_PATH:
        return max(1 << (length - 1).bit_length(), _SHORTEST)
    unit = 1 << max(length.bit_length() - 3, 0)
    return -(-length // unit) * unit


def pad_rows(rows: np.ndarray, length: int, **how: Any) -> np.ndarray:
    """`rows` (time, ...) as (length, ...), filled as `np.pad` is told `how`."""
    widths = [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return np.pad(np.asarray(rows, float), widths, **how)


def padded(model: Model, records: Sequence[Any], length: int) -> tuple[Model, Window]:
    """Records (readings, inputs, ...) as a stack (record, length, ...), and the model to run it."""
    readings = np.stack([pad_rows(own[0], length, constant_values=np.nan) for own in records])
    inputs = np.stack([pad_rows(own[1], length, mode="edge") for own in records])
    lengths = np.array([len(own[0]) for own in records])
    if _is_large(length, math.prod(model.state_shape)) and (lengths == length).all():
        return model, Window(readings, inputs)
    ended = np.arange(1, length + 1) >= lengths[:, None]
    if model.pauses:  # They are marked in the same column.
        inputs, ended = inputs[..., :-1], np.where(ended, 1, inputs[..., -1])
    window = Window(readings, np.concatenate([inputs, ended[..., None]], -1))
    return replace(model, columns=model.columns._replace(ended=1)), window
