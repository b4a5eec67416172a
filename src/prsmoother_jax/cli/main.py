"""The arguments of the `prsmoother` command."""

import argparse
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from prsmoother_jax import __version__
from prsmoother_jax.cli import reading
from prsmoother_jax.cli.process import Parser, add_common_options, run_guarded, start_jax
from prsmoother_jax.errors import InputError


def _parser() -> Parser:
    parser = Parser(
        prog="prsmoother",
        description="Smooth noisy observations around your simulator, and learn its parameters.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    command("init", "write a starter config").add_argument("file", type=Path, metavar="FILE.py")
    simulate = command("simulate", "write states and observations drawn from the config's model")
    inspect = command("inspect", "show how a file of observations is understood")
    assimilate = command("assimilate", "write the posterior of the states and the parameters")
    update = command("update", "carry a saved posterior across the rows that follow its record")
    fit = command("fit", "train on observations; resumes if the run is unfinished")
    smooth = command("smooth", "write the posterior of the states")
    report = command("report", "write a run's or a result's checks and pictures as one HTML page")

    for each in (simulate, assimilate, update, fit, smooth):
        add_common_options(each)
    for each in (assimilate, update, fit, smooth):
        each.add_argument(
            "--data", type=Path, required=True, metavar="FILE", help="a table, NetCDF or NPZ file"
        )
    inspect.add_argument("data", type=Path, metavar="FILE")
    inspect.add_argument("--config", metavar="FILE.py[:PRESET]", help="match it to this model")
    for each in (assimilate, update, fit, smooth, inspect):
        reading.add_options(each)
    for each in (fit, smooth):
        each.add_argument(
            "--run", type=Path, required=True, metavar="DIR", help="the run directory"
        )
    simulate.add_argument("--windows", type=int, default=1, metavar="N", help="default: 1")
    simulate.add_argument("--seed", type=int, metavar="S", help="default: the config's")
    simulate.add_argument("--out", type=Path, required=True, metavar="FILE", help=".nc or .npz")
    fit.add_argument(
        "--overwrite", action="store_true", help="start afresh, even over a finished run"
    )
    for each in (assimilate, update, smooth):
        each.add_argument("--out", type=Path, required=True, metavar="FILE", help=".nc or .csv")
    for each in (assimilate, update):
        each.add_argument("--samples", type=int, metavar="K", help="default: up to 1000")
    update.add_argument(
        "--posterior",
        "--result",
        type=Path,
        required=True,
        metavar="FILE.nc",
        help="from assimilate or update; --out may replace it",
    )
    assimilate.add_argument("--route", metavar="NAME", help="try no other; the manual lists them")
    smooth.add_argument("--samples", type=int, default=64, metavar="K", help="default: 64")
    smooth.add_argument(
        "--refine",
        nargs="?",
        const="auto",
        default=False,
        choices=("auto", "gauss_newton", "importance", "lbfgs"),
        help="improve each window after the forward pass",
    )
    report.add_argument(
        "--run",
        "--result",
        type=Path,
        required=True,
        metavar="PATH",
        help="a run directory, or a result's .nc file",
    )
    report.add_argument(
        "--out", type=Path, metavar="FILE.html", help="default: DIR/report.html, or RESULT.html"
    )
    return parser


def _write_starter(path: Path) -> None:
    if path.suffix != ".py":
        raise InputError(f"a config is a Python file, so {path} must end in .py")
    if path.exists():
        raise InputError(f"{path} already exists")
    starter = resources.files("prsmoother_jax.cli").joinpath("starter.py").read_text("utf-8")
    path.write_text(starter, encoding="utf-8")
    print(f"Wrote {path}. Next: prsmoother simulate --config={path} --out=data.nc")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 2 for a mistake in its use, or 1 for a failed fit."""

    def work() -> None:
        arguments = _parser().parse_with_overrides(argv)
        if arguments.overrides and not getattr(arguments, "config", None):
            hint = " override without --config" if "config" in arguments else ""
            raise InputError(f"{arguments.command} takes no config{hint}")
        if arguments.command == "init":
            return _write_starter(arguments.file)
        if arguments.command == "inspect":
            return reading.inspect(arguments)
        if argv is None and "config" in arguments:  # A calling program sets up JAX itself.
            start_jax(arguments)
        from prsmoother_jax.cli import commands
        from prsmoother_jax.execution import disk_cache

        with disk_cache():
            getattr(commands, arguments.command)(arguments)

    return run_guarded("prsmoother", work)
