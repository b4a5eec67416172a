"""What a fit starts from: its settled problem, the scaling and the first weights."""

import dataclasses
import functools

import jax
import numpy as np

from prsmoother_jax.amortized.family import Family
from prsmoother_jax.amortized.simulations import Simulator, with_opening_share
from prsmoother_jax.amortized.smoother import Smoother, new_smoother
from prsmoother_jax.amortized.training.data import Statistics, choose_scaling, gather_statistics
from prsmoother_jax.amortized.training.health import check_gradients
from prsmoother_jax.amortized.training.optimizer import Packing, start_optimizer
from prsmoother_jax.amortized.training.rounds import Trainer, TrainState
from prsmoother_jax.amortized.training.walls import find_walls
from prsmoother_jax.amortized.training_options import Training
from prsmoother_jax.amortized.weights import trainable
from prsmoother_jax.execution import Devices, replace, to_host
from prsmoother_jax.model import Model, float_type, with_values
from prsmoother_jax.records import Dataset, Observations

_STREAM = 0  # Beneath the fit's seed.
_SCALED_WINDOWS = 256  # Whose inputs give their scaling.


@dataclasses.dataclass(frozen=True)
class Setup:
    """A fit's problem, prepared once. Nothing in it is left open."""

    model: Model  # With values for each record, and an integrator that suits them.
    source: Observations
    data: Dataset
    family: Family
    options: Training
    requested: Training  # As the user gave them.

    @functools.cached_property
    def statistics(self) -> Statistics:
        """They take a pass over all the data, so cheaper checks come first."""
        return gather_statistics(self.model, self.data.tiles)

    def with_own_constants(self, smoother: Smoother) -> Smoother:
        """`smoother` with the model's fixed values as given, which the devices had rounded."""
        return replace(smoother, model=to_host(with_values(self.model, smoother.estimates)))


def start_training(seed: list[int], setup: Setup) -> tuple[Trainer, TrainState]:
    """Scale the data, and draw the first weights."""
    model, options, statistics = setup.model, setup.options, setup.statistics
    devices, tiles = Devices.for_batch(options.batch_size // options.accumulate), setup.data.tiles
    generator = np.random.default_rng([*seed, _STREAM])
    key = jax.random.key(int(generator.integers(2**31)))
    count = min(len(tiles), _SCALED_WINDOWS if model.columns.width else 1)
    inputs = tiles.take(np.linspace(0, len(tiles) - 1, count).astype(int)).inputs
    simulator = Simulator(devices, setup.data, options)
    pool, chains = simulator.draw(generator, model, simulator.start_chains(generator, model))
    if options.warm_start_steps and options.steps:
        check_gradients(model, pool.states, pool.inputs)
    scaling = choose_scaling(model, statistics, pool.states, inputs)
    if setup.family.corrects and setup.family.name != "mean_field" and not model.noisy:
        scaling = scaling._replace(walls=find_walls(model, pool, scaling.state_scale))
    smoother = new_smoother(key, model, setup.family, scaling, options.slack, "least")

    weights, _ = trainable(smoother)
    packing = Packing.of(weights)
    packed = devices.replicate(packing.pack(weights))
    template = devices.replicate(replace(smoother, weights={}))
    optimizer = devices.replicate(start_optimizer(options.optimizer, packed))
    state = TrainState(packed, optimizer, chains, np.zeros(statistics.mean.shape, float_type()))
    data = with_opening_share(setup.data, pool)
    return Trainer(devices, packing, template, data, statistics, options), state
