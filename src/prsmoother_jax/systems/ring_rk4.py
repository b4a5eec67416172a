"""One RK4 step of Lorenz-96 and its adjoint, written for XLA's CPU vectoriser.

Shifts inside a fused loop keep it from vectorising. So the ring is wrapped once into a halo, and
each stage only slices, using up a few halo sites. Autodiff would turn those slices back into pads,
which is why the adjoint is spelled out in the same style.
"""

import functools

import jax
import jax.numpy as jnp

HALO = 11  # The shortest ring that this handles.


def _wrapped(values: jax.Array, before: int, after: int) -> jax.Array:
    return jnp.concatenate([values[-before:], values, values[:after]])


def _trim(values: jax.Array, stages: int) -> jax.Array:
    """What is left of `values` after `stages` slopes."""
    return values[2 * stages : len(values) - stages]


def _stages(
    wide: jax.Array, forcing: jax.Array, size: float
) -> tuple[list[jax.Array], list[jax.Array]]:
    """RK4's four points, and the slope at each."""
    points, slopes = [wide], []
    for stage, fraction in enumerate((0.5, 0.5, 1.0, 0.0), 1):
        x = points[-1]
        slopes.append((x[3:] - x[:-3]) * x[1:-2] - x[2:-1] + _trim(forcing, stage))
        points.append(_trim(wide, stage) + fraction * size * slopes[-1])
    return points[:4], slopes


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def substep(state: jax.Array, forcing: jax.Array, size: float) -> jax.Array:
    """Advance `state` (sites,) by `size`, under `forcing` (sites,)."""
    a, b, c, d = _stages(_wrapped(state, 8, 4), _wrapped(forcing, 8, 4), size)[1]
    return state + size / 6 * (_trim(a, 3) + 2 * (_trim(b, 2) + _trim(c, 1)) + d)


@substep.defjvp
def _tangent(
    size: float, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    state, forcing = primals
    sites = len(state)
    points = _stages(_wrapped(state, HALO, HALO), _wrapped(forcing, HALO, HALO), size)[0]

    def adjoint(cotangent: jax.Array) -> tuple[jax.Array, ...]:
        wide = _wrapped(cotangent, 4, 8)
        of_state, of_forcing, of_point = cotangent, jnp.zeros_like(cotangent), jnp.zeros_like(wide)
        for stage, weight, fraction in ((3, 1, 0.0), (2, 2, 1.0), (1, 2, 0.5), (0, 1, 0.5)):
            # `g` covers the sites from -(stage + 1) on, and `x` those from -(stage + 2) on.
            g = size * weight / 6 * wide[3 - stage : sites + 6 + 2 * stage]
            g += size * fraction * of_point if fraction else 0
            x = points[stage][HALO - 3 * stage - 2 :][: len(g) + 1]
            of_point = g[:-3] * x[:-4] - g[3:] * x[3:-1] + g[2:-1] * (x[4:] - x[1:-3]) - g[1:-2]
            of_state += of_point[stage : stage + sites]
            of_forcing += g[stage + 1 : stage + 1 + sites]
        return of_state, of_forcing

    # Reverse mode transposes this once more, and so runs `adjoint` itself.
    return substep(state, forcing, size), jax.linear_transpose(adjoint, state)(tuple(tangents))[0]
