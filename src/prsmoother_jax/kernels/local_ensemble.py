"""The local ensemble transform Kalman filter, tuned by its own innovations.

With whitened anomalies Y (sensor, member), divided by sqrt(member - 1), innovations d and a taper
rho, each node solves C = I + Y^T rho Y. It moves the mean by X C^-1 Y^T rho d, and the anomalies X
become X C^(-1/2) (Hunt, Kostelich and Szunyogh, 2007). Between nodes these weights are
interpolated. Members lie on the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

HALF_WIDTH = 1.82  # Of the Gaspari-Cohn taper, so that it is near exp(-1/2) at the radius.
# Of the variance: what sampling error costs a few dozen members. With much more, whatever is not
# read grows until the simulator blows up.
USUAL_INFLATION, _MOST_INFLATION = 1.03, 1.5
_INFLATION_DRIFT = 0.08  # How far its logarithm may move in a cycle, as a standard deviation.
_INFLATION_MEMORY = 0.85  # So that what the spin-up needed is forgotten.
_RADIUS_RATE = 0.05  # Of its logarithm, for each standard error of the evidence.
_NODES_AT_ONCE = 256


class Neighbours(NamedTuple):
    """The sensors nearest to each of n places, nearest first. A spare one is infinitely far."""

    sensors: Any  # (n, k)
    distances: Any  # (n, k)


class Patches(NamedTuple):
    """The rows that each node moves. Over the nodes, each row's weights sum to one."""

    rows: Any  # (node, m)
    weights: Any  # (node, m)


def gaspari_cohn(ratio: Any) -> Any:
    """The fifth-order taper of Gaspari and Cohn (1999), at distances in units of its half-width."""
    arrays = jnp if isinstance(ratio, jax.Array) else np
    r = arrays.clip(ratio, 1e-9, 2)
    near = arrays.polyval(arrays.array([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1]), r)
    far = arrays.polyval(arrays.array([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4]), r) - 2 / (3 * r)
    return arrays.where(ratio >= 2, 0, arrays.maximum(arrays.where(r <= 1, near, far), 0))


def _taper(distances: jax.Array, radius: jax.Array) -> jax.Array:
    return gaspari_cohn(jnp.minimum(distances, 1e30) / (HALF_WIDTH * radius))


def _transform(anomalies: jax.Array, innovation: jax.Array, taper: jax.Array) -> jax.Array:
    """W (member, member), such that one node's analysis adds X W to the members."""
    members = anomalies.shape[1]
    # A precise sensor would outweigh the taper. Regulated, it scales the gain, as that of a
    # covariance does (Nerger, Janjić, Schröter and Hiller, 2012).
    taper = taper / (1 + (1 - taper) * jnp.sum(anomalies**2, 1))
    values, vectors = jnp.linalg.eigh((anomalies.T * taper) @ anomalies, symmetrize_input=False)
    values = 1 + jnp.maximum(values, 0)
    shift = vectors @ ((taper * innovation) @ anomalies @ vectors / values)
    return (vectors * (values**-0.5 - 1)) @ vectors.T + shift[:, None] / np.sqrt(members - 1)


def analyse(
    recent: jax.Array,
    ages: jax.Array,
    shared: jax.Array,
    anomalies: jax.Array,
    innovation: jax.Array,
    near: Neighbours,
    patches: Patches,
    radius: jax.Array,
    unrelated: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """One analysis of `recent` (row, lag, member), and of `shared` (k, member) by every node.

    Earlier states get less of it, by their `ages` (lag,) as shares of the lag. A shared value
    belongs to no place, so it takes the mean of the nodes' analyses, weighted by how much each
    narrows it (spatial updating: Aksoy, Zhang and Nielsen-Gammon, 2006). `unrelated` (lag,) marks
    the earlier states that process noise has parted from the readings, and that chance narrows.
    """
    spread, away = (part - part.mean(-1, keepdims=True) for part in (recent, shared))
    fading = gaspari_cohn(ages)[:, None]

    def some_nodes(carry: Any, nodes: tuple[Neighbours, Patches]) -> tuple[Any, None]:
        (recent, change, total), ((sensors, distances), (rows, weights)) = carry, nodes
        each = jax.vmap(_transform)(
            anomalies[sensors], innovation[sensors], _taper(distances, radius)
        )
        moves = jnp.einsum("gmla,gab->gmlb", spread[rows], each)
        own = jnp.einsum("ka,gab->gkb", away, each)
        narrowing = jnp.maximum(-jnp.sum(own * away, -1, keepdims=True), 0)
        # This share a node takes even from a value that it knows nothing of, so it is given back.
        chance = -jnp.trace(each, axis1=1, axis2=2)[:, None, None] / (away.shape[1] - 1)
        own += chance * away
        if unrelated is not None:
            moves += (chance * unrelated)[..., None] * spread[rows]
        recent = recent.at[rows].add(weights[..., None, None] * fading * moves)
        return (recent, change + jnp.sum(narrowing * own, 0), total + narrowing.sum(0)), None

    start = (recent, jnp.zeros_like(shared), jnp.full((len(shared), 1), 1e-300))
    (recent, change, total), _ = jax.lax.scan(some_nodes, start, _in_blocks(near, patches))
    return recent, shared + change / total


def _in_blocks(near: Neighbours, patches: Patches) -> tuple[Neighbours, Patches]:
    """With leading axes (block, node). The spare nodes see nothing and move nothing."""
    blocks = -(-len(patches.rows) // _NODES_AT_ONCE)
    spare = -len(patches.rows) % blocks

    def cut(part: jax.Array, filler: float = 0) -> jax.Array:
        part = jnp.pad(part, ((0, spare), (0, 0)), constant_values=filler)
        return part.reshape(blocks, -1, part.shape[1])

    return Neighbours(cut(near.sensors), cut(near.distances, np.inf)), Patches(*map(cut, patches))


def exact_steps(shared: jax.Array, recent: jax.Array) -> int:
    """How many steps `exact_shocks` can be uncorrelated with, and still have room to be random."""
    return max((recent.shape[-1] - 1 - len(shared)) // len(recent) - 2, 0)


def exact_shocks(shocks: jax.Array, shared: jax.Array, recent: jax.Array) -> jax.Array:
    """Standard normal `shocks` (d, member), centred, and second-order exact if members suffice.

    Their sample covariance is then the identity, and they are uncorrelated with `shared`
    (k, member) and with as many steps of `recent` (row, lag, member), from its first, as fit.
    """
    size, members = shocks.shape
    if not (steps := exact_steps(shared, recent)):
        return shocks - shocks.mean(1, keepdims=True)
    rows = [jnp.ones((1, members)), shared, recent[:, :steps].reshape(-1, members), shocks]
    basis, triangle = jnp.linalg.qr(jnp.concatenate(rows).T)
    return np.sqrt(members - 1) * (basis * jnp.sign(jnp.diag(triangle))).T[-size:]


def inflated(
    members: jax.Array, inflation: jax.Array, patches: Patches, widest: Any = np.inf
) -> jax.Array:
    """`members` (row, member), with their variance multiplied by the nodes' `inflation` (node,).

    That takes no row's spread beyond `widest` (row,).
    """
    gains = patches.weights * (jnp.sqrt(inflation) - 1)[:, None]
    gains = jnp.zeros(len(members)).at[patches.rows].add(gains)
    gains = jnp.minimum(gains, jnp.maximum(widest / (members.std(1) + 1e-300) - 1, 0))
    return members + gains[:, None] * (members - members.mean(1, keepdims=True))


def adapted_inflation(
    inflation: jax.Array,
    anomalies: jax.Array,
    innovation: jax.Array,
    near: Neighbours,
    radius: jax.Array,
) -> jax.Array:
    """The next `inflation` (node,): one Kalman step on the likelihood of d ~ N(0, 1 + |Y|^2).

    This is the adaptive inflation of Miyoshi (2011), damped as by Anderson (2009). Where nothing is
    read it fades to one, as no analysis would take it away again.
    """
    variance, taper = jnp.sum(anomalies**2, 1), _taper(near.distances, radius)
    share, surprise = variance / (1 + variance), innovation**2 / (1 + variance) - 1
    slope = jnp.sum(taper * (share * surprise)[near.sensors], 1) / 2
    curvature = jnp.sum(taper * (share**2)[near.sensors], 1) / 2
    usual = np.log(USUAL_INFLATION) * jnp.minimum(taper.sum(1), 1)
    kept = usual + _INFLATION_MEMORY * (jnp.log(inflation) - usual)
    # The drift has a heavy tail, so that a node that is losing the state reacts at once.
    alarm = jnp.maximum(slope, 0) ** 2 / (4 * curvature + 1e-300)
    moved = kept + slope / (_INFLATION_DRIFT**-2 / (1 + alarm**2) + curvature)
    return jnp.exp(jnp.clip(moved, 0, np.log(_MOST_INFLATION)))


def adapted_radius(
    radius: jax.Array, anomalies: jax.Array, innovation: jax.Array, around: Neighbours
) -> jax.Array:
    """The next radius, by leave-one-out cross-validation: a step towards a smaller error in
    predicting the innovations of a few sensors from those `around` each.
    """

    def error(log_radius: jax.Array, sensors: jax.Array, distances: jax.Array) -> jax.Array:
        own, others = anomalies[sensors[0]], anomalies[sensors[1:]]
        tapered = others.T * _taper(distances[1:], jnp.exp(log_radius))
        factor = cho_factor(jnp.eye(len(own)) + tapered @ others)
        predicted = own @ cho_solve(factor, tapered @ innovation[sensors[1:]])
        return (innovation[sensors[0]] - predicted) ** 2 / (1 + own @ own)

    # One at a time: two batched LAPACK calls at once deadlock XLA's thread pool.
    slopes = jax.lax.map(lambda row: jax.jacfwd(error)(jnp.log(radius), *row), around)
    evidence = jnp.nan_to_num(slopes.sum() / jnp.linalg.norm(slopes))
    return radius * jnp.exp(-_RADIUS_RATE * jnp.clip(evidence, -3, 3))
