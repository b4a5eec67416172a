"""What a posterior's arrays mean: the model and the data that they came from."""

import contextlib
import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from prsmoother_jax.execution import replace
from prsmoother_jax.model import Model, as_array
from prsmoother_jax.records import Observations

P = TypeVar("P", bound=Any)  # A `Posterior`, which holds labels and so is defined above them.


@dataclasses.dataclass(frozen=True)
class Labels:
    """All that a posterior's methods need beyond its arrays. Any part may be absent."""

    model: Model | None = None
    source: Observations | None = None  # The posterior's own record, or its whole stack.
    first_step: int = 0  # Counted from the start of `source`. Above zero for a forecast.
    described: Any = None  # From a file: the states as a Dataset, with all that a model would tell.
    # A forecast's ([window,] 1 + time, width), from the past's last step. The last may hold NaN.
    rows: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Models hold lambdas, which only cloudpickle can store. The arrays outlive a model that
        # cannot be stored at all, or whose code is absent where the pickle is opened.
        import cloudpickle

        state = vars(self) | {"model": None}
        with contextlib.suppress(Exception):
            state["model"] = cloudpickle.dumps(self.model)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle

        vars(self).update(state, model=None)
        with contextlib.suppress(Exception):
            vars(self)["model"] = cloudpickle.loads(state["model"])


def as_given(source: Observations, name: str) -> np.ndarray:
    """The "values" or "inputs" of a stack or a record, as ([window,] time, ...)."""
    return np.asarray(getattr(source, name)[slice(None) if source.form == "stack" else 0])


def labelled(posterior: P, model: Model, source: Observations, record: int = 0) -> P:
    """Attach the model, the data and their times, and give states the form that users get.

    If `source` is a stack, so is the posterior. Otherwise it is of the record numbered `record`.
    """
    if source.form == "list":
        own: dict[str, Any] = {
            name: [getattr(source, name)[record]] for name in ("values", "inputs", "times")
        }
        own["id"] = source.ids and source.ids[record]
        source = dataclasses.replace(source, form="record", **own)
    elif not isinstance(source.values, np.ndarray | jax.Array | list):  # Let go of the file.
        with jax.enable_x64(jax.tree.leaves(posterior.mean)[0].dtype == np.float64):
            source = dataclasses.replace(source, values=as_array(source.values[:]))
    time = source.time(0) if posterior.time is None else posterior.time
    parts = {name: getattr(posterior, name) for name in ("mean", "std", "samples")}
    parts = {name: model.exported(p) for name, p in parts.items() if hasattr(p, "shape")}
    return replace(posterior, **parts, time=time, labels=Labels(model, source))


def labelled_forecast(forecast: P, model: Model, past: P, steps: int, rows: np.ndarray) -> P:
    """Label the steps that follow the `steps` of `past`, whose warnings hold for them too."""
    labels = past.labels or Labels()
    labels = Labels(model, labels.source, labels.first_step + steps, rows=rows)
    warnings = tuple(dict.fromkeys(past.warnings + forecast.warnings))
    return replace(forecast, labels=labels, warnings=warnings, notes=past.notes)
