"""The time and memory of refining one window of Kolmogorov flow, with the shipped weights."""

import time
from pathlib import Path
from typing import Any

import jax

import prsmoother_jax as prs
from experiments.common import peak_gb

_ROOT = Path(__file__).resolve().parent.parent


def one_window() -> list[dict[str, Any]]:
    """Eight samples, first with compilation and then without. Run it alone for its peak memory."""
    config = prs.tools.load_config(str(_ROOT / "configs" / "kolmogorov_realistic.py"))
    smoother = config.load_run(_ROOT / "experiments" / "trained" / "kolmogorov_realistic")
    window = prs.simulate(jax.random.key(0), config.true_model(), 1, 10).observations[0]
    rows = []
    for refine in (False, True):
        jax.clear_caches()
        row: dict[str, Any] = {"work": "refined" if refine else "one pass"}
        for name in ("first call (s)", "later calls (s)"):
            started = time.perf_counter()
            prs.smooth(jax.random.key(1), smoother, window, num_samples=8, refine=refine)
            row[name] = time.perf_counter() - started
        rows.append(row | {"peak GB": peak_gb()})
    return rows
