"""What a model holds, and what can be told of it without running it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prsmoother_jax.execution import Frozen, PyTree, derived, is_concrete, pytree, static
from prsmoother_jax.fields import Geometry, Stations, Tracks
from prsmoother_jax.model.columns import Columns
from prsmoother_jax.model.noise.composed import Censored, Wrapped, noise_parts
from prsmoother_jax.model.noise.scaled import StudentT
from prsmoother_jax.model.stepping.random_step import RandomSolver, RandomStep
from prsmoother_jax.model.stepping.stepper import Stepper
from prsmoother_jax.model.structure import Structure


@pytree
class Description:
    """The fields of a `Model`, which `building` fills in and checks."""

    step: Callable[..., Any] = static(compare=False)
    observe: Callable[..., Any] = static(compare=False)
    prior: Any
    observation_noise: Any
    _: dataclasses.KW_ONLY
    process_noise: Any = None
    params: PyTree = dataclasses.field(default_factory=dict)
    bias: Any = None
    geometry: str | Geometry = static(default="vector")
    inputs: tuple[str, ...] = static(default=())
    sensors: tuple[str, ...] | None = static(default=None)
    errors: tuple[str | None, ...] = static(default=())
    states: tuple[str, ...] | None = static(default=None)
    positive: Any = static(default=False)
    time_step: float | str | None = static(default=None)
    start: Callable[[jax.Array], Any] | None = static(default=None)
    spin_up: int = static(default=0)
    symmetry: Callable[[jax.Array, jax.Array], jax.Array] | None = static(default=None)
    sensor_mask: Any = None
    events: Any = static(default=None, compare=False)
    # What building the model finds out.
    domain: Geometry | None = derived(default=None)  # The cells, unless the state is a vector.
    structure: Structure | None = derived(default=None)
    observation_shape: tuple[int, ...] = derived(default=())
    columns: Columns = derived(default=Columns(0, 0, 0, 0, 0, 0))
    code: tuple[Frozen, ...] = derived(default=())  # `step`, `observe`, the `events`, and others.
    pauses: bool = derived(default=False)  # Whether its record skips some steps of fixed length.
    integrator: Any = derived(default=None)  # So that a change of substeps counts.

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state, which is flat for a structured one."""
        return self.prior.shape

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """A name for each entry of the flattened state, if it has any."""
        if self.states is not None or self.structure is None:
            return self.states
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if math.prod(shape) > 1 else name
            for name, shape in zip(self.structure.names, self.structure.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    @property
    def continuous(self) -> bool:
        """Whether the record's own times set the length of each step."""
        return isinstance(self.step, Stepper) and self.step.interval is None

    @property
    def concrete(self) -> bool:
        """Whether it can be run now, which it cannot if it holds or closes over traced values."""
        return is_concrete(self) and all(code.concrete for code in self.code)

    @property
    def censored(self) -> bool:
        """Whether any sensor has detection limits."""
        return any(isinstance(part, Censored) for part in noise_parts(self.observation_noise))

    @property
    def hides_readings(self) -> bool:
        """Whether any sensor wraps or censors what it reads."""
        parts = noise_parts(self.observation_noise)
        return any(isinstance(part, Censored | Wrapped) for part in parts)

    @property
    def noisy(self) -> bool:
        """Whether the dynamics have any noise."""
        own = self.draws_steps or getattr(self.step, "stochastic", False)
        return own or self.process_noise is not None

    @property
    def draws_steps(self) -> bool:
        """Whether its step is a `random_step`, which has no density."""
        return isinstance(self.step, RandomStep | RandomSolver)

    @property
    def non_gaussian_dynamics(self) -> str | None:
        """What keeps a step from being a forecast plus Gaussian noise, if anything does."""
        if self.draws_steps:
            return "a random_step"
        parts = getattr(self.process_noise, "parts", {"": self.process_noise}).values()
        return "Student-t process noise" if any(isinstance(p, StudentT) for p in parts) else None

    @property
    def steady_noise(self) -> bool:
        """Whether the process noise, if any, is simply added and is the same at every step."""
        varies = self.process_noise is not None and self.process_noise.varies
        return not (
            varies or self.pauses or self.positive or getattr(self.step, "stochastic", False)
        )

    @property
    def reads_cells(self) -> bool:
        """Whether the observation is itself a field on the cells."""
        if self.domain is None or isinstance(self.observe, Stations | Tracks):
            return False
        return self.observation_shape[: len(self.domain.shape)] == self.domain.shape

    @property
    def is_event(self) -> np.ndarray:
        """Which of the `inputs` are events."""
        return np.array([name in (self.events or ()) for name in self.inputs], bool)

    @property
    def position_columns(self) -> np.ndarray:
        """Which of the `inputs` say where moving sensors are."""
        if not isinstance(self.observe, Tracks):
            return np.zeros(0, int)
        places = {name: place for place, name in enumerate(self.inputs)}
        return np.array([places[name] for name in self.observe.inputs])

    def flatten(self, states: PyTree) -> Any:
        """Structured states with any leading axes, as (..., *state_shape)."""
        if self.structure is None or hasattr(states, "shape"):
            return states
        return self.structure.flatten(states)

    def unflatten(self, states: Any) -> PyTree:
        """Invert `flatten`."""
        return states if self.structure is None else self.structure.unflatten(states)
