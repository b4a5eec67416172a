"""The user's physics: dynamics, sensors, noise and a prior."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.noise import Gaussian, Noise, check_broadcasts
from prsmoother_jax.model.parameters import as_float, float_type, is_learned, resolve
from prsmoother_jax.model.priors import Prior
from prsmoother_jax.model.pytrees import PyTree, assign, is_concrete, path_name, pytree, static

_GEOMETRY_RANKS = {"vector": None, "ring": (1, 2), "grid": (2, 3)}


@pytree
class Model:
    """A state-space model, as a pytree. Wrap any numeric field in `learn` to estimate it.

    Args:
        step: `(params, state) -> state`, one observation interval later. Pure and jittable.
        observe: `(params, state) -> observation`, without noise or bias.
        prior: The distribution of a window's first state. Its shape is the state's.
        observation_noise: `noise.Gaussian`, `noise.StudentT` or `noise.LogNormal`.
        process_noise: `noise.Gaussian`, added after each step, or None if deterministic.
        params: Any pytree of numbers, handed to `step` and `observe`.
        bias: Added to the output of `observe`. It broadcasts to the observation.
        geometry: "vector" for any shape, "ring" for (sites[, channels]) or "grid" for
            (rows, columns[, channels]). The last two are periodic and share network weights.
        inputs: Names of known time-varying inputs. If there are any, `step` and `observe` take
            a third argument (len(inputs),). Row t's input drives the step from t to t + 1.
        sensors: A name for each entry of the observation, to match a table's columns.
        time_step: The interval on a record's time axis: a number, or a string such as "1h" or
            "1MS" for dates. By default it is read off the data.
        start: `key -> state`, where simulations begin. By default they begin from the prior.
        spin_up: Steps that a simulation discards, so that it begins on the attractor.
        symmetry: `(key, states) -> states`, a random symmetry of the dynamics applied to a
            (time, *state) path. It multiplies the variety of costly simulations.
        sensor_mask: Booleans shaped like the observation; `simulate` gives NaN where False.
    """

    step: Callable[..., jax.Array] = static()
    observe: Callable[..., jax.Array] = static()
    prior: Prior
    observation_noise: Noise
    _: dataclasses.KW_ONLY
    process_noise: Gaussian | None = None
    params: PyTree = dataclasses.field(default_factory=dict)
    bias: Any = None
    geometry: str = static(default="vector")
    inputs: tuple[str, ...] = static(default=())
    sensors: tuple[str, ...] | None = static(default=None)
    time_step: float | str | None = static(default=None)
    start: Callable[[jax.Array], jax.Array] | None = static(default=None)
    spin_up: int = static(default=0)
    symmetry: Callable[[jax.Array, jax.Array], jax.Array] | None = static(default=None)
    sensor_mask: Any = None

    def __post_init__(self) -> None:
        params = jax.tree.map_with_path(_as_parameter, self.params, is_leaf=is_learned)
        assign(self, params=params, inputs=_as_names(self.inputs, "inputs"))
        if self.sensors is not None:
            assign(self, sensors=_as_names(self.sensors, "sensors"))
        if self.bias is not None:
            assign(self, bias=as_float(self.bias, "the bias"))
        if self.sensor_mask is not None and is_concrete(self.sensor_mask):
            assign(self, sensor_mask=np.asarray(self.sensor_mask, bool))
        _check_parts(self)
        _check_shapes(self)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.prior.shape

    @property
    def observation_shape(self) -> tuple[int, ...]:
        """The shape of one time step's observation."""
        return _output_shape(self, "observe")

    def advance(self, state: jax.Array, inputs: jax.Array | None = None) -> jax.Array:
        """One noise-free step of one state."""
        return self._call(self.step, state, inputs)

    def predict(self, state: jax.Array, inputs: jax.Array | None = None) -> jax.Array:
        """The noise-free observation of one state, bias included."""
        predicted = self._call(self.observe, state, inputs)
        return predicted if self.bias is None else predicted + resolve(self.bias)

    def _call(
        self, function: Callable[..., jax.Array], state: jax.Array, inputs: jax.Array | None
    ) -> jax.Array:
        extra = (inputs,) if self.inputs else ()
        return jnp.asarray(function(resolve(self.params), state, *extra), state.dtype)


def _as_parameter(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind in "biu":
        return leaf
    return leaf if isinstance(leaf, int) else as_float(leaf, f"params.{path_name(path)}")


def _as_names(names: Any, what: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a sequence of names, not {names!r}")
    names = tuple(names)
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(f"{what} must have distinct names, whatever their letter case")
    return names


@functools.partial(jax.jit, static_argnums=0)  # So that asking for a shape again traces nothing.
def _call_named(name: str, model: Model, state: jax.Array, inputs: jax.Array) -> jax.Array:
    return model._call(getattr(model, name), state, inputs)


def _output_shape(model: Model, name: str) -> tuple[int, ...]:
    state = jax.ShapeDtypeStruct(model.state_shape, float_type())
    inputs = jax.ShapeDtypeStruct((len(model.inputs),), float_type())
    try:
        return _call_named.eval_shape(name, model, state, inputs).shape
    except Exception as error:
        signature = "(params, state, inputs)" if model.inputs else "(params, state)"
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{name}{signature} failed under jax.jit on a state of shape {model.state_shape}: "
            f"{type(error).__name__}: {reason}"
        ) from error


def _check_parts(model: Model) -> None:
    if not isinstance(model.prior, Prior):
        raise InputError(f"prior must come from prsmoother_jax.priors, not be {model.prior!r}")
    if not isinstance(model.observation_noise, Noise):
        raise InputError("observation_noise must be a noise model, such as noise.Gaussian(1.0)")
    if not isinstance(model.process_noise, Gaussian | None):
        raise InputError("process_noise must be noise.Gaussian or None")
    scale = model.observation_noise.scale
    if not is_learned(scale) and is_concrete(scale) and np.any(scale == 0):
        raise InputError("the scale of the observation noise must be above zero")
    if model.geometry not in _GEOMETRY_RANKS:
        raise InputError(f"geometry must be vector, ring or grid, not {model.geometry!r}")
    if not isinstance(model.spin_up, int) or model.spin_up < 0:
        raise InputError(f"spin_up must be a whole number of steps, not {model.spin_up!r}")


def _check_shapes(model: Model) -> None:
    state, ranks = model.state_shape, _GEOMETRY_RANKS[model.geometry]
    if ranks and len(state) not in ranks:
        raise InputError(f"a {model.geometry} state has {ranks[0]} or {ranks[1]} axes, not {state}")
    if (stepped := _output_shape(model, "step")) != state:
        raise InputError(f"step turns a state of shape {state} into one of shape {stepped}")
    observation = model.observation_shape
    model.observation_noise.check(observation, "the observation noise")
    if model.process_noise is not None:
        model.process_noise.check(state, "the process noise")
    for name in ("bias", "sensor_mask"):
        if getattr(model, name) is not None:
            check_broadcasts(getattr(model, name), observation, f"the {name}")
    if model.sensors is not None and len(model.sensors) != math.prod(observation):
        raise InputError(
            f"{len(model.sensors)} sensors are named, but observe returns shape {observation}"
        )
