"""One window of data, and the checks that turn users' arrays into one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import is_concrete, jit
from prsmoother_jax.fields import NOWHERE, Tracks
from prsmoother_jax.model.events import blanks_as_none
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type


class Window(NamedTuple):
    """What is known about a stretch of time. A batch adds a leading axis to each field."""

    observations: Any  # (time, *observation), NaN where missing
    inputs: Any  # (time, model.columns.width)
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
                values = np.ma.filled(values.astype(float_type(), copy=False), np.nan)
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


def impossible_readings(model: Model, values: np.ndarray, inputs: Any) -> dict[str, np.ndarray]:
    """For each reason to refuse a reading, which of `values` (..., *observation) it fits.

    The positions of moving sensors are judged if their `inputs` (..., k) are not None.
    """
    reasons = model.observation_noise.impossible(values)
    if isinstance(model.observe, Tracks) and inputs is not None:
        for reason, where in model.observe.faults(inputs[..., model.position_columns]).items():
            reasons = {reason: (where.T & ~np.isnan(values).T).T} | reasons
    land = model.sea_readings(np.zeros(model.observation_shape, bool), True)
    if land.any():  # Most likely the mask is upside down, which must not pass unnoticed.
        reason = "that cell is land; make such readings NaN, or correct the geometry's land"
        reasons = {reason: land & ~np.isnan(values)} | reasons
    return reasons


def check_support(
    model: Model,
    observations: np.ndarray,
    inputs: Any = None,
    row_name: Callable[[int], str] = "row {}".format,
) -> None:
    """Refuse readings ([window,] time, *observation) that the model's sensors cannot produce."""
    shape = model.observation_shape
    for reason, where in impossible_readings(model, observations, inputs).items():
        if where.any():
            *window, row, sensor = np.argwhere(
                where.reshape(*where.shape[: where.ndim - len(shape)], -1)
            )[0]
            name = repr(model.sensors[sensor]) if model.sensors else sensor
            place = "".join(f"window {number}, " for number in window) + row_name(int(row))
            raise InputError(
                f"sensor {name} reads {observations[where][0]:g} in {place}, but {reason}"
            )


def as_inputs(
    model: Model,
    inputs: Any,
    leading: tuple[int, ...],
    *,
    errors: Any = None,
    times: Any = None,
    limits: tuple[Any, Any] | None = None,
    record: Any = 0,
    repeating: bool = False,
) -> Any:
    """Check what is known about each step, and pack it as (*leading, model.columns.width).

    `leading` is ([window,] time). Only `inputs` must have the window axis.

    Args:
        inputs: (*leading, len(model.inputs)). If `times` are given, "time" may be left out.
        errors: (time, sensors) error bars, with NaN where there is no reading.
        times: (time,) increasing numbers.
        limits: The readings' own lower and upper detection limits (time, sensors), or NaN.
        record: The record's number, or (window,) of them.
        repeating: Whether `times` may repeat even with steps of fixed length.
    """
    widths, given = model.columns, (inputs, errors, times, limits, record)
    arrays: Any = np if is_concrete(given) else jnp
    times = _as_times(model, times, leading, repeating or model.continuous)
    parts = [_user_inputs(model, inputs, leading, times)]
    if model.errors:
        parts.append(_error_bars(model, errors, leading))
    elif errors is not None:
        raise InputError("error bars were given, but the model names none in Model(errors=...)")
    if widths.width == widths.inputs:
        return parts[0]
    if model.continuous:
        parts.append(_spans(times, arrays))
    if widths.lower:
        parts += [np.full(widths.lower, np.nan)] * 2 if limits is None else list(limits)
    if widths.record:
        parts.append(arrays.reshape(record, (*np.shape(record), 1, 1)))
    parts = [arrays.broadcast_to(part, (*leading, np.shape(part)[-1])) for part in parts]
    return arrays.concatenate(parts, -1).astype(float_type())


def _spans(times: Any, arrays: Any) -> Any:
    """(..., time, 1). The last row's span is never crossed, except by padding."""
    length = times.shape[-1]
    spans = arrays.diff(times) if length > 1 else arrays.ones_like(times)
    return arrays.concatenate([spans, spans[..., -1:]], -1)[..., :length, None]


def _as_times(model: Model, times: Any, leading: tuple[int, ...], repeating: bool) -> Any:
    if times is None:
        if model.continuous:
            raise InputError("the model runs in continuous time, so it needs the time of each step")
        return None
    if is_concrete(times):
        if np.asarray(times).dtype.kind not in "iuf":
            raise InputError("times given as an array must be numbers, in the model's own unit")
        times = np.asarray(times, np.float64)
    if times.shape not in (leading, leading[-1:]):
        raise InputError(f"there must be {leading[-1]} times, one for each step, not {times.shape}")
    if (
        is_concrete(times)
        and not (rising := (np.greater_equal if repeating else np.greater)(np.diff(times), 0)).all()
    ):
        row = np.argwhere(~rising)[0, -1] + 1
        fault = "precedes" if repeating else "repeats or precedes"
        raise InputError(f"times must increase, but row {row} {fault} the one before")
    return times


def _given_inputs(
    names: tuple[str, ...], inputs: Any, leading: tuple[int, ...], clocked: bool
) -> Any:
    """`inputs` as an array, with no columns if none are needed. If `clocked`, "time" is not."""
    if not names and inputs is not None and np.size(inputs):
        raise InputError("inputs were given, but the model names none in Model(inputs=...)")
    if not names or (inputs is None and clocked and len(names) == 1):
        return np.zeros((*leading, 0), float_type())
    if inputs is None:
        raise InputError(f"the model needs the inputs {', '.join(names)}")
    return as_array(inputs, "inputs") if is_concrete(inputs) else inputs


def _user_inputs(model: Model, inputs: Any, leading: tuple[int, ...], times: Any) -> Any:
    names = model.inputs
    clocked = times is not None and "time" in names
    inputs = _given_inputs(names, inputs, leading, clocked)
    given, inputs = inputs.shape, flat_positions(model, inputs, len(leading))
    arrays: Any = np if is_concrete((inputs, times)) else jnp
    if inputs.shape == leading:
        inputs = inputs[..., None]
    if clocked and inputs.shape == (*leading, len(names) - 1):
        inputs = arrays.insert(inputs, names.index("time"), arrays.broadcast_to(times, leading), -1)
    if inputs.shape != (shape := (*leading, len(names))):
        raise InputError(f"inputs have shape {inputs.shape}, but {shape} is needed")
    if len(columns := model.position_columns):
        unplaced = np.isin(np.arange(len(names)), columns) & arrays.isnan(inputs)
        inputs = arrays.where(unplaced, NOWHERE, inputs)
    _check_known(inputs := blanks_as_none(model, inputs), len(given))
    return inputs


def _check_known(inputs: Any, given_axes: int) -> None:
    if is_concrete(inputs) and np.isnan(inputs).any():
        index = tuple(np.argwhere(np.isnan(inputs))[0].tolist())[:given_axes]
        raise InputError(f"inputs must be known at every step, but index {index} is missing")


def flat_positions(model: Model, inputs: Any, leading: int) -> Any:
    """`inputs`, unless they are positions (..., sensor, axes), which become their columns."""
    if not isinstance(model.observe, Tracks) or inputs.ndim not in range(3, leading + 3):
        return inputs
    count, axes = len(model.observe.inputs), len(model.observe.geometry.shape)
    # A stack's (window, time, k) could look the same, and then is left alone.
    ambiguous = inputs.ndim == leading + 1 and inputs.shape[-1] == len(model.inputs)
    if ambiguous or inputs.shape[-2:] != (count // axes, axes):
        return inputs
    return inputs.reshape(*inputs.shape[:-2], count)


def without_positions(model: Model, inputs: Any, leading: tuple[int, ...]) -> Any:
    """`inputs` for steps at which nothing is read, where positions may have been left out."""
    count = len(model.position_columns)
    if not count or model.position_columns.min() < len(model.inputs) - count:
        return inputs
    own = np.zeros((*leading, 0)) if inputs is None else jnp.asarray(inputs)
    own = own[..., None] if own.shape == leading else own
    others = model.inputs[:-count]
    if own.shape[:-1] != leading or own.shape[-1] not in (len(others), len({*others} - {"time"})):
        return inputs
    return jnp.concatenate([own, np.full((*leading, count), NOWHERE)], -1)


def _error_bars(model: Model, errors: Any, leading: tuple[int, ...]) -> Any:
    if errors is None:
        raise InputError(f"the model needs the error bars {', '.join(filter(None, model.errors))}")
    count = len(model.errors)
    errors = as_array(errors, "error bars") if is_concrete(errors) else errors
    errors = errors[..., None] if count == 1 and errors.shape in (leading, leading[-1:]) else errors
    if errors.shape not in ((*leading, count), (leading[-1], count), (count,)):
        raise InputError(f"error bars have shape {errors.shape}, but {(*leading, count)} is needed")
    if not is_concrete(errors):
        return jnp.nan_to_num(errors, nan=1.0)
    if (errors <= 0).any():
        *_, row, sensor = np.argwhere(np.atleast_2d(errors) <= 0)[0]
        raise InputError(f"the error bar {model.errors[sensor]!r} in row {row} must be above zero")
    # Simulations may put a reading where the data have none, so those rows get a typical bar.
    typical = np.ma.median(np.ma.masked_invalid(errors.reshape(-1, count)), 0).filled(1.0)
    return np.where(np.isnan(errors), typical, errors)


def as_window(model: Model, observations: Any, inputs: Any = None, **known: Any) -> Window:
    """Check one window (time, *observation). Traced arrays are checked for shape alone.

    `known` goes to `as_inputs`.
    """
    if is_concrete(observations):
        observations = as_array(observations)
    shape = model.observation_shape
    if shape in ((), (1,)) and observations.shape[1:] in ((), (1,)) and observations.ndim:
        observations = observations.reshape(len(observations), *shape)
    if observations.ndim == 0 or observations.shape[1:] != shape or not len(observations):
        raise InputError(
            f"a window must have shape (time, *{shape}) with at least one step, "
            f"not {observations.shape}"
        )
    inputs = as_inputs(model, inputs, observations.shape[:1], **known)
    if is_concrete(observations):
        check_support(model, observations, inputs if is_concrete(inputs) else None)
    return Window(jnp.asarray(observations), jnp.asarray(inputs))


def continued_readings(model: Model, values: Any, inputs: Any) -> Any:
    """A record as the networks should see it: angles, for one, without their jumps.

    Traced values stay as they are.
    """
    if not (model.hides_readings and model.concrete and is_concrete((values, inputs))):
        return values
    with jax.ensure_compile_time_eval():
        first = np.asarray(_first_reading(model, inputs[0]))
    return model.observation_noise.continued(np.asarray(values, float_type()), first)


@jit()
def _first_reading(model: Model, inputs: jax.Array) -> jax.Array:
    return model.predict(model.started(inputs).prior.colour(jnp.zeros(model.state_shape)), inputs)


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
