"""For scripts that work from config files as the command does, or that measure training."""

from prsmoother_jax.cli.config import Config, load_config
from prsmoother_jax.cli.process import run_script
from prsmoother_jax.drivers.measuring import training_batches, training_round, training_step
from prsmoother_jax.kernels.resampling import systematic_indices

__all__ = [
    "Config",
    "load_config",
    "run_script",
    "systematic_indices",
    "training_batches",
    "training_round",
    "training_step",
]
