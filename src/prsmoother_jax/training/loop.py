"""The training loop: rounds, calibration, the log and checkpoints."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import FitError
from prsmoother_jax.execution.devices import Devices, from_every_host, to_host
from prsmoother_jax.execution.progress import progress_bar
from prsmoother_jax.families.family import Family
from prsmoother_jax.families.smoother import Smoother, new_smoother
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type, free_values, learned_leaves
from prsmoother_jax.model.pytrees import replace
from prsmoother_jax.records.windowing import Dataset
from prsmoother_jax.training.calibration import calibrate, wants_calibration
from prsmoother_jax.training.data import Statistics, choose_scaling
from prsmoother_jax.training.evaluation import evaluate
from prsmoother_jax.training.optimizer import Packing, start_optimizer
from prsmoother_jax.training.options import Training
from prsmoother_jax.training.resuming import CheckpointWriter, Restored
from prsmoother_jax.training.rounds import Round, Trainer, TrainState, plan_rounds
from prsmoother_jax.training.simulations import Simulator

_CALIBRATE_AT = 0.6  # The rest of the ELBO stage adapts the networks to the final parameters.
_EVALUATIONS = 8
_PATIENCE = 20  # Steps in a row that may be non-finite.

# The random streams of a fit, beneath the user's seed.
_START, _ROUNDS, _EVALUATION = range(3)


def prepare(
    seed: list[int],
    model: Model,
    family: Family,
    data: Dataset,
    statistics: Statistics,
    options: Training,
) -> tuple[Trainer, TrainState]:
    """Scale the data, and draw the first weights."""
    devices = Devices.for_batch(options.batch_size // options.accumulate)
    generator = np.random.default_rng([*seed, _START])
    key = jax.random.key(int(generator.integers(2**31)))
    sample = np.linspace(
        0, len(data.tiles) - 1, min(len(data.tiles), 256 if model.columns.width else 1)
    )
    inputs = data.tiles.take(sample.astype(int)).inputs
    simulator = Simulator(devices, data, options)
    pool, chains = simulator.draw(generator, model, simulator.start_chains(generator, model))
    scaling = choose_scaling(model, statistics, pool.states, inputs)
    smoother = new_smoother(key, model, family, scaling, options.slack)

    tree = {"weights": smoother.weights, "free": free_values(model)}
    packing = Packing.of(tree)
    trainable = devices.replicate(packing.pack(tree))
    template = devices.replicate(replace(smoother, weights={}))
    optimizer = devices.replicate(start_optimizer(options.optimizer, trainable))
    state = TrainState(trainable, optimizer, chains, np.zeros(statistics.mean.shape, float_type()))
    return Trainer(devices, packing, template, data, statistics, options), state


def train(
    seed: list[int],
    trainer: Trainer,
    state: TrainState,
    restored: Restored | None,
    checkpoints: CheckpointWriter | None,
    write_log: Callable[[list[dict[str, Any]]], None] | None,
    show_progress: bool,
) -> tuple[Smoother, dict[str, Any]]:
    """Train to the end, from `restored` if given. Returns the notes too.

    A round's randomness depends only on the seed and its number, so resuming changes nothing.
    """
    notes: dict[str, Any] = {"history": [], "calibration": None}
    if restored:
        state, notes = restored.shaped_like(state), restored.progress
        on_devices = trainer.devices.replicate((state.trainable, state.optimizer))
        state = state._replace(trainable=on_devices[0], optimizer=on_devices[1])
    history, options = notes["history"], trainer.options
    started = time.monotonic() - (history[-1]["seconds"] if history else 0)
    saved_at = -np.inf

    rounds = list(enumerate(plan_rounds(options)))[len(history) :]
    for stage, group in itertools.groupby(rounds, lambda numbered: numbered[1].stage):
        numbered = list(group)
        first = numbered[0][1]
        with progress_bar(stage, first.total, show_progress, first.start) as update:
            for number, steps in numbered:
                generator = np.random.default_rng([*seed, _ROUNDS, number])
                skipped = int(to_host(state.optimizer.total_notfinite))
                state, logged = trainer.run(generator, state, steps, bool(notes["calibration"]))
                _check_health(state, steps, skipped, options)
                if _passes(steps, _CALIBRATE_AT) and wants_calibration(
                    trainer.template.model, options
                ):
                    update(steps.stop, "calibrating the parameters")
                    state, notes["calibration"] = _calibrated(seed, trainer, state)
                history.append(_log_entry(seed, trainer, state, steps, logged))
                history[-1]["seconds"] = round(time.monotonic() - started, 1)
                if write_log:
                    write_log(history)
                update(steps.stop, _describe(history))
                due = time.monotonic() - saved_at >= options.checkpoint_seconds
                if checkpoints and from_every_host(due)[0]:
                    checkpoints.save(len(history), state, notes)
                    saved_at = time.monotonic()
    return trainer.smoother(state), notes


def _passes(steps: Round, share: float) -> bool:
    return steps.stage == "ELBO" and steps.start < share * steps.total <= steps.stop


def _check_health(state: TrainState, steps: Round, skipped_before: int, options: Training) -> None:
    in_a_row, total = to_host((state.optimizer.notfinite_count, state.optimizer.total_notfinite))
    skipped, taken = total - skipped_before, steps.stop - steps.start
    mostly = taken >= _PATIENCE and skipped > 0.8 * taken
    if mostly or in_a_row >= min(_PATIENCE, steps.total):
        raise FitError(
            f"training diverged: {max(skipped, in_a_row)} recent steps of the {steps.stage} stage, "
            f"up to step {steps.stop}, had a non-finite loss or gradient. Lower the learning "
            "rates, lengthen the warm start, shorten the window or the integrator's step, and "
            "check that step and observe have finite gradients. The last good checkpoint is kept"
        )


def _calibrated(
    seed: list[int], trainer: Trainer, state: TrainState
) -> tuple[TrainState, dict[str, Any] | None]:
    result = calibrate([*seed, _EVALUATION], trainer.smoother(state), trainer.data.tiles)
    if result is None:
        return state, None
    free = trainer.devices.replicate({f"free.{k}": v.ravel() for k, v in result.free.items()})
    notes = {"errors": {name: error.tolist() for name, error in result.errors.items()}}
    state = state._replace(trainable=state.trainable | free)
    return state, notes | {"steps": result.steps, "log_likelihood": result.log_likelihood}


def _log_entry(
    seed: list[int], trainer: Trainer, state: TrainState, steps: Round, logged: np.ndarray
) -> dict[str, Any]:
    smoother, finite = trainer.smoother(state), logged[np.isfinite(logged)]
    leaves = learned_leaves(smoother.model)
    entry = {
        "stage": steps.stage,
        "step": steps.stop,
        "elbo" if steps.stage == "ELBO" else "loss": float(finite.mean()) if finite.size else None,
        "skipped": int(to_host(state.optimizer.total_notfinite)),
        "parameters": {k: v.value.tolist() for k, v in leaves.items() if v.value.size <= 8},
    }
    if smoother.slack is not None:
        entry["slack"] = float(np.mean(smoother.slack))
    due = any(_passes(steps, (n + 1) / _EVALUATIONS) for n in range(_EVALUATIONS))
    if due and trainer.data.held_out is not None:
        bound = evaluate([*seed, _EVALUATION], smoother, trainer.data.held_out)[1].elbo.mean()
        entry["held_out_elbo"] = float(bound) if np.isfinite(bound) else None
    return entry


def _describe(history: list[dict[str, Any]]) -> str:
    entry = history[-1]
    shown = {name: entry.get(name) for name in ("loss", "elbo")}
    shown["held-out"] = next(
        (e["held_out_elbo"] for e in history[::-1] if "held_out_elbo" in e), None
    )
    scalars = [(k, v) for k, v in entry["parameters"].items() if isinstance(v, float)]
    shown |= {name.removeprefix("params."): value for name, value in scalars[:3]}
    shown["skipped"] = entry["skipped"] or None
    return "  ".join(f"{name} {value:.5g}" for name, value in shown.items() if value is not None)
