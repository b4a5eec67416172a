"""The paper's evidence lower bound (ELBO), and the paths that estimate it.

    L(theta, phi; y) = E_q[log p_theta(x_{1:T}, y_{1:T}) - log q_phi(x_{1:T} | y_{1:T})]
                     = E_q[sum_t log p(y_t | x_t)] - KL(q(x_1 | y_{1:T}) || p(x_1))
                       + sum_{t > 1} E_q[log p(x_t | x_{t-1}) - log q(x_t | x_{t-1}, y_{t:T})]

It bounds log p_theta(y_{1:T}) from below. The last sum vanishes for the families that follow the
model's own rollout. `draw_path` gives one reparameterised path and its term of the expectation.

The sleep loss, the losses of the encoder's guesses, the `Adjustment` and the broad prior inside a
record are our additions.

Tarumi, PR-Smoother: Simulator-Preserving Non-Gaussian Smoothing for Data Assimilation, section 4.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.amortized.networks.interface import Encoding, Guess
from prsmoother_jax.amortized.smoother import Smoother, with_slack
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import PyTree, full_precision, replace
from prsmoother_jax.infer import Summary, summarize
from prsmoother_jax.model import (
    Correction,
    Draw,
    EitherPrior,
    Model,
    Normal,
    Prior,
    Transition,
    Window,
    check_count,
    chosen_record,
    continued_readings,
    draw_corrected,
    float_type,
    kept_positive,
    standard_log_prob,
    step_keys,
)
from prsmoother_jax.records import as_record

# The guesses are scaffolding for the posterior, so an entry of theirs counts for less than a nat.
_GUESS_WEIGHT = 0.1
_ROUGH_GUESS_WEIGHT = 0.03


class Adjustment(NamedTuple):
    """Changes to the networks' draws. The densities in a `Draw` take no account of them."""

    widths: Any  # (time,) factors on the noise of the first state, and of each later shock.
    first: Any = None  # (*state) in the place of the flow's draw.
    blind: float = 1.0  # The factor where no reading is still to come.


def window_model(smoother: Smoother, window: Window) -> Model:
    """The model for one window. Inside a record a broad prior takes the place of its own."""
    model, scaling = smoother.model.of_record(window.inputs[0]), smoother.scaling
    if window.interior is None or model.spin_up:  # After a spin-up, the prior is a climatology.
        return model
    broad = Normal(scaling.state_loc, 3 * scaling.state_scale, model.state_shape)
    inside = kept_positive(broad, np.broadcast_to(model.positive, model.state_shape))
    prior = EitherPrior(
        window.interior, inside.within(model.domain), model.prior, model.state_shape
    )
    return replace(model, prior=prior)


def encode(smoother: Smoother, window: Window) -> Encoding:
    """Run the encoder."""
    variables, model = (
        {"params": smoother.weights["encoder"]},
        smoother.model.of_record(window.inputs[0]),
    )
    encoding = smoother.family.encoder.apply(variables, model, smoother.scaling, window)
    return cast(Encoding, encoding)


def first_latent(
    smoother: Smoother, prior: Prior, encoding: Encoding, draw: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Map a standard normal `draw` (*state) to the first state's latent, with its log-density."""
    variables = {"params": smoother.weights["initial"]}
    state, log_det = cast(Any, smoother.family.initial.apply(variables, encoding, draw))
    if prior.plain:
        return state, standard_log_prob(draw) - log_det
    # The flow works in the state's units. Near the encoder's guess this map changes little, yet
    # it never leaves the prior's support.
    guess, spread = prior.colour(jnp.zeros_like(draw)), smoother.scaling.state_scale
    if encoding.guesses:
        guess, spread = encoding.guesses[-1].mean[0], jnp.exp(encoding.guesses[-1].log_scale[0])
    guess, spread = jax.lax.stop_gradient((guess, spread))
    centre = jax.lax.stop_gradient(prior.locate(guess))
    slope = jax.lax.stop_gradient(prior.slope(centre))
    unit = jnp.where(slope == 1, 1.0, jnp.hypot(slope, spread))
    return centre + (state - guess) / unit, standard_log_prob(draw) - log_det + jnp.sum(
        jnp.log(unit)
    )


def draw_path(
    key: jax.Array,
    smoother: Smoother,
    window: Window,
    encoding: Encoding,
    damped: bool = False,
    adjustment: Adjustment | None = None,
) -> Draw:
    """One path from the amortized posterior. `damped` is as for `draw_corrected`."""
    model = with_slack(smoother, window_model(smoother, window))
    first_key, shock_key = jax.random.split(key)
    draw = jax.random.normal(first_key, model.state_shape, float_type())

    # Past the last observation the posterior is the model itself, so no network is consulted.
    seen = ~jnp.isnan(window.observations).reshape(len(window.inputs), -1).all(1)
    informed = jax.lax.cummax(seen.astype(jnp.int32), reverse=True) > 0
    prior, widths = model.prior, None
    if adjustment is not None:
        widths = jnp.where(informed, adjustment.widths, adjustment.blind)
        draw *= widths[0]
    first, log_initial = first_latent(smoother, prior, encoding, draw)
    if adjustment is not None and adjustment.first is not None:
        first = prior.locate(adjustment.first)
    blind = prior.from_standard(draw) if prior.gaussian else prior.locate(prior.sample(first_key))
    first = jnp.where(informed[0], first, blind)
    log_initial = jnp.where(informed[0], log_initial, prior.latent_log_prob(first))

    transition = smoother.family.transition
    if transition is None and widths is None:
        return draw_corrected(shock_key, model, window, first, log_initial)
    contexts = None
    if transition is not None:
        variables = {"params": smoother.weights["transition"]}
        contexts = transition.apply(variables, encoding, smoother.scaling, window, method="prepare")

    def correct(previous: jax.Array, step: Transition, row: PyTree) -> Correction:
        context, active, width = row
        outputs: Any = (jnp.zeros_like(previous),) * 2
        if transition is not None:
            outputs = transition.apply(variables, context, previous, step.forecast, step)
        shift, log_factor = (jnp.where(active, part.ravel(), 0.0) for part in outputs)
        shift, factor = step.as_if_added(shift, jnp.exp(log_factor))
        gate = 1.0 if smoother.slack is None else active
        return Correction(shift, factor if width is None else width * factor, gate)

    rows = jax.tree.map(lambda values: values[1:], (contexts, informed, widths))
    return draw_corrected(
        shock_key, model, window, first, log_initial, correct, rows, damped, smoother.scaling.walls
    )


def draw_paths(
    key: jax.Array, smoother: Smoother, window: Window, count: int, encoding: Encoding | None = None
) -> Draw:
    """`count` paths, on a leading axis, from one pass of the encoder."""
    encoding = encoding or encode(smoother, window)
    return jax.vmap(lambda key: draw_path(key, smoother, window, encoding))(step_keys(key, count))


def amortized_summary(
    key: jax.Array, smoother: Smoother, window: Window, count: int, encoding: Encoding | None = None
) -> Summary:
    """One forward pass, with `count` draws."""
    draws = draw_paths(key, smoother, window, count, encoding)
    return summarize(key, smoother.model, window, draws)


@full_precision
def elbo(
    key: jax.Array,
    smoother: Smoother,
    observations: Any,
    *,
    inputs: Any = None,
    errors: Any = None,
    times: Any = None,
    record: int | None = None,
    num_samples: int = 1,
) -> jax.Array:
    """An unbiased estimate of one window's evidence lower bound, with all constants.

    `observations` is (time, *observation) and `inputs` is (time, len(model.inputs)), with time up
    to `smoother.window_length`. `errors`, `times` and `record` are as for `log_joint`.
    Pure: use it under `jit`, `vmap`, `pmap` and `grad`, where angles should come unwrapped.
    Differentiate it through `trainable`: the smoother's own gradient reaches fixed values too.
    """
    check_count("num_samples", num_samples)
    smoother = replace(smoother, model=chosen_record(smoother.model, record))
    notes = smoother.record.notes if smoother.record else None
    (observed, known, _), _ = as_record(
        smoother.model, observations, inputs, errors=errors, times=times, notes=notes
    )
    observed = continued_readings(smoother.model, observed, known)
    spare = smoother.window_length - len(observed)
    if spare < 0:
        raise InputError(
            f"the window has {len(observed)} steps, but the smoother takes at most "
            f"{smoother.window_length}; use smooth for a longer record"
        )
    padding = jnp.full((spare, *observed.shape[1:]), jnp.nan)
    known = jnp.concatenate([known, jnp.repeat(known[-1:], spare, 0)])
    window = Window(jnp.concatenate([observed, padding]), known)
    return jnp.mean(draw_paths(key, smoother, window, num_samples).elbo)


def _guess_loss(smoother: Smoother, guess: Guess, states: jax.Array) -> jax.Array:
    """A Laplace loss, which picks one sign of an ambiguous state rather than average the two."""
    mean, log_scale = guess
    misfit = jnp.abs(states[: len(mean)] - mean) * jnp.exp(-log_scale)
    return jnp.sum(misfit + log_scale - jnp.log(smoother.scaling.state_scale))


def rough_guess_loss(smoother: Smoother, encoding: Encoding, states: jax.Array) -> jax.Array:
    """The loss of all guesses but the last, which no gradient of the ELBO reaches.

    `states` is a simulation or, for a real window, a draw from its own posterior.
    """
    losses = [_guess_loss(smoother, guess, states) for guess in encoding.guesses[:-1]]
    return _ROUGH_GUESS_WEIGHT * sum(losses, jnp.zeros(()))


def sleep_loss(smoother: Smoother, encoding: Encoding, states: jax.Array) -> jax.Array:
    """How unlikely the networks find `states` (time, *state) that the model itself simulated.

    This is our addition: the sleep phase, -E_p[log q(x | y)], of Hinton, Dayan, Frey and Neal
    (1995), The wake-sleep algorithm for unsupervised neural networks.
    """
    total = rough_guess_loss(smoother, encoding, states)
    if encoding.guesses:
        total += _GUESS_WEIGHT * _guess_loss(smoother, encoding.guesses[-1], states)
    if smoother.family.learns_density_from_simulations:
        variables = {"params": smoother.weights["initial"]}
        inverse = smoother.family.initial.apply(variables, encoding, states[0], method="inverse")
        draw, log_det = cast(Any, inverse)
        total += log_det - standard_log_prob(draw)
    return total
