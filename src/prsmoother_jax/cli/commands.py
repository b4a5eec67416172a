"""What each subcommand does."""

import argparse
import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from prsmoother_jax.cli.config import Config, load_config
from prsmoother_jax.cli.reading import source_of
from prsmoother_jax.diagnostics import describe_estimate
from prsmoother_jax.drivers import expected_by, smooth_in_parts
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import is_lead_host, progress_bar
from prsmoother_jax.model import Model, check_count, simulation
from prsmoother_jax.records import Expected, Observations, as_observations
from prsmoother_jax.results import Posterior
from prsmoother_jax.storage import atomic_path, runs, write_text

_BATCH_VALUES = 2**22


def simulate(arguments: argparse.Namespace) -> None:
    """Write simulated windows."""
    from prsmoother_jax.storage import write_simulation  # xarray is slow to import.

    config = load_config(arguments.config, arguments.overrides)
    model, out = config.true_model(), arguments.out
    seed = config.values.seed if arguments.seed is None else arguments.seed
    check_count("--windows", arguments.windows)
    check_count("--seed", seed, 0)
    _check_suffix(out, ".nc", ".npz")
    if model.inputs or model.errors or model.continuous:
        raise InputError("the model needs inputs, error bars or times, so simulate it from Python")
    parts = _simulations(jax.random.key(seed), model, arguments.windows, config.values.length)
    with atomic_path(out) as temporary:
        if out.suffix.lower() == ".nc":
            write_simulation(temporary, model, arguments.windows, parts)
        else:
            states, observations = map(np.concatenate, zip(*parts, strict=True))
            with temporary.open("wb") as file:
                np.savez(file, state=states, observation=observations)
    print(f"Wrote {arguments.windows} windows of {config.values.length} steps to {out}")


def _simulations(
    key: jax.Array, model: Model, windows: int, length: int
) -> Iterator[simulation.Simulation]:
    values = (length + model.spin_up) * math.prod(model.state_shape)
    size = min(windows, max(1, _BATCH_VALUES // values))
    with progress_bar("simulating", windows, windows > size) as update:
        for start in range(0, windows, size):
            part = simulation.simulate(jax.random.fold_in(key, start), model, size, length)
            part = part._replace(states=model.flatten(part.states))
            yield simulation.Simulation(*(np.asarray(field[: windows - start]) for field in part))
            update(min(start + size, windows), "")


def assimilate(arguments: argparse.Namespace) -> None:
    """Write the joint posterior, and print its summary."""
    from prsmoother_jax.drivers import assimilating
    from prsmoother_jax.storage import results

    config = load_config(arguments.config, arguments.overrides)
    out = _writable(_result_path(arguments, results.SUFFIXES))
    posterior = assimilating.assimilate(
        jax.random.key(config.values.seed),
        config.model(),
        source_of(arguments, config.values.data),
        num_samples=arguments.samples,
        route=arguments.route,
    )
    _write_posterior(out, posterior)


def update(arguments: argparse.Namespace) -> None:
    """Write the posterior after the new rows, and print its summary."""
    from prsmoother_jax.drivers import updating
    from prsmoother_jax.storage import load, results

    config = load_config(arguments.config, arguments.overrides)
    out, model = _writable(_result_path(arguments, results.SUFFIXES)), config.model()
    if not arguments.posterior.is_file() or arguments.posterior.suffix.lower() == ".csv":
        raise InputError(f"--posterior must be a result's .nc file, unlike {arguments.posterior}")
    past = load(arguments.posterior, model)
    if isinstance(past, list) and past[0].id is None:
        raise InputError(f"{arguments.posterior} holds several records, so update it from Python")
    key, rows = jax.random.key(config.values.seed), source_of(arguments, config.values.data)
    _write_posterior(out, updating.update(key, model, past, rows, num_samples=arguments.samples))


def _writable(out: Path) -> Path:
    if not os.access(out.parent, os.W_OK) or out.is_dir():
        raise InputError(f"cannot write {out}: its folder is missing or closed, or it is a folder")
    return out


def _write_posterior(out: Path, posterior: Posterior | list[Posterior]) -> None:
    from prsmoother_jax.storage import results

    if is_lead_host():
        written = results.write_result(out, posterior)
        if isinstance(posterior, list):
            print(f"{len(posterior)} records, of which the first is {posterior[0].id}:")
            posterior = posterior[0]
        print(f"{posterior}\nWrote {', '.join(map(str, written))}")


def fit(arguments: argparse.Namespace) -> None:
    """Train, and print the estimates."""
    from prsmoother_jax.drivers import fitting  # The optimisers are slow to import.

    config = load_config(arguments.config, arguments.overrides)
    model = config.model()
    smoother = fitting.fit(
        jax.random.key(config.values.seed),
        model,
        _read(arguments, config, Expected.of(model)),
        run=arguments.run,
        overwrite=arguments.overwrite,
        **config.fit_options(),
    )
    if smoother.record is None or not is_lead_host():
        return
    for name, entry in smoother.record.notes["estimates"].items():
        value, interval = describe_estimate(entry)
        print(f"{name} = {value}" + (f" (90% interval {interval})" if interval else ""))
    print(f"Wrote the run {arguments.run}")


def smooth(arguments: argparse.Namespace) -> None:
    """Write the posterior."""
    from prsmoother_jax.storage import results

    config = load_config(arguments.config, arguments.overrides)
    out = _result_path(arguments, results.SUFFIXES)
    with atomic_path(out) if is_lead_host() else contextlib.nullcontext() as temporary:
        smoother = config.load_run(arguments.run)
        source = _read(arguments, config, expected_by(smoother))
        key = jax.random.key(config.values.seed)
        doubts: list[str] = []
        parts = smooth_in_parts(
            key, smoother, source, arguments.samples, arguments.refine, True, doubts
        )
        if temporary is None:
            for _ in parts:  # Other hosts compute their share, and the lead host writes.
                pass
            return
        results.write_smoothed(temporary, out.suffix, smoother, source, parts, doubts, out)
    print(f"Wrote {out}")


def report(arguments: argparse.Namespace) -> None:
    """Write the HTML report of a run directory or a result file."""
    from prsmoother_jax.diagnostics import render_report, render_result_report
    from prsmoother_jax.storage import open_result

    given = arguments.run
    if given.is_file() or (given.suffix.lower() == ".nc" and not given.is_dir()):
        out = arguments.out or given.with_suffix(".html")
        if not given.exists():
            raise InputError(f"the result {given} does not exist")
        if out.resolve() == given.resolve():
            raise InputError(f"--out would replace the result in {out}")
        with open_result(given) as dataset:
            page = render_result_report(given.name, dataset)
    else:
        manifest = runs.read_finished(given)
        if not manifest.get("notes"):
            raise InputError(f"the run {given} was not trained by fit, so it has no checks")
        out = arguments.out or given / "report.html"
        page = render_report(given.resolve().name, manifest)
    write_text(out, page)
    print(f"Wrote {out}")


def _result_path(arguments: argparse.Namespace, suffixes: tuple[str, ...]) -> Path:
    out = arguments.out
    _check_suffix(out, *suffixes)
    if arguments.samples is not None:
        check_count("--samples", arguments.samples)
    if out.resolve() == arguments.data.resolve():
        raise InputError(f"--out would replace the data in {out}")
    return out


def _read(arguments: argparse.Namespace, config: Config, expected: Expected) -> Observations:
    return as_observations(expected, source_of(arguments, config.values.data))


def _check_suffix(path: Path, *suffixes: str) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--out must end in {' or '.join(suffixes)}, unlike {path}")
