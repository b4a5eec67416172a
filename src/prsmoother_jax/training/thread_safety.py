"""Spotting programs that must not run on several CPU devices at once.

A batched LAPACK call waits on XLA's thread pool from inside it, so one on every device leaves no
thread to do the work. A spare thread would also cure that, but can halve the speed of training.
"""

import functools
import math
from typing import Any

from jax.extend import core

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


@functools.lru_cache(maxsize=32)
def factorises_batches(program: core.Jaxpr) -> bool:
    """Whether `program` gives LAPACK more than one matrix at a time."""
    seen, pending = {program}, [program]
    while pending:
        for equation in pending.pop().eqns:
            if equation.primitive.name in _LAPACK and _matrices(equation.invars[0].aval) > 1:
                return True
            inner = set(_called(tuple(equation.params.values()))) - seen
            seen |= inner
            pending += inner
    return False


def _matrices(operand: Any) -> int:
    return math.prod(operand.shape[:-2])


def _called(parameter: object) -> list[core.Jaxpr]:
    if isinstance(parameter, tuple | list):
        return [program for part in parameter for program in _called(part)]
    if isinstance(parameter, core.ClosedJaxpr):
        return [parameter.jaxpr]
    return [parameter] if isinstance(parameter, core.Jaxpr) else []
