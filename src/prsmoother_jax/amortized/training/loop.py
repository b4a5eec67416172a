"""The training loop: stochastic ascent of the mean ELBO over windows, in rounds.

    maximise over (theta, phi):    (1 / N) sum_n L(theta, phi; y^(n))

That is the paper's training. Our additions, which `Training` can turn off, are a warm start on
simulations, finishing theta on the evidence, following the burn-in, and ending early.
"""

import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from prsmoother_jax.amortized.calibration.evidence import ON_EVIDENCE
from prsmoother_jax.amortized.evaluation import evaluate
from prsmoother_jax.amortized.smoother import Smoother
from prsmoother_jax.amortized.training.burn_in import with_burn_in
from prsmoother_jax.amortized.training.health import (
    check_finite_steps,
    diverged,
    has_run_away,
    has_stalled,
)
from prsmoother_jax.amortized.training.progress import Progress
from prsmoother_jax.amortized.training.resuming import CheckpointStore
from prsmoother_jax.amortized.training.rounds import Round, Trainer, plan_rounds
from prsmoother_jax.amortized.training.start import Setup, start_training
from prsmoother_jax.amortized.training_options import Training, is_open
from prsmoother_jax.errors import TrustWarning, caller_level
from prsmoother_jax.execution import from_every_host, progress_bar, replace, to_host
from prsmoother_jax.infer import EstimateStatus, IntervalMethod
from prsmoother_jax.model import float_type, with_values

_CALIBRATE_AT = 0.6  # The rest of the ELBO stage adapts the networks to the final parameters.
_EVALUATIONS = 8  # Over the ELBO stage.
_RESTARTS = 2  # Of a warm start that runs away.
_ROUNDS, _EVALUATION = 1, 2  # Random streams beneath the fit's seed, after that of the start.


def train(
    seed: list[int],
    setup: Setup,
    intervals: tuple[IntervalMethod, ...],
    checkpoints: CheckpointStore | None,
    write_log: Callable[[list[dict[str, Any]]], None] | None,
    show_progress: bool,
) -> tuple[Smoother, Progress]:
    """Train to the end, from the last of the `checkpoints` if there is one.

    The rates and the length may change on the way, where the user requested none. Such changes
    go in the `Progress`, and a round's randomness depends only on the seed and its number, so
    resuming changes nothing.
    """
    fit, saved_at = _Fit(seed, setup, intervals, checkpoints), -np.inf
    progress = fit.progress
    with progress_bar("fit", 100, show_progress, progress.percent(fit.options)) as update:
        while steps := fit.next_round():
            logged = fit.run(steps)
            if fit.should_calibrate(steps):
                update(progress.percent(fit.options), "calibrating the parameters")
                fit.calibrate()
            fit.review(steps, logged)
            if write_log:
                write_log(progress.history)
            update(progress.percent(fit.options), progress.describe(fit.options))
            due = time.monotonic() - saved_at >= setup.options.checkpoint_seconds
            if checkpoints and from_every_host(due)[0]:
                checkpoints.save(len(progress.history), fit.state, progress.to_notes())
                saved_at = time.monotonic()
    return setup.with_own_constants(fit.result()), progress


class _Fit:
    """A fit under way. Its `state` and `progress` change, and all else follows from them."""

    def __init__(
        self,
        seed: list[int],
        setup: Setup,
        intervals: tuple[IntervalMethod, ...],
        checkpoints: CheckpointStore | None,
    ) -> None:
        restored = checkpoints.restore() if checkpoints else None
        self._seed, self._setup, self._intervals = seed, setup, intervals
        self._planned, self._fresh = start_training(seed, setup)
        self._entries = setup.data.training.length * setup.family.layout.size  # Of a path.
        self.state, self.progress = self._fresh, Progress(setup.data.burn_in)
        if restored:
            state = restored.shaped_like(self._fresh)
            weights, optimizer = self._planned.devices.replicate((state.trainable, state.optimizer))
            self.state = state._replace(trainable=weights, optimizer=optimizer)
            self.progress = Progress.from_notes(restored.progress, setup.data.burn_in)
        history = self.progress.history
        self._started = time.monotonic() - (history[-1]["seconds"] if history else 0)

    @property
    def options(self) -> Training:
        return self.progress.amended(self._setup.options, self._setup.requested)

    @property
    def _trainer(self) -> Trainer:
        data = self._planned.data._replace(burn_in=self.progress.burn_in)
        return dataclasses.replace(self._planned, options=self.options, data=data)

    def next_round(self) -> Round | None:
        rounds, done = plan_rounds(self.options), len(self.progress.history)
        return rounds[done] if done < len(rounds) else None

    def run(self, steps: Round) -> np.ndarray:
        """Take the round's steps, and return the value that each logs."""
        generator = np.random.default_rng([*self._seed, _ROUNDS, len(self.progress.history)])
        skipped, frozen = self._skipped(), self.progress.calibration is not None
        self.state, logged = self._trainer.run(generator, self.state, steps, frozen)
        check_finite_steps(self.state.optimizer, steps, skipped)
        if steps.stage != "ELBO":
            self._restart_if_run_away(steps, logged[np.isfinite(logged)])
        return logged

    def _skipped(self) -> int:
        return int(to_host(self.state.optimizer.total_notfinite))

    def _restart_if_run_away(self, steps: Round, losses: np.ndarray) -> None:
        progress = self.progress
        if not losses.size:
            return
        if progress.untrained_loss is None:
            progress.untrained_loss = float(losses[0])
        if not has_run_away(losses, progress.untrained_loss, self._entries):
            return
        allowed = _RESTARTS if is_open(self._setup.requested.warm_start_rate) else 0
        if progress.restarts >= allowed:
            raise diverged(f"the warm start's loss had run away by step {steps.stop}")
        progress.restarts += 1
        self.state = self._fresh._replace(chains=self.state.chains)

    def should_calibrate(self, steps: Round) -> bool:
        planned = any(method in ON_EVIDENCE for method in self._intervals)
        done = self.progress.calibration_tried or self.progress.calibration is not None
        return planned and _is_late(steps) and not done

    def calibrate(self) -> None:
        """Move the learned values to the evidence's maximum, where they then stay."""
        trainer, (method, *fallbacks) = self._planned, self._intervals
        smoother = trainer.smoother(self.state)
        found = ON_EVIDENCE[method]([*self._seed, _EVALUATION], smoother, trainer.data.tiles)
        self.progress.calibration_tried = True
        if found.status == EstimateStatus.CONVERGED:
            free = {f"free.{name}": value.ravel() for name, value in found.free.items()}
            weights = self.state.trainable | trainer.devices.replicate(free)
            self.state, self.progress.calibration = self.state._replace(trainable=weights), found
        elif not fallbacks:  # The bootstrap has warnings of its own.
            warnings.warn(
                f"the likelihood has no clear maximum, as {found.reason}; keeping the ELBO's "
                "estimates, without intervals",
                TrustWarning,
                stacklevel=caller_level(),
            )

    def review(self, steps: Round, logged: np.ndarray) -> None:
        """Log the round, and revise the burn-in and the length of the fit."""
        trainer, progress = self._trainer, self.progress
        smoother, options = trainer.smoother(self.state), trainer.options
        if _is_due(steps) and trainer.learned and not options.chains:  # It moves with the values.
            data = with_burn_in(smoother.model, trainer.data, options, _is_late(steps))
            progress.burn_in = data.burn_in
        progress.history.append(self._log_entry(smoother, steps, logged))
        may_shorten = self._setup.requested.has_open_budget and progress.steps is None
        if may_shorten and has_stalled(self._setup.model, progress.history, self._entries):
            # The rate then drops, and falls to zero over the steps that remain.
            progress.steps = min(options.steps, steps.stop + options.steps // _EVALUATIONS)

    def _log_entry(self, smoother: Smoother, steps: Round, logged: np.ndarray) -> dict[str, Any]:
        finite = logged[np.isfinite(logged)]
        mean = float(finite.mean()) if finite.size else None
        entry = {
            "stage": steps.stage,
            "step": steps.stop,
            "elbo" if steps.stage == "ELBO" else "loss": mean,
            "skipped": self._skipped(),
            "parameters": {k: v.tolist() for k, v in smoother.estimates.items() if v.size <= 8},
        }
        if smoother.slack is not None:
            entry["slack"] = float(np.mean(smoother.slack))
        if _is_due(steps):
            entry |= self._evaluated(smoother)
        return entry | {"seconds": round(time.monotonic() - self._started, 1)}

    def _evaluated(self, smoother: Smoother) -> dict[str, Any]:
        """The ELBO of held-out windows, or else of the record if it decides when to end."""
        data = self._setup.data
        if not (data.held_out or self._setup.requested.has_open_budget):
            return {}
        windows = data.held_out or data.tiles
        bound = evaluate([*self._seed, _EVALUATION], smoother, windows)[1].elbo.mean()
        name = "held_out_elbo" if data.held_out else "record_elbo"
        return {name: float(bound) if np.isfinite(bound) else None}

    def result(self) -> Smoother:
        """Unless they are calibrated, the logged values are averaged as `Training` says."""
        smoother, options = self._planned.smoother(self.state), self.options
        since, history = (1 - options.averaging) * options.steps, self.progress.history
        tail = [e["parameters"] for e in history if e["stage"] == "ELBO" and e["step"] > since]
        if self.progress.calibration or not tail:
            return smoother
        means = {name: np.mean([row[name] for row in tail], 0, float_type()) for name in tail[0]}
        return replace(smoother, model=with_values(smoother.model, smoother.estimates | means))


def _is_late(steps: Round) -> bool:
    """Whether the point of calibration has passed. Ending early may move it into the past."""
    return steps.stage == "ELBO" and steps.stop >= _CALIBRATE_AT * steps.total


def _is_due(steps: Round) -> bool:
    """Whether a round ends one of the parts of the ELBO stage after which the fit is evaluated."""
    start, stop = (step * _EVALUATIONS // steps.total for step in (steps.start, steps.stop))
    return steps.stage == "ELBO" and start < stop
