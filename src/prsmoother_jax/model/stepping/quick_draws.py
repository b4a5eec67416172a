"""Swapping JAX's slowest samplers, inside a user's function, for those of `kernels.variates`.

The distributions are the same, and the numbers differ. Across a filter's particles JAX takes
microseconds for each binomial, Poisson or gamma draw, which would be nearly all of the work.
Whatever is not recognised is left as it is, and is then only slower.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from prsmoother_jax.execution import PyTree
from prsmoother_jax.kernels import variates

Makers = dict[Any, Any]  # The line of a program that makes each of its variables.


def with_quick_draws(function: Callable[[jax.Array], PyTree], key: jax.Array) -> PyTree:
    """A draw from the distribution of `function(key)`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(key)
    outputs = core.jaxpr_as_fun(_rewritten(traced))(key)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(part: Any) -> Any:
    """A program, or any other setting of a line, with the samplers in it swapped."""
    if type(part) is tuple:
        return tuple(map(_rewritten, part))
    if not isinstance(part, core.ClosedJaxpr):
        return part
    makers = {name: line for line in part.jaxpr.eqns for name in line.outvars}
    program = part.jaxpr.replace(eqns=[_swapped(line, makers) for line in part.jaxpr.eqns])
    used = [True] * len(program.outvars)
    return part.replace(jaxpr=partial_eval.dce_jaxpr(program, used, instantiate=True)[0])


def _swapped(line: Any, makers: Makers) -> Any:
    name = line.primitive.name
    one_key = bool(line.invars) and _is_one_key(line.invars[0].aval)
    if name == "random_gamma" and one_key:
        sampler = variates.log_gamma if line.params["log_space"] else _gamma
        return _calling(sampler, line.invars, line)
    if line.params.get("name") == "_poisson" and one_key and _is_poisson(line):
        return _calling(_poisson, line.invars, line)
    if name == "select_n" and (arguments := _binomial_arguments(line.outvars[0], makers)):
        return _calling(variates.binomial, arguments, line)
    if name in ("jit", "scan", "while", "cond"):
        return line.replace(params={k: _rewritten(v) for k, v in line.params.items()})
    return line


def _is_one_key(kind: Any) -> bool:
    return jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key) and not kind.shape


def _is_poisson(line: Any) -> bool:
    """Whether a call is of JAX's own function, and not of a user's that has its name."""
    source = line.params["jaxpr"].jaxpr.debug_info.func_filename or ""
    return len(line.invars) == 2 and "/jax/_src/" in source.replace("\\", "/")


def _gamma(key: jax.Array, shape: jax.Array) -> jax.Array:
    return jnp.exp(variates.log_gamma(key, shape))


def _poisson(key: jax.Array, mean: jax.Array) -> jax.Array:
    return jnp.nan_to_num(variates.poisson(key, mean.astype(float)), nan=-1)  # As JAX's gives.


def _calling(sampler: Callable[..., jax.Array], arguments: list[Any], line: Any) -> Any:
    """`line`, changed so that `sampler(*arguments)` makes its result."""
    call = jax.jit(lambda *values: sampler(*values).astype(line.outvars[0].aval.dtype))
    (new,) = jax.make_jaxpr(call)(*(name.aval for name in arguments)).eqns
    return line.replace(invars=arguments, primitive=new.primitive, params=new.params)


def _binomial_arguments(result: Any, makers: Makers) -> list[Any] | None:
    """The key, the trials and the chance, if `result` is a binomial draw.

    JAX writes that sampler out in line, so it is known by its graph of operations.
    """
    if not jnp.issubdtype(result.aval.dtype, jnp.floating):
        return None
    pattern = _binomial_program(result.aval.shape, result.aval.dtype, jnp.result_type(float))
    own = {name: line for line in pattern.eqns for name in line.outvars}
    paired: dict[Any, Any] = {}
    pending = [(pattern.outvars[0], result)]
    while pending:
        wanted, found = pending.pop()
        wanted, found = _origin(wanted, own), _origin(found, makers)
        if isinstance(wanted, core.Literal) or wanted in paired:
            if not _same(wanted if isinstance(wanted, core.Literal) else paired[wanted], found):
                return None
            continue
        paired[wanted] = found
        if wanted in own:
            line = None if isinstance(found, core.Literal) else makers.get(found)
            if line is None or _operation(line, found) != _operation(own[wanted], wanted):
                return None
            pending += zip(own[wanted].invars, line.invars, strict=True)
    return [paired[name] for name in pattern.invars]


@functools.lru_cache(32)
def _binomial_program(shape: tuple[int, ...], dtype: Any, default_type: Any) -> Any:
    values = jax.ShapeDtypeStruct(shape, dtype)
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    draw = functools.partial(jax.random.binomial, dtype=dtype)
    return jax.make_jaxpr(draw)(key, values, values).jaxpr


def _origin(name: Any, makers: Makers) -> Any:
    """The variable of which this one is a mere copy, as when a Python number is given a type."""
    line = None if isinstance(name, core.Literal) else makers.get(name)
    converted = line is not None and line.primitive.name == "convert_element_type"
    if line is not None and converted and line.invars[0].aval.dtype == name.aval.dtype:
        return _origin(line.invars[0], makers)
    return name


def _operation(line: Any, result: Any) -> tuple[Any, ...]:
    return line.primitive, len(line.invars), line.outvars.index(result), result.aval.shape


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, core.Literal) and isinstance(second, core.Literal):
        return np.allclose(first.val, second.val, 1e-6, 0, equal_nan=True)  # One may be rounded.
    return first is second
