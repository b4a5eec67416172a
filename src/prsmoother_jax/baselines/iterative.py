"""The iterative ensemble Kalman smoother, with a sliding window and single assimilation.

Over the weights w of the anomalies X at the window's start, Gauss-Newton minimises

    J(w) = 1/2 |w|^2 + 1/2 |R^(-1/2) (y - H M(mean + X^T w))|^2,

and the ensemble itself stands in for the tangent linear model.

Bocquet and Sakov (2014), An iterative ensemble Kalman smoother, Q. J. R. Meteorol. Soc. 140.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from prsmoother_jax.baselines import transforms
from prsmoother_jax.baselines.common import (
    check_inflation,
    despite_failures,
    ensemble_posterior,
    estimated_values,
    first_members,
    member_residual,
    prepared,
    reported,
)
from prsmoother_jax.baselines.localization import Localization, localize, taper_at
from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import disk_cache, full_precision, jit, map_batch
from prsmoother_jax.model import (
    Demand,
    Model,
    Transition,
    Window,
    check_count,
    is_small,
    learned_leaves,
    refuse_demands,
    standard_draws,
    steered_rollout,
    step_keys,
    with_free_values,
)
from prsmoother_jax.results import Posterior

_SETTLED = 1e-3  # The squared move of the weights, which are standard normal a priori.


class _Design(NamedTuple):
    members: int
    lag: int
    shift: int
    iterations: int
    estimate: bool
    climatology: bool
    rotation: bool
    filtering: bool


class _Controls(NamedTuple):
    """What an analysis updates. Each field has a leading member axis."""

    state: jax.Array  # (member, d) at the start of the sliding window
    shocks: Any  # (member, steps, d) of process noise inside it, or None
    free: dict[str, jax.Array]


@disk_cache()
def ienks(
    key: jax.Array,
    model: Model,
    observations: Any,
    *,
    inputs: Any = None,
    members: int = 64,
    lag: int = 10,
    shift: int = 1,
    iterations: int = 10,
    inflation: float = 1.0,
    radius: float | None = None,
    sensor_sites: Any = None,
    estimate: bool = False,
    climatology: bool = False,
    rotation: bool = False,
    filtering: bool = False,
) -> Posterior:
    """Gauss-Newton in ensemble space, on the state `lag` steps before the newest observation.

    Args:
        shift: Steps by which the window slides, and so observations in each analysis. At most
            `lag + 1`.
        iterations: The most for one analysis. It has converged once it moves by under 0.03 of the
            ensemble's first spread. `checks["stopped_short"]` is the share that had not, and over
            0.05 warns. With 1, it is a single update and has nothing to converge.
        radius: If given, localise as `letkf` does.
        estimate: Augment the state with the model's learned `params` and bias, each drawn around
            its start with its `scale` as the spread. They come back in `estimates`.
        filtering: Return each state as of its own analysis, rather than its last.

    The other options are those of `etkf`. Process noise inside the window is estimated too.
    """
    for name, value, least in (("members", members, 2), ("lag", lag, 0), ("shift", shift, 1)):
        check_count(name, value, least)
    check_count("iterations", iterations)
    check_inflation(inflation)
    if shift > lag + 1:
        raise InputError(f"a shift of {shift} would skip observations at a lag of {lag}")
    if estimate and any(leaf.prior is not None for leaf in learned_leaves(model).values()):
        raise InputError("ienks cannot estimate values under priors of their own; use assimilate")
    refuse_demands(model, "ienks with estimate=True", [Demand.DEPENDENT] * estimate)
    design = _Design(members, lag, shift, iterations, estimate, climatology, rotation, filtering)
    local = None if radius is None else localize(model, radius, sensor_sites)
    model, window, source = prepared(model, observations, inputs, "ienks")
    posterior = despite_failures(
        model, lambda: _slide(key, model, window, inflation, local, design)
    )
    failure = "the IEnKS became non-finite; try a shorter lag or more members"
    short = (
        f"some of the IEnKS's analyses had not converged after {iterations} iterations; allow "
        "it more, or shorten the lag"
    )
    return reported(posterior, model, source, failure, short=short)


def _propagate(
    model: Model, controls: _Controls, inputs: jax.Array, active: jax.Array
) -> jax.Array:
    """Paths (member, len(inputs), d). Steps that are not `active` precede the record, and hold."""

    def one(member: _Controls) -> jax.Array:
        own = with_free_values(model, member.free)

        def steer(previous: jax.Array, step: Transition, row: Any) -> tuple[jax.Array, None]:
            moving, shock = row
            return jnp.where(moving, step.apply(shock), previous), None

        first = member.state.reshape(model.state_shape)
        rows = (active[:-1], member.shocks)
        return steered_rollout(own, first, inputs, steer, rows)[0].reshape(len(inputs), -1)

    return map_batch(one, controls, is_small(model))


def _updated(
    analysis: transforms.Analysis, controls: _Controls, local: Localization | None
) -> _Controls:
    def apply(ensemble: jax.Array, groups: Any) -> jax.Array:
        return transforms.apply_analysis(analysis, ensemble, groups)

    def parameter(name: str, values: jax.Array) -> jax.Array:
        flat, groups = values.reshape(len(values), -1), None
        if local is not None:
            per_sensor = name == "bias" and flat.shape[1] == len(local.sensor_group)
            groups = local.sensor_group if per_sensor else jnp.full(flat.shape[1], -1)
        return apply(flat, groups).reshape(values.shape)

    groups = None if local is None else local.state_group
    state, shocks = jax.tree.map(lambda part: apply(part, groups), controls[:2])
    return _Controls(state, shocks, {k: parameter(k, v) for k, v in controls.free.items()})


def _analyse(
    model: Model,
    prior: _Controls,
    observed: jax.Array,
    inputs: jax.Array,
    active: jax.Array,
    local: Localization | None,
    design: _Design,
) -> tuple[_Controls, Any]:
    """Iterate on the `shift` observations at the end of the window. Says if that stopped short."""
    newest = slice(design.lag + 1 - design.shift, design.lag + 1)
    taper = None if local is None else taper_at(local, model, inputs[newest])

    def misfits(free: dict[str, jax.Array], path: jax.Array) -> jax.Array:
        each_step = jax.vmap(member_residual, (None, 0, 0, 0))
        return each_step(with_free_values(model, free), path[newest], observed, inputs[newest])

    def iterate(carry: Any) -> Any:
        count, _, previous = carry
        # An ensemble that has shrunk too far would probe only the rounding error.
        previous = previous._replace(values=jnp.minimum(previous.values, 1e3))
        controls = _updated(previous, prior, local)
        residuals = jax.vmap(misfits)(controls.free, _propagate(model, controls, inputs, active))
        anomalies, innovation = transforms.innovations(model.observation_noise, residuals)
        analysis = transforms.analyse(anomalies, innovation, taper, previous)
        change = jnp.max(jnp.sum((analysis.weights - previous.weights) ** 2, 1))
        return count + 1, jnp.where(count == 0, jnp.inf, change), analysis

    def unfinished(carry: Any) -> jax.Array:
        return (carry[0] < design.iterations) & (carry[1] > _SETTLED) & ~jnp.isnan(observed).all()

    groups = 1 if taper is None else len(taper)
    start = transforms.no_analysis(groups, design.members, observed.size, local is not None)
    count, change, analysis = jax.lax.while_loop(unfinished, iterate, (0, jnp.inf, start))
    return _updated(analysis, prior, local), (count > 1) & (change > _SETTLED)


@jit(5)
@full_precision
def _slide(
    key: jax.Array,
    model: Model,
    window: Window,
    inflation: jax.Array,
    local: Localization | None,
    design: _Design,
) -> Posterior:
    members, lag, shift = design[:3]
    length, span = len(window.inputs), max(lag, shift)
    lead = lag + 1 - shift  # The first window starts this far before the record.
    cycles = -(-(length + (0 if design.filtering else lead)) // shift)
    keys = jax.random.split(key, 5)

    def fresh_shocks(key: jax.Array, steps: int, size: int) -> jax.Array:
        draws = standard_draws(key, steps, (members, size)).swapaxes(0, 1)
        return draws - draws.mean(0)

    def cycle(controls: _Controls, row: Any) -> tuple[_Controls, Any]:
        key, observed, number = row
        rotation_key, shock_key = jax.random.split(key)
        times = number * shift - lead + jnp.arange(span + 1)
        inputs, active = window.inputs[jnp.clip(times, 0, length - 1)], times >= 0
        controls, short = _analyse(model, controls, observed, inputs, active, local, design)
        seen = ~jnp.isnan(observed).all()
        if design.rotation:
            rotation = transforms.random_rotation(rotation_key, members)
            rotation = jnp.where(seen, rotation, jnp.eye(members))
            controls = jax.tree.map(lambda part: transforms.rotate(rotation, part), controls)
        controls = controls._replace(
            state=transforms.inflate(controls.state, jnp.where(seen, inflation, 1.0))
        )
        paths, shocks = _propagate(model, controls, inputs, active), controls.shocks
        if shocks is not None:
            shocks = jnp.concatenate(
                [shocks[:, shift:], fresh_shocks(shock_key, shift, shocks.shape[2])], 1
            )
        settled = paths[:, lead : lag + 1] if design.filtering else paths[:, :shift]
        return _Controls(paths[:, shift], shocks, controls.free), (settled.swapaxes(0, 1), short)

    state = first_members(keys[0], model, window.inputs, members, design.climatology)
    free = {
        name: value + jax.random.normal(jax.random.fold_in(keys[1], n), (members, *value.shape))
        for n, (name, value) in enumerate(estimated_values(model, design.estimate).items())
    }
    shocks = fresh_shocks(keys[2], span, state.shape[1]) if model.noisy else None
    shape = window.observations.shape[1:]
    padding = jnp.full((cycles * shift - length, *shape), jnp.nan)
    blocks = jnp.concatenate([window.observations, padding]).reshape(cycles, shift, *shape)
    rows = (step_keys(keys[3], cycles), blocks, jnp.arange(cycles))
    last, (settled, short) = jax.lax.scan(cycle, _Controls(state, shocks, free), rows)
    states = settled.reshape(-1, *state.shape)[0 if design.filtering else lead :][:length]
    leaves = learned_leaves(model)
    estimates = {name: leaves[name].from_free(values.mean(0)) for name, values in last.free.items()}
    analyses = jnp.sum(~jnp.isnan(blocks).reshape(cycles, -1).all(1))
    checks = {"stopped_short": short.sum() / jnp.maximum(analyses, 1)}
    return ensemble_posterior(model, states, estimates=estimates or None, checks=checks)


def smoothed_mean(key: jax.Array, model: Model, window: Window, members: int) -> jax.Array:
    """A robust rough path (time, *state), from a short lag and a generous inflation."""
    design = _Design(members, 2, 1, 6, False, bool(model.spin_up), False, False)
    return _slide(key, model, window, jnp.asarray(1.02 if model.noisy else 1.1), None, design).mean
