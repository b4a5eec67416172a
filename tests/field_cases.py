"""Small linear fields, each with a Kalman smoother that is built from plain loops and matrices."""

import dataclasses
import functools
import itertools

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import multivariate_normal

import prsmoother_jax as prs

STEPS, SENSOR_NOISE = 6, 0.2
LAND = np.array([[c == "#" for c in row] for row in ("..#...", "..#...", "..#..#", "....##")])
BASIN = prs.Geometry((4, 6), False, land=LAND, coordinates=([3, 2, 1, 0], np.arange(6) * 1.5))


def stiffness(geometry, weights):
    """Minus the no-flux Laplacian over the sea cells, with a weight for each axis."""
    cells = [cell for cell in np.ndindex(geometry.shape) if geometry.sea[cell]]
    matrix = np.zeros((len(cells), len(cells)))
    for (i, cell), axis, side in itertools.product(enumerate(cells), range(len(weights)), (-1, 1)):
        other = list(cell)
        other[axis] += side
        if geometry.wraps[axis]:
            other[axis] %= geometry.shape[axis]
        if tuple(other) in cells:
            matrix[i, i] += weights[axis]
            matrix[i, cells.index(tuple(other))] -= weights[axis]
    return matrix


def matern(geometry, length, scale):
    """The covariance over the sea cells."""
    twice_nu = {1: 3, 2: 2}[len(geometry.shape)]
    operator = stiffness(geometry, (np.asarray(length) / geometry.spacing) ** 2 / twice_nu)
    covariance = np.linalg.matrix_power(np.eye(len(operator)) + operator, -2)
    deviations = np.sqrt(np.diag(covariance))
    return scale**2 * covariance / np.outer(deviations, deviations)


def interpolation(geometry, positions):
    """(position, sea cell) weights, for positions among the cells' centres."""
    units = np.eye(geometry.sea.size)[:, geometry.sea.ravel()].reshape(*geometry.shape, -1)
    weights = RegularGridInterpolator(geometry.coordinates, units)(positions)
    return weights / weights.sum(-1, keepdims=True)


@dataclasses.dataclass
class Case:
    """A model, and its matrices over the entries at sea."""

    model: prs.Model
    first_mean: float
    first: np.ndarray
    dynamics: np.ndarray
    process: np.ndarray
    sensors: np.ndarray  # (time, reading, entry)
    inputs: np.ndarray | None = None

    @functools.cached_property
    def sea(self):
        sea = self.model.domain.sea
        return np.broadcast_to(sea.T, self.model.state_shape[::-1]).T

    @functools.cached_property
    def record(self):
        generator, rows = np.random.default_rng(1), []
        state = generator.multivariate_normal(np.full(len(self.first), self.first_mean), self.first)
        for sensor in self.sensors:
            reading = sensor @ state + SENSOR_NOISE * generator.normal(size=len(sensor))
            rows.append(np.where(sensor.any(1), reading, np.nan))
            state = generator.multivariate_normal(self.dynamics @ state, self.process)
        return np.reshape(rows, (len(rows), *self.model.observation_shape))

    def smoothed(self, record=None):
        """Means and standard deviations (time, entry), and the log-likelihood."""
        record = self.record if record is None else record
        mean, covariance = np.full(len(self.first), self.first_mean), self.first
        steps, total = [], 0.0
        for row, sensor in zip(record.reshape(len(record), -1), self.sensors, strict=True):
            row, sensor = row[~np.isnan(row)], sensor[~np.isnan(row)]
            if len(row):
                spread = sensor @ covariance @ sensor.T + SENSOR_NOISE**2 * np.eye(len(row))
                total += multivariate_normal.logpdf(row, sensor @ mean, spread)
                gain = np.linalg.solve(spread, sensor @ covariance).T
                mean, covariance = (
                    mean + gain @ (row - sensor @ mean),
                    covariance - gain @ spread @ gain.T,
                )
            ahead = self.dynamics @ covariance @ self.dynamics.T + self.process
            steps.append((mean, covariance, ahead))
            mean, covariance = self.dynamics @ mean, ahead
        found = [steps[-1][:2]]
        for mean, covariance, ahead in steps[-2::-1]:
            gain = np.linalg.solve(ahead, self.dynamics @ covariance).T
            later_mean, later = found[-1]
            mean = mean + gain @ (later_mean - self.dynamics @ mean)
            found.append((mean, covariance + gain @ (later - ahead) @ gain.T))
        means, covariances = map(np.array, zip(*found[::-1], strict=True))
        return means, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)), total

    def errors(self, posterior):
        """The RMS error of the mean in exact deviations, and of the log of the spread."""
        mean, std, _ = self.smoothed()
        for part in (posterior.mean, posterior.std, *posterior.samples[:2]):
            assert np.array_equal(np.isnan(part), np.broadcast_to(~self.sea, part.shape))
        off = (np.asarray(posterior.mean)[:, self.sea] - mean) / std
        ratio = np.log(np.asarray(posterior.std)[:, self.sea] / std)
        return np.sqrt(np.mean(off**2)), np.sqrt(np.mean(ratio**2))


def _diffusing(geometry, observe, prior, process, mixing=None, named=None):
    def step(params, state):
        state = 0.9 * state + 0.1 * geometry.laplacian(state)
        return state if mixing is None else state @ mixing.T

    matrix = stiffness(geometry, geometry.spacing**-2.0)
    matrix = np.kron(0.9 * np.eye(len(matrix)) - 0.1 * matrix, 1 if mixing is None else mixing)
    noise = prs.noise.Gaussian(SENSOR_NOISE)
    options = {"process_noise": process, "geometry": named or geometry}
    return prs.Model(step, observe, prior, noise, **options), matrix


def _cloudy(sea):
    """Sensors on the cells, of which half see nothing at each step."""
    clear = np.random.default_rng(0).random((STEPS, sea.size, 1)) < 0.5
    return clear * np.eye(sea.size)[:, sea.ravel()]


def line(length=3.0, scale=0.4, learned=False):
    """Stations on a line with ends, and Matérn noise whose length and scale may be learned."""
    geometry = prs.Geometry(11, False, coordinates=np.linspace(0, 15, 11))
    positions = np.array([0.4, 2.0, 3.1, 5.5, 7.7, 9.0, 12.2, 14.9])
    settings = [prs.learn(v, bounds=(v / 4, 4 * v)) if learned else v for v in (length, scale)]
    prior, process = (
        prs.priors.Matern(geometry, 4.0, mean=1.0),
        prs.noise.Matern(geometry, *settings),
    )
    model, dynamics = _diffusing(geometry, prs.stations(geometry, positions), prior, process)
    sensors = np.stack([interpolation(geometry, positions[:, None])] * STEPS)
    return Case(
        model, 1.0, matern(geometry, 4.0, 1), dynamics, matern(geometry, length, scale), sensors
    )


def channel():
    """Two coupled variables in each cell, under clouds."""
    geometry, scales = prs.Geometry((3, 5), (False, True)), np.array([0.3, 0.15])
    prior = prs.priors.Matern(geometry, (1.0, 2.0), variables=2)
    model, dynamics = _diffusing(
        geometry,
        lambda params, state: state,
        prior,
        prs.noise.Matern(geometry, 1.5, scales),
        np.array([[0.9, 0.3], [-0.3, 0.9]]),
        "channel",
    )
    first = np.kron(matern(geometry, (1.0, 2.0), 1), np.eye(2))
    process = np.kron(matern(geometry, 1.5, 1), np.diag(scales**2))
    return Case(model, 0.0, first, dynamics, process, _cloudy(np.ones((3, 5, 2), bool)))


def basin():
    """Land and clouds, with a white prior and white noise."""
    prior, process = prs.priors.Normal(2.0, 1.0, LAND.shape), prs.noise.Gaussian(0.3)
    model, dynamics = _diffusing(BASIN, lambda params, state: state, prior, process)
    unit = np.eye(len(dynamics))
    return Case(model, 2.0, unit, dynamics, 0.09 * unit, _cloudy(~LAND))


def ships(length=2.5, scale=1.0, learned=False):
    """Land, Matérn fields and three moving sensors, one of which is once not heard from."""
    positions = np.random.default_rng(2).uniform(0, 1, (STEPS, 3, 2)) * [3, 1.4]
    positions += [[0, 0], [0, 1.5], [0, 4.5]]
    sensors = interpolation(BASIN, positions)
    positions[2, 1], sensors[2, 1] = np.nan, 0
    settings = [prs.learn(v, bounds=(v / 4, 4 * v)) if learned else v for v in (length, scale)]
    prior, process = prs.priors.Matern(BASIN, *settings), prs.noise.Matern(BASIN, (2.0, 3.0), 0.3)
    observe = prs.tracks(BASIN, ("lat", "lon"), points=3)
    model, dynamics = _diffusing(BASIN, observe, prior, process)
    first, process = matern(BASIN, length, scale), matern(BASIN, (2.0, 3.0), 0.3)
    return Case(model, 0.0, first, dynamics, process, sensors, positions)


CASES = {case.__name__: case for case in (line, channel, basin, ships)}
