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
    makers = _makers(part.jaxpr)
    program = part.jaxpr.replace(eqns=[_swapped(line, makers) for line in part.jaxpr.eqns])
    used = [True] * len(program.outvars)
    return part.replace(jaxpr=partial_eval.dce_jaxpr(program, used, instantiate=True)[0])


def _swapped(line: Any, makers: Makers) -> Any:
    name = line.primitive.name
    if sampler := _sampler_for(line):
        return _calling(sampler, line.invars, line)
    if name == "select_n" and (arguments := _binomial_arguments(line.outvars[0], makers)):
        return _calling(variates.binomial, arguments, line)
    if name in ("jit", "scan", "while", "cond"):
        return line.replace(params={k: _rewritten(v) for k, v in line.params.items()})
    return line


def _sampler_for(line: Any) -> Callable[..., jax.Array] | None:
    """Ours, if the line is a whole draw from one key."""
    if len(line.invars) != 2 or not _is_one_key(line.invars[0].aval):
        return None
    if line.primitive.name == "random_gamma":
        return variates.log_gamma if line.params["log_space"] else _gamma
    return _poisson if line.params.get("name") == "_poisson" and _is_jaxs(line) else None


def _is_one_key(kind: Any) -> bool:
    return jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key) and not kind.shape


def _is_jaxs(line: Any) -> bool:
    """Whether a call is of JAX's own function, and not of a user's that has its name."""
    source = line.params["jaxpr"].jaxpr.debug_info.func_filename or ""
    return "/jax/_src/" in source.replace("\\", "/")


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
    paired = _matched(pattern, result, makers)
    return None if paired is None else [paired[name] for name in pattern.invars]


def _matched(pattern: Any, result: Any, makers: Makers) -> dict[Any, Any] | None:
    """What stands for each variable of `pattern`, if `result` is made just as its output is."""
    own, pending = _makers(pattern), [(pattern.outvars[0], result)]
    paired: dict[Any, Any] = {}
    while pending:
        wanted, found = pending.pop()
        wanted, found = _origin(wanted, own), _origin(found, makers)
        known = wanted if isinstance(wanted, core.Literal) else paired.get(wanted)
        if known is not None:
            if not _same(known, found):
                return None
            continue
        paired[wanted] = found
        if wanted in own:
            if _operation(found, makers) != _operation(wanted, own):
                return None
            pending += zip(own[wanted].invars, makers[found].invars, strict=True)
    return paired


def _makers(program: Any) -> Makers:
    return {name: line for line in program.eqns for name in line.outvars}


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


def _operation(result: Any, makers: Makers) -> tuple[Any, ...]:
    if isinstance(result, core.Literal) or result not in makers:
        return ()
    line = makers[result]
    return line.primitive, len(line.invars), line.outvars.index(result), result.aval.shape


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, core.Literal) and isinstance(second, core.Literal):
        return np.allclose(first.val, second.val, 1e-6, 0, equal_nan=True)  # One may be rounded.
    return first is second
