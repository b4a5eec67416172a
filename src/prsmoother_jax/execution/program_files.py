"""A folder of compiled programs, in the form that JAX asks of a cache: `get` and `put`.

JAX's own folder writes in place, never mends a damaged file, and has no bound without a lock. Here
a file appears whole or not at all, and is checked before use, so processes need no lock. Any
trouble with the disk counts as a miss.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import tempfile
from pathlib import Path

from prsmoother_jax.execution.runtime import cores

_MOST_FILES = 4096  # So that listing them stays quick.
_OWN_FILE = re.compile(r".*\.program(\..*)?|.*-[0-9a-f]{64}-cache")  # The second form is JAX's.
_CHECK_BYTES = hashlib.sha256().digest_size


class ProgramFiles:
    """Up to `most_bytes` of programs in `folder`. Those unused for longest go first."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self._path, self._most_bytes = folder, most_bytes  # JAX reads `_path` for its log.
        self._room = 0  # Bytes that may be written before the folder is measured again.

    def get(self, key: str) -> bytes | None:
        """The program that this user stored under `key` on a like machine, if it is intact."""
        path = self._file(key)
        try:
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                check, program = file.read(_CHECK_BYTES), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return program if check == _checksum(path, program) else None

    def put(self, key: str, program: bytes) -> None:
        """Store `program` if the disk allows, in place of any other under `key`."""
        path, size = self._file(key), _CHECK_BYTES + len(program)
        if size > self._most_bytes:
            return
        with contextlib.suppress(OSError):
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(self._path.stat()):
                return
            if size > self._room:
                self._room = max(size, self._most_bytes // 16)
                self._trim(self._most_bytes - self._room)
            self._room -= size
            _replace(path, _checksum(path, program) + program)

    def _file(self, key: str) -> Path:
        name = hashlib.sha256(f"{key} {machine()}".encode()).hexdigest()
        return self._path / f"{name}.program"

    def _trim(self, most_bytes: int) -> None:
        files = []
        for entry in os.scandir(self._path):
            with contextlib.suppress(OSError):  # Another process may be trimming too.
                if _OWN_FILE.fullmatch(entry.name):
                    files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        total = 0
        for newer, (_, size, path) in enumerate(sorted(files, reverse=True)):
            total += size
            if total > most_bytes or newer >= _MOST_FILES:
                with contextlib.suppress(OSError):
                    os.unlink(path)


@functools.cache
def machine() -> str:
    """What compiled code depends on beyond JAX's key, as machines may share a home directory.

    XLA splits loops by the number of cores. Where the processor is unknown, the host stands for it.
    """
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).partition("\n\n")[0]
    except OSError:
        first = ""
    processor = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    threads = (cores(), os.environ.get("PJRT_NPROC"))
    return repr((platform.system(), platform.machine(), processor or platform.node(), threads))


def _is_private(status: os.stat_result) -> bool:
    """Whether no other user can have written it. A program is machine code, which will be run."""
    if not hasattr(os, "geteuid"):  # Windows, where a user's profile is private.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _checksum(path: Path, program: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + program).digest()


def _replace(path: Path, content: bytes) -> None:
    handle, temporary = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)  # Mode 600.
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
