"""Timing that keeps compilation apart from the steady state."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from prsmoother_jax.cli.config import Config, load_config

ROOT = Path(__file__).resolve().parent.parent
TRAINED = ROOT / "experiments" / "trained"


@dataclasses.dataclass(frozen=True)
class Timing:
    """The first call, which compiles, and the median of the later ones."""

    first: float
    steady: float
    result: Any

    @property
    def compilation(self) -> float:
        return max(self.first - self.steady, 0.0)


def timed(work: Callable[[], Any], seconds: float = 1.0) -> Timing:
    """Repeat `work` for about `seconds` after its first call, and at least twice."""
    durations: list[float] = []
    while len(durations) < 3 or sum(durations[1:]) < seconds:
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        durations.append(time.perf_counter() - start)
    return Timing(durations[0], statistics.median(durations[1:]), result)


def versus(
    work: str, ours: Timing, peer: str, theirs: float, target: float, **notes: Any
) -> dict[str, Any]:
    """A row of the comparison with peers."""
    return {
        "work": work,
        "ours (ms)": 1e3 * ours.steady,
        "compile (s)": ours.compilation,
        "peer": peer,
        "peer (ms)": 1e3 * theirs,
        "speed-up": theirs / ours.steady,
        "target": target,
    } | notes


def shipped_config(name: str, *overrides: str) -> Config:
    """One of the repository's configs, such as "nonlinear.py" or "linear.py:paper"."""
    return load_config(str(ROOT / "configs" / name), [f"--config.{word}" for word in overrides])
