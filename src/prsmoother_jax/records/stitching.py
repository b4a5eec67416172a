"""Joining the posteriors of overlapping windows into one for the record."""

from typing import Any

import numpy as np


class Stitcher:
    """Cross-fades windows, each most trusted in its middle and where it is most certain.

    Means are averaged with weights w^2 and departures from them with weights w. The windows' draws
    are independent, so this keeps their spread, and neither means nor samples jump at a seam.
    Samples of `positive` entries are blended as logarithms.
    """

    def __init__(
        self, steps: int, samples: int, state_scale: np.ndarray, positive: Any = False
    ) -> None:
        shape, dtype = (steps, *state_scale.shape), state_scale.dtype
        self._steps, self._scale = steps, state_scale
        self._total = np.zeros((steps, *[1] * state_scale.ndim))
        self._mean, self._variance = np.zeros(shape), np.zeros(shape)
        self._positive = np.broadcast_to(positive, state_scale.shape)
        self._log_centre = np.zeros((steps, self._positive.sum()))
        self._departures = np.zeros((samples, *shape), dtype)

    def add(self, start: int, mean: np.ndarray, std: np.ndarray, samples: np.ndarray) -> None:
        """Add a window's (time, *state), (time, *state) and (sample, time, *state)."""
        length = len(mean)
        centres = (np.arange(length) + 0.5) / length
        from_edge = np.minimum(
            centres if start else 1.0, 1 - centres if start + length < self._steps else 1.0
        )
        # The floor only matters where the neighbouring window failed.
        fade = np.maximum(np.sin(np.pi / 2 * np.clip(4 * from_edge - 0.5, 0, 1)), 1e-6)
        relative = np.square(std / self._scale, dtype=np.float64).reshape(length, -1).mean(1)
        weight = (fade / np.sqrt(relative + 1e-20)).reshape(length, *self._total.shape[1:])
        rows = slice(start, start + length)
        self._total[rows] += weight**2
        self._mean[rows] += weight**2 * mean
        self._variance[rows] += (weight * std) ** 2
        departures, logs = samples - mean, np.log(samples[..., self._positive])
        departures[..., self._positive] = logs - logs.mean(0)
        self._log_centre[rows] += weight.reshape(-1, 1) ** 2 * logs.mean(0)
        self._departures[:, rows] += weight * departures

    def result(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean, standard deviation and samples. NaN where no window was added."""
        total = np.where(self._total > 0, self._total, np.nan)
        samples, dtype = self._departures, self._departures.dtype
        mean = (self._mean / total).astype(dtype)
        samples /= np.sqrt(total).astype(dtype)
        logs = samples[..., self._positive] + self._log_centre / total.reshape(-1, 1)
        samples += mean
        samples[..., self._positive] = np.maximum(np.exp(logs), np.finfo(dtype).tiny)
        return mean, np.sqrt(self._variance / total).astype(dtype), samples
