"""Ready models. Each builder passes further keyword arguments on to `Model`."""

from prsmoother_jax.systems._kolmogorov import kolmogorov, sensor_layout
from prsmoother_jax.systems._linear import linear_gaussian
from prsmoother_jax.systems._lorenz import lorenz63, lorenz96

__all__ = ["kolmogorov", "linear_gaussian", "lorenz63", "lorenz96", "sensor_layout"]
