"""Jumps of the state at known times, and rows that are no time apart.

A row is read, then its events move the state, x+ = g(params, x, value), and then the step leads on
to the next row. If that has the same time, the step is skipped and brings no noise. So the order of
rows at one time says which readings see a dose, and replicates all see one state.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, assign, replace
from prsmoother_jax.model.description import Description
from prsmoother_jax.model.parameters import resolve

_PAUSE = -1.0  # In `Columns.ended`.


def settle_events(model: Description) -> None:
    """Check the events of a model under construction, and count them among its inputs."""
    events = (model.events,) if isinstance(model.events, str) else model.events or ()
    if isinstance(events, list | tuple):
        events = dict.fromkeys(events)
    if not (isinstance(events, Mapping) and all(map(_is_event, events, events.values()))):
        raise InputError(
            "events must give each column a function (params, state, value) -> state, as in "
            '{"dose": lambda params, x, dose: x.at[0].add(dose)}'
        )
    known = {name.casefold(): name for name in model.inputs}
    events = {known.get(name.casefold(), name): jump for name, jump in events.items()}
    assign(model, events=events or None, inputs=tuple(dict.fromkeys((*model.inputs, *events))))


def _is_event(name: Any, jump: Any) -> bool:
    return isinstance(name, str) and (jump is None or callable(jump))


def run_events(
    model: Description, params: PyTree, state: jax.Array, inputs: jax.Array, span: jax.Array
) -> jax.Array:
    """A flat state after the events of its row, in the order in which the model names them."""
    for name, jump in (model.events or {}).items():
        if jump is None:
            continue
        value = inputs[model.inputs.index(name)]
        # A jump need not be finite at zero, where a NaN would reach the gradient.
        arguments = (resolve(params), model.unflatten(state), jnp.where(value != 0, value, 1))
        moved = _call(jump, *arguments, inputs)
        if model.structure is not None:
            moved = model.structure.flatten(moved, f"what the event {name!r} returns")
        moved = jnp.asarray(moved, state.dtype)
        if moved.shape not in (state.shape, ()):
            raise InputError(f"the event {name!r} returns a state of shape {moved.shape}")
        state = jnp.where(value != 0, moved, state)
    return state


def _call(jump: Callable[..., Any], *arguments: Any) -> Any:
    """With the inputs, which come last, only if it needs them."""
    try:
        inspect.signature(jump).bind(*arguments[:-1])
    except TypeError:
        return jump(*arguments)
    return jump(*arguments[:-1])


def blanks_as_none(model: Description, inputs: Any) -> Any:
    """`inputs` (..., len(model.inputs)), with zero for NaN among the events."""
    if not model.events:
        return inputs
    arrays: Any = np if isinstance(inputs, np.ndarray) else jnp
    return arrays.where(model.is_event & arrays.isnan(inputs), 0, inputs)


def without_events(model: Description, rows: Any, jumps_only: bool = False) -> Any:
    """`rows` (..., width), at which nothing happens, or else nothing that makes the state jump."""
    if not model.events:
        return rows
    arrays: Any = np if isinstance(rows, np.ndarray) else jnp
    names = [name for name, jump in model.events.items() if jump or not jumps_only]
    gone = np.pad(np.isin(model.inputs, names), (0, rows.shape[-1] - len(model.inputs)))
    return arrays.where(gone, 0, rows)


def eventful(model: Description, chosen: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The `chosen` rows (n, width), given events from all `rows`, as a state may rest without."""
    columns = np.flatnonzero(model.is_event)
    events = rows[:, columns][rows[:, columns].any(1)]
    if not len(events):
        return chosen
    chosen = chosen.copy()
    chosen[:, columns] = events[np.linspace(0, len(events) - 1, len(chosen)).astype(int)]
    return chosen


def with_pauses(model: Description, rows: Any, times: np.ndarray | None) -> Any:
    """`rows` (time, width), with one more column if steps of fixed length must be skipped."""
    if model.continuous or times is None or not (same := times[1:] == times[:-1]).any():
        return rows
    arrays: Any = np if isinstance(rows, np.ndarray) else jnp
    return arrays.concatenate([rows, _PAUSE * np.append(same, 0)[:, None].astype(rows.dtype)], -1)


def pausing(model: Any, *rows: Any) -> Any:
    """The model that can run all of these results of `with_pauses`."""
    if all(own.shape[-1] <= model.columns.width for own in rows):
        return model
    return replace(model, pauses=True, columns=model.columns._replace(ended=1))
