"""What a posterior holds, apart from the methods that turn it into tables and pictures."""

import dataclasses
from typing import Any

import jax
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import aside, pytree, static
from prsmoother_jax.results.labels import Labels


@pytree
class PosteriorFields:
    """The fields of `Posterior`, which describes them."""

    mean: Any
    std: Any
    samples: Any
    _: dataclasses.KW_ONLY
    ok: Any = True
    elbo: Any = None
    log_likelihood: Any = None
    ess: Any = None
    pareto_k: Any = None
    method: Any = None
    estimates: Any = None
    time: Any = None
    window_start: Any = None
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    route: str | None = static(default=None)
    log_evidence: Any = None
    checks: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = static(default=())
    notes: tuple[tuple[str, str], ...] = static(default=())
    labels: Labels | None = aside(default=None)
    carried: dict[str, Any] | None = aside(default=None)

    @property
    def id(self) -> Any:
        """The id of its record, if that came from a table with a column of them; else None."""
        return self.labels.source.id if self.labels and self.labels.source else None

    @property
    def sample_axis(self) -> int:
        """The axis of `samples` that counts the draws: 0 for a record, and 1 for a stack."""
        mean, samples = (np.shape(jax.tree.leaves(part)[0]) for part in (self.mean, self.samples))
        fits = [axis for axis in (0, 1) if samples[:axis] + samples[axis + 1 :] == mean]
        if not fits:
            raise InputError(f"samples of shape {samples} do not go with a mean of shape {mean}")
        if len(fits) == 1:
            return fits[0]
        # The first two axes have one length, so the shapes cannot tell.
        if self.labels and self.labels.source:
            return int(self.labels.source.form == "stack")
        return int(len(mean) > 1 and np.shape(self.ok) == mean[:1])
