"""Large chaotic models, each with a true path and its readings."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import prsmoother_jax as prs


class Case(NamedTuple):
    """A model, the truth (time, *state), the record, and the radii that the rival may choose."""

    model: prs.Model
    truth: np.ndarray
    record: np.ndarray
    radii: tuple[float, ...]


def _twin(model: prs.Model, length: int, radii: tuple[float, ...], **start: Any) -> Case:
    found = prs.simulate(jax.random.key(2026), dataclasses.replace(model, **start), 1, length)
    return Case(model, np.asarray(found.states[0]), np.asarray(found.observations[0]), radii)


def _lorenz96(params: Any, x: jax.Array) -> jax.Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8.0


def ring(sites: int, length: int = 200) -> Case:
    """Lorenz-96, with the even sites read every 0.05 at unit noise."""
    model = prs.Model(
        prs.ode(_lorenz96, interval=0.05, substeps=1),
        lambda params, x: x,
        prs.priors.Normal(2.3, 3.6, shape=(sites,)),
        prs.noise.Gaussian(1.0),
        geometry="ring",
        sensor_mask=np.arange(sites) % 2 == 0,
    )
    return _twin(model, length, (1.5, 2.5, 4.0), spin_up=400)


def arctan(sites: int) -> Case:
    """The set-up of the ensemble score filter: 150 readings of arctan(x), ten RK4 steps apart."""
    model = prs.Model(
        prs.ode(_lorenz96, interval=0.1, substeps=10),
        lambda params, x: jnp.arctan(x),
        prs.priors.Normal(2.3, 3.6, shape=(sites,)),
        prs.noise.Gaussian(0.05),
        geometry="ring",
    )
    return _twin(model, 150, (1.0, 2.0, 4.0), spin_up=200)


def kuramoto_sivashinsky() -> Case:
    """The equation and sensors of DAPPER's `bocquet2019`, integrated by exponax."""
    import exponax

    half = exponax.stepper.KuramotoSivashinskyConservative(1, 32 * np.pi, 128, 0.5, order=4)
    model = prs.Model(
        lambda params, u: half(half(u[None]))[0],
        lambda params, u: u,
        prs.priors.Normal(0.0, 1.3, shape=(128,)),
        prs.noise.Gaussian(1.0),
        geometry="ring",
    )
    x = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    first = jnp.cos(x) * (1 + jnp.sin(x))
    return _twin(model, 400, (5.0, 10.0, 20.0), spin_up=300, start=lambda key: first)


def quasi_geostrophic(points: int = 64) -> Case:
    """pyqg-jax's two layers, with a random 5% of the upper one read every two days."""
    import pyqg_jax

    flow = pyqg_jax.qg_model.QGModel(nx=points, ny=points, L=1e6 * points / 64, W=1e6 * points / 64)
    stepped = pyqg_jax.steppers.SteppedModel(flow, pyqg_jax.steppers.AB3Stepper(14_400.0))
    blank = flow.create_initial_state(jax.random.key(0))

    def step(params: Any, q: jax.Array) -> jax.Array:
        state = blank.update(q=jnp.moveaxis(q, 2, 0).astype(blank.q.dtype))
        state = stepped.initialize_stepper_state(state)
        state = jax.lax.scan(lambda s, _: (stepped.step_model(s), None), state, length=12)[0]
        return jnp.moveaxis(state.state.q, 0, 2)

    cells = prs.Geometry((points, points), True)
    model = prs.Model(
        step,
        lambda params, q: q[..., 0],
        prs.priors.Matern(cells, 2.5, np.array([8e-6, 1e-6]), variables=2),
        prs.noise.Gaussian(8e-7),
        geometry=cells,
        sensor_mask=np.random.default_rng(0).random(cells.shape) < 0.05,
    )
    first = jnp.moveaxis(blank.q, 0, 2)
    return _twin(model, 50, (2.5, 5.0), spin_up=1200, start=lambda key: first)


def kolmogorov(points: int = 128) -> Case:
    """The paper's flow under its `sparse` sensors. Its prior, before a fit, is far too narrow."""
    mask = prs.systems.sensor_layout("sparse", points)
    prior = prs.priors.Matern(prs.Geometry((points, points), True), points / 20, 4.4)
    return _twin(prs.systems.kolmogorov(points, sensor_mask=mask, prior=prior), 50, (4.0, 8.0))
