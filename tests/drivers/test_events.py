"""Doses, resets and replicates, against closed forms and a Gaussian conditioned by hand."""

import dataclasses
import io

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import prsmoother_jax as prs

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")

KEY = jax.random.key(0)
KA, KE, VOLUME = 1.5, 0.2, 10.0
ORAL = prs.Model(
    prs.ode(lambda p, x: jnp.array([-KA * x[0], KA * x[0] - p["ke"] * x[1]])),
    lambda p, x: x[1:] / VOLUME,
    prs.priors.Normal(np.zeros(2), 0.0),
    prs.noise.Gaussian(0.3),
    params={"ke": KE},
    events={"amt": lambda p, x, amount: x.at[0].add(amount)},
)


def bateman(times, doses, ke=KE):
    since = np.maximum(np.asarray(times, float)[:, None] - list(doses), 0)
    curves = KA / (KA - ke) / VOLUME * (np.exp(-ke * since) - np.exp(-KA * since))
    return curves @ list(doses.values())


def dosing_table(doses, samples):
    readings = bateman(samples, doses) + 0.3 * np.random.default_rng(0).normal(size=len(samples))
    seen = pd.DataFrame({"TIME": samples, "AMT": ".", "DV": readings, "EVID": 0, "MDV": 0})
    given = pd.DataFrame({"TIME": list(doses), "AMT": doses.values(), "DV": 0, "EVID": 1, "MDV": 1})
    return pd.concat([seen, given], ignore_index=True).sort_values("TIME", kind="stable"), readings


DOSES, SAMPLES = {0.0: 100, 12.0: 100, 24.0: 50}, [0.5, 2, 6, 12, 13, 18, 24, 26, 36]


def test_a_rollout_of_oral_doses_follows_the_closed_form():
    times = np.sort([*np.linspace(0.3, 40, 60), *DOSES])
    amounts = np.array([DOSES.get(time, np.nan) for time in times])
    path = prs.rollout(ORAL, np.zeros(2), len(times), inputs=amounts, times=times)
    np.testing.assert_allclose(path[:, 1] / VOLUME, bateman(times, DOSES), atol=0.01)


@pytest.mark.slow
def test_repeated_oral_doses_give_the_posterior_and_forecast_of_quadrature(tmp_path):
    table, readings = dosing_table(DOSES, SAMPLES)
    table.to_csv(tmp_path / "doses.csv", index=False)
    rate = prs.learn(0.4, prior=distrax.Uniform(0.05, 1.0))
    model = dataclasses.replace(ORAL, params={"ke": rate})
    posterior = prs.assimilate(KEY, model, tmp_path / "doses.csv", progress=False)
    grid = np.linspace(0.1, 0.35, 1001)
    misfits = np.array([readings - bateman(SAMPLES, DOSES, ke) for ke in grid]) / 0.3
    weights = np.exp(-0.5 * (misfits**2).sum(1))

    def check(draws, values, noise=0.0):
        mean = np.average(values, 0, weights)
        std = np.sqrt(np.average((values - mean) ** 2, 0, weights) + noise**2)
        assert (np.abs(draws.mean(0) - mean) < 0.15 * std).all()
        np.testing.assert_allclose(draws.std(0), std, rtol=0.15)

    check(posterior.parameters["params.ke"], grid)
    later, times = DOSES | {40.0: 80, 45.5: 80}, [38.0, 44.0, 48.0]
    plan = pd.DataFrame({"time": list(later), "amt": later.values()})
    ahead = prs.forecast(KEY, model, posterior, 3, inputs=plan, times=times)
    curves = np.array([bateman(times, later, ke) for ke in grid])
    check(ahead.samples[..., 1] / VOLUME, curves)
    check(ahead.readings()[..., 0], curves, 0.3)


def level(continuous):
    """An AR(1) process, or the Ornstein-Uhlenbeck process that agrees with it at whole times."""
    rate = -np.log(0.8)
    step = prs.sde(lambda p, x: -rate * x, lambda p, x: 0.6 * np.sqrt(2 * rate / 0.36))
    return prs.Model(
        step if continuous else lambda p, x: 0.8 * x,
        lambda p, x: x,
        prs.priors.Normal([0.0], 1.0),
        prs.noise.Gaussian(0.5),
        process_noise=None if continuous else prs.noise.Gaussian(0.6),
        sensors=("y",),
        events={"reset": lambda p, x, _: 0 * x, "dose": lambda p, x, dose: x + dose},
    )


def exact(table):
    """Each row's mean and spread, and the evidence."""
    count, (time, y, dose, reset) = len(table), table.to_numpy(float).T
    mean, root = np.zeros(count), np.eye(count)
    for row, decay in enumerate(0.8 ** np.diff(time)):
        kept = decay * (reset[row] != 1)
        mean[row + 1] = kept * mean[row] + decay * np.nan_to_num(dose[row])
        root[row + 1] = kept * root[row] + np.sqrt(1 - decay**2) * root[row + 1]
    seen, covariance = ~np.isnan(y), root @ root.T
    total = covariance[np.ix_(seen, seen)] + 0.25 * np.eye(seen.sum())
    gain = np.linalg.solve(total, covariance[seen]).T
    std = np.sqrt(np.diag(covariance - gain @ covariance[seen]).clip(0))
    return (
        mean + gain @ (y - mean)[seen],
        std,
        multivariate_normal(mean[seen], total).logpdf(y[seen]),
    )


TRIPLICATES = pd.read_csv(
    io.StringIO(
        "time,y,dose,reset\n0,0.3,,\n0,0.3,,\n0,0.9,,\n1,1.1,,\n1,,5,\n1,5.8,,\n2,4.1,,\n2,4.1,,\n"
        "2,4.1,,\n3,3.9,,1\n4,0.2,2,\n5,1.4,,\n5,2.2,,\n5,,3,\n6,4.0,,\n6,3.1,,\n7,2.5,,\n"
    )
)


def assert_right(posterior, mean, std):
    assert (np.abs(posterior.mean[:, 0] - mean) < 0.15 * std).all()
    np.testing.assert_allclose(posterior.std[:, 0], std, rtol=0.15)


@pytest.mark.parametrize("continuous", [False, True])
def test_replicates_doses_and_resets_agree_with_kalman(continuous):
    model, (mean, std, evidence) = level(continuous), exact(TRIPLICATES)
    posterior = prs.assimilate(KEY, model, TRIPLICATES, progress=False)
    np.testing.assert_array_equal(posterior.time, TRIPLICATES["time"])
    assert_right(posterior, mean, std)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("route", ["particles", "perturbed", "ensemble"])
def test_every_route_stands_still_between_replicates(continuous, route):
    posterior = prs.assimilate(KEY, level(continuous), TRIPLICATES, route=route, progress=False)
    assert_right(posterior, *exact(TRIPLICATES)[:2])


@pytest.mark.slow
def test_a_random_step_is_skipped_between_replicates():
    step = prs.random_step(lambda key, p, x: 0.8 * x + 0.6 * jax.random.normal(key, x.shape))
    model = dataclasses.replace(level(False), step=step, process_noise=None)
    assert_right(prs.assimilate(KEY, model, TRIPLICATES, progress=False), *exact(TRIPLICATES)[:2])


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_updates_forecasts_and_pure_functions_take_them_too(continuous):
    model, (mean, std, evidence) = level(continuous), exact(TRIPLICATES)
    assert prs.log_evidence(model, TRIPLICATES) == pytest.approx(evidence, abs=0.01)
    assert_right(prs.baselines.rts_smoother(KEY, model, TRIPLICATES), mean, std)
    rows = [
        TRIPLICATES[a:b].reset_index(drop=True) for a, b in ((0, 10), (10, 11), (11, 14), (14, 17))
    ]
    posterior = prs.assimilate(KEY, model, rows[0], progress=False)
    for new in rows[1:]:
        past, posterior = posterior, prs.update(KEY, model, posterior, new, progress=False)
    assert_right(posterior, mean[-3:], std[-3:])
    unread = TRIPLICATES[:15].assign(y=TRIPLICATES["y"][:14])
    for plan in (None, TRIPLICATES.drop(columns="y")):  # The last dose counts once, either way.
        ahead = prs.forecast(KEY, model, past, 1, inputs=plan)
        assert_right(ahead, *(part[-1:] for part in exact(unread)[:2]))
