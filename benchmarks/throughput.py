"""Windows a second, and how cost grows with the problem and with the cores."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prsmoother_jax as prs
from benchmarks.timing import ROOT, TRAINED, Timing, in_turns, shipped_config, timed

_STEPS = 10


def training_round(size: int = 40, length: int = 50, batch: int = 8) -> Callable[[], Any]:
    """Ten ELBO steps of the nonlinear config, with their simulations and batches."""
    config = shipped_config(
        "nonlinear.py", f"training.batch_size={batch}", f"training.round_steps={_STEPS}"
    )
    model = prs.systems.lorenz96(size, observe=config.model().observe, spin_up=50)
    windows = prs.simulate(jax.random.key(0), model, 64, length).observations
    return prs.tools.training_round(jax.random.key(0), model, windows, **config.fit_options())


def rates() -> list[dict[str, Any]]:
    """40-D Lorenz-96 with 50 steps, on the shipped `nonlinear` weights."""
    key, config = jax.random.key(0), shipped_config("nonlinear.py")
    smoother, model = config.load_run(TRAINED / "nonlinear"), config.true_model()
    states, windows = map(np.asarray, prs.simulate(key, model, 256, 50))
    roll = jax.jit(jax.vmap(lambda state: prs.rollout(model, state, 50)))

    def smoothing(count: int, refine: bool = False) -> tuple[int, Timing]:
        return count, timed(lambda: prs.smooth(key, smoother, windows[:count], refine=refine))

    timings = {
        "rollout": (256, timed(lambda: roll(states[:, 0]))),
        "ELBO training, batch 8": (8 * _STEPS, timed(training_round(), 10)),
        "smoothing, 64 samples": smoothing(256),
        "smoothing one window alone": smoothing(1),
        "refining, 64 samples": smoothing(128, True),
    }
    return [
        {
            "work": name,
            "windows/s": count / t.steady,
            "ms a window": 1e3 * t.steady / count,
            "compile (s)": t.compilation,
        }
        for name, (count, t) in timings.items()
    ]


def growth() -> list[dict[str, Any]]:
    """The cost of ten times the size, relative to the usual."""

    def flow_gradient(size: int) -> Callable[[], Any]:
        model = prs.systems.kolmogorov(size, substeps=4, interval=0.01)
        gradient = jax.jit(jax.grad(lambda field: jnp.sum(prs.rollout(model, field, 3) ** 2)))
        field = jax.random.normal(jax.random.key(0), (size, size))
        return lambda: gradient(field)

    changes: tuple[dict[str, int], ...] = ({}, {"size": 400}, {"length": 500}, {"batch": 80})
    usual, wider, longer, more = in_turns((training_round(**change) for change in changes), 30)
    coarse, fine = in_turns(map(flow_gradient, (128, 400)), 5)
    ratios = {
        "training, state 40 to 400": (10.0, wider.steady / usual.steady),
        "training, window 50 to 500": (10.0, longer.steady / usual.steady),
        "training, batch 8 to 80": (10.0, more.steady / usual.steady),
        "Kolmogorov gradient, 128 to 400 a side": ((400 / 128) ** 2, fine.steady / coarse.steady),
    }
    return [
        {"work": name, "size ratio": size, "cost ratio": cost}
        for name, (size, cost) in ratios.items()
    ]


def seeing_devices(count: int, platform: str) -> dict[str, str]:
    """The environment for a process that sees the first `count` of this one's devices."""
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    if platform == "cpu":
        return environment | {"JAX_NUM_CPU_DEVICES": str(count)}
    # A scheduler may have chosen the GPUs already, by number or by name.
    visible = environment.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count))))
    return environment | {"CUDA_VISIBLE_DEVICES": ",".join(visible.split(",")[:count])}


def device_scaling() -> list[dict[str, Any]]:
    """Training throughput in fresh processes that see one device, and then all of them."""

    def worker(stack: contextlib.ExitStack, batch: int, count: int) -> Callable[[], Any]:
        environment = seeing_devices(count, jax.default_backend())
        arguments = (str(count), str(batch), jax.default_backend())
        command = [sys.executable, "-m", "benchmarks.throughput", *arguments]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        process: Any = stack.enter_context(
            subprocess.Popen(command, env=environment, cwd=ROOT, **pipes)
        )

        def one_round() -> None:
            process.stdin.write(b"\n")
            if not process.stdout.readline():
                raise RuntimeError(f"the process with {count} devices stopped")

        return one_round

    rows = []
    for batch in (8, 80):
        count = max(n for n in range(1, jax.local_device_count() + 1) if batch % n == 0)
        with contextlib.ExitStack() as stack:
            timings = in_turns([worker(stack, batch, 1), worker(stack, batch, count)], 40)
        one, every = (batch * _STEPS / timing.steady for timing in timings)
        rows.append(
            {
                "batch": batch,
                "windows/s, 1 device": one,
                "devices": count,
                "windows/s on those": every,
                "speed-up": every / one,
            }
        )
    return rows


if __name__ == "__main__":
    if sys.platform == "linux" and sys.argv[3] == "cpu":
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
    prs.use_cpu_cores()
    work = training_round(batch=int(sys.argv[2]))
    for _ in sys.stdin:
        jax.block_until_ready(work())
        print(flush=True)
