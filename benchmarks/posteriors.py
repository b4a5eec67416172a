"""How right and how fast `assimilate` is, beside NumPyro's NUTS. Compilation is included."""

import json
import subprocess
import sys
import time
from typing import Any

import jax

import prsmoother_jax as prs
from benchmarks.posterior_cases import CASES, errors
from benchmarks.timing import ROOT
from experiments.common import peak_gb


def _fresh(name: str, **sizes: int) -> dict[str, Any]:
    """Measure one case in a process of its own, where nothing is compiled yet."""
    command = [sys.executable, "-m", "benchmarks.posteriors", name, json.dumps(sizes)]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def accuracy() -> list[dict[str, Any]]:
    """Errors are as for `errors`. NUTS is timed for an effective sample size of 400."""
    return [{"case": name} | _fresh(name) for name in CASES]


def growth() -> list[dict[str, Any]]:
    """Time and peak memory for ten times the record, with the same number of samples."""
    rows = []
    for name, length in (
        ("trend and season, known", 2000),
        ("double well", 200),
        ("advection", 30),
    ):
        short, long = (_fresh(name, length=factor * length) for factor in (1, 10))
        ratios = {f"{what}, ratio": long[what] / short[what] for what in ("seconds", "peak GB")}
        rows.append(
            {"case": name, "steps": f"{length} to {10 * length}", "seconds": long["seconds"]}
            | ratios
        )
    return rows


def _measure(name: str, sizes: dict[str, int]) -> dict[str, Any]:
    case, assimilate = CASES[name](**sizes), prs.assimilate
    started = time.perf_counter()
    posterior = assimilate(
        jax.random.key(0),
        case.model,
        case.record,
        progress=False,
        num_samples=256 if sizes else None,
    )
    row = {
        "route": posterior.route,
        "passed": posterior.ok,
        "seconds": time.perf_counter() - started,
        "peak GB": peak_gb(),
    }
    if sizes:
        return row
    reference = case.reference()
    blank = dict.fromkeys(("parameters: mean", "parameters: spread"), "")
    found = errors(posterior, reference)
    return (
        row
        | {"NUTS seconds": reference.seconds or ""}
        | found
        | {k: found.get(k, "") for k in blank}
    )


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], json.loads(sys.argv[2]))))
