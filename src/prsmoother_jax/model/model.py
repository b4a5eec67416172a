"""The user's physics: dynamics, sensors, noise and a prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.execution import PyTree, blank, pytree, replace
from prsmoother_jax.fields import Tracks, fill_land
from prsmoother_jax.model import building
from prsmoother_jax.model.dependent_priors import is_dependent, started_prior
from prsmoother_jax.model.description import Description
from prsmoother_jax.model.distributions.bounds import TINY
from prsmoother_jax.model.events import run_events
from prsmoother_jax.model.matern import MaternNoise
from prsmoother_jax.model.noise.sensor import Context, Noise
from prsmoother_jax.model.parameters import learned_leaves, of_record, resolve
from prsmoother_jax.model.stepping.random_step import key_words, refusal
from prsmoother_jax.model.structure import JoinedNoise
from prsmoother_jax.model.transition import Transition


@pytree
class Model(Description):
    """A state-space model, as a pytree. Wrap any numeric field in `learn` to estimate it.

    Its functions are traced when it is built, and keep the constants that they had then.

    Args:
        step: `(params, state) -> state`, one observation interval later. Pure and jittable. With
            a further argument `dt`, it is given each gap between the record's own times.
            `random_step` makes one from any random transition.
        observe: `(params, state) -> observation`, without noise or bias. `stations` and `tracks`
            make one for sensors that are not on the cells.
        prior: The distribution of a record's first state, whose shape is the state's. A pytree of
            priors gives a state, and results, of that structure.
        observation_noise: One of `noise`; a function `(params, prediction) -> distribution`; or a
            dictionary of those by sensor.
        process_noise: `noise.Gaussian`, `StudentT` or `Matern`, added after each step, or None.
            A structured state may have one of the first two, or None, for each field.
        params: Any pytree, handed to `step` and `observe`. It may hold Equinox or Flax modules.
        bias: Added to the output of `observe`. It broadcasts to the observation.
        geometry: "vector" for any shape, or a `Geometry` for a field (*cells[, variables]), whose
            cells share network weights. "ring" and "grid" stand for one and two axes that wrap,
            "line" and "basin" for ones that do not, and "channel" for columns that wrap. The
            functions see zero on land, and what they return there is dropped.
        inputs: Names of known time-varying inputs. If there are any, each function may take them
            as a third argument (len(inputs),). Row t's input drives the step from t to t + 1. One
            called "time" is the record's own time.
        sensors: A name for each entry of the observation, to match a table's columns.
        errors: For each sensor, the column of error bars that multiply its scale, or None.
        states: A name for each entry of the state, for results.
        positive: Keep the state above zero: True, booleans for its entries, or names of fields.
        time_step: The interval on a record's time axis: a number, or a string such as "1h" or
            "1MS" for dates. By default it is read off the data. For a model in continuous time,
            it is the unit in which dates are counted, by default a day.
        start: `key -> state`, where simulations begin. By default they begin from the prior.
        spin_up: Steps that a simulation discards, so that it begins on the attractor. With neither
            this nor `start`, `fit` finds from the data how long its simulations should wait.
        symmetry: `(key, states) -> states`, a random symmetry of the dynamics applied to a
            (time, *state) path. It multiplies the variety of costly simulations.
        sensor_mask: Booleans shaped like the observation; `simulate` gives NaN where False.
        events: For each column of doses, resets or the like, a function
            `(params, state, value[, inputs]) -> state`. It acts where the cell is neither blank nor
            zero, after that row's reading. The columns join the end of `inputs`. None in place of
            a function leaves the value to `step`, with zero for a blank.
    """

    def __post_init__(self) -> None:
        building.build(self)
        if self.censored:  # A noise that cannot be censored says so now.
            shapes = (self.state_shape, self.observation_shape, (self.columns.width,))
            jax.eval_shape(self.reading_log_prob, *(blank(*shape) for shape in shapes))

    def sea_readings(self, values: Any, filler: Any = np.nan) -> Any:
        """`values` (*observation), with `filler` for any cells of land."""
        return fill_land(self.domain if self.reads_cells else None, values, filler)

    def readable(self, values: jax.Array, inputs: Any, filler: float = np.nan) -> jax.Array:
        """`sea_readings`, with `filler` too for moving sensors that can read nothing just now."""
        if not isinstance(self.observe, Tracks):
            return self.sea_readings(values, filler)
        fault = self.observe.locate(jnp.asarray(inputs)[self.position_columns]).fault
        return jnp.where(fault > 0, filler, values.T).T

    def exported(self, states: Any) -> PyTree:
        """States (..., *state_shape) as users get them: in their structure, and NaN on land."""
        return self.unflatten(self._with_land(states, np.nan))

    def imported(self, states: PyTree) -> Any:
        """Invert `exported`."""
        return self._with_land(self.flatten(states), 0.0)

    def _with_land(self, states: Any, value: float) -> Any:
        leading = np.ndim(states) - len(self.state_shape)
        if np.shape(states)[leading:] != self.state_shape:  # The caller says what is wrong.
            return states
        return fill_land(self.domain, states, value, leading)

    def of_record(self, inputs: Any) -> "Model":
        """The model with its values for the record that a row of `inputs` belongs to."""
        if inputs is None or not any(leaf.records for leaf in learned_leaves(self).values()):
            return self
        return of_record(self, self.columns.split(inputs).record[0].astype(int))

    def started(self, inputs: Any) -> "Model":
        """The model with its prior evaluated at its present values, and a record's first row."""
        return (
            replace(self, prior=started_prior(self, inputs)) if is_dependent(self.prior) else self
        )

    def admissible(self, state: jax.Array) -> jax.Array:
        """States, with each positive entry at least just above zero, and land at zero."""
        if self.positive:
            state = jnp.where(np.asarray(self.positive), jnp.maximum(state, TINY), state)
        return self._with_land(state, 0.0)

    def context(self, state: jax.Array, inputs: jax.Array) -> Context:
        """What a noise may depend on, given one state and one row of `inputs`."""
        known = self.columns.split(inputs)
        limits = [end.reshape(self.observation_shape) for end in known[3:5] if end.size]
        params = self.of_record(inputs).params
        return Context(params, self.unflatten(self.admissible(state)), known.inputs, *limits)

    def advance(self, state: jax.Array, inputs: Any = None, key: Any = None) -> jax.Array:
        """One noise-free step of one state. A `random_step` has none, and draws one by `key`."""
        return self._forecast(state, inputs, key)[0]

    def transition(self, state: jax.Array, inputs: jax.Array, root: Any = None) -> Transition:
        """The distribution of the state after one step. `root` saves a call of `noise_root`."""
        if self.non_gaussian_dynamics:
            raise refusal("this method", self.non_gaussian_dynamics)
        forecast, own = self._forecast(state, inputs)
        if root is None:
            start = self.after_events(state, inputs)
            root = self.noise_root(start, inputs) if own is None else self._sea_root(own)
        step = Transition(forecast, root, self.positive)
        return step.silenced(self.takes_no_time(inputs)) if self._may_stand else step

    def has_ended(self, inputs: Any) -> Any:
        """Whether the step from each row of `inputs` (..., width) only pads its record."""
        return (self.columns.split(inputs).ended > 0).any(-1)

    def takes_no_time(self, inputs: Any) -> Any:
        """Whether the step from each row (..., width) is padding, or leads to the same time."""
        known = self.columns.split(inputs)
        return (known.ended != 0).any(-1) | (known.span == 0).any(-1)

    @property
    def _may_stand(self) -> bool:
        return bool(self.columns.ended or self.columns.span)

    def after_events(self, state: jax.Array, inputs: Any) -> jax.Array:
        """The state from which the step of this row sets out."""
        if not self.events:
            return state
        return jnp.where(self.has_ended(inputs), state, self._run(2, state, inputs))

    def _forecast(self, state: jax.Array, inputs: Any, key: Any = None) -> tuple[jax.Array, Any]:
        """The next state without noise, and the root of any noise that the step itself brings."""
        if key is None and self.draws_steps:
            raise refusal("this method", "a random_step")
        state = self.after_events(state, inputs)
        forecast, root = self._run(0, state, inputs, *([] if key is None else [key_words(key)]))
        if self._may_stand:
            forecast = jnp.where(self.takes_no_time(inputs), state, forecast)
        return self.admissible(forecast), root

    def noise_root(self, state: jax.Array, inputs: jax.Array) -> Any:
        """`Transition.root` for the `process_noise`."""
        noise = self.of_record(inputs).process_noise
        if noise is None or isinstance(noise, JoinedNoise):
            return noise and noise.root(self.context(state, inputs))
        noise = noise.at(self.context(state, inputs)) if noise.varies else noise
        if isinstance(noise, MaternNoise):
            return noise.root(state.shape)
        if noise.covariance is None:
            return self._sea_root(noise.spread(state.shape).ravel())
        noise = noise.apart(self._land) if self._land.any() else noise
        return self._sea_root(noise.factor(state.shape))

    @property
    def _land(self) -> np.ndarray:
        return fill_land(self.domain, np.zeros(self.state_shape, bool), True).ravel()

    def _sea_root(self, root: jax.Array) -> jax.Array:
        land = self._land
        if not land.any():
            return root
        return jnp.where(land if root.ndim == 1 else land[:, None] | land, 0.0, root)

    def predict(self, state: jax.Array, inputs: jax.Array | None = None) -> jax.Array:
        """The noise-free observation of one state, bias included."""
        predicted = self.readable(self._run(1, state, inputs), inputs, 0.0)
        return predicted if self.bias is None else predicted + resolve(self.of_record(inputs).bias)

    def sensor(self, state: jax.Array, inputs: jax.Array) -> tuple[Noise, jax.Array]:
        """The observation noise at one state, and the prediction that it surrounds."""
        noise = self.of_record(inputs).observation_noise.at(self.context(state, inputs))
        if self.errors:
            noise = noise.widened(self.columns.split(inputs).errors.reshape(self.observation_shape))
        return noise, self.predict(state, inputs)

    def reading_log_prob(
        self, state: jax.Array, observed: jax.Array, inputs: jax.Array
    ) -> jax.Array:
        """log p(one step's readings | state)."""
        noise, predicted = self.sensor(state, inputs)
        if isinstance(self.observe, Tracks):  # Traced readings with no position were not refused.
            predicted = jnp.where(jnp.isnan(observed), predicted, self.readable(predicted, inputs))
        return noise.log_prob(self.sea_readings(observed), predicted)

    def _run(self, which: int, state: jax.Array, inputs: jax.Array | None, *words: Any) -> Any:
        state = self.admissible(jnp.asarray(state))
        row = jnp.zeros(0, state.dtype) if inputs is None else jnp.asarray(inputs, state.dtype)
        arguments = (
            jax.tree.map(jnp.asarray, self.of_record(inputs).params),
            state,
            row[: len(self.inputs)],
            self.columns.split(row).span,
            *words,
        )
        if self.code:
            return self.code[which](*arguments)
        with jax.default_matmul_precision("highest"):
            return (building.run_step, building.run_observe, run_events)[which](self, *arguments)
