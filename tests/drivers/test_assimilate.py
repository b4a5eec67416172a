import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from quadrature import CASES
from scipy import stats
from support import TINY, Linear, decay_model, decay_oracle, hard_cases

import prsmoother_jax as prs

pytestmark = pytest.mark.xdist_group("assimilate")
RECORD = np.asarray(prs.simulate(jax.random.key(1), decay_model(), 1, 40).observations[0])
UNKNOWN = decay_model(prs.learn(0.3, prior=distrax.Normal(0.5, 0.5)))


def assimilate(model, record, **options):
    return prs.assimilate(jax.random.key(0), model, record, progress=False, **options)


def assert_right(mean, std, exact_mean, exact_std):
    """A thousand draws give errors of about 0.03 and 3%, so these limits leave room for bias."""
    exact_std = np.where(exact_std > 0, exact_std, np.inf)
    assert np.sqrt(np.mean(((mean - exact_mean) / exact_std) ** 2)) < 0.15
    assert np.sqrt(np.mean(np.where(exact_std < np.inf, std / exact_std - 1, std) ** 2)) < 0.15


def decay_quadrature(records):
    """The decay's posterior on a grid, with the log evidence and each grid point's states."""
    grid = np.linspace(-0.1, 1.18, 65)
    exact = [[decay_oracle(record, decay) for record in records] for decay in grid]
    joint = np.exp([sum(own[2] for own in each) for each in exact]) * stats.norm(0.5, 0.5).pdf(grid)
    return grid, joint / joint.sum(), np.log(joint.sum() * 0.02), exact


def test_a_linear_model_is_exact_in_the_cases_that_broke_other_libraries(subtests):
    for name, (system, observations, inputs) in hard_cases().items():
        with subtests.test(name):
            posterior = assimilate(system.model(), observations, inputs=inputs)
            mean, std, evidence = system.posterior(observations, inputs)
            np.testing.assert_allclose((posterior.mean - mean) / std, 0, atol=1e-3)
            np.testing.assert_allclose(posterior.std, std, rtol=1e-4)
            np.testing.assert_allclose(posterior.samples.std(0), std, rtol=0.13)
            assert posterior.log_evidence == pytest.approx(evidence, abs=1e-3)
            assert (posterior.route, posterior.parameters) == ("gauss_newton", {})


def test_parameters_and_paths_are_drawn_together_and_a_forecast_keeps_them(key):
    posterior = assimilate(UNKNOWN, pd.DataFrame(RECORD, pd.date_range("2024-01-01", periods=40)))
    grid, weights, evidence, exact = decay_quadrature([RECORD])
    means, stds = (np.array([each[0][i] for each in exact]) for i in (0, 1))
    mean = np.tensordot(weights, means, 1)
    std = np.sqrt(np.tensordot(weights, stds**2 + (means - mean) ** 2, 1))
    decay, centre = posterior.parameters["params.decay"], weights @ grid
    assert posterior.ok and posterior.samples.dtype == np.float32 and not jax.config.jax_enable_x64
    assert_right(posterior.mean, posterior.std, mean, std)
    assert_right(decay.mean(), decay.std(), centre, np.sqrt(weights @ (grid - centre) ** 2))
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)

    # Given its path, the decay is a regression's slope, so it must go with that path's own.
    before, after = posterior.samples[:, :-1], posterior.samples[:, 1:]
    precision = np.sum(before**2, (1, 2)) / 0.16 + 4
    given = (np.sum(before * after, (1, 2)) / 0.16 + 2) / precision
    assert np.std((decay - given) * np.sqrt(precision)) == pytest.approx(1, abs=0.08)

    ahead = prs.forecast(key, dataclasses.replace(UNKNOWN, process_noise=None), posterior, 1)
    np.testing.assert_allclose(ahead.samples[:, 0], decay[:, None] * after[:, -1], rtol=1e-5)
    assert ahead.parameters is posterior.parameters and str(ahead.time[0])[:10] == "2024-02-10"


def test_records_of_unequal_length_share_their_parameters():
    records = [RECORD[:25], RECORD[25:]]
    first, second = assimilate(UNKNOWN, records, num_samples=600)
    grid, weights, *_ = decay_quadrature(records)
    decay, centre = first.parameters["params.decay"], weights @ grid
    assert (first.samples.shape, second.samples.shape) == ((600, 25, 2), (600, 15, 2))
    np.testing.assert_array_equal(second.parameters["params.decay"], decay)
    assert_right(decay.mean(), decay.std(), centre, np.sqrt(weights @ (grid - centre) ** 2))


@pytest.mark.parametrize(
    "name",
    [name if name == "poisson" else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_every_kind_of_model_agrees_with_quadrature(name):
    case = CASES[name]()
    posterior, exact = assimilate(case.model, case.record), case.exact()
    assert_right(posterior.mean[:, 0], posterior.std[:, 0], exact.mean, exact.std)
    assert posterior.log_evidence == pytest.approx(exact.log_evidence, abs=0.15)


@pytest.mark.parametrize(
    "route", ["tempered", pytest.param("particles", marks=pytest.mark.slow), "perturbed"]
)
def test_a_named_route_agrees_with_the_kalman_smoother(route):
    system, inputs = (
        Linear(Q=np.zeros((3, 3))) if route == "tempered" else Linear(),
        np.ones((8, 1)),
    )
    observations = system.simulate(inputs)
    observations[2, 0] = np.nan
    posterior = assimilate(system.model(), observations, inputs=inputs, route=route)
    mean, std, evidence = system.posterior(observations, inputs)
    assert posterior.route == route and posterior.ok
    assert_right(posterior.mean, posterior.std, mean, std)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.3)


def test_a_noise_understated_threefold_is_caught_and_the_true_one_is_not():
    assert assimilate(decay_model(), RECORD).warnings == ()
    with pytest.warns(prs.TrustWarning, match="misspecified.*times the stated size"):
        posterior = assimilate(decay_model(observation_noise=prs.noise.Gaussian(0.5 / 3)), RECORD)
    assert not posterior.ok and posterior.warnings


@pytest.mark.slow
def test_a_value_with_no_prior_may_start_far_off_but_must_be_determined():
    near, far = (
        assimilate(decay_model(prs.learn(start)), RECORD).parameters["params.decay"]
        for start in (0.5, 1e-4)
    )
    assert_right(far.mean(), far.std(), near.mean(), near.std())
    with pytest.raises(prs.FitError, match=r"do not determine params\.decay"):
        assimilate(decay_model(prs.learn(0.5)), RECORD * np.nan)


def test_a_model_keeps_its_constants_in_double_precision():
    decay = 0.9
    model = dataclasses.replace(decay_model(), step=lambda params, x: decay * x)
    decay = 0.1
    np.testing.assert_allclose(assimilate(model, RECORD).mean, decay_oracle(RECORD)[0], atol=1e-4)


def test_refinement_takes_a_long_record_as_a_whole(key):
    """The level drifts so slowly that each step's estimate rests on many windows."""
    eye, zero = np.eye(2), np.zeros(2)
    system = Linear(eye, np.zeros((2, 1)), eye, 1e-4 * eye, 0.25 * eye, zero, eye, zero)
    model, inputs = decay_model(1.0, process_noise=prs.noise.Gaussian(0.01)), np.zeros((80, 1))
    record = system.simulate(inputs)
    smoother = prs.init(
        key, model, record, family="gauss", network=TINY, training=prs.Training(window=20)
    )
    posterior, (mean, std, _) = (
        prs.smooth(key, smoother, record, refine=True),
        system.posterior(record, inputs),
    )
    np.testing.assert_allclose((posterior.mean - mean) / std, 0, atol=1e-3)
    np.testing.assert_allclose(posterior.std, std, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_gives_intervals_for_many_states_and_parameters(key):
    """Twenty independent decays, each of whose likelihoods can be maximised alone."""
    model = decay_model(np.linspace(0.5, 0.9, 20), prior=prs.priors.Normal(0.0, 1.0, (20,)))
    record = np.asarray(prs.simulate(key, model, 1, 100).observations[0], float)
    model = dataclasses.replace(model, params={"decay": prs.learn(np.full(20, 0.6))})
    brief = prs.Training(warm_start_steps=0, steps=4, batch_size=2, simulations=False)
    smoother = prs.fit(key, model, record, family="gauss", network=TINY, training=brief)
    low, high = smoother.intervals(0.6827)["params.decay"]
    for column in (0, 19):
        pair = np.stack([record[:, column], np.full(100, np.nan)], 1)
        around = smoother.params["decay"][column] + np.array([-0.01, 0, 0.01])
        bend, slope, _ = np.polyfit([-0.01, 0, 0.01], [decay_oracle(pair, a)[2] for a in around], 2)
        error = (-2 * bend) ** -0.5
        assert abs(slope) * error < 0.15
        assert (high - low)[column] / 2 == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_values_that_differ_by_record_agree_with_the_kalman_likelihood():
    truths = np.linspace(0.7, 1.0, 10)
    records = [
        prs.simulate(jax.random.key(n), decay_model(decay), 1, 30).observations[0]
        for n, decay in enumerate(truths)
    ]
    model = decay_model(prs.learn(0.3, prior=distrax.Normal(0.5, 0.5), per_record=True))
    decays = assimilate(model, np.stack(records)).parameters["params.decay"]
    for number in (0, 9):
        grid, weights, *_ = decay_quadrature([records[number]])
        own, centre = decays[:, number], weights @ grid
        assert_right(own.mean(), own.std(), centre, np.sqrt(weights @ (grid - centre) ** 2))


@pytest.mark.slow
def test_long_gaps_of_a_nonlinear_sde_are_split():
    """The readings tell nothing, and the gap is long, so the state ends in its stationary law."""
    step = prs.sde(lambda params, x: x - x**3, lambda params, x: 1.0)
    model = prs.Model(
        step, lambda params, x: x, prs.priors.Normal(1.0, 0.1, (1,)), prs.noise.Gaussian(100.0)
    )
    posterior = assimilate(model, pd.DataFrame({"x": [0.0, jnp.nan, 0.0]}, [0.0, 0.5, 15.0]))
    grid = np.linspace(-4, 4, 801)
    std = np.sqrt(np.average(grid**2, weights=np.exp(grid**2 - grid**4 / 2)))
    assert posterior.mean.shape == (3, 1)
    assert_right(posterior.mean[-1], posterior.std[-1], 0.0, std)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"route": "nuts"}, prs.InputError, "one of tempered"),
        ({"num_samples": 0}, prs.InputError, "num_samples"),
        ({"num_samples": 10**8}, prs.InputError, "over the limit"),
        ({"route": "tempered"}, prs.FitError, "without process noise"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        assimilate(decay_model(), RECORD, **options)
