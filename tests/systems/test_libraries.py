"""Steps, sensors and params from other libraries, each the same linear system as an oracle's."""

import dataclasses

import diffrax
import equinox as eqx
import exponax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from support import BRIEF, TINY, Linear, python

import prsmoother_jax as prs

SIZE = 4
RECORD = np.random.default_rng(0).normal(size=(4, SIZE)).astype(np.float32)
RECORD[1, 2] = np.nan
NETWORK = dataclasses.replace(TINY, rounds=1)


def solved(**options):
    def step(params, x):
        term = diffrax.ODETerm(lambda t, y, rate: rate * (jnp.roll(y, 1) - 2 * y))
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.25, x, params, **options).ys[0]

    return step


def fixed():
    return {"step": solved(), "params": prs.learn(0.3)}


def adaptive():
    step = solved(stepsize_controller=diffrax.PIDController(1e-5, 1e-6), max_steps=32)
    return {"step": step, "params": prs.learn(0.3)}


def spectral():
    def step(params, x):
        return exponax.stepper.Diffusion(1, 6.0, SIZE, 1.0, diffusivity=params * jnp.eye(1))(
            x[None]
        )[0]

    return {"step": step, "params": prs.learn(0.3)}


def equinox_module(mark=prs.learn):
    module = eqx.nn.MLP(SIZE, SIZE, 3, 1, lambda x: 2 * x, key=jax.random.key(1))
    return {"step": lambda params, x: params(x), "params": mark(module)}


def nnx_module(mark=prs.learn):
    module = nnx.Linear(SIZE, SIZE, rngs=nnx.Rngs(1))
    return {"step": lambda params, x: 0.5 * params["net"](x), "params": {"net": mark(module)}}


def linen_variables(mark=prs.learn):
    layer = nn.Dense(SIZE)
    variables = layer.init(jax.random.key(1), jnp.zeros(SIZE))
    return {"step": lambda params, x: 0.5 * layer.apply(params, x), "params": mark(variables)}


def model_of(parts):
    return prs.Model(
        **{"observe": lambda params, x: x} | parts,
        prior=prs.priors.Normal(0.0, 1.0, (SIZE,)),
        observation_noise=prs.noise.Gaussian(0.5),
        process_noise=prs.noise.Gaussian(0.4),
    )


def oracle(model, params):
    """The Kalman smoother, with matrices read off the user's own functions."""
    eye, zero = np.eye(SIZE), np.zeros(SIZE)
    points = np.vstack([zero, eye]).astype(np.float32)
    ahead, seen = (
        np.array(jax.vmap(lambda x, f=f: f(params, x))(points)) for f in (model.step, model.observe)
    )
    matrices = (ahead[1:] - ahead[0]).T, ahead[0][:, None], seen[1:].T, 0.16 * eye, 0.25 * eye
    return Linear(*matrices, zero, eye, zero).posterior(RECORD, np.ones((len(RECORD), 1)))


def through_the_drivers(run):
    key = jax.random.key(0)
    model = model_of(together(adaptive, spectral, equinox_module, nnx_module, linen_variables))
    assert np.isfinite(prs.simulate(key, model, 2, 3).observations).all()
    stack = np.stack([RECORD, -RECORD])
    options = {"family": "gauss", "network": NETWORK, "training": BRIEF, "progress": False}
    prs.fit(key, model, stack, run=run, **options)
    smoother = prs.load(run, model)
    before, after = (jax.tree.leaves(each.params) for each in (model, smoother.model))
    assert all(np.any(a != b) for a, b in zip(before, after, strict=True))
    posterior = prs.smooth(key, smoother, stack)
    assert prs.forecast(key, smoother, posterior, 2).ok.all()


@pytest.mark.parametrize("parts", [equinox_module, nnx_module, linen_variables])
def test_a_fixed_module_is_used_as_it_is(parts):
    parts = parts(lambda module: module)
    found = prs.rollout(model_of(parts), RECORD[0], 2)[1]
    np.testing.assert_allclose(found, parts["step"](parts["params"], RECORD[0]), atol=1e-6)


@jax.custom_vjp
def _reverse_only(x):
    return x


_reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def together(*kinds):
    """The mean of their steps, read by a sensor that allows reverse mode only."""
    each = {kind.__name__: kind() for kind in kinds}

    def step(params, x):
        return sum(parts["step"](params[name], x) for name, parts in each.items()) / len(each)

    params = {name: parts["params"] for name, parts in each.items()}
    return {"step": step, "observe": lambda params, x: _reverse_only(x), "params": params}


@pytest.mark.slow
def test_solvers_and_modules_run_in_every_driver_on_two_devices(tmp_path):
    script = (
        "import sys; sys.path.append('tests/systems'); import jax, test_libraries as t\n"
        "assert jax.device_count() == 2\n"
        f"t.through_the_drivers({str(tmp_path)!r})"
    )
    python("-c", script, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [("rts_smoother", 1e-3), ("four_d_var", 0.02)])
def test_solvers_run_in_the_baselines(key, method, tolerance):
    model = model_of(together(fixed, spectral))
    expected = oracle(model, {"fixed": np.float32(0.3), "spectral": np.float32(0.3)})[0]
    posterior = getattr(prs.baselines, method)(key, model, RECORD)
    np.testing.assert_allclose(posterior.mean, expected, atol=tolerance)
