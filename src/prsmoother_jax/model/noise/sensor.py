"""What every method asks of a sensor: a log-density, with a slope and a curvature.

A new sensor needs only `_log_density` and `sample`; the rest follows from them. Every method treats
a NaN in `observed` as a missing entry, and masks it before any arithmetic so that gradients stay
finite.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import (
    PyTree,
    by_name,
    call_with_inputs,
    freeze,
    hashable,
    is_concrete,
    pytree,
    replace,
    static,
)
from prsmoother_jax.model.distributions.bounds import TINY
from prsmoother_jax.model.distributions.packings import NonZero
from prsmoother_jax.model.parameters import Learned, as_float, is_learned, learn, resolve

_REPLICATES = 32
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def standard_log_prob(draw: jax.Array) -> jax.Array:
    """Log-density of an array of independent standard normal values."""
    return -jnp.sum(0.5 * draw**2 + HALF_LOG_TWO_PI)


def as_scale(value: Any, what: str) -> Any:
    """Check a spread. A learned one is kept positive whether or not the user said so."""
    value = as_float(value, what)
    if isinstance(value, Learned):
        free = value.prior is None and value.bounds == (-np.inf, np.inf)
        if free and is_concrete(value) and np.min(value.value) == 0 < np.max(value.value):
            return learn(value.value, positive=True, per_record=value.per_record)
        if is_concrete(value) and np.any(value.packed.value <= 0):
            raise InputError(f"{what} is learned, so it must start above zero")
        low, high = value.bounds
        return replace(value, bounds=(hashable(np.maximum(low, 0)), high), scale=1.0)
    if is_concrete(value) and np.any(value < 0):
        raise InputError(f"{what} cannot be negative")
    return value


def fixed_zeros(scale: Any) -> Any:
    """Which entries of a scale are zero and stay so, in the form of a static field."""
    if isinstance(scale, Learned) and isinstance(scale.packing, NonZero):
        return hashable(scale.packing.zeros)
    return isinstance(scale, np.ndarray) and hashable(scale == 0)


def check_broadcasts(value: Any, shape: tuple[int, ...], what: str) -> None:
    """Refuse a value that does not broadcast to `shape`."""
    if by_name(value) is not None:
        raise InputError(f"{what} must be a number or an array here, and not one for each name")
    given = np.shape(value.value)[bool(value.records) :] if is_learned(value) else np.shape(value)
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise InputError(f"{what} has shape {given}, which does not fit {shape}")


class Context(NamedTuple):
    """What a noise may depend on at one step."""

    params: PyTree  # As the model holds them.
    state: PyTree  # As the user structures it.
    inputs: Any  # (len(model.inputs),)
    lower: Any = np.nan  # (*observation): the detection limits of these readings, or NaN
    upper: Any = np.nan


@pytree
class Varying:
    """A noise's setting that is a function of `(params, state[, inputs])`."""

    function: Callable[..., Any] = static(compare=False)
    code: Callable[..., jax.Array] = static()

    def frozen(self, what: str, context: Context, shape: tuple[int, ...]) -> Self:
        """Traced for a step like `context`, at which the noise's values have `shape`."""
        evaluate = functools.partial(_evaluate, self.function)
        code = freeze(f"the function in {what} failed", evaluate, *context[:3], owner=self.function)
        check_broadcasts(code.shapes, shape, f"what the function in {what} returns")
        return replace(self, code=code)

    def at(self, context: Context) -> jax.Array:
        return self.code(*context[:3])


def _evaluate(function: Callable[..., Any], params: PyTree, state: PyTree, inputs: Any) -> Any:
    value = call_with_inputs(function, resolve(params), state, inputs)
    forms: list[Any] = [jax.tree.structure(tree) for tree in (value, state)]
    if by_name(value) is not None and forms[0] != forms[1]:
        raise InputError("it must return an array, or a value for every field of the state")
    if not hasattr(state, "dtype") and forms[0] == forms[1]:
        parts = jax.tree.map(lambda x, v: jnp.broadcast_to(v, x.shape).ravel(), state, value)
        value = jnp.concatenate(jax.tree.leaves(parts))
    return jnp.abs(jnp.asarray(value, inputs.dtype))  # So that a scale may be 0.1 * x.


def as_setting(value: Any, what: str) -> Any:
    """`as_scale`, which also takes a function, or a value for each named field or sensor."""
    if isinstance(value, Varying) or by_name(value) is not None:
        return value
    if callable(value):
        return Varying(value, functools.partial(_evaluate, value))
    return as_scale(value, what)


def slope_and_curvature(
    log_terms: Callable[[jax.Array], jax.Array], point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Of independent terms, entry by entry. Where one is convex, its curvature changes sign."""
    gradient = jax.grad(lambda point: jnp.sum(log_terms(point)))
    slope, second = jax.jvp(gradient, (point,), (jnp.ones_like(point),))
    return slope, jnp.maximum(jnp.abs(second), 1e-4 * slope**2)


# (another state's noise, its prediction) -> residuals
LeastSquares = Callable[[Any, jax.Array], jax.Array]


class Noise:
    """The distribution of readings around a prediction. All arrays share the prediction's shape."""

    @property
    def additive(self) -> bool:
        """Whether `residual` holds for any prediction, as Kalman-type baselines need."""
        return False

    @property
    def varies(self) -> bool:
        """Whether any setting is a function."""
        nodes = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Varying))
        return any(isinstance(node, Varying) for node in nodes)

    def check(self, shape: tuple[int, ...], what: str) -> None:
        """Refuse settings that do not fit values of `shape`."""

    def exact(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which readings (*shape) have no error, and so no density."""
        return np.zeros(shape, bool)

    def softened(self, shape: tuple[int, ...]) -> Self:
        """This noise, with an independent one of unit scale for the `exact` readings."""
        return self

    def impossible(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For each reason to refuse a reading, which of `values` (..., *observation) it fits."""
        return {}

    def at(self, context: Context) -> Self:
        """This noise at one step, with every function among its settings evaluated."""
        changes = {
            name: value.at(context)
            for name, value in vars(self).items()
            if isinstance(value, Varying | Noise)
        }
        return replace(self, **changes) if changes else self

    def widened(self, factor: jax.Array) -> Self:
        """This noise with its scale, if it has one, multiplied by `factor`."""
        return self

    def transform(self, values: Any) -> Any:
        """Map readings (..., *observation), NumPy's or JAX's, to where the noise is about even."""
        return values

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        """Each entry's scale, in the space of `transform`; zero if it has none."""
        return jnp.zeros(shape)

    def recorded(self, values: jax.Array) -> jax.Array:
        """Draws of `sample`, as an instrument would write them down."""
        return values

    def continued(self, values: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Undo `recorded` for a record (time, *observation) that starts near `first`."""
        return values

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        """Draw readings."""
        raise NotImplementedError

    def _log_density(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        raise NotImplementedError

    def log_tail(self, limit: jax.Array, predicted: jax.Array, side: int) -> jax.Array:
        """The log-probability of a reading below `limit` if `side` is -1, or above it if 1."""
        raise InputError(f"{type(self).__name__} noise cannot be censored")

    def log_terms(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """The log-density of each reading, and zero where it is missing."""
        missing = jnp.isnan(observed)
        terms = self._log_density(*(jnp.where(missing, 1.0, x) for x in (observed, predicted)))
        return jnp.where(missing, 0.0, terms)

    def log_prob(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """The log-density of the readings that are present."""
        return jnp.sum(self.log_terms(observed, predicted))

    def pull(self, observed: jax.Array, predicted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log-density's slope, and a non-negative curvature, in each prediction."""
        return slope_and_curvature(lambda point: self.log_terms(observed, point), predicted)

    def least_squares(self, observed: jax.Array, predicted: jax.Array) -> LeastSquares:
        """Residuals r such that, near `predicted`, the log-density changes as -|r|^2 / 2 does."""
        slope, curvature = self.pull(observed, predicted)
        root = jnp.sqrt(jnp.maximum(curvature, TINY))
        return lambda _, moved: slope / root - root * (moved - predicted)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """The misfit in units of the noise, and zero where missing."""
        return self.least_squares(observed, predicted)(self, predicted)

    def weight(self, residual: jax.Array) -> jax.Array:
        """The factor on each residual that lets least squares follow this noise's tails."""
        return jnp.ones_like(residual)

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        """Readings mapped to be standard normal if they came from this noise.

        Ranking each among fresh draws, with ties broken at random, does so for any sensor.
        """
        draw_key, tie_key = jax.random.split(key)
        draws = jax.vmap(self.sample, (0, None))(jax.random.split(draw_key, _REPLICATES), predicted)
        below, level = jnp.sum(draws < observed, 0), jnp.sum(draws == observed, 0)
        within = jax.random.uniform(tie_key, predicted.shape, minval=1e-4, maxval=1 - 1e-4)
        return ndtri((below + within * (level + 1)) / (_REPLICATES + 1))


def scale_squares(noise: Noise, observed: jax.Array, predicted: jax.Array) -> LeastSquares:
    """As `Noise.least_squares`, for what the readings say of a scale that varies."""

    def log_scale(noise: Noise) -> jax.Array:
        return jnp.log(jnp.maximum(noise.spread(predicted.shape), TINY))

    slope, curvature = slope_and_curvature(
        lambda change: noise.widened(jnp.exp(change)).log_terms(observed, predicted),
        jnp.zeros_like(predicted),
    )
    root = jnp.sqrt(jnp.maximum(curvature, TINY))
    return lambda moved, _: slope / root - root * (log_scale(moved) - log_scale(noise))
