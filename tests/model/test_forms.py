"""The ways in which a model may be written, and what is said of those in which it may not."""

from typing import Any, NamedTuple

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import prsmoother_jax as prs
from prsmoother_jax.noise import Gaussian
from prsmoother_jax.priors import From, Normal

PATH = {"S": np.array([1.0, 0.8, 0.9]), "I": np.array([0.4, 0.6, 0.5])}
READINGS = np.array([[1.1, 0.3], [np.nan, 0.7], [0.7, np.nan]])


class Pair(NamedTuple):
    S: Any
    I: Any  # noqa: E741


def pair(**changes):
    parts = {
        "step": lambda params, x: {"S": 0.9 * x["S"], "I": x["I"] + 0.1 * x["S"]},
        "observe": lambda params, x: jnp.stack([x["S"], x["I"]]),
        "prior": {"S": Normal(1.0, 0.5), "I": Normal(0.0, 2.0)},
        "observation_noise": Gaussian([0.3, 0.4]),
        "process_noise": {"S": Gaussian(0.1), "I": Gaussian(0.2)},
    }
    return prs.Model(**parts | changes)


SAME = {
    "as it is": {},
    "a list": {"observe": lambda params, x: [x["S"], x["I"]]},
    "a dictionary": {"observe": lambda params, x: x, "sensors": ("S", "I")},
    "a NamedTuple": {"observe": lambda params, x: Pair(**x)},
    "a NamedTuple by name": {
        "observe": lambda params, x: Pair(S=x["I"], I=x["S"]),
        "sensors": ("I", "S"),
    },
    "scales by field": {"process_noise": Gaussian({"S": 0.1, "I": 0.2})},
    "scales by sensor": {"observation_noise": Gaussian({"S": 0.3, "I": 0.4})},
    "a function of floats": {"process_noise": Gaussian(lambda params, x: {"S": 0.1, "I": 0.2})},
    "a function for a field": {
        "process_noise": {"S": Gaussian(lambda params, x, inputs: 0.1), "I": Gaussian(0.2)}
    },
    "a function of a tuple": {"observation_noise": Gaussian(lambda params, x: (0.3, -0.4))},
    "distributions": {
        "prior": {"S": From(distrax.Normal(1.0, 0.5)), "I": From(distrax.Normal(0.0, 2.0))},
        "observation_noise": lambda params, y: distrax.Independent(
            distrax.Normal(y, jnp.array([0.3, 0.4])), 1
        ),
    },
}


@pytest.mark.parametrize("changes", SAME.values(), ids=SAME)
def test_each_form_gives_the_same_density(changes):
    s, i = PATH["S"], PATH["I"]
    terms = [
        stats.norm.logpdf([s[0], i[0]], [1, 0], [0.5, 2]),
        stats.norm.logpdf(s[1:], 0.9 * s[:-1], 0.1),
        stats.norm.logpdf(i[1:], i[:-1] + 0.1 * s[:-1], 0.2),
        stats.norm.logpdf(READINGS, np.stack([s, i], 1), [0.3, 0.4]),
    ]
    found = jax.jit(lambda: prs.log_joint(pair(**changes), PATH, READINGS))()
    assert found == pytest.approx(sum(map(np.nansum, terms)), rel=1e-5)


def test_fields_of_several_shapes_give_the_flattened_models_result(key):
    def step(params, x):
        return Pair(0.9 * x.S + x.I.sum(), 0.5 * x.I.T)

    def flat_step(params, x):
        return jnp.append(*step(params, Pair(x[0], x[1:].reshape(2, 2))))

    structured = prs.Model(
        step,
        lambda params, x: jnp.append(x.S, x.I[0, 1]),
        Pair(Normal(1.0, 0.5), Normal(0.0, 2.0, (2, 2))),
        Gaussian(0.3),
        process_noise=Gaussian(Pair(0.1, 0.2)),
    )
    flat = prs.Model(
        flat_step,
        lambda params, x: x[::2][:2],
        Normal([1, 0, 0, 0, 0], [0.5, 2, 2, 2, 2]),
        Gaussian(0.3),
        process_noise=Gaussian([0.1, 0.2, 0.2, 0.2, 0.2]),
    )
    ours, theirs = (prs.simulate(key, model, 1, 3) for model in (structured, flat))
    assert ours.states.S.shape == (1, 3) and ours.states.I.shape == (1, 3, 2, 2)
    ours, theirs = (prs.baselines.rts_smoother(key, m, READINGS) for m in (structured, flat))
    np.testing.assert_allclose(ours.mean.S, theirs.mean[:, 0], atol=1e-5)
    np.testing.assert_allclose(ours.std.I.reshape(3, 4), theirs.std[:, 1:], atol=1e-5)


def test_functions_may_leave_out_the_inputs_and_return_lists():
    model = prs.Model(
        prs.ode(lambda params, x: [x[1], 0], 1.0),
        lambda params, x: x[0],
        Normal([0.0, 0.0]),
        Gaussian(lambda params, x, inputs: inputs[0]),
        inputs="wind",
    )
    np.testing.assert_allclose(prs.rollout(model, [0, 2], 2, inputs=[1, 1])[1], 2, rtol=1e-6)


def test_a_normal_distribution_may_be_known_or_correlated():
    known = From(distrax.Normal(jnp.array([1.5, 0.0]), jnp.array([0.0, 2.0])))
    assert known.log_prob(jnp.array([1.5, 1.0])) == pytest.approx(stats.norm.logpdf(1, 0, 2))
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    joint = From(distrax.MultivariateNormalFullCovariance(np.zeros(2), covariance))
    exact = stats.multivariate_normal(cov=covariance).logpdf([1, 1])
    assert joint.gaussian and joint.log_prob(jnp.ones(2)) == pytest.approx(exact, rel=1e-5)


def _correlated(params, y):
    return distrax.MultivariateNormalDiag(y, jnp.ones(2))


def _rates(params, x):
    return x


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pair(observe=lambda params, x: x), r"set sensors=\('I', 'S'\)"),
        (lambda: pair(step=lambda params, x: {"S": x["S"]}), "the fields I, S"),
        (lambda: pair(step=prs.ode(_rates)), r"use sde\(drift, diffusion\)"),
        (lambda: pair(step=prs.sde(_rates, _rates)), "leave out process_noise"),
        (lambda: pair(process_noise=lambda params, x: 0.1), r"noise.Gaussian\(scale\)"),
        (lambda: pair(process_noise={"S": 0.1, "I": 0.2}), r"noise.Gaussian\(scale\)"),
        (lambda: pair(process_noise=Gaussian({"s": 0.1})), "the fields I, S"),
        (lambda: pair(process_noise=Gaussian(lambda params, x: [1, 2, 3])), r"shape \(3,\)"),
        (lambda: pair(prior=distrax.Normal(0.0, 1.0)), "priors.From"),
        (lambda: pair(observation_noise=lambda params, y: y), "must be a distribution"),
        (lambda: pair(observation_noise=prs.noise.Poisson), "noise model"),
        (lambda: pair(observation_noise=prs.noise.Censored(prs.noise.Poisson())), "be censored"),
        (lambda: pair(observation_noise=prs.noise.Poisson(), errors=("a", "b")), "no scale"),
        (lambda: pair(positive="R"), "R, which the state lacks"),
        (lambda: Normal({"S": 0.0}), "a prior of its own"),
        (lambda: pair(prior=dict.fromkeys("SI", From(distrax.Bernoulli(probs=0.5)))), "continuous"),
        (lambda: prs.learn(1.5, bounds=(0, 1)), "inside its bounds"),
        (lambda: prs.learn(-1.0, prior=distrax.Gamma(2.0, 1.0)), "no density at the start"),
        (lambda: prs.learn([0.5, 0.5], prior=distrax.Dirichlet(np.ones(2))), "softmax"),
        (
            lambda: prs.log_joint(pair(observation_noise=_correlated), PATH, READINGS),
            "sensor 0 .* row 1, but a joint distribution",
        ),
    ],
)
def test_another_form_is_refused_with_what_to_write(attempt, message):
    with pytest.raises(prs.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("count", "cause"), [(-1, "negative"), (2.5, "fractional"), (41, "exceed its trials")]
)
def test_an_impossible_count_is_named(count, cause):
    model = pair(observation_noise={"temp": Gaussian(1.0), "cases": prs.noise.Binomial(40)})
    with pytest.raises(prs.InputError, match=f"'cases' reads {count} in row 2.*{cause}"):
        prs.log_joint(model, PATH, [[-0.5, 0], [0.5, np.nan], [0.5, count]])
