"""Compiled programs kept on disk while the library works, so that a second run compiles nothing.

JAX's persistent cache does the work. Its key is a hash of the lowered program with its constants,
of the compiler's version and options, and of the devices. It is only lent a safer store here, and
only for the length of a call.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache  # JAX has no public way to choose the store,
from jaxlib import utils  # nor to quieten XLA for a while.

from prsmoother_jax.execution.program_files import ProgramFiles

_MOST_BYTES = 2**30
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_ONLY_FATAL = 3


class _Loan:
    """Lends the store from the start of the first call in any thread to the end of the last."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls and _is_wanted() and (folder := _folder()):
                self._undo.enter_context(_lent(folder))
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._undo.close()


_loan = _Loan()


@contextlib.contextmanager
def disk_cache() -> Iterator[None]:
    """Keep what is compiled meanwhile, unless the user has set JAX's cache or turned it off.

    It also serves as a decorator, and nests. JAX's settings are afterwards as they were.
    """
    with _loan:
        yield


def _is_wanted() -> bool:
    return (
        _setting("jax_enable_compilation_cache")
        and _setting("jax_compilation_cache_dir") is None  # An empty name turns JAX's cache off.
        and getattr(compilation_cache, "_cache", "gone") is None
        # In JAX 0.12, a host that loads a step never meets one that compiles it.
        and not jax.distributed.is_initialized()
    )


def _folder() -> Path | None:
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    root = Path(chosen if os.path.isabs(chosen) else os.path.expanduser("~/.cache"))
    return root / "prsmoother" if root.is_absolute() else None  # A user may have no home.


@contextlib.contextmanager
def _lent(folder: Path) -> Iterator[None]:
    threshold, bound = _setting(_THRESHOLD), _setting("jax_compilation_cache_max_size")
    files = _QuietFiles(folder, _MOST_BYTES if bound < 0 else bound)
    compilation_cache._cache = files  # type: ignore[assignment]
    jax.config.update(_THRESHOLD, 0.0)  # Even the least program loads faster than it compiles.
    try:
        yield
    finally:
        jax.config.update(_THRESHOLD, threshold)
        if compilation_cache._cache is files:  # Else the user has since reset it.
            compilation_cache._cache = None
        if files.quietened:
            utils.absl_set_min_log_level(_usual_log_level())


class _QuietFiles(ProgramFiles):
    """XLA logs pages of false alarms about the CPU's features whenever it loads a program."""

    quietened = False

    def get(self, key: str) -> bytes | None:
        program = super().get(key)
        unasked = _setting("jax_logging_level") in (None, "NOTSET")
        if program and unasked and jax.default_backend() == "cpu":
            self.quietened = True
            utils.absl_set_min_log_level(_ONLY_FATAL)
        return program


def _usual_log_level() -> int:
    level = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "")  # Importing JAX sets it.
    return int(level) if level.isdecimal() else 0


def _setting(name: str) -> Any:
    return getattr(jax.config, name)
