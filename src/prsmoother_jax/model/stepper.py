"""Steps that integrate an equation, and so can be made more accurate."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning
from prsmoother_jax.model.parameters import resolve
from prsmoother_jax.model.pytrees import PyTree, is_concrete, replace

if TYPE_CHECKING:
    from prsmoother_jax.model.model import Model

_PATHS, _STEPS, _MOST_SUBSTEPS = 8, 8, 5000
# Errors of one step, as shares of the states' spread: for a user's substeps, and for our choice.
_TOLERATED, _AIMED_FOR = 0.02, 2e-4
AMPLE_SUBSTEPS = 48  # If the choice is ours, until a run makes it. Under `jit`, none can.
_TOLERATED_BEND = 0.5


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A `step` that compares by value. With no `interval`, the record's times give each one."""

    interval: Any
    substeps: int
    chosen: bool = dataclasses.field(default=False, kw_only=True)  # Whether we set the substeps.

    stochastic: ClassVar[bool] = False
    checked: ClassVar[bool] = True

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

    def across(
        self, params: PyTree, state: PyTree, inputs: jax.Array, span: jax.Array, clock: np.ndarray
    ) -> tuple[PyTree, Any]:
        """The state `span` later, and the root of its noise if any. Inputs move at `clock`."""
        raise NotImplementedError

    def bend(
        self, params: PyTree, state: PyTree, spread: PyTree, inputs: jax.Array, span: jax.Array
    ) -> jax.Array:
        """How far from Gaussian the noise of a step is, if it ends at `state` with `spread`."""
        return jnp.zeros(())


def with_sound_integrator(
    model: "Model", inputs: Any, states: Any = None, *, bends: bool = True
) -> "Model":
    """Check the integrator on the states that it will meet, and warn if it is too coarse.

    Substeps that the user left to us are chosen instead. `inputs` is (..., width) of a run, and
    paths start from `states` (n, *state) or else from the prior. Traced values are not checked.
    """
    step = model.step
    if not (isinstance(step, Stepper) and step.checked and model.concrete and is_concrete(inputs)):
        return model
    rows, states = _trial(model, inputs, states if is_concrete(states) else None)

    def measure(substeps: int) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(_step_error(model, rows, states, substeps))

    needed = 1 if step.chosen and step.substeps == AMPLE_SUBSTEPS else step.substeps
    error, bend = measure(needed)
    while not error <= (_AIMED_FOR if step.chosen else _TOLERATED) and needed < _MOST_SUBSTEPS:
        needed *= 2
        error, bend = measure(needed)
    if bends and bend > _TOLERATED_BEND:
        _warn(
            "the sde is too far from linear across the longest gaps for a Gaussian step; add rows "
            "of missing values inside them, or use assimilate, which does"
        )
    if not error <= _TOLERATED:
        _warn(
            f"the integrator does not settle even at substeps={needed}: the equation is "
            "very stiff, or blows up from the states that it starts at"
        )
    elif needed != step.substeps and step.chosen:
        return dataclasses.replace(model, step=dataclasses.replace(step, substeps=needed))
    elif needed > step.substeps:
        _warn(
            f"the integrator is unstable or inaccurate at substeps={step.substeps} on the states "
            f"that it will meet, so the result is wrong; it needs substeps={needed}"
        )
    return model


def largest_bend(model: "Model", inputs: Any, states: Any = None) -> float:
    """`Stepper.bend` over the longest gaps of `inputs`, with arguments as above."""
    assert isinstance(model.step, Stepper)
    return float(_step_error(model, *_trial(model, inputs, states), model.step.substeps)[1])


def _warn(message: str) -> None:
    warnings.warn(message, TrustWarning, stacklevel=4)


def _trial(model: "Model", inputs: Any, states: Any) -> tuple[np.ndarray, Any]:
    """A few rows, the longest gap first, and a few states."""

    def few(values: np.ndarray, count: int) -> np.ndarray:
        return values[np.linspace(0, len(values) - 1, count).astype(int)]

    rows = np.asarray(inputs).reshape(int(np.prod(np.shape(inputs)[:-1])), -1)
    if model.continuous:
        rows = rows[np.argsort(-model.columns.split(rows).span[:, 0])]
    return few(rows, _STEPS), None if states is None else few(np.asarray(states), _PATHS)


@jax.jit
def _step_error(model: "Model", rows: jax.Array, states: Any, substeps: int) -> jax.Array:
    """One step's typical worst error against four times the substeps, and its bend."""
    step: Any = model.step
    coarse, fine = (
        replace(model, step=replace(step, substeps=count), code=())
        for count in (substeps, 4 * substeps)
    )
    # Fixed draws, which compile far faster than JAX's own.
    draws = np.random.RandomState(0).standard_normal((_STEPS + 1, _PATHS, *model.state_shape))
    draws = draws.astype(rows.dtype)

    def advance(state: jax.Array, row: jax.Array, shock: jax.Array) -> tuple[jax.Array, Any]:
        exact, rough = fine.transition(state, row), coarse.transition(state, row)
        spread = exact.spread(state.shape)
        error = jnp.abs(rough.forecast - exact.forecast) + jnp.abs(
            rough.spread(state.shape) - spread
        )
        known = model.columns.split(row)
        context = model.context(exact.forecast, row)
        span = known.span[0] if model.continuous else step.interval
        bend = step.bend(
            resolve(context.params), context.state, model.unflatten(spread), known.inputs, span
        )
        return exact.apply(shock), (state, error, bend)

    def advance_all(states: jax.Array, row: Any) -> tuple[jax.Array, Any]:
        return jax.vmap(advance, (0, None, 0))(states, *row)

    first = jax.vmap(model.prior.colour)(draws[0]) if states is None else states
    _, (met, errors, bends) = jax.lax.scan(advance_all, first, (rows, draws[1:]))
    sound = jnp.isfinite(met)
    centre = jnp.mean(met, (0, 1), where=sound)
    spread = jnp.mean(jnp.abs(met - centre), (0, 1), where=sound) + 0.02 * jnp.abs(centre)
    # An entry that hardly moves, such as the far end of a rod, is not held to its own tiny scale.
    relative = errors / (spread + 1e-6 * spread.max() + 1e-30)
    worst = jnp.stack([relative.reshape(_STEPS, _PATHS, -1).max((0, 2)), bends.max(0)])
    return jnp.sort(jnp.where(jnp.isnan(worst), jnp.inf, worst))[:, 5 * _PATHS // 8]
