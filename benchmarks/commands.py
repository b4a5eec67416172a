"""Whole commands in fresh processes: time to a result, and peak memory."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import prsmoother_jax as prs
from benchmarks.timing import ROOT, TRAINED, shipped_config, with_cache_in

_CONFIG = f"--config={ROOT / 'configs' / 'nonlinear.py'}"

# A child inherits its parent's peak memory, so a small process in between starts it.
_MEASURE = (
    "import subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True)\n"
    "try: import resource\n"
    "except ImportError: pass\n"  # Windows has none.
    "else: print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _measure(name: str, folder: Path, *arguments: str) -> dict[str, Any]:
    environment = with_cache_in(folder)
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", _MEASURE, sys.executable, *arguments], cwd=folder, env=environment
    )
    seconds, scale = time.perf_counter() - start, 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return {"command": name, "seconds": seconds, "peak GB": int(peak) / scale if peak else None}


def commands() -> list[dict[str, Any]]:
    """Cold and repeated starts, long records, and the largest particle filter."""
    model = shipped_config("nonlinear.py").true_model()
    record = np.asarray(prs.simulate(jax.random.key(0), model, 1, 10**5).observations[0])
    command = ["-m", "prsmoother_jax"]
    smooth = [*command, "smooth", _CONFIG, f"--run={TRAINED / 'nonlinear'}", "--out=out.nc"]
    particles = (
        "import jax, prsmoother_jax as prs; prs.use_cpu_cores(); key = jax.random.key(0);"
        "model = prs.systems.lorenz96(4, prior=prs.priors.Normal(0, 2, (4,)));"
        "y = prs.simulate(key, model, 1, 10).observations[0];"
        "assert prs.baselines.particle_filter(key, model, y, particles=5_000_000).ok"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for steps in (50, 10**4, 10**5):
            np.savez(folder / f"{steps}.npz", observation=record[:steps])
        rows = [
            _measure("prsmoother --help", folder, *command, "--help"),
            _measure("smooth one window, cold", folder, *smooth, "--data=50.npz"),
            _measure("smooth one window, again", folder, *smooth, "--data=50.npz"),
        ]
        for label, steps in (("cold", 10**4), ("again", 10**4), ("again", 10**5)):
            arguments = (*smooth, f"--data={steps}.npz", "--samples=16")
            rows.append(
                _measure(f"smooth {steps:,} steps, 16 samples, {label}", folder, *arguments)
            )
        return [*rows, _measure("5,000,000 particles in 4-D, 10 steps", folder, "-c", particles)]
