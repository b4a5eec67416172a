import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_cfd.base import grids
from jax_cfd.spectral import equations, utils

import prsmoother_jax as prs


def reference_window(vorticity, reynolds, steps):
    """Explicit RK4 at 0.005 on jax-cfd's advection, viscosity and drag, whose axes are (x, y)."""
    size = len(vorticity)
    grid = grids.Grid((size, size), domain=((0, 2 * np.pi),) * 2)
    equation = equations.NavierStokes2D(1 / reynolds, grid, drag=0.1, smooth=None)
    kx, ky = (2 * np.pi * np.asarray(k) for k in grid.rfft_mesh())
    kept = np.maximum(np.abs(kx), np.abs(ky)) < (size - 1) // 3 + 0.5
    hyper = 0.1 / (0.005 * (size / 3) ** 4) * (kx**2 + ky**2) ** 2
    forcing = np.fft.rfft2(np.tile(-4 * np.cos(4 * np.arange(size) * 2 * np.pi / size), (size, 1)))

    def slope(w):
        return kept * equation.explicit_terms(w) + equation.implicit_terms(w) - hyper * w + forcing

    def rk4(_, w, h=0.005):
        a = slope(w)
        b = slope(w + h / 2 * a)
        c = slope(w + h / 2 * b)
        return w + h / 6 * (a + 2 * b + 2 * c + slope(w + h * c))

    return jnp.fft.irfft2(jax.lax.fori_loop(0, 10 * steps, rk4, jnp.fft.rfft2(vorticity.T))).T


@pytest.fixture(scope="module")
def turbulence():
    """The fastest frame of a spun-up stretch at full size."""
    model = prs.systems.kolmogorov(spin_up=160)
    frames = np.asarray(prs.simulate(jax.random.key(0), model, 1, 40).states[0])
    grid = grids.Grid((128, 128), domain=((0, 2 * np.pi),) * 2)
    u, v = np.fft.irfft2(utils.vorticity_to_velocity(grid)(np.fft.rfft2(frames.swapaxes(1, 2))))
    return frames[np.argmax(np.hypot(u, v).max((1, 2)))]


def test_a_window_matches_explicit_rk4(turbulence):
    assert 3 < turbulence.std() < 6
    found = prs.rollout(prs.systems.kolmogorov(), turbulence, 10)[-1]
    assert np.sqrt(np.mean((found - reference_window(turbulence, 1000.0, 9)) ** 2)) < 1e-3


def test_it_is_stable_at_reynolds_ten(turbulence):
    states = prs.rollout(prs.systems.kolmogorov(log_reynolds=np.log(10)), turbulence, 10)
    assert 0.5 < states[-1].std() < turbulence.std()


@pytest.mark.parametrize("size", [16, 18, 20])
def test_the_symmetries_commute_with_the_dynamics(key, size):
    model = prs.systems.kolmogorov(size)

    def mismatch(key):
        path = prs.rollout(model, 3 * jax.random.normal(key, (size, size)), 2)
        moved = model.symmetry(key, path)
        return jnp.abs(model.advance(moved[0]) - moved[1]).max()

    assert jax.jit(jax.vmap(mismatch))(jax.random.split(key, 16)).max() < 1e-4


def test_gradients_match_finite_differences(key):
    field, direction = 3 * jax.random.normal(key, (2, 16, 16))
    step = prs.systems.kolmogorov(16).step

    @jax.jit
    def loss(p):
        params = {"forcing": p[0], "log_reynolds": p[1]}
        return jnp.mean(direction * step(params, field + p[2] * direction))

    point = jnp.array([1.0, 2.5, 0.0])
    differences = [(loss(point + h) - loss(point - h)) / 0.1 for h in 0.05 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(loss)(point), differences, rtol=2e-3, atol=2e-5)


def test_what_a_gradient_stores_does_not_grow_with_the_substeps():
    def stored(substeps):
        model = prs.systems.kolmogorov(16, substeps=substeps)
        saved = jax.eval_shape(
            lambda x: jax.vjp(lambda x: prs.rollout(model, x, 5), x)[1], jnp.ones((16, 16))
        )
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert stored(2) == stored(32)


def test_the_layouts_have_the_papers_sensor_counts():
    names = ("full", "half", "sparse", "realistic")
    assert [prs.systems.sensor_layout(name).sum() for name in names] == [16384, 8192, 256, 4288]
