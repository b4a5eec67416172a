"""One window of data, and the checks that turn users' arrays into one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.noise import LogNormal
from prsmoother_jax.model.parameters import float_type
from prsmoother_jax.model.priors import EitherPrior, Prior
from prsmoother_jax.model.pytrees import is_concrete, replace


class Window(NamedTuple):
    """What is known about a stretch of time. A batch adds a leading axis to each field."""

    observations: Any  # (time, *observation), NaN where missing
    inputs: Any  # (time, len(model.inputs))
    interior: Any = None  # (), True if the window starts inside a record rather than opening it


def as_array(values: Any, what: str = "observations") -> np.ndarray:
    """Convert to floats, with NaN for masked entries and None. Infinite values are refused."""
    try:
        if hasattr(values, "to_numpy") and not hasattr(values, "dims"):
            values = values.to_numpy(dtype=np.float64, na_value=np.nan)
        if isinstance(values, list | tuple):
            values = np.ma.asarray(values)
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
            raise TypeError(f"they have type {np.asarray(values).dtype}")
        with np.errstate(over="ignore"):
            if np.ma.isMaskedArray(values):
                values = np.ma.filled(values.astype(float_type()), np.nan)
            array = np.asarray(values, dtype=float_type())
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from error
    if np.isinf(array).any():
        index = tuple(np.argwhere(np.isinf(array))[0].tolist())
        raise InputError(
            f"{what} hold an infinite value (or one too large for {array.dtype}) at index "
            f"{index}; use NaN for a missing one"
        )
    return array


def check_support(model: Model, observations: np.ndarray) -> None:
    """Refuse observations that the model's noise cannot produce."""
    if isinstance(model.observation_noise, LogNormal) and (observations <= 0).any():
        index = tuple(np.argwhere(observations <= 0)[0].tolist())
        raise InputError(f"log-normal noise needs positive observations, unlike index {index}")


def as_inputs(model: Model, inputs: Any, leading: tuple[int, ...]) -> Any:
    """Check known inputs against the model, returning (*leading, len(model.inputs))."""
    shape = (*leading, len(model.inputs))
    if not model.inputs:
        if inputs is not None and np.size(inputs):
            raise InputError("inputs were given, but the model names none in Model(inputs=...)")
        return np.zeros(shape, float_type())
    if inputs is None:
        raise InputError(f"the model needs the inputs {', '.join(model.inputs)}")
    if is_concrete(inputs):
        inputs = as_array(inputs, "inputs")
        if np.isnan(inputs).any():
            index = tuple(np.argwhere(np.isnan(inputs))[0].tolist())
            raise InputError(f"inputs must be known at every step, but index {index} is missing")
    if inputs.shape == leading and len(model.inputs) == 1:
        inputs = inputs[..., None]
    if inputs.shape != shape:
        raise InputError(f"inputs have shape {inputs.shape}, but {shape} is needed")
    return inputs


def as_window(model: Model, observations: Any, inputs: Any = None) -> Window:
    """Check one window (time, *observation). Traced arrays are checked for shape alone."""
    if is_concrete(observations):
        observations = as_array(observations)
        check_support(model, observations)
    shape = model.observation_shape
    if shape in ((), (1,)) and observations.shape[1:] in ((), (1,)) and observations.ndim:
        observations = observations.reshape(len(observations), *shape)
    if observations.ndim == 0 or observations.shape[1:] != shape or not len(observations):
        raise InputError(
            f"a window must have shape (time, *{shape}) with at least one step, "
            f"not {observations.shape}"
        )
    inputs = as_inputs(model, inputs, observations.shape[:1])
    return Window(jnp.asarray(observations), jnp.asarray(inputs))


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def for_window(model: Model, window: Window, inside: Prior) -> Model:
    """The model for one window. In a record's interior, the prior is `inside` and not its own."""
    if window.interior is None or model.spin_up:  # After a spin-up, the prior is a climatology.
        return model
    return replace(
        model, prior=EitherPrior(window.interior, inside, model.prior, model.state_shape)
    )
