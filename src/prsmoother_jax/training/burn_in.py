"""Finding where the states live, for a model that has no `start` or `spin_up` of its own.

A prior is often far broader than any state that the system visits, and networks that practise on
its draws learn little of the data. Paths from it settle as they run. So their readings are compared
with the real ones after each of several delays, and simulations then wait as long as fits best.
"""

import math
import warnings

import jax
import numpy as np

from prsmoother_jax.execution.devices import Devices, as_key, draw_key_data
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.rollout import is_small, random_rollout
from prsmoother_jax.model.simulation import draw_observations, draw_start
from prsmoother_jax.records.windowing import Dataset, Windows
from prsmoother_jax.training.cost import simulator_cost
from prsmoother_jax.training.options import Training

_FEWEST_WINDOWS, _MOST_WINDOWS, _MOST_VALUES = 8, 128, 2**22
_USUAL_COST, _MOST_COST = 1.0, 15.0  # Of one search, in the units of `cost`.
_HORIZON_WINDOWS, _HORIZON_STEPS = 6, 300  # Delays reach the longer of these.
_GROWTH = 1.15  # From one delay that is tried to the next.
# Nats a window. Less than the first leaves the prior alone, and the second buys a shorter wait.
_CLEAR_GAIN, _SPARE_GAIN = 2.0, 0.1
_DELAYS = 16  # Quantiles that stand for their distribution.
_FEW_SENSORS = 16


def with_burn_in(model: Model, data: Dataset, options: Training) -> Dataset:
    """`data`, with the delays after which simulations at the model's values resemble it."""
    if options.burn_in is not None:
        return data._replace(burn_in=(options.burn_in,))
    practises = options.simulations or options.warm_start_steps or options.rehearsals
    if model.start or model.spin_up or options.chains or not practises:
        return data._replace(burn_in=(0,))
    return data._replace(burn_in=_find_delays(model, data.tiles))


def _find_delays(model: Model, tiles: Windows) -> tuple[int, ...]:
    length, size = tiles.length, math.prod(model.state_shape)
    count = int(np.clip(_MOST_VALUES // (length * size), _FEWEST_WINDOWS, _MOST_WINDOWS))
    real = tiles.take(tiles.openings(count))
    horizon, cost = max(_HORIZON_WINDOWS * length, _HORIZON_STEPS), simulator_cost(model)
    horizon = min(horizon, int(_MOST_COST / (_FEWEST_WINDOWS * cost)) - length)
    if len(real.inputs) < _FEWEST_WINDOWS or horizon < length:
        return (0,)
    devices = Devices.for_batch()
    paths = np.clip(_USUAL_COST / (cost * (horizon + length)), _FEWEST_WINDOWS, count)
    rows = np.arange(-(-int(paths) // devices.count) * devices.count) % len(real.inputs)

    powers = _GROWTH ** np.arange(math.ceil(math.log(horizon + 1, _GROWTH)))
    unit = length if model.columns.width else 1  # A window must stay in phase with its inputs.
    delays = np.unique(np.append(0, powers).astype(int) // unit * unit)
    observed = _flat(model, real.observations)
    missing, features = np.isnan(observed[rows]), []
    stretches = _Stretches(devices, model, real.inputs[rows])
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Of means over no readings.
        axes = (0, 1) if observed.shape[-1] <= _FEW_SENSORS else None
        centre, spread = np.nanmean(observed, axes), np.nanstd(observed, axes)
        for delay in delays:
            simulated = np.where(missing, np.nan, stretches.window(delay))
            features.append(_features((simulated - centre) / spread))
        fits = _log_fits(_features((observed - centre) / spread), np.stack(features))

    mixtures = [_mixture(fits[:reach]) for reach in range(1, len(delays) + 1)]
    scores = np.array([score for score, _ in mixtures])
    if not scores.max() > scores[0] + _CLEAR_GAIN:
        return (0,)
    weights = mixtures[int(np.argmax(scores > scores.max() - _SPARE_GAIN))][1]
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_DELAYS) + 0.5) / _DELAYS)
    return tuple(delays[chosen].tolist())


def _flat(model: Model, readings: np.ndarray) -> np.ndarray:
    """(window, time, sensor), in the space where the noise is additive."""
    values = np.asarray(model.observation_noise.transform(readings), float)
    return values.reshape(*readings.shape[:2], -1)


class _Stretches:
    """The readings of paths from the prior, simulated a window at a time as they are asked for."""

    def __init__(self, devices: Devices, model: Model, inputs: np.ndarray) -> None:
        self._devices, self._model, self._inputs = devices, model, inputs
        # Fixed, since the sizes of a fit depend on the result and should not vary with its seed.
        self._generator = np.random.default_rng(0)
        self._states = np.zeros((len(inputs), *model.state_shape), inputs.dtype)
        self._held, self._end = np.zeros((len(inputs), 0, math.prod(model.observation_shape))), 0

    def window(self, delay: int) -> np.ndarray:
        """(path, time, sensor). No delay may be shorter than the one before."""
        (count, length), devices = self._inputs.shape[:2], self._devices
        while self._end < delay + length:
            keys, fresh = draw_key_data(self._generator, count), np.full(count, self._end == 0)
            rows = [
                part[devices.local_rows(count)]
                for part in (keys, self._inputs, self._states, fresh)
            ]
            readings, self._states = devices.map(
                _stretch, devices.replicate(self._model), rows, vectorize=is_small(self._model)
            )
            self._held = np.concatenate([self._held[:, -length:], _flat(self._model, readings)], 1)
            self._end += length
        return self._held[:, delay - self._end :][:, :length]


def _stretch(model: Model, row: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
    key, inputs, first, fresh = row
    keys = jax.random.split(as_key(key), 3)
    first = jax.numpy.where(fresh, draw_start(keys[0], model, inputs[0]), first)
    path = random_rollout(keys[1], model, first, inputs[np.arange(len(inputs) + 1) % len(inputs)])
    return draw_observations(keys[2], model, path[:-1], inputs), path[-1]


def _features(values: np.ndarray) -> np.ndarray:
    """The level, size and pace (window, 6) of standardised readings, in each half of a window."""
    values, columns = np.where(np.isinf(values), np.nan, values), []
    for half in np.array_split(values, 2, 1):
        squares = (np.nanmean(part**2, (1, 2)) for part in (half, np.diff(half, axis=1)))
        columns += [np.arcsinh(np.nanmean(half, (1, 2))), *(np.log(s + 0.01) for s in squares)]
    return np.stack(columns, 1)


def _log_fits(real: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The log-density (delay, window) of `real` features, given `simulated` (delay, path, 6).

    Its tails are heavy, so that no one feature decides while the parameters are still wrong.
    """
    centre, spread = np.nanmean(simulated, 1)[:, None], np.nanstd(simulated, 1)[:, None] + 1e-3
    terms = -2.5 * np.log1p(((real - centre) / spread) ** 2 / 4) - np.log(spread)
    fits = np.where(np.isnan(terms[0]), 0, terms).sum(-1)
    sound = np.isfinite(simulated).any(-1).mean(1) >= 0.9 * np.isfinite(simulated[0]).any(-1).mean()
    return np.where(sound[:, None] & ~np.isnan(fits), fits, -np.inf)


def _mixture(fits: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean log-density of the best mixture over delays, and its weights, by EM."""
    peaks = fits.max(0)
    densities, weights = np.exp(fits - peaks), np.full(len(fits), 1 / len(fits))
    for _ in range(50):
        weights = weights * np.mean(densities / (weights @ densities), 1)
    return float(np.mean(peaks + np.log(weights @ densities))), weights
