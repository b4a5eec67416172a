"""The programs of a round of training, lowered for CUDA. None of them is run."""

import jax
import numpy as np
import pytest
from support import TINY

import prsmoother_jax as prs
from prsmoother_jax.execution.compiling import Compiled

# Each stalls a GPU: a call back to the host, a transfer, a CPU library, or double precision.
SLOW_ON_A_GPU = ("callback", "infeed", "outfeed", "hlo.send", "hlo.recv", "lapack", "f64")


def slow_parts(program):
    return [part for part in SLOW_ON_A_GPU if part in program]


def test_a_round_holds_no_host_callback_and_no_float64(key, monkeypatch):
    model = prs.systems.lorenz96(
        8, forcing=prs.learn(8.0), process_noise=prs.noise.Gaussian(prs.learn(0.1))
    )
    windows, programs, depth = np.random.default_rng(0).normal(size=(8, 4, 8)), {}, []

    def lower_instead(self, *arguments):
        if depth:  # It is part of the program that is being traced.
            return self.function(*arguments)
        depth.append(self)
        traced = self.for_arguments(*arguments).trace(*arguments)
        depth.pop()
        lowered = traced.lower(lowering_platforms=("cuda",))
        programs[self.function.__name__] = lowered.as_text()
        return jax.tree.map(lambda out: np.ones(out.shape, out.dtype), lowered.out_info)

    monkeypatch.setattr(Compiled, "__call__", lower_instead)
    training = prs.Training(round_steps=1, batch_size=2)
    prs.tools.training_round(key, model, windows, network=TINY, training=training)()
    assert {"_device_gradients", "_apply_gradient", "_map"} <= {*programs}
    assert {name: slow_parts(text) for name, text in programs.items() if slow_parts(text)} == {}


@pytest.mark.parametrize(
    ("function", "part"),
    [(lambda x: jax.pure_callback(np.sin, x, x), "callback"), (lambda x: x.astype(float), "f64")],
)
def test_the_check_sees_what_it_looks_for(function, part):
    with jax.enable_x64():
        assert slow_parts(jax.jit(function).lower(np.ones(2, np.float32)).as_text()) == [part]
