"""What a model may say that only some methods can serve, and how the others refuse it."""

import enum
from collections.abc import Iterable

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.dependent_priors import diffuse_entries, is_dependent
from prsmoother_jax.model.description import Description
from prsmoother_jax.model.distributions.packings import Covariance
from prsmoother_jax.model.parameters import learned_leaves


class Demand(enum.Enum):
    """Its name, and what a user can write in its place."""

    EXACT = "readings with no error", "give the sensors a small scale"
    DIFFUSE = "a diffuse first state", "give the prior a finite scale"
    DEPENDENT = "a first state that is stationary or depends on params", "give it a fixed prior"
    COVARIANCE = "a learned covariance", "make the covariance a function of params"

    def holds(self, model: Description) -> bool:
        """Whether `model` makes this demand."""
        if self is Demand.EXACT:
            return bool(model.observation_noise.exact(model.observation_shape).any())
        if self is Demand.DIFFUSE:
            return bool(diffuse_entries(model.prior).any())
        if self is Demand.DEPENDENT:
            return is_dependent(model.prior)
        return any(isinstance(leaf.packing, Covariance) for leaf in learned_leaves(model).values())


def refuse_demands(model: Description, method: str, unserved: Iterable[Demand] = Demand) -> None:
    """Raise an `InputError` if `model` makes a demand that `method` leaves `unserved`."""
    for demand in unserved:
        if demand.holds(model):
            raise InputError(f"{method} cannot serve {demand.value[0]}; {demand.value[1]}")
