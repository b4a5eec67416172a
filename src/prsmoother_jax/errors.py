"""What the library raises and warns."""


class InputError(ValueError):
    """A model, an option, a file or a run directory that cannot be used as given."""


class FitError(RuntimeError):
    """Training failed. The last good checkpoint, if there is one, is intact."""


class TrustWarning(UserWarning):
    """A result was returned, but there is a stated reason to distrust it."""
