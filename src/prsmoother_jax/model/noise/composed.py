"""Sensors built from other noises."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import assign, by_name, pytree, replace, static
from prsmoother_jax.model.distributions.bounds import TINY
from prsmoother_jax.model.noise.custom import Custom
from prsmoother_jax.model.noise.scaled import Gaussian, StudentT
from prsmoother_jax.model.noise.sensor import Context, LeastSquares, Noise, check_broadcasts

_TURNS = 3  # To each side, over which a wrapped density is summed.


def named_parts(noise: Any) -> dict[str, Any] | None:
    """A noise for each name, if `noise` or its scale is given by name."""
    scales = by_name(getattr(noise, "scale", None)) if isinstance(noise, Noise) else None
    if scales is None:
        return by_name(noise)
    return {name: dataclasses.replace(noise, scale=scale) for name, scale in scales.items()}


def as_noise(noise: Any, what: str = "observation_noise") -> Noise:
    """Accept a noise, a function that returns a distribution, or a dictionary of them by sensor."""
    if (parts := named_parts(noise)) and all(isinstance(name, str) for name in parts):
        return BySensor({n: as_noise(part, f"the noise of {n!r}") for n, part in parts.items()})
    if callable(noise) and not isinstance(noise, type) and not hasattr(noise, "log_prob"):
        return Custom.of(noise)
    if not isinstance(noise, Noise):
        raise InputError(
            f"{what} must be a noise model, such as noise.Gaussian(1.0), a function that returns a "
            "distribution, or a dictionary of those by sensor"
        )
    return noise


class _Wrapper(Noise):
    noise: Noise

    def check(self, shape: tuple[int, ...], what: str) -> None:
        self.noise.check(shape, what)
        if self.noise.exact(shape).any():
            raise InputError(f"the scale of {what} must be above zero if it is wrapped or censored")

    def widened(self, factor: jax.Array) -> Self:
        return replace(self, noise=self.noise.widened(factor))

    def transform(self, values: Any) -> Any:
        return self.noise.transform(values)

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        return self.noise.spread(shape)


@pytree
class Wrapped(_Wrapper):
    """An angle: readings that differ by a whole `period`, such as 360, are the same.

    `noise` is Gaussian or Student-t. The state is free to turn past the period.
    """

    noise: Noise
    period: float = static(default=2 * math.pi)

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Gaussian | StudentT):
            raise InputError("only Gaussian and Student-t noise can be wrapped")
        if getattr(self.noise, "covariance", None) is not None:
            raise InputError("correlated noise cannot be wrapped")
        if not 0 < self.period < math.inf:
            raise InputError(f"the period must be positive, not {self.period}")
        assign(self, period=float(self.period))

    @property
    def additive(self) -> bool:
        return True

    def _nearest(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return observed - self.period * jnp.round(
            jax.lax.stop_gradient(observed - predicted) / self.period
        )

    def recorded(self, values: jax.Array) -> jax.Array:
        return self._nearest(values, jnp.zeros(()))

    def continued(self, values: np.ndarray, first: np.ndarray) -> np.ndarray:
        columns = np.array(values).reshape(len(values), -1)
        for column, start in zip(columns.T, np.ravel(first), strict=True):
            seen = ~np.isnan(column)
            column[seen] = np.unwrap(np.append(start, column[seen]), period=self.period)[1:]
        return columns.reshape(values.shape)

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        return self.noise.sample(key, predicted)

    def _log_density(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        nearest, turns = self._nearest(observed, predicted), jnp.arange(-_TURNS, _TURNS + 1.0)
        terms = jax.vmap(lambda n: self.noise.log_terms(nearest + n * self.period, predicted))(
            turns
        )
        return jax.nn.logsumexp(terms, 0)

    def least_squares(self, observed: jax.Array, predicted: jax.Array) -> LeastSquares:
        return self.noise.least_squares(self._nearest(observed, predicted), predicted)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self.noise.residual(self._nearest(observed, predicted), predicted)

    def weight(self, residual: jax.Array) -> jax.Array:
        return self.noise.weight(residual)

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self.noise.scores(key, self._nearest(observed, predicted), predicted)


@pytree
class Censored(_Wrapper):
    """Detection limits: a reading at or beyond `lower` or `upper` says only that it lies there.

    A cell such as `<0.5` or `>100` in a file or a frame brings a limit of its own.
    """

    noise: Noise
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        assign(self, noise=as_noise(self.noise, "censored noise"))
        if isinstance(self.noise, BySensor):
            raise InputError('censor each sensor by itself: {"name": noise.Censored(...), ...}')
        if isinstance(self.noise, Custom):
            assign(self, noise=self.noise.censorable())
        for name, end in (("lower", -np.inf), ("upper", np.inf)):
            limit = getattr(self, name)
            assign(self, **{name: np.asarray(end if limit is None else limit, np.float64)})
        if not np.all(self.lower < self.upper):
            raise InputError("the lower detection limit must lie below the upper one")

    def check(self, shape: tuple[int, ...], what: str) -> None:
        super().check(shape, what)
        for limit in (self.lower, self.upper):
            check_broadcasts(limit, shape, f"a limit of {what}")

    def impossible(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return self.noise.impossible(np.clip(values, self.lower, self.upper))

    def at(self, context: Context) -> Self:
        lower = jnp.where(jnp.isnan(context.lower), self.lower, context.lower)
        upper = jnp.where(jnp.isnan(context.upper), self.upper, context.upper)
        return replace(self, noise=self.noise.at(context), lower=lower, upper=upper)

    def continued(self, values: np.ndarray, first: np.ndarray) -> np.ndarray:
        impossible = [*self.noise.impossible(values).values(), np.zeros(values.shape, bool)]
        return np.where(np.any(impossible, 0), self.lower, values).astype(values.dtype)

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        return jnp.clip(self.noise.sample(key, predicted), self.lower, self.upper)

    def _leeway(self, limit: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """For a reading at the limit that has been through float32, but well within the noise."""
        limit, spread = jnp.nan_to_num(limit, posinf=0, neginf=0), self.spread(shape)
        leeway = 1e-6 * jnp.abs(limit)
        size = jnp.abs(jax.jvp(self.transform, (limit,), (leeway,))[1])
        return jax.lax.stop_gradient(
            leeway * jnp.where((spread > 0) & (size > 0.1 * spread), 0.1 * spread / size, 1.0)
        )

    def _sides(
        self, observed: jax.Array, predicted: jax.Array
    ) -> list[tuple[jax.Array, jax.Array]]:
        """For each limit, which readings are past it and the log-probability of that."""
        sides = []
        for side, limit in ((-1, self.lower), (1, self.upper)):
            past = side * (observed - limit) >= -self._leeway(limit, predicted.shape)
            limit = jnp.where(past, limit, jax.lax.stop_gradient(predicted))
            sides.append((past, self.noise.log_tail(limit, predicted, side)))
        return sides

    def log_terms(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        (below, low), (above, high) = self._sides(observed, predicted)
        measured = self.noise.log_terms(jnp.where(below | above, jnp.nan, observed), predicted)
        return jnp.where(below, low, jnp.where(above, high, measured))

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        (below, low), (above, high) = self._sides(observed, predicted)
        share = jax.random.uniform(jax.random.fold_in(key, 1), predicted.shape, minval=1e-4)
        score = ndtri(jnp.maximum(share * jnp.exp(jnp.where(below, low, high)), TINY))
        measured = self.noise.scores(key, observed, predicted)
        return jnp.where(below, score, jnp.where(above, -score, measured))


@pytree
class BySensor(Noise):
    """A noise for each entry of an observation (sensor,), by name and in order."""

    parts: dict[str, Noise]

    @property
    def additive(self) -> bool:
        return all(part.additive for part in self.parts.values())

    def _each(self, method: str, *arrays: Any, key: jax.Array | None = None) -> Any:
        columns = []
        for i, part in enumerate(self.parts.values()):
            keys = () if key is None else (jax.random.fold_in(key, i),)
            columns.append(getattr(part, method)(*keys, *(array[..., i] for array in arrays)))
        return (np if isinstance(columns[0], np.ndarray) else jnp).stack(columns, -1)

    def _with(self, change: Callable[[int, Noise], Noise]) -> Self:
        parts = {name: change(i, part) for i, (name, part) in enumerate(self.parts.items())}
        return replace(self, parts=parts)

    def check(self, shape: tuple[int, ...], what: str) -> None:
        if shape != (len(self.parts),):
            raise InputError(f"{what} names {len(self.parts)} sensors, but observe returns {shape}")
        for name, part in self.parts.items():
            part.check((), f"{what} of {name!r}")

    def exact(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.array([part.exact(()) for part in self.parts.values()])

    def softened(self, shape: tuple[int, ...]) -> Self:
        return self._with(lambda _, part: part.softened(()))

    def impossible(self, values: np.ndarray) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for i, part in enumerate(self.parts.values()):
            for reason, where in part.impossible(values[..., i]).items():
                found.setdefault(reason, np.zeros(values.shape, bool))[..., i] = where
        return found

    def at(self, context: Context) -> Self:
        lower, upper = (jnp.broadcast_to(limit, len(self.parts)) for limit in context[3:])
        return self._with(lambda i, part: part.at(context._replace(lower=lower[i], upper=upper[i])))

    def widened(self, factor: jax.Array) -> Self:
        return self._with(lambda i, part: part.widened(factor[i]))

    def spread(self, shape: tuple[int, ...]) -> jax.Array:
        return jnp.stack([part.spread(()) for part in self.parts.values()])

    def transform(self, values: Any) -> Any:
        return self._each("transform", values)

    def recorded(self, values: jax.Array) -> jax.Array:
        return self._each("recorded", values)

    def continued(self, values: np.ndarray, first: np.ndarray) -> np.ndarray:
        return self._each("continued", values, first)

    def sample(self, key: jax.Array, predicted: jax.Array) -> jax.Array:
        return self._each("sample", predicted, key=key)

    def log_terms(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self._each("log_terms", observed, predicted)

    def residual(self, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self._each("residual", observed, predicted)

    def weight(self, residual: jax.Array) -> jax.Array:
        return self._each("weight", residual)

    def scores(self, key: jax.Array, observed: jax.Array, predicted: jax.Array) -> jax.Array:
        return self._each("scores", observed, predicted, key=key)

    def least_squares(self, observed: jax.Array, predicted: jax.Array) -> LeastSquares:
        each = [
            p.least_squares(observed[i], predicted[i]) for i, p in enumerate(self.parts.values())
        ]
        return lambda _, moved: jnp.stack([own(None, moved[i]) for i, own in enumerate(each)])


def noise_parts(noise: Noise) -> list[Noise]:
    """`noise` and every noise inside it."""
    inner = noise.parts.values() if isinstance(noise, BySensor) else vars(noise).values()
    return [
        noise,
        *(part for item in inner if isinstance(item, Noise) for part in noise_parts(item)),
    ]
