"""The joint prior of a model's learned values, some of whose priors may depend on others:

    p(values) = prod_v p(v | parents of v),

with a factor for each record if v differs by record. Such a prior sees that record's `params` and,
as its covariates, the record's first row of inputs. Here `covariates` are (record, inputs).
"""

import dataclasses
import functools
import graphlib
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import (
    PyTree,
    blank,
    freeze,
    hashable,
    is_concrete,
    path_name,
    replace,
)
from prsmoother_jax.model.distributions.dependent import Bounds, DependentPrior
from prsmoother_jax.model.distributions.foreign import log_density
from prsmoother_jax.model.distributions.supports import check_untied, support
from prsmoother_jax.model.parameters import (
    Fixed,
    Learned,
    for_records,
    is_learned,
    learned_leaves,
    resolve,
    with_values,
)

T = TypeVar("T")
Leaves = Mapping[str, Learned]


def refuse_dependent(model: PyTree, method: str, remedy: str = "use assimilate") -> None:
    """For a `method` that needs each value's prior to be fixed."""
    for name, leaf in learned_leaves(model).items():
        if leaf.dependent:
            raise InputError(
                f"{method} cannot serve {name}, whose prior is a function of params; {remedy}"
            )


def _given(params: PyTree, values: Mapping[str, Any]) -> PyTree:
    """`params` as a user's function sees them, with one record's `values` by dotted name."""

    def value(path: jax.tree_util.KeyPath, node: Any) -> Any:
        name = path_name(path)
        return values[name] if name in values else resolve(node)

    tree = {"params": params}
    return jax.tree.map_with_path(value, tree, is_leaf=lambda n: isinstance(n, Learned | Fixed))[
        "params"
    ]


def _each_record(
    function: Any, leaves: Leaves, name: str, values: Mapping[str, Any], covariates: Any, *rows: Any
) -> Any:
    """`function(values, inputs, *row)` for each record that has its own value of `name`."""
    leaf = leaves[name]
    if covariates is None:
        if leaf.prior.takes_inputs:
            raise InputError(f"the prior of {name} reads a record's inputs, so they must be given")
        covariates = np.zeros((leaf.records or 1, 0))
    if not leaf.records:
        first = {k: v[0] if leaves[k].records else v for k, v in values.items()}
        return function(first, covariates[0], *rows)
    axes = {k: 0 if leaves[k].records else None for k in values}
    return jax.vmap(function, (axes, 0, *(0 for _ in rows)))(dict(values), covariates, *rows)


def joint_log_prior(
    leaves: Leaves, params: PyTree, free: Mapping[str, jax.Array], covariates: Any = None
) -> jax.Array:
    """The log-density of the named unconstrained values, given the other `leaves` as they are."""
    total = sum((leaves[k].log_prior(v) for k, v in free.items() if not leaves[k].dependent), 0.0)
    if not (dependent := [name for name in free if leaves[name].dependent]):
        return total + jnp.zeros(())
    values = {k: v.from_free(free[k]) if k in free else v.value for k, v in leaves.items()}
    for name in dependent:
        leaf = leaves[name]

        def term(own: Any, inputs: Any, name: str = name, leaf: Learned = leaf) -> jax.Array:
            return leaf.prior.log_prob(_given(params, own), inputs, own[name], leaf.bounds)

        terms = _each_record(term, leaves, name, values, covariates)
        total += jnp.sum(terms) + leaf.log_jacobian(free[name])
    return jnp.asarray(total)


def log_prior(model: Any, free: Mapping[str, jax.Array], covariates: Any = None) -> jax.Array:
    """The log-density of the named unconstrained values. Those with no prior add nothing."""
    return joint_log_prior(learned_leaves(model), model.params, free, covariates)


def draw_dependent(
    key: jax.Array, leaves: Leaves, params: PyTree, values: Mapping[str, Any], covariates: Any
) -> dict[str, jax.Array]:
    """Each value of `leaves`: as in `values`, or else drawn from its prior given its parents."""
    drawn = dict(values)
    for number, name in enumerate(parents_first(leaves)):
        if name in drawn or name not in leaves:
            continue
        leaf, own_key = leaves[name], jax.random.fold_in(key, number)

        def one(own: Any, inputs: Any, key: Any, start: Any, leaf: Learned = leaf) -> jax.Array:
            return leaf.prior.draw(key, _given(params, own), inputs, start, leaf.bounds)

        keys = jax.random.split(own_key, leaf.records) if leaf.records else own_key
        drawn[name] = _each_record(
            one, leaves, name, drawn, covariates, keys, jnp.asarray(leaf.value, float)
        )
    return drawn


def for_new_records(key: jax.Array, model: T, count: int, covariates: Any) -> T:
    """`for_records`, with pooled values drawn from their population if records have none yet."""
    before = learned_leaves(model)
    pooled = {k for k, v in before.items() if v.dependent and v.per_record and not v.records}
    model = for_records(model, count)
    if not pooled:
        return model
    leaves, params = learned_leaves(model), model.params  # type: ignore[attr-defined]
    held = {name: jnp.asarray(leaf.value) for name, leaf in leaves.items() if name not in pooled}
    drawn = draw_dependent(jax.random.fold_in(key, count), leaves, params, held, covariates)
    return with_values(model, {name: drawn[name] for name in pooled})


def parents_first(leaves: Leaves) -> list[str]:
    """The dependent values and all that they read, each after its own parents."""
    graph = {name: leaf.prior.parents for name, leaf in leaves.items() if leaf.dependent}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"priors cannot depend on each other in a circle: {' -> '.join(error.args[1])}"
        ) from error


def with_settled_priors(model: Any) -> Any:
    """A model under construction, with each dependent prior traced and checked."""
    leaves = learned_leaves(model)
    settled = {k: _settled(model, k, leaves) for k, leaf in leaves.items() if leaf.dependent}
    if not settled:
        return model
    parents_first(settled)
    return jax.tree.map_with_path(
        lambda path, node: settled.get(path_name(path), node), model, is_leaf=is_learned
    )


def _settled(model: Any, name: str, leaves: Leaves) -> Learned:
    leaf, inputs = leaves[name], blank(len(model.inputs))
    if leaf.prior.takes_inputs and not (leaf.per_record and model.inputs):
        raise InputError(
            f"the prior of {name} takes inputs, so it needs per_record=True and Model(inputs=...)"
        )
    if leaf.packing:
        raise InputError(f"{name} has fixed or tied entries, so its prior cannot be a function")
    shapes = {k: blank(*np.shape(v.value)[bool(v.records) :]) for k, v in leaves.items()}
    parents = _parents(model, name, leaves, shapes)
    ends = leaf.prior.support or _fixed_support(model, name, leaf)
    prior: DependentPrior = dataclasses.replace(leaf.prior, support=ends, parents=parents)
    low, high = np.maximum(leaf.bounds[0], ends[0]), np.minimum(leaf.bounds[1], ends[1])
    if is_concrete(leaf) and not np.all((low < leaf.value) & (leaf.value < high)):
        raise InputError(f"the prior of {name} has no density at its start, {leaf.value}")

    def density(values: Any, inputs: Any) -> jax.Array:
        return prior.log_prob(_given(model.params, values), inputs, values[name], (low, high))

    code = freeze(f"the prior of {name} failed", density, shapes, inputs, owner=prior.function)
    return replace(leaf, prior=prior, bounds=(hashable(low), hashable(high)), density=code)


def _parents(model: Any, name: str, leaves: Leaves, shapes: dict[str, Any]) -> tuple[str, ...]:
    """The learned values that the prior of `name` reads."""
    leaf, examples = leaves[name], (shapes, blank(len(model.inputs)))

    def at_one_point(values: Any, inputs: Any) -> jax.Array:
        made = leaf.prior.at(_given(model.params, values), inputs, shapes[name].shape)
        check_untied(made)
        return log_density(made, jnp.ones(shapes[name].shape))

    traced = freeze(f"the prior of {name} failed", at_one_point, *examples)
    used = partial_eval.dce_jaxpr(jax.make_jaxpr(lambda *a: traced(*a))(*examples).jaxpr, [True])[1]
    parents = tuple(other for other, read in zip(sorted(shapes), used, strict=False) if read)
    if not leaf.per_record and (own := [k for k in parents if leaves[k].per_record]):
        raise InputError(f"{name} is shared by all records, so its prior cannot read {own[0]}")
    return parents


def _fixed_support(model: Any, name: str, leaf: Learned) -> Bounds:
    """Where it has density, which must be the same for two settings of all that it reads."""
    start = np.asarray(leaf.value[0] if leaf.records else leaf.value)

    def probe(factor: float, part: Any) -> Any:
        if not jnp.issubdtype(getattr(part, "dtype", bool), jnp.floating):
            return part
        return (part if is_concrete(part) else jnp.ones(part.shape)) * factor + (1 - factor) / 7

    found = []
    for factor in (1.0, 1 - 1e-3):
        with jax.ensure_compile_time_eval():
            params = jax.tree.map(functools.partial(probe, factor), _given(model.params, {}))
            inputs = jnp.full(len(model.inputs), factor)
            try:
                found.append(support(leaf.prior.at(params, inputs, start.shape), start))
            except ValueError:  # NumPyro refuses these made-up settings. The bounds must do.
                return -np.inf, np.inf
    if np.array_equal(found[0][0], found[0][1]):  # Nor has any other library a density for them.
        return -np.inf, np.inf
    if not np.allclose(found[0], found[1], rtol=1e-5):
        raise InputError(
            f"the range of the prior of {name} moves with params; learn a value with a fixed "
            "range, such as a fraction, and scale it in the model"
        )
    return hashable(found[0][0]), hashable(found[0][1])
