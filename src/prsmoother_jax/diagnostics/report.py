"""Reports as self-contained HTML pages. Users' names appear only as escaped text."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from prsmoother_jax.diagnostics.estimates import describe_estimate
from prsmoother_jax.results import plots, tables

_ROWS, _WINDOWS = 60, 3  # The most that a result's page shows.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2530; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae1; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(19rem, 1fr)); gap: 1rem; }
figure { margin: 0; } img { max-width: 100%; } figcaption { font-weight: 600; }
table { border-collapse: collapse; margin-bottom: 1rem; }
th, td { text-align: left; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #e8ebef; }
.warning, .fine { padding: .6rem 1rem; border-left: 4px solid; }
.warning { background: #fff4e0; border-color: #d97706; }
.fine { background: #eaf7ee; border-color: #15803d; }
"""


def render_report(name: str, manifest: dict[str, Any]) -> str:
    """The page for a finished run's `run.json`."""
    notes = manifest["notes"]
    checks = notes["checks"]
    warnings = [f'<p class="warning">{html.escape(text)}</p>' for text in notes["warnings"]]
    source = (
        "held-out windows" if checks["held_out"] else "training windows, as none could be spared"
    )
    parts = [
        f"<p>Family {html.escape(manifest['family'])}, on windows of {manifest['length']} steps. "
        f"The ELBO is {checks['elbo']:.1f} a window, over {checks['windows']} {source}.</p>",
        "<h2>Warnings</h2>",
        *(warnings or ['<p class="fine">No check raised a warning.</p>']),
        "<h2>Training</h2>",
        _figures(_training_figures(notes["history"])),
        "<h2>Parameters</h2>",
        _parameters(notes),
        "<h2>Fit to the observations</h2>",
        "<p>One window: observations as dots, and posterior samples seen through the sensors.</p>",
        _figures(_sensor_figure(sensor) for sensor in checks["sensors"]),
        "<h2>Residual checks</h2>",
        _residuals(checks),
    ]
    return _page("Fit report", name, parts)


def render_result_report(name: str, result: xr.Dataset) -> str:
    """The page for a result file. Of a stack, it pictures the first few windows."""
    fine, verdict = tables.verdict(result)
    warnings = result.attrs.get("warnings", "").splitlines()
    facts = [[key, tables.as_text(value)] for key, value in tables.facts(result).items()]
    count = min(result.sizes.get("window", 0), _WINDOWS)
    records = {f"Window {result['window'].values[i]}": result.isel(window=i) for i in range(count)}

    def pictures(what: str, datasets: dict[str, xr.Dataset]) -> Iterable[str]:
        for caption, dataset in (datasets or {"": result}).items():
            yield _embedded(caption, plots.draw(Figure, dataset, what), what)

    parts = [
        f"<p>{html.escape(tables.extent(result))}.</p>",
        "<h2>Verdict</h2>",
        f'<p class="{"fine" if fine else "warning"}">{html.escape(verdict)}</p>',
        *(f'<p class="warning">{html.escape(text)}</p>' for text in warnings),
        "<h2>Route and checks</h2>",
        _table(["name", "value"], facts),
        "<h2>Parameters</h2>",
        *(f"<p>{html.escape(text)}</p>" for text in tables.remarks(result)),
    ]
    if blocks := tables.parameter_summary(result, 0.9):
        frame = pd.concat(blocks)
        shown = tables.as_text_table(frame[:_ROWS]).rename(columns={"lower": "5%", "upper": "95%"})
        parts.append(_table(["name", *shown], ([key, *row] for key, row in shown.iterrows())))
        parts += [f"<p>And {len(frame) - _ROWS:,} more in the file.</p>"] * (len(frame) > _ROWS)
        parts += pictures("parameters", {}) if "std" in frame else []
    else:
        parts.append("<p>The model has no learned values.</p>")
    parts += ["<h2>States</h2>", *pictures("states", records)]
    if "predicted_median" in result:
        parts += [
            "<h2>Fit to the observations</h2>",
            "<p>The bands include the noise, so they should hold about 90% of the readings.</p>",
            *pictures("observations", records),
        ]
    return _page("Result report", name, parts)


def _page(kind: str, name: str, parts: list[str]) -> str:
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">",
        f"<title>{html.escape(name)}: {kind.lower()}</title><style>{_STYLE}</style>",
        f"<h1>{kind}: {html.escape(name)}</h1>",
    ]
    return "\n".join([*head, *parts, "</html>"])


def _figure(caption: str, xlabel: str, draw: Callable[[Axes], Any]) -> str:
    figure = Figure(figsize=(4.6, 2.6), layout="constrained")
    axes = figure.subplots()
    draw(axes)
    axes.set_xlabel(xlabel)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return _embedded(caption, figure, caption)


def _embedded(caption: str, figure: Figure, description: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    source, caption = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<img alt="{html.escape(description)}" src="data:image/png;base64,{source}"></figure>'
    )


def _figures(figures: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(figures)}</div>'


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def _series(history: list[dict[str, Any]], name: str) -> np.ndarray:
    points = [(entry["step"], entry[name]) for entry in history if entry.get(name) is not None]
    return np.reshape(points, (-1, 2)).T


def _training_figures(history: list[dict[str, Any]]) -> Iterable[str]:
    loss, elbo, held_out = (_series(history, name) for name in ("loss", "elbo", "held_out_elbo"))

    def bounds(axes: Axes) -> None:
        axes.plot(*elbo, label="training")
        if held_out.size:
            axes.plot(*held_out, "o", label="held out")
        # The first steps can be off by orders of magnitude.
        values = np.concatenate([elbo[1], held_out[1]])
        low, high = np.quantile(values, [0.1, 1.0])
        if high > low:
            axes.set_ylim(
                max(values.min(), 2 * low - high) - 0.05 * (high - low), 1.1 * high - 0.1 * low
            )

    if loss.size:
        yield _figure("Warm start: loss on simulations", "step", lambda axes: axes.plot(*loss))
    if elbo.size:
        yield _figure("ELBO a window", "step", bounds)


def _parameters(notes: dict[str, Any]) -> str:
    if not notes["estimates"]:
        return "<p>The model has no learned values.</p>"

    rows = []
    for name, entry in notes["estimates"].items():
        value, interval = describe_estimate(entry)
        rows.append([name, value, interval or "not calibrated"])
    history = [entry for entry in notes["history"] if entry["stage"] == "ELBO"]

    def trace(name: str) -> str:
        values = [np.ravel(entry["parameters"][name]) for entry in history]
        return _figure(name, "step", lambda axes: axes.plot([e["step"] for e in history], values))

    traces = map(trace, history[0]["parameters"] if history else ())
    return _table(["name", "estimate", "90% interval"], rows) + _figures(traces)


def _sensor_figure(sensor: dict[str, Any]) -> str:
    def draw(axes: Axes) -> None:
        axes.plot(np.array(sensor["predicted"], float).T, color="C0", alpha=0.5, linewidth=1)
        axes.plot(np.array(sensor["observed"], float), "k.", markersize=4)

    return _figure(sensor["name"], "step of the window", draw)


def _residuals(checks: dict[str, Any]) -> str:
    columns = ("mean", "rms", "autocorrelation", "outliers")
    rows = [["expected", "0", "1", "0", "0"]]
    for name, label in (("residuals", "observation noise"), ("shocks", "process noise")):
        if checks.get(name):
            rows.append([label, *(f"{checks[name][column]:.3f}" for column in columns)])

    def draw(axes: Axes) -> None:
        counts = np.array(checks["histogram"])
        edges = np.linspace(-5, 5, len(counts) + 1)
        axes.stairs(counts / max(counts.sum(), 1) / np.diff(edges), edges, fill=True, label="found")
        axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", label="expected")

    header = ["", "mean", "RMS", "lag-one correlation", "share beyond 4"]
    return _table(header, rows) + _figures([_figure("Observation residuals", "residual", draw)])
