"""`assimilate` on large chaotic models, beside an LETKF smoother that is tuned on the truth.

Run `python -m benchmarks.large_models NAME...` for some of the cases.
"""

import functools
import itertools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import prsmoother_jax as prs
from benchmarks import large_cases
from benchmarks.large_cases import Case
from experiments.common import peak_gb

CASES: dict[str, Callable[[], Case]] = {
    "ring-400": functools.partial(large_cases.ring, 400),
    "ring-4000": functools.partial(large_cases.ring, 4000),
    "ring-400-long": functools.partial(large_cases.ring, 400, 2000),
    "arctan-100": functools.partial(large_cases.arctan, 100),
    "arctan-10000": functools.partial(large_cases.arctan, 10_000),
    "kuramoto-sivashinsky": large_cases.kuramoto_sivashinsky,
    "quasi-geostrophic": large_cases.quasi_geostrophic,
    "kolmogorov": large_cases.kolmogorov,
    "ring-million": functools.partial(large_cases.ring, 10**6, 20),
}
# A ring is the same everywhere, so the best setting for a small one serves a larger.
_TUNED_ON = {"ring-4000": "ring-400", "ring-400-long": "ring-400", "arctan-10000": "arctan-100"}
_MEMBERS = 32


def _rmse(posterior: prs.Posterior, case: Case) -> float:
    return prs.diagnostics.rmse(posterior.mean, case.truth, state_axes=len(case.model.state_shape))


def _letkf(case: Case, radius: float, inflation: float, lag: int) -> float:
    options: dict[str, Any] = {"radius": radius, "inflation": inflation, "lag": lag}
    found = prs.baselines.letkf(
        jax.random.key(0), case.model, case.record, members=_MEMBERS, **options
    )
    return _rmse(found, case) if found.ok else float("inf")


@functools.cache
def _best_setting(name: str) -> tuple[float, float, int]:
    """The radius and the inflation on a grid, and then the lag."""
    case = CASES[name]()
    error = functools.cache(lambda setting: _letkf(case, *setting))
    inflations = (1.01, 1.03, 1.08) if len(case.model.state_shape) == 1 else (1.01, 1.05)
    radius, inflation, _ = min(itertools.product(case.radii, inflations, [10]), key=error)
    return min(((radius, inflation, lag) for lag in (10, 20)), key=error)


def measure(name: str) -> dict[str, Any]:
    """Errors are over the whole record. Times are of a first call. CPU seconds omit a GPU's."""
    case, started, clock = CASES[name](), time.process_time(), time.perf_counter()
    posterior = prs.assimilate(jax.random.key(0), case.model, case.record, num_samples=_MEMBERS)
    cost = {"seconds": time.perf_counter() - clock, "CPU s": time.process_time() - started}
    peak = peak_gb()
    steps = list(zip(posterior.samples.swapaxes(0, 1), case.truth, strict=True))
    row = {
        "case": name,
        "passed": posterior.ok,
        "RMSE": _rmse(posterior, case),
        "CRPS": float(np.mean([prs.diagnostics.crps(*step) for step in steps])),
        "90% cover": float(np.mean([prs.diagnostics.coverage(*step) for step in steps])),
        **cost,
        "peak GB": peak,
    }
    if name == "ring-million":  # The rival's taper would not fit in memory.
        return row | {"RMSE of the last state": float((posterior.mean - case.truth)[-1].std())}
    setting = _best_setting(_TUNED_ON.get(name, name))
    jax.clear_caches()
    started, clock = time.process_time(), time.perf_counter()
    rival = {"LETKF RMSE": _letkf(case, *setting), "LETKF CPU s": time.process_time() - started}
    rival["LETKF seconds"] = time.perf_counter() - clock
    return row | rival | {"radius, inflation, lag": ", ".join(map(str, setting))}


def accuracy() -> list[dict[str, Any]]:
    """Every case but the largest."""
    return [measure(name) for name in CASES if name != "ring-million"]


if __name__ == "__main__":
    for chosen in sys.argv[1:]:
        print(json.dumps(measure(chosen)), flush=True)
