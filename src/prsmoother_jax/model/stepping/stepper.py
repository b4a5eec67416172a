"""Steps that integrate an equation, and so can be made more accurate."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree

AMPLE_SUBSTEPS = 48  # If the choice is ours, until a run makes it. Under `jit`, none can.
_IMPLICIT_STEPS, _IMPLICIT_WORK = 8, 8  # In a typical gap, and what each costs beside one of RK4.


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A `step` that compares by value. With no `interval`, the record's times give each one."""

    interval: Any
    substeps: int
    chosen: bool = dataclasses.field(default=False, kw_only=True)  # Whether we set the substeps.
    # How far an input called "time" moves in one unit of the `interval`, if a record has shown it.
    pace: float | None = dataclasses.field(default=None, kw_only=True)
    # The substeps that a run starts from, if they are a default that a quick forcing may raise.
    usual: int | None = dataclasses.field(default=None, kw_only=True)
    # Whether its solver is implicit, and `substeps` only the fewest. None leaves that to a run.
    stiff: bool | None = dataclasses.field(default=None, kw_only=True)

    has_implicit: ClassVar[bool] = False
    stochastic: ClassVar[bool] = False
    checked: ClassVar[bool] = True
    takes_inputs: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if (
            type(self.substeps) is bool
            or not isinstance(self.substeps, int | np.integer)
            or self.substeps < 1
        ):
            raise InputError(
                f"substeps must be a whole number of at least 1, not {self.substeps!r}"
            )
        if self.interval is not None and not self.interval > 0:
            raise InputError(f"the interval must be positive, not {self.interval}")

    @property
    def size(self) -> float:
        """The length of one substep."""
        return self.interval / self.substeps

    @property
    def work(self) -> int:
        """Roughly what a step costs, in substeps of RK4."""
        return _IMPLICIT_WORK * max(self.substeps, _IMPLICIT_STEPS) if self.stiff else self.substeps

    def follows_time(self, names: tuple[str, ...]) -> bool:
        """Whether time runs on within a step, given the `names` of a model's inputs."""
        return self.takes_inputs and "time" in names

    def pace_for(self, time_step: float | str | None) -> float:
        """`pace`, or else what a model's `time_step` implies. Dates count in steps of it."""
        if self.pace is not None:
            return self.pace
        if self.interval is None or time_step is None:
            return 1.0
        return (1.0 if isinstance(time_step, str) else time_step) / self.interval

    def clock(self, names: tuple[str, ...], time_step: float | str | None) -> np.ndarray:
        """The rate (len(names),) at which each input moves within a step."""
        return np.array([name == "time" for name in names]) * self.pace_for(time_step)

    def across(
        self, params: PyTree, state: PyTree, inputs: jax.Array, span: jax.Array, clock: np.ndarray
    ) -> tuple[PyTree, Any]:
        """The state `span` later, and the root of its noise if any. Inputs move at `clock`."""
        raise NotImplementedError

    def fastest_rate(self, params: PyTree, state: PyTree, inputs: jax.Array) -> jax.Array:
        """The spectral radius of the equation's Jacobian, if it `has_implicit`."""
        raise NotImplementedError

    def bend(
        self, params: PyTree, state: PyTree, spread: PyTree, inputs: jax.Array, span: jax.Array
    ) -> jax.Array:
        """How far from Gaussian the noise of a step is, if it ends at `state` with `spread`."""
        return jnp.zeros(())
