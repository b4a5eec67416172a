"""Progress bars on standard error."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from prsmoother_jax.execution.devices import is_lead_host

_SECONDS_BETWEEN_LINES = 15


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, show: bool = True, done: int = 0
) -> Iterator[Callable[[int, str], None]]:
    """Yield `update(done, note)`. Without a terminal, the bar becomes a line now and then."""
    console = Console(stderr=True)
    show = show and is_lead_host()
    bar = Progress(
        TextColumn(label),
        BarColumn(20),
        TextColumn("{task.completed}/{task.total}"),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.description}", markup=False),
        console=console,
        speed_estimate_period=60,
        disable=not (show and console.is_terminal),
    )
    task = bar.add_task("compiling", total=total, completed=done)
    last_line = time.monotonic()

    def update(completed: int, note: str) -> None:
        nonlocal last_line
        bar.update(task, completed=completed, description=note)
        due = time.monotonic() - last_line > _SECONDS_BETWEEN_LINES or completed == total
        if show and due and not console.is_terminal:
            left = bar.tasks[0].time_remaining
            remaining = f", {left:.0f} s left" if left else ""
            console.out(f"{label} {completed}/{total}{remaining}  {note}".rstrip(), highlight=False)
            last_line = time.monotonic()

    with contextlib.nullcontext() if bar.disable else bar:
        yield update


@contextlib.contextmanager
def status_line(label: str, show: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield `say(note)`, for work of unknown length. The last note stays on the screen."""
    console, show = Console(stderr=True), show and is_lead_host()
    started = last_line = time.monotonic()
    latest = ""

    def line() -> str:
        return f"{label}, {time.monotonic() - started:.0f} s: {latest}"

    def say(note: str) -> None:
        nonlocal latest, last_line
        latest = note
        if show and console.is_terminal:
            print(f"\r{line():<79.79}", end="", file=console.file, flush=True)
        elif show and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            console.out(line(), highlight=False)
            last_line = time.monotonic()

    try:
        yield say
    finally:
        if show:
            console.out("" if console.is_terminal else line(), highlight=False)
