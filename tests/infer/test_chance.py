"""Random steps, jumps, thresholds and the last resort, against exact sums and quadrature."""

import dataclasses
import re

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import ROOT

import prsmoother_jax as prs
from benchmarks import chance_cases
from prsmoother_jax.infer import ROUTES, RouteFailed
from prsmoother_jax.infer.linearity import has_thresholds
from prsmoother_jax.infer.routes import mcmc

KEY = jax.random.key(0)
Gaussian, Normal, StudentT = prs.noise.Gaussian, prs.priors.Normal, prs.noise.StudentT


def same(params, x):
    return x


def assert_right(case, found_by, floor=0.0, **options):
    posterior = prs.assimilate(
        KEY, case.model, case.record, inputs=case.inputs, progress=False, **options
    )
    assert (posterior.route, posterior.warnings) == (found_by, ())
    errors = chance_cases.errors(posterior, case.exact(), floor)
    assert max(errors.values()) < 0.15, errors
    return posterior


def regime_chances(record):
    """The log-likelihood, and the smoothed chances of the upper regime."""
    fits = np.nan_to_num(stats.norm.pdf(record[:, None], [0, 2]), nan=1.0)
    moves = np.array([[0.94, 0.06], [0.06, 0.94]])
    total, chances = chance_cases.forward_backward(np.array([0.6, 0.4]), moves, fits)
    return total, chances[:, 1]


def test_regimes_are_smoothed_saved_updated_and_forecast(tmp_path):
    model, record = chance_cases.regimes(30, learned=False)[:2]
    posterior = prs.assimilate(KEY, model, record[:24], progress=False)
    total, exact = regime_chances(record[:24])
    np.testing.assert_allclose(posterior.mean, exact, atol=0.03)
    assert posterior.ok and posterior.log_evidence == pytest.approx(total, abs=0.05)
    prs.save(posterior, tmp_path / "posterior.nc")
    posterior = prs.load(tmp_path / "posterior.nc", model)
    # From here on the moments are of 1,000 draws, whose means err by 0.016 at most.
    later = prs.update(KEY, model, posterior, record[24:], progress=False)
    ahead = prs.forecast(KEY, model, later, 5)
    exact = regime_chances(np.append(record, [np.nan] * 5))[1]
    np.testing.assert_allclose(np.append(later.mean, ahead.mean), exact[24:], atol=0.06)
    assert set(np.append(later.samples, ahead.samples)) == {0, 1}


def test_the_filter_has_the_exact_likelihood():
    model, record = chance_cases.regimes(30, learned=False)[:2]
    found = prs.baselines.particle_filter(KEY, model, record)
    total, exact = regime_chances(record)
    assert float(found.log_likelihood) == pytest.approx(total, abs=0.2)
    assert float(found.mean[-1]) == pytest.approx(exact[-1], abs=0.02)


def test_a_random_step_gets_its_inputs_and_its_gap():
    def arrive(key, params, x, inputs, dt):
        return x + jax.random.poisson(key, inputs[0] * dt)

    model = prs.Model(prs.random_step(arrive), same, Normal(0.0, 0.0), Gaussian(1.0), inputs="rate")
    rates = np.tile([[2.0], [30.0], [0.0]], (4000, 1, 1))
    states = prs.simulate(KEY, model, 4000, 3, inputs=rates, times=[0.0, 0.5, 2.5]).states
    np.testing.assert_allclose([states.mean(0), states.var(0)], [[0, 1, 61]] * 2, rtol=0.1)


def test_each_field_gets_its_own_tails():
    first = dict.fromkeys("abc", Normal(0.0, 0.0))
    noises = {"a": StudentT(2.0, 3.0), "b": Gaussian(0.5)}
    model = prs.Model(same, lambda p, x: x["a"], first, Gaussian(1.0), process_noise=noises)
    states = prs.simulate(KEY, model, 20_000, 2).states
    assert stats.kstest(states["a"][:, 1], stats.t(3, scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(states["b"][:, 1], stats.norm(scale=0.5).cdf).pvalue > 1e-3
    assert not states["c"].any()
    assert not prs.rollout(model, dict.fromkeys("abc", 0.0), 3)["a"].any()


RECORD = np.zeros(8)
REFUSING = {
    "fit": lambda model: prs.fit(KEY, model, RECORD),
    "log_joint": lambda model: prs.log_joint(model, RECORD, RECORD),
    "log_evidence": lambda model: prs.log_evidence(model, RECORD),
    "kalman_filter": lambda model: prs.baselines.kalman_filter(KEY, model, RECORD),
    "rts_smoother": lambda model: prs.baselines.rts_smoother(KEY, model, RECORD),
    "four_d_var": lambda model: prs.baselines.four_d_var(KEY, model, RECORD),
    "enkf": lambda model: prs.baselines.enkf(KEY, model, RECORD),
    "etkf": lambda model: prs.baselines.etkf(KEY, model, RECORD),
    "ienks": lambda model: prs.baselines.ienks(KEY, model, RECORD),
    "the route ensemble": lambda model: prs.assimilate(KEY, model, RECORD, route="ensemble"),
    "the route tempered": lambda model: prs.assimilate(KEY, model, RECORD, route="tempered"),
}


@pytest.mark.parametrize(
    ("build", "kind"), [(chance_cases.regimes, "random_step"), (chance_cases.jumps, "Student-t")]
)
def test_other_methods_refuse_by_name(build, kind):
    model = build(learned=False).model
    for method, attempt in REFUSING.items():
        with pytest.raises(prs.InputError, match=f"{method} cannot serve.*{kind}"):
            attempt(model)


def walk(**changes):
    step = prs.random_step(lambda key, params, x: x + jax.random.normal(key))
    parts = {"step": step, "observe": same, "prior": Normal(), "observation_noise": Gaussian(1.0)}
    return prs.Model(**parts | changes)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: prs.random_step(3), "needs a function"),
        (lambda: walk(step=prs.random_step(same)), r"step\(key, params, state\) failed"),
        (lambda: walk(process_noise=Gaussian(1.0)), "leave out process_noise"),
        (lambda: walk(step=same, process_noise=StudentT(), positive=True), "positive state"),
        (lambda: walk(step=same, prior=prs.priors.From(distrax.Bernoulli(0.0))), "random_step"),
        (lambda: prs.rollout(walk(), 0.0, 3), "give rollout a key"),
        (lambda: prs.assimilate(KEY, walk(prior=Normal(0.0, np.inf)), RECORD), "diffuse"),
    ],
)
def test_a_mistake_is_named(attempt, message):
    with pytest.raises(prs.InputError, match=message):
        attempt()


def test_thresholds_are_those_of_the_state():
    assert has_thresholds(walk(step=lambda p, x: jnp.where(x > 1, 1, x)))
    assert has_thresholds(walk(step=lambda p, x: jnp.clip(x, 0, 1)))
    assert not has_thresholds(walk(step=lambda p, x: jnp.sin(x) + jnp.abs(p), params=1.0))


def test_mcmc_follows_when_every_route_fails(monkeypatch, caplog):
    def fail(problem):
        raise RouteFailed("it was made to")

    for name in ("gauss_newton", "tempered"):
        monkeypatch.setitem(ROUTES, name, fail)
    case = chance_cases.saturation()
    posterior = assert_right(case, "mcmc")
    assert posterior.checks["r_hat"] < 1.05 and "for at most 1,024,000 rollouts" in caplog.text
    monkeypatch.setattr(mcmc, "_MICROSECONDS", 1.0)
    with pytest.raises(prs.FitError, match="mcmc failed, as its rollouts cost too much"):
        prs.assimilate(KEY, case.model, case.record, progress=False)


def test_every_recipe_simulates():
    page = (ROOT / "docs" / "chance.md").read_text("utf-8")
    blocks, names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    assert len(blocks) == 4
    for block in blocks:
        exec(block, names)
        model = names["model"]
        inputs = np.ones((1, 4, len(model.inputs))) if model.inputs else None
        assert np.isfinite(prs.simulate(KEY, model, 1, 4, inputs=inputs).observations).all()


@pytest.mark.slow
@pytest.mark.parametrize("route", ["particles", "mcmc"])
def test_an_epidemic_agrees_with_exact_sums(route):
    samples = assert_right(chance_cases.epidemic(), route, route=route).samples
    assert (samples["S"] % 1 == 0).all() and (np.diff(samples["S"]) <= 0).all()
    assert (np.diff(samples["S"] + samples["I"]) <= 0).all()


@pytest.mark.slow
def test_regimes_with_unknown_parameters_agree_with_exact_sums():
    # A regime whose chance is under 4% is drawn too seldom for its spread to be a yardstick.
    assert_right(chance_cases.regimes(100), "particles", floor=0.2)


@pytest.mark.slow
def test_the_start_of_a_long_record_keeps_its_spread():
    model, record = chance_cases.regimes(2000, learned=False)[:2]
    posterior = prs.assimilate(KEY, model, record, progress=False)
    assert posterior.ok and np.abs(posterior.mean - regime_chances(record)[1]).max() < 0.06


@pytest.mark.slow
def test_a_level_with_jumps_agrees_with_quadrature():
    assert_right(chance_cases.jumps(learned=False), "particles")


@pytest.mark.slow
def test_three_years_of_hymod_agree_with_long_chains():
    assert_right(chance_cases.hymod(), "tempered")


@pytest.mark.slow
def test_chains_on_a_kalman_filter_agree_with_quadrature():
    case = chance_cases.saturation()
    model = dataclasses.replace(case.model, process_noise=Gaussian(1e-4))
    assert_right(case._replace(model=model), "mcmc", floor=0.01, route="mcmc")
