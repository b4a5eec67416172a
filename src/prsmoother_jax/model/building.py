"""Turning what a user wrote into a checked, traced model."""

import functools
import math
import warnings
from collections.abc import Callable
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import (
    PyTree,
    assign,
    blank,
    blank_key,
    by_name,
    call_with_inputs,
    freeze,
    hashable,
    is_concrete,
    path_name,
    replace,
)
from prsmoother_jax.fields import Stations, Tracks, as_domain, check_same_cells, finite_on_land
from prsmoother_jax.model.columns import Columns
from prsmoother_jax.model.dependent_priors import check_stationary, traced_prior
from prsmoother_jax.model.description import Description
from prsmoother_jax.model.events import run_events, settle_events
from prsmoother_jax.model.hierarchy import with_settled_priors
from prsmoother_jax.model.matern import MaternNoise
from prsmoother_jax.model.noise.composed import BySensor, as_noise, named_parts, noise_parts
from prsmoother_jax.model.noise.custom import Custom
from prsmoother_jax.model.noise.scaled import Gaussian, Scaled, StudentT
from prsmoother_jax.model.noise.sensor import Context, Noise, Varying, check_broadcasts
from prsmoother_jax.model.parameters import (
    Fixed,
    Learned,
    as_float,
    learned_leaves,
    of_record,
    repeated_names,
    resolve,
    with_values,
)
from prsmoother_jax.model.priors.bounded import kept_positive
from prsmoother_jax.model.priors.discrete import is_discrete
from prsmoother_jax.model.priors.normal import Prior
from prsmoother_jax.model.stepping.own_solver import as_step
from prsmoother_jax.model.stepping.random_step import KEY_WORDS
from prsmoother_jax.model.stepping.stepper import Stepper
from prsmoother_jax.model.structure import JoinedNoise, JoinedPrior, Structure


def build(model: Description) -> None:
    """Fill in and check a model that is under construction."""
    assign(model, params=_as_params(model.params), inputs=_as_names(model.inputs, "inputs"))
    for name in ("sensors", "states"):
        if getattr(model, name) is not None:
            assign(model, **{name: _as_names(getattr(model, name), name)})
    if model.bias is not None:
        assign(model, bias=as_float(model.bias, "the bias"))
    if model.sensor_mask is not None and is_concrete(model.sensor_mask):
        assign(model, sensor_mask=np.asarray(model.sensor_mask, bool))
    if not isinstance(model.spin_up, int) or model.spin_up < 0:
        raise InputError(f"spin_up must be a whole number of steps, not {model.spin_up!r}")
    _settle_state(model)
    _settle_positive(model)
    settle_events(model)
    _settle_positions(model)
    assign(model, step=as_step(model.step, () if model.events else model.inputs))
    _settle_process_noise(model)
    _check_chance(model)
    _settle_observation_noise(model)
    _settle_error_bars(model)
    assign(model, **vars(with_settled_priors(model)))
    _trace(model)
    _trace_events(model)
    _check_shapes(model)
    _trace_noises(model)
    _trace_simulation(model)
    check_stationary(model)
    _separate_unknowns(model)


def run_step(
    model: Description,
    params: PyTree,
    state: jax.Array,
    inputs: jax.Array,
    span: jax.Array,
    words: Any = None,
) -> tuple[jax.Array, Any]:
    """The user's `step` on a flat state, and the root of the noise that it adds itself, if any.

    A `random_step` also needs the `words` of a key.
    """
    if words is not None:
        model = replace(model, step=model.step.keyed(words))  # type: ignore[attr-defined]
    run = functools.partial(_step, model)
    return finite_on_land(model.domain, run, params, state, inputs, span)


def _step(
    model: Description, params: PyTree, state: jax.Array, inputs: jax.Array, span: jax.Array
) -> tuple[jax.Array, Any]:
    step: Any = model.step
    arguments, root = (resolve(params), model.unflatten(state)), None
    follows_time = isinstance(step, Stepper) and step.follows_time(model.inputs)
    if follows_time or model.continuous or getattr(step, "stochastic", False):
        clock = step.clock(model.inputs, model.time_step)
        span = span[0] if model.continuous else step.interval
        following, root = step.across(*arguments, inputs, span, clock)
    else:
        following = _call(step, *arguments, inputs)
    if model.structure is not None:
        following = model.structure.flatten(following, "what step returns")
    return jnp.asarray(following, state.dtype), root


def run_observe(
    model: Description, params: PyTree, state: jax.Array, inputs: jax.Array, span: jax.Array
) -> jax.Array:
    """The user's `observe` on a flat state. Named parts are laid out in the order of `sensors`."""
    if isinstance(model.observe, Stations | Tracks):
        return _call(model.observe, params, state, inputs[model.position_columns])
    return finite_on_land(model.domain, functools.partial(_observe, model), params, state, inputs)


def _observe(model: Description, params: PyTree, state: jax.Array, inputs: jax.Array) -> jax.Array:
    seen = _call(model.observe, resolve(params), model.unflatten(state), inputs)
    named = by_name(seen) or {}
    if named:
        seen = _in_order(seen, named, model.sensors or ())
    if named or (isinstance(seen, tuple | list) and (model.structure or model.sensors)):
        seen = jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(seen)])
    return jnp.asarray(seen, state.dtype)


def _in_order(seen: Any, named: dict[str, Any], sensors: tuple[str, ...]) -> Any:
    """The `named` parts of what `observe` returned, in the order of `sensors` or in their own."""
    if set(named) == set(sensors):
        return [named[name] for name in sensors]
    if isinstance(seen, dict) and len(named) > 1:
        scalars = all(np.size(part) == 1 for part in named.values())
        remedy = f"set sensors={tuple(named)}" if scalars else "join them with jnp.concatenate"
        raise InputError(f"it returns several named values, so {remedy} to give their order")
    return seen


def _call(function: Callable[..., Any], params: PyTree, state: PyTree, inputs: jax.Array) -> Any:
    if not inputs.size:
        return function(params, state)
    return call_with_inputs(function, params, state, inputs)


def _as_params(params: PyTree) -> PyTree:
    return jax.tree.map_with_path(
        _as_param, params, is_leaf=lambda node: _is_marked(node) or callable(node)
    )


def _as_param(path: jax.tree_util.KeyPath, leaf: Any, in_module: bool = False) -> Any:
    if _is_marked(leaf):
        return leaf
    if callable(leaf) and not jax.tree_util.all_leaves([leaf]):
        inside = functools.partial(_as_param, in_module=True)
        return jax.tree.map_with_path(inside, leaf, is_leaf=_is_marked)
    if callable(leaf) or (in_module and isinstance(leaf, int | str)):
        return Fixed(leaf)
    return leaf if _is_whole(leaf) else as_float(leaf, f"params.{path_name(path)}")


def _is_marked(node: Any) -> bool:
    return isinstance(node, Fixed | Learned)


def _is_whole(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.dtype.kind in "biu"
    return isinstance(leaf, int)


def _as_names(names: Any, what: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a sequence of names, not {names!r}")
    names = tuple(names)
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(f"{what} must have distinct names, whatever their letter case")
    return names


def _run_both(*arguments: Any) -> tuple[jax.Array, jax.Array]:
    return run_step(*arguments)[0], run_observe(*arguments)


def _settle_state(model: Description) -> None:
    prior = traced_prior(model, _example_params(model), _run_both)
    prior = prior if isinstance(prior, Prior) else JoinedPrior.of(prior)
    assign(model, prior=prior, structure=getattr(prior, "structure", None))
    shape = prior.shape
    if model.structure is not None and model.geometry != "vector":
        raise InputError(f"a {model.geometry} state is one array; put its variables on a last axis")
    assign(model, domain=as_domain(model.geometry, shape))
    assign(model, prior=prior.within(model.domain))
    if model.states is not None and len(model.states) != math.prod(shape):
        raise InputError(f"{len(model.states)} states are named, but the state has shape {shape}")


def _settle_positive(model: Description) -> None:
    shape, positive = model.state_shape, model.positive
    if np.asarray(positive).dtype.kind == "U":
        wanted = set(_as_names(positive, "positive"))
        fields = [name.partition("[")[0] for name in model.state_names or ()]
        if unknown := wanted - set(fields):
            raise InputError(f"positive names {', '.join(sorted(unknown))}, which the state lacks")
        positive = np.reshape([field in wanted for field in fields], shape)
    if np.asarray(positive).dtype != bool:
        raise InputError(f"positive must be True, booleans or names, not {positive!r}")
    check_broadcasts(np.asarray(positive), shape, "positive")
    assign(model, positive=hashable(positive))
    if model.positive:
        assign(model, prior=kept_positive(model.prior, np.broadcast_to(positive, shape)))


def _settle_positions(model: Description) -> None:
    if isinstance(model.observe, Stations | Tracks):
        check_same_cells(model.observe.geometry, model.domain, "observe")
    if isinstance(model.observe, Tracks):
        assign(model, inputs=tuple(dict.fromkeys(model.inputs + model.observe.inputs)))


def _settle_process_noise(model: Description) -> None:
    noise = model.process_noise
    if noise is None:
        return
    if getattr(model.step, "stochastic", False):
        raise InputError("an sde brings its own noise, so leave out process_noise")
    if model.continuous:
        raise InputError(
            "process_noise is added once a step, however long it is; for uneven times use "
            "sde(drift, diffusion) as the step"
        )
    if isinstance(noise, MaternNoise):
        check_same_cells(noise.geometry, model.domain, "the process noise")
    elif named_parts(noise) is not None or not isinstance(noise, Gaussian | StudentT | JoinedNoise):
        assign(model, process_noise=_joined_noise(noise, model.structure))


def _check_chance(model: Description) -> None:
    """Refuse what cannot go with a `random_step` or with heavy tails, or needs the first."""
    if model.draws_steps:
        if model.process_noise is not None:
            raise InputError("a random_step draws its own noise, so leave out process_noise")
    elif is_discrete(model.prior):
        raise InputError("the first state needs a continuous distribution, or a random_step")
    elif model.non_gaussian_dynamics:
        parts = getattr(model.process_noise, "parts", {}).values()
        correlated = any(getattr(part, "covariance", None) is not None for part in parts)
        if model.positive or correlated or model.domain is not None:
            raise InputError(
                "Student-t process noise cannot go with a positive state, a covariance or a "
                "geometry; draw the noise in a random_step"
            )


def _joined_noise(noise: Any, structure: Structure | None) -> JoinedNoise:
    parts = [] if structure is None else _noise_by_field(noise, structure)
    if structure is None or not all(isinstance(part, Gaussian | StudentT | None) for part in parts):
        raise InputError(
            "process_noise must be None or noise.Gaussian(scale) or StudentT(scale), one of those "
            "for each field of a structured state, or noise.Matern; for noise that varies, the "
            "scale is a function such as lambda params, x: 0.1 * x; for any other, use random_step"
        )
    return JoinedNoise(dict(zip(structure.names, parts, strict=True)), structure)


def _noise_by_field(noise: Any, structure: Structure) -> list[Any]:
    named = named_parts(noise)
    noise = named if isinstance(noise, Gaussian | StudentT) else noise
    if named is not None and set(named) <= set(structure.names):
        return [named.get(name) for name in structure.names]
    if isinstance(noise, Noise) or jax.tree_util.all_leaves([noise]):
        return [noise]
    return structure.fields(noise, "process_noise")


def _settle_observation_noise(model: Description) -> None:
    noise = as_noise(model.observation_noise)
    if isinstance(noise, BySensor):
        sensors = model.sensors or tuple(noise.parts)
        if set(sensors) != set(noise.parts):
            raise InputError(
                f"the sensors are {', '.join(sensors)}, but the observation noise is given for "
                f"{', '.join(noise.parts)}"
            )
        noise = BySensor({name: noise.parts[name] for name in sensors})
        assign(model, sensors=sensors)
    assign(model, observation_noise=noise)


def _settle_error_bars(model: Description) -> None:
    noise = model.observation_noise
    errors = (model.errors,) if isinstance(model.errors, str) else tuple(model.errors or ())
    if not all(isinstance(name, str | None) for name in errors):
        raise InputError(f"errors must name a column, or None, for each sensor, not {errors!r}")
    own = list(noise.parts.values()) if isinstance(noise, BySensor) else [noise] * len(errors)
    for name, part in zip(errors, own, strict=False):
        if name and not any(isinstance(inner, Scaled) for inner in noise_parts(part)):
            raise InputError(f"the error bars {name!r} belong to a noise that has no scale")
    assign(model, errors=errors)


def _separate_unknowns(model: Description) -> None:
    """Warn of a `learn` in several places. Each gets a copy, so a rebuilt model is quiet."""
    leaves = learned_leaves(model)
    for names in repeated_names(model):
        warnings.warn(
            f"one learn(...) is given as {' and '.join(names)}, which makes {len(names)} separate "
            'unknowns. To share one, give it once, as params={"shared": learn(...)}, and read '
            'params["shared"] in step or observe; for a scale, use learn(..., positive=True) and '
            'noise.Gaussian(lambda params, state: params["shared"]). To keep them separate, call '
            "learn once for each",
            TrustWarning,
            stacklevel=caller_level(),
        )
        copies = {name: leaves[name].value.copy() for name in names}
        assign(model, **vars(with_values(model, copies)))


def _example_params(model: Description) -> PyTree:
    def like(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.result_type(leaf))

    return jax.tree.map(like, of_record(model.params, 0))


def _trace(model: Description) -> None:
    sizes = (model.state_shape, (len(model.inputs),), (int(model.continuous),))
    signature = "(params, state, inputs)" if model.inputs else "(params, state)"
    keyed = {"step": (KEY_WORDS,)} if model.draws_steps else {}
    fields = model.structure and dict(
        zip(model.structure.names, model.structure.shapes, strict=True)
    )
    step, observe = (
        freeze(
            f"{name}{signature.replace('(', '(key, ') if name in keyed else signature} failed "
            f"under jax.jit on a state of shape {fields or model.state_shape}",
            functools.partial(run, replace(model, code=())),
            _example_params(model),
            *(blank(*size) for size in sizes),
            *keyed.get(name, ()),
            owner=getattr(model, name),
        )
        for name, run in (("step", run_step), ("observe", run_observe))
    )
    if (stepped := step.shapes[0].shape) != model.state_shape:
        raise InputError(
            f"step turns a state of shape {model.state_shape} into one of shape {stepped}"
        )
    count = math.prod(observe.shapes.shape)
    limits = count * model.censored
    by_record = any(leaf.per_record for leaf in learned_leaves(model).values())
    widths = (
        len(model.inputs),
        len(model.errors),
        int(model.continuous),
        limits,
        limits,
        int(by_record),
        int(model.pauses),
    )
    assign(
        model,
        code=(step, observe),
        observation_shape=observe.shapes.shape,
        columns=Columns(*widths),
    )
    own = model.step if isinstance(model.step, Stepper) else None
    assign(model, integrator=own and (type(own), own.substeps, own.chosen, own.stiff))


def _trace_events(model: Description) -> None:
    if model.events:
        code = freeze(
            "an event's function (params, state, value) failed under jax.jit",
            functools.partial(run_events, replace(model, code=())),
            _example_params(model),
            *(blank(*size) for size in (model.state_shape, model.columns[:1], model.columns[2:3])),
        )
        assign(model, code=(*model.code, code))


def _check_shapes(model: Description) -> None:
    observation = model.observation_shape
    model.observation_noise.check(observation, "the observation noise")
    if model.process_noise is not None:
        model.process_noise.check(model.state_shape, "the process noise")
    for name in ("bias", "sensor_mask"):
        if getattr(model, name) is not None:
            check_broadcasts(getattr(model, name), observation, f"the {name}")
    for what, names in (("sensors", model.sensors), ("error bars", model.errors or None)):
        if names is not None and len(names) != math.prod(observation):
            raise InputError(
                f"{len(names)} {what} are named, but observe returns shape {observation}"
            )


def _trace_noises(model: Description) -> None:
    state, inputs = blank(*model.state_shape), blank(len(model.inputs))
    context = Context(_example_params(model), jax.eval_shape(model.unflatten, state), inputs)

    def frozen(noise: Any, what: str, shape: tuple[int, ...]) -> Any:
        if isinstance(noise, BySensor | JoinedNoise):
            shapes = noise.structure.shapes if isinstance(noise, JoinedNoise) else repeat(())
            pairs = zip(noise.parts.items(), shapes, strict=False)
            parts = {name: frozen(part, f"{what} of {name}", own) for (name, part), own in pairs}
            return replace(noise, parts=parts)
        return jax.tree.map(
            lambda node: node.frozen(what, context, shape) if _is_function(node) else node,
            noise,
            is_leaf=_is_function,
        )

    sensors = frozen(model.observation_noise, "the observation noise", model.observation_shape)
    shocks = frozen(model.process_noise, "the process noise", model.state_shape)
    assign(model, observation_noise=sensors, process_noise=shocks)


def _is_function(node: Any) -> bool:
    return isinstance(node, Varying | Custom)


def _trace_simulation(model: Description) -> None:
    """Note what `start` and `symmetry` compute, so that a change is noticed."""
    for name, extra in (("start", ()), ("symmetry", (blank(2, *model.state_shape),))):
        function = getattr(model, name)
        # Our own are slow to trace, and close over nothing.
        if function and not getattr(function, "__module__", "").startswith("prsmoother_jax."):
            code = freeze(f"{name} failed under jax.jit", function, blank_key(), *extra)
            assign(model, code=(*model.code, code))
