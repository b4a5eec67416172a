"""What the library raises and warns."""

import inspect

_INSIDE = (__package__, "contextlib")


class InputError(ValueError):
    """A model, an option, a file or a run directory that cannot be used as given."""


class FitError(RuntimeError):
    """Training failed. The last good checkpoint, if there is one, is intact."""


class TrustWarning(UserWarning):
    """A result was returned, but there is a stated reason to distrust it."""


def caller_level() -> int:
    """The `stacklevel` at which a warning names the user's line, however deep it is raised."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    return level
