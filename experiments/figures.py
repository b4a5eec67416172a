"""The experiments' figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import prsmoother_jax as prs


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def _panels(
    path: Path, panels: dict[str, np.ndarray], columns: int, labels: tuple[str, str]
) -> None:
    """Images that share a colour scale where they are comparable."""
    rows = len(panels) // columns
    figure = Figure(figsize=(2.9 * columns, 2.7 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    reach = np.abs(panels["truth"]).max()
    error = np.quantile(np.abs(panels["error of the mean"]), 0.998)
    scales: dict[str, Any] = {
        "observations": ("viridis", None, None),
        "error of the mean": ("RdBu_r", -error, error),
        "spread": ("magma_r", 0, error),
    }
    for axes, (title, image) in zip(grid.flat, panels.items(), strict=True):
        colours, low, high = scales.get(title, ("RdBu_r", -reach, reach))
        shown = axes.imshow(
            image, colours, vmin=low, vmax=high, aspect="auto", interpolation="none"
        )
        figure.colorbar(shown, ax=axes, pad=0.02)
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        axes.label_outer()
    _save(figure, path)


def ring_window(path: Path, truth: Any, observed: Any, posterior: prs.Posterior) -> None:
    """The first window of a stack, as site against time."""
    mean = posterior.mean[0]
    panels = {"truth": truth[0], "observations": observed[0], "posterior mean": mean}
    panels |= {"error of the mean": mean - truth[0], "spread": posterior.std[0]}
    _panels(path, {name: image.T for name, image in panels.items()}, 5, ("time step", "site"))


def grid_frame(path: Path, truth: Any, observed: Any, posterior: prs.Posterior) -> None:
    """The middle frame of the first window of a stack."""
    at = (0, truth.shape[1] // 2)
    panels = {
        "truth": truth[at],
        "observations": observed[at],
        "posterior mean": posterior.mean[at],
    }
    panels["one sample"] = posterior.samples[0, 0, at[1]]
    panels |= {"error of the mean": posterior.mean[at] - truth[at], "spread": posterior.std[at]}
    _panels(path, panels, 3, ("x", "y"))


def parameter_traces(path: Path, smoother: prs.Smoother, truth: dict[str, float]) -> None:
    """Each learned scalar over the ELBO stage, beside its true value."""
    history = [entry for entry in smoother.history if entry["stage"] == "ELBO"]
    figure = Figure(figsize=(4 * len(truth), 2.8), layout="constrained")
    for axes, (name, value) in zip(figure.subplots(1, len(truth)), truth.items(), strict=True):
        values = [entry["parameters"][f"params.{name}"] for entry in history]
        axes.plot([entry["step"] for entry in history], values, label="estimate")
        axes.axhline(value, color="k", linestyle="--", label="truth")
        axes.set(title=name, xlabel="ELBO step")
    axes.legend(frameon=False)
    _save(figure, path)


def marginals(path: Path, reference: np.ndarray, methods: dict[str, np.ndarray]) -> None:
    """Histograms of samples (sample, d): a row for each method, over the reference in grey."""
    size = reference.shape[1]
    figure = Figure(figsize=(2.4 * size, 1.3 * len(methods) + 0.5), layout="constrained")
    grid = figure.subplots(len(methods), size, sharex="col", squeeze=False)
    for row, (name, samples) in zip(grid, methods.items(), strict=True):
        for i, axes in enumerate(row):
            low, high = reference[:, i].min(), reference[:, i].max()
            edges = np.linspace(1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low, 50)
            axes.hist(reference[:, i], edges, color="0.8")
            axes.hist(samples[:, i], edges, histtype="step", color="C0")
            axes.set(yticks=[], xlabel=f"$x_{i + 1}$")
            axes.label_outer()
        row[0].set_ylabel(name.replace("_", " "))
    figure.suptitle("Last state: each method (blue) against the particle reference (grey)")
    _save(figure, path)
