"""Writing a file so that it is either whole or unchanged."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from prsmoother_jax.errors import InputError


@contextlib.contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `target` on success.

    An unwritable target is refused on entry, so enter before any long work.
    """
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a directory")
    try:
        temporary.touch()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from error
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(target: Path, text: str) -> None:
    """Replace `target` with UTF-8 `text`."""
    with atomic_path(target) as temporary:
        temporary.write_text(text, encoding="utf-8")
