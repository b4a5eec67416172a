"""One round of training: fresh simulations, then a few dozen steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.model.parameters import learned_leaves
from prsmoother_jax.model.pytrees import PyTree
from prsmoother_jax.training.data import Dataset, Statistics
from prsmoother_jax.training.devices import Devices, draw_key_data, to_host
from prsmoother_jax.training.gradients import Batch, Objective, batch_gradient, with_trainable
from prsmoother_jax.training.optimizer import Rates, Trainable, apply_gradient
from prsmoother_jax.training.options import Training
from prsmoother_jax.training.simulations import Pool, Simulator

_DEBIAS_FROM = 0.25  # Until the parameters settle, simulations lag too far behind to compare with.


class TrainState(NamedTuple):
    """Everything that a resumed fit needs, besides its history."""

    trainable: Trainable
    optimizer: PyTree
    chains: Any  # (chain, *state), or None
    mean_observation: Any  # (*observation): a running mean over the simulations


class Round(NamedTuple):
    """Steps `start` to `stop` of a stage, which is "warm start" or "ELBO"."""

    stage: str
    start: int
    stop: int
    total: int


def plan_rounds(options: Training) -> list[Round]:
    """Every round of a fit, in order."""
    return [
        Round(stage, start, min(start + options.round_steps, total), total)
        for stage, total in (("warm start", options.warm_start_steps), ("ELBO", options.steps))
        for start in range(0, total, options.round_steps)
    ]


@dataclasses.dataclass(frozen=True)
class Trainer:
    """What stays fixed during a fit. `template` is a replicated smoother without weights."""

    devices: Devices
    template: Smoother
    data: Dataset
    statistics: Statistics
    options: Training

    def smoother(self, state: TrainState) -> Smoother:
        """The smoother that `state` describes, on the host."""
        return to_host(_assemble(self.template, state.trainable))

    def run(
        self, generator: np.random.Generator, state: TrainState, steps: Round, frozen: bool
    ) -> tuple[TrainState, np.ndarray]:
        """Run a round, and return each step's logged value. `frozen` holds the parameters."""
        options, use_elbo = self.options, steps.stage == "ELBO"
        pool = None
        if not use_elbo or options.simulations or options.rehearsals:
            simulator = Simulator(self.devices, self.data, options)
            pool, chains = simulator.draw(generator, self.smoother(state).model, state.chains)
            state = self._follow_moments(state._replace(chains=chains), pool, steps, frozen)
        logged = []
        for step in range(steps.start, steps.stop):
            factor = options.rate_factor(step, steps.total)
            rates = self._rates(factor, use_elbo, frozen, self._by_moments(steps))
            sign = -float(options.debias and step >= _DEBIAS_FROM * steps.total)
            used = pool if options.simulations or not use_elbo else None
            state, value = self._step(generator, state, used, use_elbo, rates, sign)
            logged.append(value)
            for _ in range(options.rehearsals if use_elbo else 0):
                rehearsal = rates._replace(scales=0 * rates.scales, free=self._held())
                state, _ = self._step(generator, state, pool, False, rehearsal, 0.0)
        return state, np.array(to_host(logged)) * (2 if use_elbo and options.simulations else 1)

    def _by_moments(self, steps: Round) -> bool:
        done = steps.start if steps.stage == "ELBO" else 0
        learned = "bias" in learned_leaves(self.template.model)
        return learned and done < self.options.bias_moments * self.options.steps

    def _follow_moments(
        self, state: TrainState, pool: Pool, steps: Round, frozen: bool
    ) -> TrainState:
        if frozen or not self._by_moments(steps):
            return state
        # Forget early rounds, whose parameters were wrong, and average ever more of the later ones.
        rounds = steps.start / self.options.round_steps if steps.stage == "ELBO" else 0
        weight = 1 / max(2, 0.3 * rounds)
        mean = state.mean_observation + weight * (pool.mean_observation - state.mean_observation)
        current, counts = state.trainable["free"]["bias"], self.statistics.counts
        # Sensors that share one bias are pooled.
        padded = (1,) * (counts.ndim - current.ndim) + current.shape
        axes = tuple(axis for axis, size in enumerate(padded) if size == 1)
        bias = np.sum(counts * (self.statistics.mean - mean), axes) / np.maximum(
            counts.sum(axes), 1
        )
        leaf = dataclasses.replace(self.template.model.bias, value=bias.reshape(current.shape))
        moved = self.devices.replicate(np.asarray(leaf.to_free(), current.dtype))
        trainable = state.trainable | {"free": state.trainable["free"] | {"bias": moved}}
        return state._replace(trainable=trainable, mean_observation=mean.astype(current.dtype))

    def _held(self) -> dict[str, np.float32]:
        return dict.fromkeys(learned_leaves(self.template.model), np.float32(0))

    def _rates(self, factor: float, use_elbo: bool, frozen: bool, hold_bias: bool) -> Rates:
        options = self.options
        if not use_elbo:
            rate = np.float32(factor * options.warm_start_rate)
            return Rates(rate, rate, np.float32(0), self._held())
        heads = np.float32(factor * options.learning_rate)
        physical = np.float32(factor * options.parameter_rate)
        free = {}
        for name, leaf in learned_leaves(self.template.model).items():
            held = frozen or (hold_bias and name == "bias")
            # Each entry of a large field gets a far noisier gradient than a global parameter.
            free[name] = np.float32(0 if held else physical / (10 if leaf.value.size > 256 else 1))
        share = options.encoder_share if options.warm_start_steps else 1.0
        return Rates(np.float32(share * heads), heads, physical, free)

    def _step(
        self,
        generator: np.random.Generator,
        state: TrainState,
        pool: Pool | None,
        use_elbo: bool,
        rates: Rates,
        sign: float,
    ) -> tuple[TrainState, jax.Array]:
        options = self.options
        objective = Objective(use_elbo, options.simulation_weight, options.thinning)
        draws = _Draws.make(generator, options.batch_size, self.data, pool)
        total = None
        for rows in np.split(np.arange(options.batch_size), options.accumulate):
            mine = rows[self.devices.local_rows(len(rows))]
            batch = self.devices.shard(draws.batch(mine, self.data, pool, use_elbo, sign))
            part = batch_gradient(
                self.devices.mesh, objective, self.template, state.trainable, batch
            )
            total = part if options.accumulate == 1 else _add(total, part, 1 / options.accumulate)
        assert total is not None
        updated = apply_gradient(
            options.optimizer, state.trainable, state.optimizer, total[0], rates
        )
        return state._replace(trainable=updated[0], optimizer=updated[1]), total[1]


class _Draws(NamedTuple):
    """A step's random choices. Every host makes the same ones, then reads only its own rows."""

    keys: np.ndarray
    real: np.ndarray
    simulated: np.ndarray

    @classmethod
    def make(
        cls, generator: np.random.Generator, size: int, data: Dataset, pool: Pool | None
    ) -> "_Draws":
        return cls(
            draw_key_data(generator, size),
            generator.integers(len(data.training), size=size),
            generator.integers(1 if pool is None else len(pool.states), size=size),
        )

    def batch(
        self, rows: np.ndarray, data: Dataset, pool: Pool | None, use_elbo: bool, sign: float
    ) -> Batch:
        window = data.training.take(self.real[rows])
        if pool is None:
            return Batch(self.keys[rows], window, None, np.zeros(len(rows), bool), None)
        simulated = (rows % 2 == 1) | (not use_elbo)
        chosen = self.simulated[rows]
        inputs = np.where(simulated[:, None, None], pool.inputs[chosen], window.inputs)
        window = window._replace(inputs=inputs)
        if pool.interior is not None:
            interior = np.where(simulated, pool.interior[chosen], window.interior)
            window = window._replace(interior=interior)
        signs = np.where(simulated, sign, 1).astype(np.float32)
        return Batch(self.keys[rows], window, pool.states[chosen], simulated, signs)


_assemble = jax.jit(with_trainable)


@jax.jit
def _add(total: PyTree, part: PyTree, weight: float) -> PyTree:
    return (
        optax.tree.scale(weight, part)
        if total is None
        else optax.tree.add_scale(total, weight, part)
    )
