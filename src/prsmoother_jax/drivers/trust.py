"""Noticing when new data, or the results on them, are unlike those of the fit."""

import warnings

import numpy as np

from prsmoother_jax.amortized import Smoother, additive
from prsmoother_jax.errors import TrustWarning, caller_level
from prsmoother_jax.infer import Summary, is_usable
from prsmoother_jax.kernels import fits_poorly, window_misfits

_FAR_SHORT = 1.0  # A bound, in standard deviations, on the error of a refined mode.
_OUTSIDE = "the data lie outside what the smoother was trained on"


class TrustMonitor:
    """Watches the windows of one call to `smooth`, and warns once at the end."""

    def __init__(self, smoother: Smoother) -> None:
        self._model, self._record = smoother.model, smoother.record
        self._failed: list[int] = []
        self._poor: list[int] = []
        self._blind: list[int] = []
        self._short: list[int] = []
        self._windows = self._outside = self._unseen = 0
        if self._record is not None:
            low, high = self._record.arrays["low"], self._record.arrays["high"]
            self._known = high >= low
            low, high = np.where(self._known, low, 0), np.where(self._known, high, 0)
            margin = 0.5 * (high - low) + 4 * np.asarray(smoother.scaling.observation_scale)
            self._low, self._high = low - margin, high + margin

    def see_observations(self, observations: np.ndarray) -> None:
        """Compare a batch (window, time, *observation) with the range of the fit's data."""
        if self._record is not None:
            values = additive(self._model, observations)
            self._outside += np.sum(((values < self._low) | (values > self._high)) & self._known)
            self._unseen += np.sum(~np.isnan(values) & ~self._known)

    def see_result(self, summary: Summary, inside: bool) -> None:
        """Check the next window, which may start `inside` a record."""
        misfit, count = window_misfits(summary.residuals[None])
        typical = self._record.notes["checks"]["misfit"] if self._record else np.inf
        if not is_usable(summary):
            self._failed.append(self._windows)
        elif fits_poorly(misfit, count, 1.5 * typical)[0]:
            self._poor.append(self._windows)
        elif summary.shortfall > _FAR_SHORT:
            self._short.append(self._windows)
        elif inside and not count[0]:
            self._blind.append(self._windows)
        self._windows += 1

    def warn(self, unrefined: list[str] | None = None) -> list[str]:
        """Issue a `TrustWarning` for each kind of trouble seen, and return the messages.

        If long records were refined as wholes, `unrefined` says why for each that could not be.
        """
        if unrefined == []:
            self._blind.clear()
            self._short.clear()
        messages = self._range_messages() + self._window_messages()
        if unrefined:
            messages.append(
                f"{len(unrefined)} records could be refined only window by window, so what changes "
                f"slowly may be wrong; as a whole, {unrefined[0]}"
            )
        for message in messages:
            warnings.warn(message, TrustWarning, stacklevel=caller_level())
        return messages

    def _range_messages(self) -> list[str]:
        kinds = (
            (self._outside, "are far beyond that range"),
            (self._unseen, "come from sensors it never saw"),
        )
        return [f"{_OUTSIDE}: {count} values {text}" for count, text in kinds if count]

    def _window_messages(self) -> list[str]:
        kinds = (
            (self._poor, _OUTSIDE + ", or need refine: {} fit poorly"),
            (self._failed, "{} gave non-finite states; see ok"),
            (self._short, "refining {} stopped short of the mode"),
            (
                self._blind,
                "{} lie wholly in a gap, and so give only a broad prior; fit with a longer window "
                "to bridge it",
            ),
        )
        return [text.format(self._listed(windows)) for windows, text in kinds if windows]

    def _listed(self, windows: list[int]) -> str:
        first = ", ".join(map(str, windows[:8])) + (", ..." if len(windows) > 8 else "")
        return f"{len(windows)} of {self._windows} windows ({first})"
