"""Finishing a fit's parameters on the evidence, from the networks' paths."""

import math

import numpy as np

from prsmoother_jax.execution.batching import WindowSet
from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.inference.amortized import broad_prior
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import learned_leaves
from prsmoother_jax.routes import estimation
from prsmoother_jax.training.evaluation import evaluate
from prsmoother_jax.training.options import Training

_MAX_STATES, _MAX_PARAMETERS = 16, 12
_MAX_STEPS = 4096


def wants_calibration(model: Model, options: Training) -> bool:
    """Whether the options, or else the problem's size, call for it."""
    count = sum(leaf.value.size for leaf in learned_leaves(model).values())
    if options.calibrate is None:
        return 0 < count <= _MAX_PARAMETERS and math.prod(model.state_shape) <= _MAX_STATES
    return options.calibrate and count > 0


def calibrate(
    seed: list[int], smoother: Smoother, tiles: WindowSet
) -> estimation.Calibration | None:
    """Calibrate on up to about 4,096 steps. Warns and returns None if that fails."""
    count = min(len(tiles), max(1, _MAX_STEPS // tiles.length))
    indices = np.linspace(0, len(tiles) - 1, count).astype(int)
    rough = evaluate(seed, smoother, tiles, indices)[1]
    return estimation.calibrate(
        seed, smoother.model, broad_prior(smoother), tiles, indices, rough[:2]
    )
