"""Intervals for the learned values of a state that is too large for the evidence.

The ELBO's gradient is biased, but at the true values it has the same mean on real windows as on
simulated ones. That equation gives a second estimate, and a sandwich covariance for it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution.batching import WindowSet, map_windows
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.inference.amortized import draw_path, encode
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import (
    float_type,
    free_values,
    learned_leaves,
    log_prior,
)
from prsmoother_jax.model.pytrees import replace
from prsmoother_jax.model.rollout import random_rollout
from prsmoother_jax.model.simulation import read_like
from prsmoother_jax.model.window import Window
from prsmoother_jax.routes.space import moved, split_point
from prsmoother_jax.training.bias_errors import (
    BiasErrors,
    has_plain_bias,
    moment_errors,
    shared_square,
    size_of_errors,
)
from prsmoother_jax.training.twins import TwinSource

_MOST_ENTRIES = 24  # Each costs a pass over some twins.
_VALUES, _FEWEST_WINDOWS, _MOST_WINDOWS = 2**25, 64, 512
_MOVES, _LONGEST_MOVE, _LONGEST_PROBE = 4, 0.5, 0.1  # In unconstrained units.
_FAILED = 4.0  # Standard errors between the two estimates.
_WINDOWS_PER_DRAW = 3  # Of the errors of a bias.


class _Check(NamedTuple):
    """The second estimate less the present one, and its standard errors: (k,) each."""

    shift: np.ndarray
    errors: np.ndarray
    bias: BiasErrors | None

    def within(self, deviations: float) -> bool:
        """Whether no value's two estimates differ by more."""
        return bool(np.all(np.abs(self.shift) < deviations * self.errors))


def with_intervals(
    seed: list[int], smoother: Smoother, tiles: WindowSet, source: TwinSource
) -> tuple[Smoother, dict[str, Any] | None]:
    """The smoother, moved where the second estimate clearly differs, and notes as a calibration's.

    Each error includes what difference is left. Values that cannot be checked have none. The
    `source` is told the errors of a bias, as real readings have them too.
    """
    model = smoother.model
    values = tiles.length * math.prod(model.state_shape)
    twins = int(np.clip(_VALUES // values, _FEWEST_WINDOWS, _MOST_WINDOWS))
    real = np.linspace(0, len(tiles) - 1, min(twins, len(tiles))).astype(int)
    # Training saw more data than the check, unless the check sees it all.
    enough = 2.0 if len(real) < len(tiles) else 0.5
    names = _checkable(model, source.from_prior and model.prior.gaussian)
    biased = "bias" not in names and has_plain_bias(model)
    if not (names or biased):
        return smoother, None
    bias = moment_errors(model, tiles, source) if biased else None
    # Twins that start on the attractor do not show how that shifts with the values. Their slope
    # then serves for the size of an error, but is no guide to follow.
    fitted, moves = smoother, _MOVES if source.from_prior else 0
    for move in range(moves + 1):
        check = _check([*seed, move], smoother, names, tiles, real, source, twins, bias)
        if check is None or move == moves or check.within(enough):
            break
        step = check.shift * min(1, _LONGEST_MOVE / np.abs(check.shift).max())
        smoother = replace(smoother, model=moved(smoother.model, step, names))
    if check is None or (moves and not check.within(_FAILED)):
        source.pool(model)
        return fitted, {"errors": {}, "settled": False}
    errors = split_point(_leaves(model, names), np.hypot(check.shift, check.errors))
    if check.bias is not None:
        errors["bias"], source.offsets = check.bias.unconstrained(model), check.bias.draws
    errors = {name: _rounded(error) for name, error in errors.items()}
    return smoother, {
        "errors": errors,
        "steps": len(real) * tiles.length,
        "settled": check.within(_FAILED),
    }


def _rounded(errors: np.ndarray) -> Any:
    """For JSON, which has no infinity."""
    return np.vectorize(lambda e: float(f"{e:.3g}") if e < np.inf else None, [object])(
        errors
    ).tolist()


def _checkable(model: Model, from_prior: bool) -> tuple[str, ...]:
    """The smallest learned values that the simulations depend on."""
    if model.columns.record:
        return ()
    sizes = {name: leaf.value.size for name, leaf in learned_leaves(model).items()}
    names = sorted((n for n in sizes if from_prior or not n.startswith("prior.")), key=sizes.get)  # type: ignore[arg-type]
    return tuple(
        sorted(names[: int(np.sum(np.cumsum([sizes[n] for n in names]) <= _MOST_ENTRIES))])
    )


def _leaves(model: Model, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: learned_leaves(model)[name] for name in names}


def _check(
    seed: list[int],
    smoother: Smoother,
    names: tuple[str, ...],
    tiles: WindowSet,
    real: np.ndarray,
    source: TwinSource,
    count: int,
    bias: BiasErrors | None,
) -> _Check | None:
    """One Newton step, or None if the data do not determine the values."""
    model, twins = smoother.model, source.draw(count, smoother.model)
    size, shape = (
        sum(leaf.value.size for leaf in _leaves(model, names).values()),
        model.observation_shape,
    )

    def scores(rows: np.ndarray, change: Any = 0.0, offsets: Any = 0.0, twin: bool = True) -> Any:
        """Of real windows, or of twins made again with the values and the readings moved."""
        change, offsets = (
            np.broadcast_to(part, own).astype(float_type())
            for part, own in ((change, size), (offsets, (len(rows), *shape)))
        )
        extra = (twins.states[: len(rows), 0], offsets, np.full(len(rows), twin))
        windows, values = twins.windows if twin else tiles, 4 * twins.states[0].size
        how: dict[str, Any] = {"extra": extra, "options": (names,)}
        found = map_windows([*seed, twin], _score, (smoother, change), windows, values, rows, **how)
        return np.where(np.isfinite(found), found, np.nan).astype(float)

    observed, simulated = scores(real, twin=False), scores(np.arange(count))
    from_bias = np.zeros(size)
    if bias is not None:
        offsets = bias.draws.repeat(_WINDOWS_PER_DRAW, 0)
        responses = scores(np.arange(len(offsets)), offsets=offsets) - simulated[: len(offsets)]
        responses = np.nan_to_num(responses).reshape(len(bias.draws), _WINDOWS_PER_DRAW, -1)
        residuals = (part[..., size:] for part in (observed, simulated, responses))
        factor = size_of_errors(*residuals, share=len(real) / len(tiles))  # type: ignore[misc]
        bias = BiasErrors(*(factor * part for part in bias))
        from_bias = np.maximum(shared_square(factor * responses[..., :size]), 0)
    if not size:
        return _Check(np.zeros(0), np.zeros(0), bias)

    few = np.arange(max(count // max(size, 8), 24))
    base = simulated[few, :size]
    observed, simulated = (
        part[~np.isnan(part[:, :size]).any(1), :size] for part in (observed, simulated)
    )
    if not len(observed) or len(simulated) < count / 2:
        return None
    variance = np.atleast_2d(np.cov(simulated.T))
    probes = np.minimum((np.diag(variance) + 1e-30) ** -0.5, _LONGEST_PROBE)
    slopes = [
        np.nanmean(scores(few, probe * unit)[:, :size] - base, 0) / probe
        for probe, unit in zip(probes, np.eye(size), strict=True)
    ]
    # A few real windows cannot tell their own variance.
    own = np.atleast_2d(np.cov(observed.T)) if len(observed) >= 8 * size + 24 else variance
    pull, curvature = (np.asarray(part, float) / len(tiles) for part in _prior_terms(model, names))
    try:
        inverse = np.linalg.inv(np.stack(slopes, 1) + curvature)
    except np.linalg.LinAlgError:
        return None
    middle = own / len(observed) + variance / len(simulated) + curvature / len(tiles)
    errors = np.sqrt(np.abs(np.diag(inverse @ (middle + np.diag(from_bias)) @ inverse.T)))
    shift = inverse @ (observed.mean(0) - simulated.mean(0) + pull)
    return _Check(shift, errors, bias) if np.isfinite([shift, errors]).all() else None


def _prior_terms(model: Model, names: tuple[str, ...]) -> tuple[jax.Array, jax.Array]:
    """The slope (k,) and curvature (k, k) of the values' log-prior."""
    leaves, free = _leaves(model, names), free_values(model)
    point = jnp.concatenate([free[name].ravel() for name in names])
    slope = jax.grad(lambda point: log_prior(model, split_point(leaves, point)))
    return slope(point), -jax.jacrev(slope)(point)


def _score(
    key: jax.Array,
    shared: tuple[Smoother, jax.Array],
    window: Window,
    first: jax.Array,
    offset: jax.Array,
    simulated: jax.Array,
    names: tuple[str, ...],
) -> jax.Array:
    """The ELBO's gradient (k,), and after it each sensor's mean residual.

    They are of the window, or of a twin that starts from `first` and reads `offset` too high.
    """
    (smoother, change), keys = shared, jax.random.split(key, 3)
    truth = moved(smoother.model, change, names)
    if any(name.startswith("prior.") for name in names):
        redrawn = truth.prior.colour(smoother.model.prior.whiten(first))
        first = redrawn if window.interior is None else jnp.where(window.interior, first, redrawn)
    twin = read_like(keys[0], truth, random_rollout(keys[1], truth, first, window.inputs), window)
    window = window._replace(observations=jnp.where(simulated, twin + offset, window.observations))
    encoding = encode(smoother, window)

    def bound(change: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = replace(smoother, model=moved(smoother.model, change, names))
        draw = draw_path(keys[2], own, window, encoding)
        return draw.elbo, draw.states

    gradient, states = jax.grad(bound, has_aux=True)(jnp.zeros_like(change))
    residuals = window.observations - jax.vmap(smoother.model.predict)(states, window.inputs)
    return jnp.append(gradient, jnp.nanmean(residuals, 0))
