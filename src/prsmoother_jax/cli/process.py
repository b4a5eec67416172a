"""What the command and other scripts do around their work. Nothing here waits for JAX."""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from prsmoother_jax.errors import FitError, InputError, TrustWarning
from prsmoother_jax.execution import use_cpu_cores

if TYPE_CHECKING:
    from prsmoother_jax.cli.config import Config


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and collects `--config.NAME=VALUE` as `overrides`."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_with_overrides(self, argv: Sequence[str] | None) -> argparse.Namespace:
        words, others, overrides = iter(sys.argv[1:] if argv is None else argv), [], []
        for word in words:
            if not word.startswith("--config."):
                others.append(word)
            else:
                overrides.append(word if "=" in word else f"{word}={next(words, '')}")
        arguments = self.parse_args(others)
        arguments.overrides = overrides
        return arguments


def add_common_options(parser: argparse.ArgumentParser) -> None:
    """Add `--config` and the options for several hosts."""
    parser.add_argument(
        "--config",
        required=True,
        metavar="FILE.py[:PRESET]",
        help="the model and its settings; override one with --config.NAME=VALUE",
    )
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="join the hosts of a Slurm job")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="or name host 0 yourself,")
    hosts.add_argument("--hosts", type=int, metavar="N", help="with the number of hosts")
    hosts.add_argument("--host-id", type=int, metavar="I", help="and this host's number")


def start_jax(arguments: argparse.Namespace) -> None:
    """Use every core, and join the other hosts if there are any."""
    explicit = (arguments.coordinator, arguments.hosts, arguments.host_id)
    if 0 < explicit.count(None) < 3:
        raise InputError("--coordinator, --hosts and --host-id go together")
    use_cpu_cores()
    import jax

    if arguments.distributed or arguments.coordinator is not None:
        from prsmoother_jax.execution import hosts

        print(job := hosts.find_job(*explicit), file=sys.stderr, flush=True)
        return hosts.join(job)
    # XLA logs pages of false alarms about CPU features when it loads from a user's own cache.
    if jax.config.jax_logging_level in (None, "NOTSET"):  # type: ignore[attr-defined]
        jax.config.update("jax_logging_level", "CRITICAL")
        logging.getLogger("jax").setLevel(logging.WARNING)  # Such as a missing CUDA plugin.


def run_guarded(name: str, work: Callable[[], None]) -> int:
    """Do `work`, and turn errors and warnings meant for the user into single lines."""

    def say(kind: str, message: Any) -> None:
        print(f"{name}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
            if issubclass(category, TrustWarning):
                say("warning", message)
            else:
                usual(message, category, *place, **options)

        warnings.showwarning = show
        try:
            work()
        except (InputError, OSError, FitError) as error:
            say("error", error)
            return 1 if isinstance(error, FitError) else 2
        except KeyboardInterrupt:
            say("interrupted", "a fit resumes if you run the same command again")
            return 130
    return 0


def run_script(
    name: str,
    work: Callable[["Config", argparse.Namespace], None],
    *,
    add_options: Callable[[argparse.ArgumentParser], None] | None = None,
    argv: Sequence[str] | None = None,
) -> int:
    """Call `work(config, arguments)` as the `prsmoother` command would, and return an exit status.

    The script `name` takes `--config`, its overrides (kept in `arguments.overrides`), the options
    for several hosts, and those that `add_options(parser)` adds. Mistakes are reported in one line.
    Unless `argv` is given, JAX is set up first, so compute nothing before this call.
    """

    def script() -> None:
        parser = Parser(prog=name)
        add_common_options(parser)
        if add_options:
            add_options(parser)
        arguments = parser.parse_with_overrides(argv)
        if argv is None:
            start_jax(arguments)
        from prsmoother_jax.cli.config import load_config
        from prsmoother_jax.execution import disk_cache

        with disk_cache():
            work(load_config(arguments.config, arguments.overrides), arguments)

    return run_guarded(name, script)
