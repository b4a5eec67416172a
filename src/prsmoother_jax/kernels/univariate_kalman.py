"""The Kalman filter and smoother that take readings one at a time, with an exact diffuse start.

For x' = F x + c + G w and a reading y = z x + e with variance h, each reading gives

    v = y - z m,    f = z P z^T + h,    K = P z^T / f,    m <- m + K v.

No matrix is inverted, so h may be zero: a reading with no error. The first state's covariance is
P + k D D^T as k grows without bound. A reading that sees a diffuse direction takes the limits of K
and 1 / f in powers of 1 / k, and removes that direction. The smoother carries back the weighted sum
of innovations r <- z^T v / f + (I - K z)^T r, in those powers too, and adds P r to each forecast.
Paths are drawn by smoothing simulated innovations, which is the simulation smoother.

Durbin and Koopman (2012), Time Series Analysis by State Space Methods, second edition.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.kernels.small import TINY_SIZE, product, times
from prsmoother_jax.kernels.square_root import lower_root

_AGREE = 1e-5  # Relative to its size, how closely a reading that was foreseen must be met.


class StateSpace(NamedTuple):
    """A linear-Gaussian record. The step from its last row leads nowhere, and is not used."""

    mean: jax.Array  # (d,) of the first state
    root: jax.Array  # (d, d)
    diffuse: jax.Array  # (d, q): D
    jacobians: jax.Array  # (time, d, d): F
    offsets: jax.Array  # (time, d): c
    noise: jax.Array  # (time, d, d): G
    rows: jax.Array  # (time, m, d + 1): [z | y], and zeros where nothing was read
    variances: jax.Array  # (time, m): h, which is 1 or 0


class _Moments(NamedTuple):
    """The covariance is `covariance` + k `reach` `unseen` `reach`^T."""

    mean: jax.Array
    covariance: jax.Array
    reach: jax.Array  # (d, q): where the dynamics have taken D
    unseen: jax.Array  # (q, q): projects on the directions that no reading has seen

    @property
    def powers(self) -> jax.Array:
        """The covariance's coefficients of 1 and, if anything is diffuse, of k: (d, n d)."""
        if not self.unseen.size:
            return self.covariance
        diffuse = product(product(self.reach, self.unseen), self.reach.T)
        return jnp.concatenate([self.covariance, diffuse], 1)


class _Reading(NamedTuple):
    """Leading axes (n,) hold the coefficients of 1 and, if anything is diffuse, of 1 / k."""

    gains: jax.Array  # (n, d): K
    weights: jax.Array  # (n,): 1 / f
    innovation: jax.Array
    term: jax.Array  # Of the log-likelihood, less the constant of a unit normal density.


class Filtering(NamedTuple):
    """What the filter found. `forecasts` lead with (time,), and `readings` with (time, m)."""

    forecasts: _Moments
    readings: _Reading
    last: _Moments  # Given all readings.
    log_units: jax.Array  # What the rescaling of D took from the log-likelihood.

    @property
    def terms(self) -> jax.Array:
        """Each row's log-likelihood (time,), without the log(2 pi) / 2 of each reading."""
        return self.readings.term.sum(1).at[0].add(self.log_units)

    @property
    def squares(self) -> jax.Array:
        """(time,) of the whitened innovations."""
        return jnp.sum(self.readings.weights[..., 0] * self.readings.innovation**2, 1)

    @property
    def undetermined(self) -> jax.Array:
        """Which columns (q,) of D the readings leave free, alone or in combination."""
        unseen = self.last.unseen
        return (jnp.diag(unseen) > 1e-6) & (jnp.trace(unseen) > 0.5)


def univariate_filter(system: StateSpace) -> Filtering:
    """Run through every row. A reading that was foreseen with certainty adds nothing if it is met.

    If it is not met, its term is minus infinity.
    """
    units = jax.lax.stop_gradient(_diffuse_units(system))

    def advance(forecast: _Moments, row: tuple[jax.Array, ...]) -> tuple[_Moments, tuple]:
        jacobian, offset, noise, *readings = row
        now, read = jax.lax.scan(_analyse, forecast, readings)
        spread = product(product(jacobian, now.covariance), jacobian.T) + product(noise, noise.T)
        # Once all is seen it is of no more use, and unstable dynamics would make it overflow.
        reach = product(jacobian, now.reach) * (jnp.trace(now.unseen) > 0.5)
        following = _Moments(times(jacobian, now.mean) + offset, spread, reach, now.unseen)
        return following, (forecast, read, now)

    covariance = product(system.root, system.root.T)
    first = _Moments(system.mean, covariance, system.diffuse * units, jnp.eye(len(units)))
    forecasts, readings, analyses = jax.lax.scan(advance, first, system[3:])[1]
    last = jax.tree.map(lambda part: part[-1], analyses)
    return Filtering(forecasts, readings, last, jnp.sum(jnp.log(units)))


class Conditioned(NamedTuple):
    """A Gaussian given readings with no error, whose density is N(innovations; 0, scales^2)."""

    mean: jax.Array  # (d,)
    covariance: jax.Array  # (d, d), which is NaN if anything is still diffuse
    innovations: jax.Array  # (m,), like the next two
    scales: jax.Array
    certain: jax.Array  # Whether a reading was foreseen, or saw a diffuse direction.
    undetermined: jax.Array  # Whether anything is still diffuse.


def given_exact_readings(
    mean: jax.Array, root: jax.Array, diffuse: jax.Array, rows: jax.Array, present: jax.Array
) -> Conditioned:
    """One analysis, by those of the `rows` (m, d + 1) that are `present`. See `StateSpace`."""
    start = _Moments(mean, product(root, root.T), diffuse, jnp.eye(diffuse.shape[1]))
    readings = [jnp.where(present[:, None], rows, 0.0), jnp.where(present, 0.0, 1.0)]
    last, read = jax.lax.scan(_analyse, start, readings, unroll=len(rows) <= TINY_SIZE)
    certain, undetermined = (
        read.weights[:, 0] == 0,
        jnp.any(product(diffuse, last.unseen) ** 2 > 1e-6),
    )
    log_weights = jnp.where(certain, read.term, jnp.log(read.weights[:, 0] + certain) / 2)
    covariance = jnp.where(undetermined, jnp.nan, last.covariance)
    innovations = jnp.where(certain, 0.0, read.innovation)
    return Conditioned(
        last.mean, covariance, innovations, jnp.exp(-log_weights), certain, undetermined
    )


def _diffuse_units(system: StateSpace) -> jax.Array:
    """Sizes (q,) for D's columns at which the first readings see each about equally."""
    size, count = system.diffuse.shape
    if not count:
        return jnp.ones(0)

    def advance(carry: tuple[jax.Array, ...], row: tuple[jax.Array, ...]) -> tuple[tuple, None]:
        (reach, largest, seen), (jacobian, rows) = carry, row
        own = jnp.abs(product(rows[:, :-1], reach)).max(0)
        seen += own > 0
        return (product(jacobian, reach) * (seen <= size), jnp.maximum(largest, own), seen), None

    start = (system.diffuse, jnp.zeros(count), jnp.zeros(count))
    largest = jax.lax.scan(advance, start, (system.jacobians, system.rows))[0][1]
    return 1 / jnp.where(largest > 0, largest, 1.0)


def _analyse(state: _Moments, row: list[jax.Array]) -> tuple[_Moments, _Reading]:
    (mean, covariance, *_), sensor, value, variance = state, row[0][:-1], row[0][-1], row[1]
    rounding, before = 16 * jnp.finfo(mean.dtype).eps, jnp.diag(covariance)
    innovation, cross = value - jnp.sum(sensor * mean), times(covariance, sensor)
    total, apart = jnp.sum(sensor * cross) + variance, jnp.sum(sensor**2 * before)
    news = (variance > 0) | (total > rounding * apart)
    weight = news / jnp.where(news, total, 1.0)
    size = jnp.abs(value) + jnp.sum(jnp.abs(sensor * mean)) + jnp.sqrt(jnp.abs(apart))
    foreseen = jnp.where(jnp.abs(innovation) <= _AGREE * size, math.log(2 * math.pi) / 2, -jnp.inf)
    fit = -(jnp.log(jnp.where(news, total, 1.0)) + weight * innovation**2) / 2
    read = _Reading(
        (weight * cross)[None], weight[None], innovation, jnp.where(news, fit, foreseen)
    )
    if state.unseen.size:
        state, read = _in_diffuse_limit(state, read, sensor, cross, total)
    # Joseph's form, which holds for any gain, and so for the limit of the gain too.
    gain = read.gains[0]
    left = covariance - jnp.outer(gain, cross)
    left += jnp.outer(variance * gain - times(left, sensor), gain)
    # What a reading with no error has fixed is left with no variance, rather than with rounding.
    free = (variance > 0) | (jnp.diag(left) > rounding * before)
    left = jnp.where(free & free[:, None], (left + left.T) / 2, 0.0)
    return state._replace(mean=mean + gain * innovation, covariance=left), read


def _in_diffuse_limit(
    state: _Moments, read: _Reading, sensor: jax.Array, cross: jax.Array, total: jax.Array
) -> tuple[_Moments, _Reading]:
    direction = times(state.unseen, times(state.reach.T, sensor))
    most = jnp.sum(times(jnp.abs(state.reach.T), jnp.abs(sensor)) ** 2)
    sees = jnp.sum(direction**2) > jnp.finfo(most.dtype).eps ** 1.2 * most
    size = jnp.where(sees, jnp.sum(direction**2), 1.0)
    weight = sees / size
    gain = jnp.where(sees, weight * times(state.reach, direction), read.gains[0])
    limit = _Reading(
        jnp.stack([gain, weight * (cross - gain * total)]),
        jnp.stack([read.weights[0] * ~sees, weight]),
        read.innovation,
        jnp.where(sees, -jnp.log(size) / 2, read.term),
    )
    return state._replace(unseen=state.unseen - weight * jnp.outer(direction, direction)), limit


def _before_reading(sums: jax.Array, sensor: jax.Array, gains: jax.Array) -> jax.Array:
    """(I - K z)^T r, in the powers of 1 / k of `sums` r (n, d, columns)."""
    along = jnp.sum(gains[0, :, None] * sums, 1)
    if len(gains) > 1:
        along = along.at[1].add(times(sums[0].T, gains[1]))
    return sums - sensor[:, None] * along[:, None]


def _corrections(system: StateSpace, found: Filtering, innovations: jax.Array) -> jax.Array:
    """P r (time, d, columns), for `innovations` (time, m, columns)."""

    def unread(sums: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        sensor, read, innovation = row
        own = read.weights[:, None, None] * jnp.outer(sensor, innovation)
        return _before_reading(sums, sensor, read.gains) + own, None

    def retreat(sums: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        jacobian, forecast, readings = row
        sums = jax.vmap(product, (None, 0))(jacobian.T, sums)
        sums = jax.lax.scan(unread, sums, readings, reverse=True)[0]
        return sums, product(forecast.powers, jnp.concatenate(sums))

    readings = (system.rows[..., :-1], found.readings, innovations)
    start = jnp.zeros((*found.readings.gains.shape[2:], innovations.shape[-1]))
    rows = (system.jacobians, found.forecasts, readings)
    return jax.lax.scan(retreat, start, rows, reverse=True)[1]


def smoothed_mean(system: StateSpace, found: Filtering) -> jax.Array:
    """(time, d), given all readings."""
    corrections = _corrections(system, found, found.readings.innovation[..., None])
    return found.forecasts.mean + corrections[..., 0]


def smoothed_errors(system: StateSpace, found: Filtering, draws: jax.Array) -> jax.Array:
    """Departures (count, time, d) from that mean, for standard `draws` (time + 1, d + m, count).

    It simulates the filter's errors and not the states, which unstable dynamics would blow up.
    """
    size = len(system.mean)

    def read(error: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        sensor, variance, gains, draw = row
        innovation = times(error.T, sensor) + variance * draw
        return error - jnp.outer(gains[0], innovation), innovation

    def advance(error: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple]:
        jacobian, noise, draw, *readings = row
        left, innovations = jax.lax.scan(read, error, (*readings, draw[size:]))
        return product(jacobian, left) + product(noise, draw[:size]), (error, innovations)

    readings = (system.rows[..., :-1], system.variances, found.readings.gains)
    rows = (system.jacobians, system.noise, draws[1:], *readings)
    errors, innovations = jax.lax.scan(advance, product(system.root, draws[0, :size]), rows)[1]
    return jnp.moveaxis(errors - _corrections(system, found, innovations), 2, 0)


def smoothed_std(system: StateSpace, found: Filtering) -> jax.Array:
    """(time, d), as a sum of squares, since P - P N P loses every digit under a wide prior.

    With e the forecast's error, r = N e + W u for independent standard normal u. So the smoothed
    error is (I - P N) e - P W u. This carries [N | W] back.
    """
    powers, size = found.readings.gains.shape[2:]

    def joined(slope: jax.Array, *roots: jax.Array) -> jax.Array:
        root = lower_root(jnp.concatenate(jnp.concatenate(roots, -1)))
        return jnp.concatenate([slope, root.reshape(powers, size, -1)], -1)

    def unread(sums: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        sensor, variance, read = row
        sums = _before_reading(sums, sensor, read.gains)
        own = (read.weights[:, None] * sensor - sums[..., :size] @ read.gains[0])[..., None]
        return joined(sums[..., :size] + own * sensor, sums[..., size:], variance * own), None

    def retreat(sums: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        jacobian, noise, forecast, readings = row
        slope, root = jnp.split(jacobian.T @ sums, [size], -1)
        sums = joined(slope @ jacobian, root, slope @ noise)
        sums = jax.lax.scan(unread, sums, readings, reverse=True)[0]
        slope, root = jnp.split(forecast.powers @ jnp.concatenate(sums), [size], -1)
        kept = jnp.eye(size) - slope
        return sums, jnp.sum(kept @ forecast.covariance * kept, 1) + jnp.sum(root**2, 1)

    readings = (system.rows[..., :-1], system.variances, found.readings)
    rows = (system.jacobians, system.noise, found.forecasts, readings)
    start = jnp.zeros((powers, size, (1 + powers) * size))
    return jnp.sqrt(jnp.maximum(jax.lax.scan(retreat, start, rows, reverse=True)[1], 0))
