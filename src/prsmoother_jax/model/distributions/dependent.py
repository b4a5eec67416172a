"""A prior that is a function of a model's `params`, and perhaps of a record's covariates."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree
from prsmoother_jax.model.distributions.foreign import (
    check_distribution,
    draw_shaped,
    log_density,
    own_shape,
    unwrapped,
)

Bounds = tuple[Any, Any]

_MOST_TRIES = 1000  # For a draw that falls within the bounds.


def is_function(prior: Any) -> bool:
    """Whether it makes a distribution. NumPyro's own can be called too."""
    return callable(prior) and not hasattr(prior, "log_prob")


@dataclasses.dataclass(frozen=True, eq=False)
class DependentPrior:
    """`function(params[, inputs])`, and what building the model finds out about it."""

    function: Callable[..., Any]
    support: Bounds | None = None
    parents: tuple[str, ...] = ()  # The learned values that it reads.

    @property
    def takes_inputs(self) -> bool:
        """Whether it needs a second argument. One with a default only holds a constant."""
        try:
            inspect.signature(self.function).bind(None)
        except TypeError:
            return True
        return False

    def at(self, params: PyTree, inputs: Any, shape: tuple[int, ...]) -> Any:
        """The distribution of one record's value, which has this `shape`."""
        made = self.function(params, inputs) if self.takes_inputs else self.function(params)
        if hasattr(made, "from_standard"):
            made = _from_priors(made)
        check_distribution(made, "what it returns")
        own = own_shape(made)
        if np.prod(own) > 1 and own != shape[len(shape) - len(own) :]:
            raise InputError(f"a prior of shape {own} does not fit a value of shape {shape}")
        return made

    def log_prob(self, params: PyTree, inputs: Any, value: jax.Array, bounds: Bounds) -> jax.Array:
        """Truncated to the `bounds`. The share that they keep moves with `params`, so it counts."""
        made = self.at(params, inputs, value.shape)
        total = jnp.sum(log_density(made, value))
        assert self.support is not None
        cuts = np.greater(bounds[0], self.support[0]), np.less(bounds[1], self.support[1])
        if not (cuts[0].any() or cuts[1].any()):
            return total
        if not hasattr(entries := unwrapped(made), "cdf") or entries.event_shape:
            raise InputError("bounds can truncate it only if each entry has a cdf of its own")
        below, above = (
            jnp.where(cut, entries.cdf(jnp.where(cut, np.asarray(end), value)), whole)
            for cut, end, whole in zip(cuts, bounds, (0.0, 1.0), strict=True)
        )
        kept = above - below  # Where rounding leaves nothing of it, the point is ruled out.
        lost = jnp.where(kept > 0, -jnp.log(jnp.where(kept > 0, kept, 1.0)), -jnp.inf)
        return total + jnp.sum(lost).astype(total.dtype)

    def draw(
        self, key: jax.Array, params: PyTree, inputs: Any, start: jax.Array, bounds: Bounds
    ) -> jax.Array:
        """A value like `start`, by rejection. An entry that never falls in bounds stays there."""
        made = self.at(params, inputs, start.shape)

        def attempt(carry: Any) -> Any:
            count, value, done = carry
            new = draw_shaped(made, jax.random.fold_in(key, count), start.shape)
            fits = ~done & (new > np.asarray(bounds[0])) & (new < np.asarray(bounds[1]))
            return count + 1, jnp.where(fits, new.astype(value.dtype), value), done | fits

        return jax.lax.while_loop(
            lambda carry: (carry[0] < _MOST_TRIES) & ~carry[2].all(),
            attempt,
            (0, start, jnp.zeros(start.shape, bool)),
        )[1]


def _from_priors(prior: Any) -> Any:
    import distrax  # It is slow to import.

    if type(prior).__name__ != "Normal" or prior.covariance is not None:
        raise InputError(
            "of prs.priors it may return only a Normal with independent entries; for correlated "
            "ones, return a distribution such as distrax.MultivariateNormalTri"
        )
    return distrax.Normal(jnp.asarray(prior.mean), jnp.asarray(prior.scale))
