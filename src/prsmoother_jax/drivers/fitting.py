"""`fit`: from a model and observations to a trained smoother."""

import dataclasses
import functools
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from prsmoother_jax.amortized import (
    Family,
    FitRecord,
    Layout,
    Network,
    Progress,
    Setup,
    Smoother,
    Training,
    plan_fit,
    recorded_warnings,
    start_training,
    train,
    with_burn_in,
    with_sizes,
)
from prsmoother_jax.diagnostics import Findings, check_fit
from prsmoother_jax.drivers.preparing import continued, model_for
from prsmoother_jax.drivers.recalibrating import check_by_bootstrap, with_findings
from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import disk_cache, is_lead_host, key_seed, replace, wait_for_hosts
from prsmoother_jax.infer import IntervalMethod, plan_intervals
from prsmoother_jax.model import Model, refuse_demands, refuse_dependent, rounding_doubts
from prsmoother_jax.records import Expected, as_observations, for_training
from prsmoother_jax.storage import Checkpoints, runs
from prsmoother_jax.systems import require_adjoint


@disk_cache()
def fit(
    key: jax.Array,
    model: Model,
    observations: Any,
    *,
    inputs: Any = None,
    family: str = "noisy_flow",
    network: Network | None = None,
    training: Training | None = None,
    run: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Smoother:
    """Train the networks and the model's learned values, from observations alone.

    Args:
        observations: One record (time, *observation), a stack (window, time, *observation), or a
            list of records; NaN means missing. Arrays, pandas and xarray objects and paths work.
        inputs: (..., time, len(model.inputs)), unless the observations hold them by name.
        family: "flow", "noisy_flow", "gauss", "noisy_gauss" or "mean_field".
        run: A directory for the log, checkpoints and result. An unfinished run there is resumed.
        overwrite: Start afresh in `run`, even if it holds a finished run.
        progress: Show progress on standard error.

    Raises:
        InputError: Before any long work, if something cannot be used.
        FitError: If training diverges.
    """
    seed, directory = key_seed(key), None if run is None else Path(run)
    setup = set_up(model, observations, inputs, family, network, training)
    checkpoints = _open_run(directory, overwrite, seed, setup) if directory else None
    own_directory = directory if is_lead_host() else None
    log = functools.partial(runs.write_log, own_directory) if own_directory else None
    methods = plan_intervals(setup.model, setup.options.calibrate, setup.options.simulations)
    smoother, trained = train(seed, setup, methods, checkpoints, log, progress)
    smoother = _checked(seed, setup, methods, smoother, trained, progress)
    if own_directory:
        runs.finish_run(own_directory, smoother)
    wait_for_hosts("run finished")
    for text in recorded_warnings(smoother):
        warnings.warn(text, TrustWarning, stacklevel=caller_level())
    return smoother


def _open_run(directory: Path, overwrite: bool, seed: list[int], setup: Setup) -> Checkpoints:
    """Begin a run in `directory`, or check that the unfinished one there is this fit."""
    runs.check_destination(directory, overwrite)
    options, checksum = dataclasses.asdict(setup.options), setup.statistics.checksum
    manifest = runs.describe_run(setup.model, setup.family)
    manifest["fit"] = {"seed": seed, "training": options, "data": checksum}
    resuming = not overwrite and (directory / runs.MANIFEST).exists()
    wait_for_hosts("run inspected")
    if resuming:
        runs.check_resumable(directory, manifest, setup.model)
    elif is_lead_host():
        runs.begin_run(directory, manifest)
    wait_for_hosts("run begun")
    return Checkpoints(directory / runs.CHECKPOINTS)


def _checked(
    seed: list[int],
    setup: Setup,
    methods: tuple[IntervalMethod, ...],
    smoother: Smoother,
    trained: Progress,
    progress: bool,
) -> Smoother:
    """The trained smoother, calibrated and checked, with the record of its fit."""
    source, statistics = setup.source, setup.statistics
    if smoother.estimates:  # The values that were found may need more substeps than the start.
        smoother = replace(smoother, model=model_for(smoother.model, source, bends=False))
    data = setup.data._replace(burn_in=trained.burn_in)
    smoother, calibration, spread = check_by_bootstrap(
        seed, smoother, data, setup.options, methods, trained.calibration, progress
    )
    checks = check_fit(seed, replace(smoother, spread={}), data, source.sensors)
    notes = trained.to_notes() | {
        "training": dataclasses.asdict(setup.options),
        "seed": seed,
        "sensors": source.sensors and list(source.sensors),
        "time_step": source.time_step,
    }
    notes |= {"ids": list(source.ids)} if source.ids else {}
    ranges = {"low": statistics.low.astype(np.float32), "high": statistics.high.astype(np.float32)}
    findings = Findings(trained.history, calibration, spread, checks)
    return with_findings(smoother, FitRecord(notes, ranges), findings)


@disk_cache()
def init(
    key: jax.Array,
    model: Model,
    observations: Any,
    *,
    inputs: Any = None,
    family: str = "noisy_flow",
    network: Network | None = None,
    training: Training | None = None,
) -> Smoother:
    """The untrained smoother that `fit` would start from, for your own loop over `elbo`.

    Its windows are never shortened to save time.
    """
    setup = set_up(model, observations, inputs, family, network, training, may_cut=False)
    trainer, state = start_training(key_seed(key), setup)
    return setup.with_own_constants(trainer.smoother(state))


def set_up(
    model: Any,
    observations: Any,
    inputs: Any,
    family: str,
    network: Any,
    training: Any,
    may_cut: bool = True,
) -> Setup:
    """Check the arguments of a fit, size what they leave open, and cut its data into windows."""
    _check_types(model, network, training)
    require_adjoint(model, "fit")
    refuse_demands(model, "fit")
    refuse_dependent(model, "fit")
    options = requested = training or Training()
    source = as_observations(Expected.of(model), observations, inputs)
    model = model_for(model, source)
    for doubt in rounding_doubts(model, source.values[0], source.inputs[0]):
        warnings.warn(doubt, TrustWarning, stacklevel=caller_level())
    records = continued(model, source)
    data = with_burn_in(model, for_training(model, records, options.window), options, False)
    if not may_cut:
        options = dataclasses.replace(options, window=data.tiles.length)
    design = choose_family(model, family, network, data.tiles.length)
    design, options = plan_fit(model, design, network or Network(), options, data)
    if design.length < data.tiles.length:
        data = for_training(model, records, design.length)._replace(burn_in=data.burn_in)
    return Setup(model, source, data, design, options, requested)


def _check_types(model: Any, network: Any, training: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"the model must be a Model, not a {type(model).__name__}")
    for name, value, kind in (("network", network, Network), ("training", training, Training)):
        if not isinstance(value, kind | None):
            raise InputError(f"{name} must be a {kind.__name__}, not {value!r:.60}")


def choose_family(model: Model, name: str, network: Network | None, length: int) -> Family:
    """The family `name`, with networks sized for the model."""
    layout = Layout.of(model)
    return Family(name, with_sizes(network or Network(), layout, length), layout, length)
