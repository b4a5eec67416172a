"""Priors that are functions of other learned values."""

import distrax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import prsmoother_jax as prs


def model_of(inputs=(), **params):
    return prs.Model(
        lambda params, x: x,
        lambda params, x: x + params["a"],
        prs.priors.Normal(0.0, 0.0, shape=1),
        prs.noise.Gaussian(1e-3),
        params={"mean": prs.learn(1.0), "spread": 0.5} | params,
        inputs=inputs,
    )


def around(params):
    return distrax.Normal(params["mean"], params["spread"])


def test_the_share_that_bounds_cut_off_follows_the_parent():
    weights, rebuild = prs.trainable(model_of(a=prs.learn(0.7, positive=True, prior=around)))
    density = jax.jit(jax.value_and_grad(lambda weights: prs.log_prior(rebuild(weights))))

    def exact(mean):
        return stats.truncnorm.logpdf(0.7, -mean / 0.5, np.inf, mean, 0.5) + np.log(0.7)

    for mean in (1.0, -0.4):
        value, slopes = density(weights | {"params.mean": np.float32(mean)})
        assert value == pytest.approx(exact(mean), abs=1e-4)
        slope = (exact(mean + 1e-4) - exact(mean - 1e-4)) / 2e-4
        assert slopes["params.mean"] == pytest.approx(slope, abs=1e-3)


def by_weight(params, inputs):
    return dist.LogNormal(params["mean"] * inputs[0], params["spread"])


def test_log_prior_reads_the_covariates_that_it_is_given():
    model = model_of(("weight",), a=prs.learn(2.0, per_record=True, prior=by_weight))
    exact = stats.norm.logpdf(np.log(2.0), 0.3, 0.5)
    assert prs.log_prior(model, inputs=[0.3]) == pytest.approx(exact, abs=1e-5)
    with pytest.raises(prs.InputError, match="reads a record's inputs"):
        prs.log_prior(model)


def test_each_simulated_window_draws_from_the_population(key):
    model = model_of(("weight",), a=prs.learn(2.0, per_record=True, prior=by_weight))
    weights = np.linspace(-1, 1, 400)
    readings = prs.simulate(key, model, 400, 1, inputs=weights[:, None, None]).observations
    assert stats.kstest((np.log(readings.ravel()) - weights) / 0.5, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": (1.0, lambda p: distrax.Normal(p["a"], 1.0))}, "in a circle"),
        ({"a": (1.0, lambda p: distrax.Normal(p["typo"], 1.0))}, "params.a failed: KeyError"),
        ({"a": (1.0, lambda p: p["mean"])}, "must be a distribution"),
        ({"a": (0.5, lambda p: distrax.Uniform(0.0, p["mean"]))}, "moves with params"),
        ({"a": (-1.0, lambda p: distrax.Gamma(2.0, p["mean"]))}, "no density at its start"),
        ({"a": (1.0, lambda p: distrax.Normal(np.zeros(3), p["mean"]))}, "does not fit"),
        ({"a": (1.0, by_weight)}, "needs per_record=True"),
    ],
)
def test_a_prior_that_cannot_be_one_is_refused(params, message):
    with pytest.raises(prs.InputError, match=message):
        model_of(**{name: prs.learn(value, prior=prior) for name, (value, prior) in params.items()})


def test_a_shared_value_cannot_depend_on_one_of_a_record():
    with pytest.raises(prs.InputError, match=r"cannot read params\.mean"):
        model_of(mean=prs.learn(1.0, per_record=True), a=prs.learn(1.0, prior=around))


def test_methods_that_need_fixed_priors_refuse_by_name(key):
    model, record = model_of(a=prs.learn(1.0, per_record=True, prior=around)), np.ones((4, 1))
    past = prs.Posterior(record, record, record[None])
    calls = {
        "fit": lambda: prs.fit(key, model, record),
        "update": lambda: prs.update(key, model, past, record),
        "the route ensemble": lambda: prs.assimilate(key, model, record, route="ensemble"),
        "estimate=True": lambda: prs.baselines.four_d_var(key, model, record, estimate=True),
    }
    for name, call in calls.items():
        with pytest.raises(prs.InputError, match=f"{name} cannot serve params.a"):
            call()
