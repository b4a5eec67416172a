"""The wait for a small model's first answer: in a new script, and when that script is run again.

Run `python -m benchmarks.first_answer` for the table alone. Each run is a process of its own, on
one core where the system allows it. The clock starts once JAX is imported and has made a key.
"""

import collections
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

CASES = ("linear", "linear, noise unknown", "nonlinear")
_STEPS, _REPEATS = 100, 3
_DECAY, _PROCESS, _SENSOR = 0.9, 0.3, 0.5


def _answer(case: str) -> dict[str, Any]:
    """One script's times. The imports are among them, so they are made here."""
    import jax
    import numpy as np

    key, generator, state, record = jax.random.key(0), np.random.default_rng(0), 0.0, []
    bend = 0.3 * (case == "nonlinear")
    for _ in range(_STEPS):
        record.append([state + _SENSOR * generator.normal()])
        state = _DECAY * state - bend * np.sin(state) + _PROCESS * generator.normal()
    events: collections.Counter[str] = collections.Counter()

    def count(event: str, *seconds: float, **details: Any) -> None:
        events[event.rpartition("/")[2]] += 1

    jax.monitoring.register_event_listener(count)
    jax.monitoring.register_event_duration_secs_listener(count)

    started = time.perf_counter()
    import prsmoother_jax as prs

    sensor = prs.learn(_SENSOR) if "unknown" in case else _SENSOR
    model = prs.Model(
        step=lambda params, x: _DECAY * x - bend * jax.numpy.sin(x) if bend else _DECAY * x,
        observe=lambda params, x: x,
        prior=prs.priors.Normal(0.0, 1.0, shape=(1,)),
        observation_noise=prs.noise.Gaussian(sensor),
        process_noise=prs.noise.Gaussian(_PROCESS),
    )
    assimilate, imported = prs.assimilate, time.perf_counter()
    posterior = assimilate(key, model, np.array(record), progress=False)
    answered = time.perf_counter()
    assimilate(key, model, np.array(record), progress=False)
    return {
        "imports and model": imported - started,
        "call": answered - imported,
        "later call": time.perf_counter() - answered,
        "compiled": events["backend_compile_duration"] - events["cache_hits"],
        "passed": bool(posterior.ok),
        "mean": np.ravel(posterior.mean).tolist(),
    }


def _two_runs(case: str) -> list[dict[str, Any]]:
    from benchmarks.timing import ROOT, with_cache_in

    command = [sys.executable, "-m", "benchmarks.first_answer", case]
    with tempfile.TemporaryDirectory() as folder:
        tuned = ("XLA_FLAGS", "PJRT_NPROC")  # By `use_cpu_cores`, which a plain script lacks.
        plain = {name: value for name, value in with_cache_in(folder).items() if name not in tuned}
        options: dict[str, Any] = {"cwd": ROOT, "env": plain, "text": True}
        return [json.loads(subprocess.check_output(command, **options)) for _ in range(2)]


def _row(case: str, repeats: int) -> dict[str, Any]:
    firsts, seconds = zip(*(_two_runs(case) for _ in range(repeats)), strict=True)

    def median(runs: Any, name: str) -> float:
        return statistics.median(run[name] for run in runs)

    return {
        "model": case,
        "imports and model (s)": median(firsts, "imports and model"),
        "first run's call (s)": median(firsts, "call"),
        "programs compiled": firsts[0]["compiled"],
        "second run's call (s)": median(seconds, "call"),
        "compiled again": max(run["compiled"] for run in seconds),
        "later call (s)": median(seconds, "later call"),
        "passed": all(run["passed"] for run in firsts),
        "same answer": all(run["mean"] == firsts[0]["mean"] for run in firsts + seconds),
    }


def small_models(repeats: int = _REPEATS) -> list[dict[str, Any]]:
    """One state and 100 steps. Each time is the median over `repeats` pairs of runs."""
    return [_row(case, repeats) for case in CASES]


if __name__ == "__main__" and sys.argv[1:]:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR")  # Which importing the benchmarks sets.
    if sys.platform == "linux":
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    print(json.dumps(_answer(sys.argv[1])))
elif __name__ == "__main__":
    from benchmarks.run import markdown_table

    print(markdown_table(small_models()))
