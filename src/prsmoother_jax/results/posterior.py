"""The result of every method."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import disk_cache, pytree
from prsmoother_jax.results.fields import PosteriorFields

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

# The fields that `smooth` fills with one entry for each window.
WINDOW_SCORES = ("ok", "elbo", "ess", "pareto_k", "method", "window_start")


@pytree
class Posterior(PosteriorFields):
    """A distribution over trajectories. Fields that a method cannot give are None.

    For a stack of windows, `mean`, `std` and `samples` gain a leading window axis. The scores
    (`ok` to `pareto_k`) are scalars from a baseline, and (window,) from `smooth`, where a long
    record counts one entry for each window it was cut into.

    Attributes:
        mean: (time, *state).
        std: (time, *state). Zero for a point estimate.
        samples: (sample, time, *state).
        ok: False where the method failed or could not pass its checks, and so warned.
        elbo: A lower bound on the log-likelihood of the window's observations.
        log_likelihood: A filter's estimate of that log-likelihood.
        ess: Effective sample size of the importance weights.
        pareto_k: Tail index of the importance weights. Above 0.7, the distribution misses part
            of the exact posterior.
        method: What produced each window of `smooth`.
        estimates: Parameters that a baseline estimated along with the states, by dotted name.
        time: The record's time axis (time,), if it had one.
        window_start: The step at which each window of `smooth` begins in its record.
        parameters: Draws (sample, ...) of each learned value, by dotted name. Draw i belongs with
            `samples[i]`, or with `samples[:, i]` in a stack.
        route: How `assimilate` found the posterior.
        log_evidence: log p(observations) with the parameters integrated out, if the route gives it.
        checks: The evidence for trusting the result, as numbers by name.
        warnings: Each reason to doubt the result, as a sentence.
        notes: Pairs of a learned number and what the data left open: that they did not inform it,
            or the combination through which alone they did. These are no reason for doubt.
        labels: The model and data behind the result, for the methods' own use. JAX's
            transformations drop them, and the methods then use plain names.
        carried: What `update` goes on from. Where it is absent, `update` takes the samples.
    """

    def quantile(self, q: Any) -> Any:
        """Quantiles of the samples, shaped like `mean`. Several `q` add a leading axis."""
        q, axis = np.asarray(q), self.sample_axis
        if q.dtype.kind not in "iuf" or not np.all((q >= 0) & (q <= 1)):
            raise InputError(f"quantiles must lie between 0 and 1, unlike {q}")
        return jax.tree.map(lambda part: np.quantile(np.asarray(part), q, axis), self.samples)

    @disk_cache()
    def readings(self, key: jax.Array | None = None) -> np.ndarray:
        """Draws ([window,] sample, time, *observation) of what the sensors would read.

        Draw i has the path and the parameters of sample i, and fresh noise at each step. Without a
        `key`, a posterior always gives the same draws.
        """
        from prsmoother_jax.results.readings import reading_draws

        return reading_draws(self, key)

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """A row for each learned number, and for each state at the last step.

        The columns are `mean`, `std`, and the `lower` and `upper` ends of the central interval
        that holds the share `level`. If there are any `notes`, a column `note` has them.
        """
        from prsmoother_jax.results import tables

        return tables.summary(self._dataset(), level)

    def to_dataframe(self, what: str = "states", *, level: float = 0.9) -> "pd.DataFrame":
        """The "states", the "readings" or the "parameters" as a table.

        States have a row for each time, with `NAME_mean`, `NAME_std`, `NAME_lower` and
        `NAME_upper` for each state and `NAME_observed` for each sensor. A ring or grid has a row
        for each time and cell instead. Readings are laid out likewise, with the `mean`, `std`,
        `median`, `lower` and `upper` of what each sensor would read, noise included. Parameters
        have a row for each draw. A record's id, if it has one, leads the index.
        """
        from prsmoother_jax.results import readings, tables

        if what in ("readings", "observations"):
            dataset = readings.with_predictions(self._dataset(), self, level, draws=False)
            return readings.reading_frame(dataset)
        if what not in ("states", "parameters"):
            raise InputError(f"to_dataframe gives readings, states or parameters, not {what!r}")
        dataset = self._dataset()
        return (
            tables.state_frame(dataset, level)
            if what == "states"
            else tables.parameter_frame(dataset)
        )

    def to_xarray(self) -> "xr.Dataset":
        """The whole result, with the input's coordinates and units.

        It has `mean`, `std` and `samples` (`FIELD_mean` and so on for a structured state),
        `observation`, each parameter under its dotted name, and the scores and checks.
        `predicted_samples`, `predicted_lower` and so on describe the `readings`, with 90% bands.
        """
        from prsmoother_jax.results.readings import STORED_LEVEL, with_predictions

        dataset = with_predictions(self._dataset(), self, STORED_LEVEL)
        dataset = dataset.drop_dims("past_time", errors="ignore")
        # CF allows names only beside an axis, but as the axis they are easier to select by.
        for axis, name in (("component", "state"), ("sensor", "sensor"), ("check", "check")):
            if axis in dataset.dims and f"{name}_name" in dataset:
                dataset.coords[axis] = dataset[f"{name}_name"].values
        return dataset.drop_vars("sensor_entry", errors="ignore")

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, with the draws as one chain. It needs the extra `arviz`.

        `log_likelihood` has each reading that is present, given each draw's path and parameters.
        """
        from prsmoother_jax.results.inference_data import to_arviz

        return to_arviz(self)

    def plot(
        self,
        what: str = "states",
        *,
        names: Sequence[str] | None = None,
        window: int = 0,
        level: float = 0.9,
    ) -> "Figure":
        """Draw a new Matplotlib figure.

        Args:
            what: "states" gives bands over the observations for a few states, a space-time
                picture for a line or a ring, and maps for a grid. "observations" gives bands of
                what the sensors should read, noise included. "parameters" gives a pair plot.
            names: The states, sensors or parameters to show, as the tables name them. By default
                it shows the first few.
            window: Which window of a stack.
            level: The share of the posterior that an interval holds.
        """
        from matplotlib import pyplot

        from prsmoother_jax.results import plots, readings

        dataset, what = self._dataset(), "observations" if what == "readings" else what
        if not -(count := dataset.sizes.get("window", 1)) <= window < count:
            raise InputError(f"there is no window {window} among {count}")
        if what == "observations" or (
            what == "states" and np.any(dataset.get("sensor_entry", 0) < 0)
        ):
            dataset = readings.with_predictions(dataset, self, level, draws=False)
        return plots.draw(
            pyplot.figure, dataset.isel(window=window, missing_dims="ignore"), what, names, level
        )

    def _dataset(self) -> "xr.Dataset":
        from prsmoother_jax.results.datasets import to_dataset  # xarray is slow to import.

        return to_dataset(self)

    def __repr__(self) -> str:
        from prsmoother_jax.results.tables import describe

        # Tracers, shapes and other stand-ins for arrays have no values to summarise.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            return describe(self._dataset())
        return f"Posterior(mean={self.mean!r}, std={self.std!r}, samples={self.samples!r}, ...)"
