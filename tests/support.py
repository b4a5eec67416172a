"""Small models, and an oracle that shares no code with the library."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import prsmoother_jax as prs

ROOT = Path(__file__).parent.parent
TINY = prs.Network(width=8, depth=1, rounds=0, flow_depth=1)
BRIEF = prs.Training(
    warm_start_steps=0,
    steps=4,
    batch_size=2,
    simulations=False,
    optimizer="adam",
    thinning=0.0,
    calibrate=False,
)


def _step(params, state, inputs):
    return params["A"] @ state + params["B"] @ inputs


def _observe(params, state, inputs):
    return params["C"] @ state


class Linear(NamedTuple):
    """x' = A x + B u + N(0, Q), y = C x + bias + N(0, R), x[0] ~ N(mean, P)."""

    A: np.ndarray = np.array([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, 0.0, 0.8]])
    B: np.ndarray = np.array([[1.0], [0.0], [0.5]])
    C: np.ndarray = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0]])
    Q: np.ndarray = np.array([[0.1, 0.03, 0.0], [0.03, 0.2, 0.0], [0.0, 0.0, 0.1]])
    R: np.ndarray = np.array([[0.5, 0.3], [0.3, 0.6]])
    mean: np.ndarray = np.array([1.0, -1.0, 0.5])
    P: np.ndarray = np.diag([1.0, 2.0, 0.5])
    bias: np.ndarray = np.array([2.0, -1.0])

    def model(self, **options):
        parts = {
            "prior": prs.priors.Normal(self.mean, covariance=self.P),
            "observation_noise": prs.noise.Gaussian(covariance=self.R),
            "process_noise": prs.noise.Gaussian(covariance=self.Q) if self.Q.any() else None,
            "params": {"A": self.A, "B": self.B, "C": self.C},
            "bias": self.bias,
            "inputs": ("push",),
        }
        return prs.Model(_step, _observe, **(parts | options))

    def _prior(self, inputs):
        steps, size = len(inputs), len(self.A)
        spread = np.zeros((steps, size, steps, size))
        for t in range(steps):
            for s in range(t + 1):
                spread[t, :, s] = np.linalg.matrix_power(self.A, t - s)
        spread = spread.reshape(steps * size, -1)
        drive = np.concatenate([self.mean, (inputs[:-1] @ self.B.T).ravel()])
        return spread @ drive, spread @ block_diag(self.P, *[self.Q] * (steps - 1)) @ spread.T

    def simulate(self, inputs, seed=0):
        generator = np.random.default_rng(seed)
        states = generator.multivariate_normal(*self._prior(inputs)).reshape(len(inputs), -1)
        noise = generator.multivariate_normal(self.bias, self.R, len(inputs))
        return states @ self.C.T + noise

    def posterior(self, observations, inputs):
        """Mean, standard deviation and log-likelihood, by conditioning one dense Gaussian."""
        steps, (mean, cov) = len(inputs), self._prior(inputs)
        seen, evidence = ~np.isnan(observations).ravel(), 0.0
        if seen.any():
            sensors = np.kron(np.eye(steps), self.C)[seen]
            total = sensors @ cov @ sensors.T + np.kron(np.eye(steps), self.R)[np.ix_(seen, seen)]
            misfit = (observations - self.bias).ravel()[seen] - sensors @ mean
            evidence = multivariate_normal(cov=total).logpdf(misfit)
            gain = np.linalg.solve(total, sensors @ cov).T
            mean, cov = mean + gain @ misfit, cov - gain @ sensors @ cov
        return mean.reshape(steps, -1), np.sqrt(np.diag(cov)).reshape(steps, -1), evidence

    def filtered(self, observations, inputs):
        parts = [self.posterior(observations[:t], inputs[:t]) for t in range(1, len(inputs) + 1)]
        return *(np.stack([part[i][-1] for part in parts]) for i in (0, 1)), parts[-1][2]


def hard_cases(steps=3):
    """Cases that broke other libraries, as (system, observations, inputs).

    The default length equals the state's size, which is one of them.
    """
    system, inputs = Linear(), np.zeros((steps, 1))

    def without(*index):
        observations = system.simulate(inputs)
        observations[index] = np.nan
        return system, observations, inputs

    impulse, distant = inputs.copy(), system._replace(mean=system.mean + 1000)
    impulse[1] = 25.0
    return {
        "complete": (system, system.simulate(inputs), inputs),
        "all missing": without(slice(None)),
        "first missing": without(slice(0, 2)),
        "one entry missing": without(1, 0),
        "impulse": (system, system.simulate(impulse), impulse),
        "prior mean 1000": (distant, distant.simulate(inputs), inputs),
    }


def _decay(params, state):
    return params["decay"] * state


def _whole(params, state):
    return state


def decay_model(decay=0.9, unit=1.0, **options):
    """Two independent AR(1) processes, both observed."""
    parts = {
        "prior": prs.priors.Normal(0.0, unit, shape=(2,)),
        "observation_noise": prs.noise.Gaussian(0.5 * unit),
        "process_noise": prs.noise.Gaussian(0.4 * unit),
        "params": {"decay": decay},
    }
    return prs.Model(_decay, _whole, **(parts | options))


def decay_oracle(observations, decay=0.9):
    eye, zero = np.eye(2), np.zeros(2)
    system = Linear(decay * eye, np.zeros((2, 1)), eye, 0.16 * eye, 0.25 * eye, zero, eye, zero)
    return system.posterior(np.asarray(observations, float), np.zeros((len(observations), 1)))


def square(params, state):
    return jnp.square(state)


def python(*arguments, cwd=ROOT, fast=False, wait=True, **environment):
    """Run Python. `fast` optimises compiled code, for work that outweighs its compilation."""
    path = os.pathsep.join(str(ROOT / folder) for folder in ("src", ".", "tests"))
    variables = os.environ | {"PYTHONPATH": path} | environment
    if fast:
        del variables["XLA_FLAGS"]
    command = [sys.executable, *map(str, arguments)]
    options = {"cwd": cwd, "env": variables, "text": True}
    if not wait:
        return subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options
        )
    result = subprocess.run(command, capture_output=True, timeout=600, check=False, **options)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout
