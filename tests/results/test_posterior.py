import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from made_results import DAYS, GAUGES, SENSORS, assimilated, made, still
from matplotlib import pyplot
from scipy import stats

import prsmoother_jax as prs

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz", "ignore:Estimated shape")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes if axes.get_title("left")]


@pytest.mark.parametrize("windows", [None, 3, 40])  # As many as the samples, too.
def test_quantiles_and_tables_reduce_over_the_samples(windows):
    posterior, readings = assimilated(windows)
    ends = np.quantile(posterior.samples, [0.25, 0.75], 1 if windows else 0)
    np.testing.assert_allclose(posterior.quantile([0.25, 0.75]), ends)
    frame = posterior.to_dataframe(level=0.5)
    np.testing.assert_allclose(frame["x[1]_upper"], ends[1, ..., 1].ravel(), 1e-6)
    np.testing.assert_allclose(frame["=1+1_observed"], readings[..., 1].ravel(), 1e-6)
    summary, gain = posterior.summary(0.5), posterior.parameters["params.gain"]
    expected = [gain.mean(), gain.std(ddof=1), *np.quantile(gain, [0.25, 0.75])]
    np.testing.assert_allclose(summary.loc["params.gain"], expected)
    assert summary["lower"].iloc[-1] == pytest.approx(ends[0].ravel()[-1])
    np.testing.assert_array_equal(posterior.to_dataframe("parameters")["params.gain"], gain)


def test_labelled_arrays_have_times_names_and_draws():
    posterior, readings = assimilated()
    dataset = posterior.to_xarray()
    assert (posterior.to_dataframe().index == DAYS).all()
    day = dataset.sel(time="2024-02-29", sensor="=1+1")
    np.testing.assert_array_equal(day["samples"], posterior.samples[:, 4])
    assert day["observation"] == np.float32(readings[4, 1])
    assert (
        dataset["params.gain"].dims == ("sample",) and dataset["checks"].sel(check="tail") == 0.25
    )


def test_states_take_the_names_of_sensors_that_read_them():
    swapped = still((2,), lambda params, x: x[::-1], sensors=("b", "a"))
    assert list(made(swapped, np.zeros((3, 2))).summary().index) == ["a", "b"]
    folded = still((2,), lambda params, x: abs(x), sensors=("b", "a"))
    assert list(made(folded, np.zeros((3, 2))).summary().index) == ["x[0]", "x[1]"]


@pytest.mark.parametrize("windows", [None, 2])
def test_arviz_gets_each_draws_own_likelihood_of_the_readings_that_are_present(windows):
    import arviz

    posterior, readings = assimilated(windows)
    paths = np.moveaxis(posterior.samples, 1, 0) if windows else posterior.samples
    gain, scale = (v.reshape(-1, *[1] * (paths.ndim - 2)) for v in posterior.parameters.values())
    predicted = np.stack([paths[..., 1], gain * paths[..., 0]], -1)
    exact = stats.norm.logpdf(readings, predicted, scale[..., None])[:, ~np.isnan(readings)]
    data = posterior.to_arviz()
    np.testing.assert_allclose(data.log_likelihood["observation"][0], exact, 1e-4)
    assert arviz.summary(data).loc["params.gain", "mean"] == pytest.approx(gain.mean(), abs=0.01)
    assert arviz.loo(data, pointwise=True).pareto_k.size == exact.shape[1]


def test_leaving_one_out_matches_the_exact_answer(key):
    import arviz

    readings = np.random.default_rng(0).normal(1, 1, (12, 1))
    posterior = prs.baselines.rts_smoother(key, still((1,)), readings, num_samples=4000)
    # A constant with a unit prior, given the other 11 readings.
    exact = stats.norm.logpdf(readings, (readings.sum() - readings) / 12, np.sqrt(1 + 1 / 12))
    pointwise = arviz.loo(posterior.to_arviz(), pointwise=True)
    found = pointwise.loo_i if hasattr(pointwise, "loo_i") else pointwise.elpd_i
    np.testing.assert_allclose(found, exact[:, 0], atol=0.05)


def test_printing_says_whether_to_trust():
    text = str(assimilated()[0])
    assert "can be trusted" in text and "gauss_newton" in text and "params.gain" in text
    doubted = assimilated(ok=False, warnings=("Two runs disagree.",))[0]
    assert "Do not trust" in str(doubted) and "Two runs disagree." in str(doubted)
    assert "Two runs disagree." in str(prs.forecast(jax.random.key(0), GAUGES, doubted, 2))
    assert len(str(made(still((50, 50)), np.zeros((2, 50, 50)))).splitlines()) < 20
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: prs.Posterior(*np.ones((3, 2)))))


@pytest.mark.parametrize(
    ("mean", "samples", "ok", "dims"),
    [
        ((4,), (4, 4), True, ("time",)),
        ((4, 3), (4, 4, 3), np.ones(4, bool), ("window", "time")),
        ((1, 2), (1, 1, 2), True, ("time", "component")),
    ],
)
def test_every_method_works_without_labels(mean, samples, ok, dims):
    posterior = prs.Posterior(np.ones(mean), np.full(mean, 2.0), np.ones(samples), ok=ok)
    assert posterior.to_xarray()["mean"].dims == dims
    assert posterior.quantile(0.5).shape == mean
    # So few samples give no quantiles, and the interval comes from the spread.
    np.testing.assert_allclose(posterior.summary()["upper"], stats.norm.ppf(0.95, 1, 2))
    assert posterior.to_dataframe().size == 4 * np.prod(mean)
    assert str(posterior).startswith("Posterior: ") and titles(posterior.plot())


def test_bands_lie_over_the_readings_of_their_own_sensor():
    posterior, readings = assimilated(2)
    figure = posterior.plot(window=1)
    figure.canvas.draw()  # A name with dollar signs would fail here, if read as mathematics.
    assert titles(figure) == ["x[0]", "x[1]", "sensor =1+1"]
    hidden, read, scaled = figure.axes
    assert len(hidden.lines) == 1
    np.testing.assert_allclose(read.lines[1].get_ydata(), readings[1, :, 0], 1e-6)
    # A new reading is a mixture over the draws. Its median halves that, to the error of 1,000.
    gain, scale = (draws[:, None] for draws in posterior.parameters.values())
    below = stats.norm.cdf(scaled.lines[0].get_ydata(), gain * posterior.samples[1, ..., 0], scale)
    np.testing.assert_allclose(below.mean(0), 0.5, atol=0.05)
    assert titles(posterior.plot("observations", names=SENSORS[0])) == [f"sensor {SENSORS[0]}"]
    assert len(posterior.plot("parameters").axes) == 3


def test_a_structured_state_has_a_variable_for_each_field(key):
    prior = {"stock": prs.priors.Normal(0.0, 1.0, (2,)), "rate": prs.priors.Normal(0.0, 1.0)}
    model = prs.Model(
        lambda params, x: x, lambda params, x: x["stock"][1:], prior, prs.noise.Gaussian(1.0)
    )
    readings = np.arange(4.0)[:, None]
    posterior = prs.baselines.rts_smoother(key, model, readings)
    np.testing.assert_allclose(posterior.mean["stock"], [[0, 6 / 5]] * 4, atol=1e-5)
    assert posterior.quantile([0.1, 0.9])["rate"].shape == (2, 4)
    np.testing.assert_array_equal(posterior.to_xarray()["stock_std"], posterior.std["stock"])
    for each in (
        posterior,
        jax.tree.map(np.asarray, posterior),
        prs.forecast(key, model, posterior, 2),
    ):
        assert list(each.summary().index) == titles(each.plot()) == ["rate", "stock[0]", "stock[1]"]
    assert [len(axes.lines) for axes in posterior.plot().axes] == [1, 1, 2]
    exact = stats.norm.logpdf(readings[:, 0], posterior.samples["stock"][..., 1])
    np.testing.assert_allclose(posterior.to_arviz().log_likelihood["observation"][0], exact, 1e-5)
    named = made(dataclasses.replace(model, states=("rate", "cod", "eel")), readings)
    assert list(named.summary().index) == ["rate", "cod", "eel"]


def test_named_states_can_be_selected():
    posterior = made(dataclasses.replace(GAUGES, states=("level", "draw")), np.ones((3, 2)))
    np.testing.assert_array_equal(
        posterior.to_xarray()["mean"].sel(component="draw"), posterior.mean[:, 1]
    )
    assert list(posterior.to_arviz().posterior) == ["level", "draw_"]
    assert titles(posterior.plot(names=["draw"])) == ["draw"]


def test_each_record_of_a_stack_is_scored_with_its_own_values():
    params = {"offset": prs.learn(0.0, per_record=True)}
    model = still((1,), lambda params, x: x + params["offset"], params=params)
    offsets, readings = np.linspace(-1, 1, 120).reshape(40, 3), np.ones((3, 2, 1))
    posterior = made(model, readings, parameters={"params.offset": offsets})
    exact = stats.norm.logpdf(1, posterior.samples[..., 0].swapaxes(0, 1) + offsets[..., None])
    found = posterior.to_arviz().log_likelihood["observation"][0]
    np.testing.assert_allclose(found, exact.reshape(40, -1), 1e-5)


def test_readings_on_another_scale_get_a_panel_of_their_own():
    def noise(params, x):
        return distrax.Normal(100 + jnp.exp(x), 0.1)

    model = dataclasses.replace(still((1,)), observation_noise=noise)
    state, sensor = made(model, np.full((3, 1), 101.0)).plot().axes
    assert len(state.lines) == 1 and min(sensor.lines[0].get_ydata()) > 100


def test_a_forecast_follows_the_readings(key):
    posterior = made(still((1,), sensors=("flow",)), np.arange(5.0))
    ahead = prs.forecast(key, posterior.labels.model, posterior, 3)
    mean, readings = ahead.plot().axes[0].lines
    assert list(mean.get_xdata()) == list(ahead.to_dataframe().index) == [5, 6, 7]
    assert list(readings.get_ydata()) == [0, 1, 2, 3, 4]
    assert {"predicted_samples", "observation"} & set(ahead.to_xarray()) == {"predicted_samples"}


def test_sparse_stations_on_a_long_line_stay_visible():
    line = made(still((400,), lambda params, x: x[::100]), np.ones((3, 4)))
    dots = line.plot().axes[0].collections[1].get_offsets()
    assert sorted(set(dots[:, 1])) == [0, 100, 200, 300]


def test_a_ring_gets_space_and_time_and_a_grid_gets_maps():
    ring = made(still((6,), lambda params, x: x[::3], geometry="ring"), np.ones((4, 2)))
    figure = ring.plot()
    assert titles(figure) == ["observations", "posterior mean", "standard deviation"]
    seen, mean = (axes.collections[0].get_array() for axes in figure.axes[:2])
    assert list(seen.count(1)) == [4, 0, 0, 4, 0, 0]
    np.testing.assert_array_equal(mean, ring.mean.T)
    grid = made(still((4, 5), geometry="grid"), np.ones((2, 4, 5)))
    np.testing.assert_array_equal(grid.plot().axes[3].collections[0].get_array(), grid.mean[1])
    assert grid.to_dataframe().loc[(1, 2, 3), "mean"] == grid.mean[1, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.quantile(95), "between 0 and 1"),
        (lambda p: p.summary(90), "between 0 and 1"),
        (lambda p: p.plot("pairs"), "states, observations or parameters"),
        (lambda p: p.plot(names=["level"]), "'level'"),
        (lambda p: p.plot(window=1), "no window 1"),
        (lambda p: dataclasses.replace(p, parameters={}).plot("parameters"), "no parameter draws"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(prs.InputError, match=message):
        call(assimilated()[0])
    assert not pyplot.get_fignums()
