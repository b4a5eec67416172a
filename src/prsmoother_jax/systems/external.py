"""Using a simulator that lives outside JAX."""

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, blank, blank_key
from prsmoother_jax.model import Model, draw_next, require_gaussian_steps, takes_gap
from prsmoother_jax.systems.host_calls import Simulator, StandIn, Tally

_CURE = (
    "Give external_step an adjoint, or use assimilate by its default route, or the baselines enkf, "
    "etkf, letkf, ienks or particle_filter, which need none"
)


class _NoAdjoint(InputError):
    """The gradient of a step that has none was asked for."""


def external_step(
    forward: Callable[..., Any],
    adjoint: Callable[..., tuple[PyTree, Any]] | None = None,
    *,
    thread_safe: bool = False,
) -> Callable[..., jax.Array]:
    """Make a `step` from NumPy functions. They are called once per state and must be pure.

    They may change their arguments, and may return a work array that the next call overwrites.
    Arguments are float64 in `assimilate`, and otherwise of JAX's default type.

    Args:
        forward: `(params, state[, inputs]) -> next state`. With an argument `dt` after the state,
            it is given each gap of the record, and so is the adjoint, in the same place.
        adjoint: `(params, state[, inputs], cotangent) -> (params gradient, state gradient)`:
            the gradients of `sum(cotangent * forward(...))`, shaped like `params` and `state`.
            Without it, only the methods that need no gradient will run, `assimilate` among them.
        thread_safe: Run the members of an ensemble at once, on a pool of threads. By default,
            calls take turns.
    """
    if not callable(forward) or not (adjoint is None or callable(adjoint)):
        raise InputError("external_step needs a function as forward, and one or None as adjoint")
    ahead, back = Simulator(thread_safe), Simulator(thread_safe)

    @jax.custom_vjp
    def step(params: PyTree, state: PyTree, inputs: tuple[jax.Array, ...]) -> PyTree:
        return _call_host("forward", forward, ahead, state, params, (state, *inputs))

    def step_and_save(*arguments: Any) -> tuple[PyTree, tuple[Any, ...]]:
        if adjoint is None:
            raise _NoAdjoint(f"this needs the gradient of a step that has none. {_CURE}")
        return step(*arguments), arguments

    def pull_back(saved: tuple[Any, ...], cotangent: PyTree) -> tuple[PyTree, PyTree, None]:
        assert adjoint is not None
        params, state, inputs = saved
        rest = (state, *inputs, cotangent)
        gradients = _call_host("adjoint", adjoint, back, (params, state), params, rest)
        return gradients[0], gradients[1], None

    step.defvjp(step_and_save, pull_back)

    def float_step(params: PyTree, state: PyTree, *inputs: jax.Array) -> jax.Array:
        dtype = jnp.result_type(np.float32, *jax.tree.leaves(state))
        return step(*jax.tree.map(lambda x: jnp.asarray(x, dtype), (params, state, inputs)))

    if takes_gap(forward):  # A model then gives the gap, in the place that `forward` has for it.
        float_step.__signature__ = inspect.signature(forward)  # type: ignore[attr-defined]
    return float_step


def calls_host(model: Model) -> bool:
    """Whether its step leaves compiled code, and so costs microseconds however little it does."""
    return bool(_callbacks(model))


def require_adjoint(model: Model, method: str) -> None:
    """Refuse a transition that has no gradient, in the name of a `method` that needs one."""
    require_gaussian_steps(model, method)
    if not any(isinstance(own, _Batch) for own in _callbacks(model)):
        return
    try:
        jax.eval_shape(jax.grad(lambda *row: model.advance(*row).sum()), *_examples(model))
    except _NoAdjoint:
        raise InputError(f"{method} needs the gradient of the step. {_CURE}") from None


@contextlib.contextmanager
def tallied(
    model: Model, *, tolerant: bool = False, stand_in: StandIn | None = None
) -> Iterator[Tally]:
    """A `Tally` of the calls of the model's external steps. Wait for the results inside it.

    Whoever is `tolerant`, or has a `stand_in`, must report the failures.
    """
    tally = Tally(tolerant or stand_in is not None, stand_in)
    with contextlib.ExitStack() as stack:
        for simulator in {own.simulator for own in _callbacks(model) if isinstance(own, _Batch)}:
            stack.enter_context(simulator.counted_in(tally))
        yield tally


def _examples(model: Model) -> tuple[jax.ShapeDtypeStruct, ...]:
    return blank(*model.state_shape), blank(model.columns.width)


def _callbacks(model: Model) -> list[Any]:
    """Those in its step's program, as the user may have wrapped the step in a function."""
    if model.code and not model.code[0].opaque:
        return []

    def step(key: jax.Array, *row: jax.Array) -> jax.Array:
        return draw_next(key, model, *row) if model.non_gaussian_dynamics else model.advance(*row)

    return list(_callbacks_in(jax.make_jaxpr(step)(blank_key(), *_examples(model)).jaxpr))


def _callbacks_in(program: core.Jaxpr) -> Iterator[Any]:
    for line in program.eqns:
        if line.primitive.name == "pure_callback":
            yield getattr(line.params["callback"], "callback_func", None)
        for inner in core.jaxprs_in_params(line.params):
            yield from _callbacks_in(inner)


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where the leaves of a pytree lie in one flat row."""

    structure: Any
    places: tuple[tuple[slice, tuple[int, ...]], ...]
    size: int

    @classmethod
    def of(cls, tree: PyTree) -> "_Layout":
        leaves, structure = jax.tree.flatten(tree)
        places, size = [], 0
        for leaf in leaves:
            places.append((slice(size, size := size + math.prod(leaf.shape)), leaf.shape))
        return cls(structure, tuple(places), size)

    def read(self, row: Any) -> PyTree:
        return self.structure.unflatten([row[at].reshape(shape) for at, shape in self.places])

    def write(self, tree: PyTree, row: np.ndarray, name: str) -> None:
        for (at, shape), leaf in zip(self.places, self.structure.flatten_up_to(tree), strict=True):
            if (value := np.asarray(leaf)).shape != shape:
                raise InputError(f"{name} returned shape {value.shape} where {shape} is needed")
            row[at] = value.ravel()


def _call_host(
    name: str,
    function: Callable[..., Any],
    simulator: Simulator,
    like: PyTree,
    params: PyTree,
    rest: tuple[PyTree, ...],
) -> PyTree:
    """`function(params, *rest)`, shaped as `like`.

    Leaving compiled code costs far more than a small simulator does, and more for each array. So a
    whole batch leaves at once, in two arrays. They go as raw words: `jax.enable_x64` does not reach
    the thread that calls back, where JAX would round float64 to float32.
    """
    dtype = jax.tree.leaves(rest)[0].dtype
    words = dtype.itemsize // 4
    first, second, result = map(_Layout.of, (params, rest, like))

    def call(own: np.ndarray, others: np.ndarray, row: np.ndarray) -> None:
        # Copies, because solvers often work in place and JAX's buffers are read-only.
        result.write(function(first.read(own.copy()), *second.read(others.copy())), row, name)

    def as_words(tree: PyTree) -> jax.Array:
        flat = jnp.concatenate([jnp.zeros(0, dtype), *map(jnp.ravel, jax.tree.leaves(tree))])
        return jax.lax.bitcast_convert_type(flat, np.uint32).ravel()

    found = jax.pure_callback(
        _Batch(simulator, call, dtype, result.size),
        jax.ShapeDtypeStruct((result.size * words,), np.uint32),
        as_words(params),
        as_words(rest),
        vmap_method="expand_dims",
    )
    found = found.reshape(-1, words) if words > 1 else found
    return result.read(jax.lax.bitcast_convert_type(found, dtype))


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Fills a row (size,) for each pair of rows of two arrays, whose leading axes broadcast."""

    simulator: Simulator
    call: Callable[[np.ndarray, np.ndarray, np.ndarray], None]
    dtype: np.dtype
    size: int

    def __call__(self, *arrays: Any) -> np.ndarray:
        params, rest = (np.ascontiguousarray(array).view(self.dtype) for array in arrays)
        batch = np.broadcast_shapes(params.shape[:-1], rest.shape[:-1])
        count = math.prod(batch)
        params, rest = (
            np.broadcast_to(part, (*batch, part.shape[-1])).reshape(count, part.shape[-1])
            for part in (params, rest)
        )
        # Batches are padded by repeating a row, which need not be worked out again.
        fresh = np.ones(count, bool)
        fresh[1:] = (params[1:] != params[:-1]).any(1) | (rest[1:] != rest[:-1]).any(1)
        # Nor need one that is already lost, on which a solver might never return.
        rows = np.flatnonzero(fresh & ~np.isnan(rest[:, : self.size]).all(1))
        found = np.empty((len(rows), self.size), self.dtype)
        self.simulator.fill(found, lambda n, row: self.call(params[rows[n]], rest[rows[n]], row))
        results = np.full((count, self.size), np.nan, self.dtype)
        results[rows] = found
        sources = np.maximum.accumulate(np.arange(count) * fresh)
        return results[sources].reshape(*batch, self.size).view(np.uint32)
