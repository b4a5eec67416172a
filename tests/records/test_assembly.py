"""What is known about each step besides its readings: error bars, times and limits."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import decay_model

import prsmoother_jax as prs
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.single import as_record
from prsmoother_jax.records.sources import as_observations

NAN = np.nan
BARRED = decay_model(sensors=("a", "b"), errors=("a_sd", "b_sd"))
GAUGES = pd.DataFrame(
    {"time": [3, 0, 1], "b_sd": [1, NAN, 3], "a": [5, 1, 2], "b": [6, NAN, 4], "a_sd": [0.5, 2, 4]}
)


def _drift(params, state):
    return -state


def _spread(params, state):
    return 0.5


def _whole(params, state):
    return state


def _forced(params, state, inputs):
    return state + inputs.sum()


def flowing(**options):
    parts = (prs.priors.Normal(0.0, 1.0, shape=(2,)), prs.noise.Gaussian(0.5))
    return prs.Model(prs.sde(_drift, _spread), _whole, *parts, sensors=("a", "b"), **options)


def read(model, data, record=0):
    source = as_observations(Expected.of(model), data)
    return source.values[record], model.columns.split(source.inputs[record]), source.time(record)


def saved(tmp_path, frame):
    frame.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_error_bars_come_from_every_source(tmp_path):
    np.savez(tmp_path / "columns.npz", **GAUGES)
    values, bars = GAUGES[["a", "b"]].to_numpy(), GAUGES[["a_sd", "b_sd"]].to_numpy()
    np.savez(tmp_path / "array.npz", observation=values, errors=bars, time=GAUGES.time)
    field = xr.Dataset(
        {"y": (("time", "site"), values[:, ::-1]), "y_sd": (("site", "time"), bars.T[::-1])},
        {"time": GAUGES.time.to_numpy(), "site": ["b", "a"]},
    )
    indexed = GAUGES.set_index("time")
    sources = [GAUGES, saved(tmp_path, GAUGES), *tmp_path.glob("*.npz"), indexed.to_xarray(), field]
    sources += [xr.DataArray(indexed), field.to_dataframe().dropna(), dict(indexed), dict(GAUGES)]
    for data in sources:
        found, known, _ = read(BARRED, data)
        np.testing.assert_array_equal(found, [[1, NAN], [2, 4], [NAN, NAN], [5, 6]])
        assert known.errors[~np.isnan(found)].tolist() == [2, 4, 3, 0.5, 1]
    known = read(decay_model(sensors=("a", "b"), errors=(None, "b_sd")), GAUGES)[1]
    assert known.errors[[1, 3]].tolist() == [[1, 3], [1, 1]]


@pytest.mark.parametrize(("bar", "cause"), [(0, "zero"), (-2, "negative"), (NAN, "missing")])
def test_a_bad_error_bar_is_named(tmp_path, bar, cause):
    frame = GAUGES.assign(b_sd=[1, -1, bar])
    for data, row in ((frame, r"row 2 \(time 1\)"), (saved(tmp_path, frame), "line 4")):
        with pytest.raises(prs.InputError, match=f"sensor 'b'.*{row}.*'b_sd' is {cause}"):
            read(BARRED, data)
    with pytest.raises(prs.InputError, match=f"sensor 'b'.*row 0.*{cause}|'b_sd' in row 0"):
        prs.log_joint(BARRED, np.ones((1, 2)), np.ones((1, 2)), errors=[[1, bar]])


def test_pure_functions_take_errors_and_times():
    model, times = flowing(errors=("a_sd", "b_sd")), np.array([0, 0.3, 2])
    states, values, bars = np.random.default_rng(0).uniform(0.5, 2, (3, 3, 2))
    decay = np.exp(-np.diff(times))[:, None]
    exact = stats.norm.logpdf(states[0]).sum() + stats.norm.logpdf(values, states, 0.5 * bars).sum()
    exact += stats.norm.logpdf(states[1:], decay * states[:-1], np.sqrt((1 - decay**2) / 8)).sum()
    model = prs.Model(
        prs.sde(_drift, _spread, substeps=16),
        _whole,
        model.prior,
        model.observation_noise,
        sensors=model.sensors,
        errors=model.errors,
    )
    frame = pd.DataFrame(np.hstack([values, bars]), times, ["a", "b", "a_sd", "b_sd"])[::-1]
    traced = jax.jit(prs.log_joint)(model, states, values, errors=bars, times=times)
    assert [traced, prs.log_joint(model, states, frame)] == pytest.approx([exact] * 2, rel=1e-3)
    found = prs.diagnostics.predictive_residuals(model, states, values, errors=bars, times=times)
    np.testing.assert_allclose(found, (values - states) / (0.5 * bars), rtol=1e-4)


def test_sensors_on_their_own_clocks_share_one_axis(tmp_path):
    a, b = pd.Series([3.0, 1, 2], [7.5, 0, 0.1 + 0.2]), pd.Series([4.0, 5], [0.3, 2])
    long = pd.concat({"a": a, "b": b}, names=["who", "when"]).reset_index(name="y")
    dataset = xr.Dataset({"a": ("ta", a), "b": ("tb", b)}, {"ta": a.index, "tb": b.index})
    joined = pd.concat({"a": a.rename(index=lambda t: round(t, 9)), "b": b}, axis=1)
    repeated = prs.read(pd.concat([joined[["a"]], joined[["b"]], joined[:2]]), repeats="merge")
    for data in ({"b": b, "a": a}, long, saved(tmp_path, long), dataset, joined, repeated):
        values, known, time = read(flowing(), data)
        np.testing.assert_array_equal(values, [[1, NAN], [2, 4], [NAN, 5], [3, NAN]])
        np.testing.assert_allclose(time, [0, 0.3, 2, 7.5])
        np.testing.assert_allclose(known.span[:3, 0], [0.3, 1.7, 5.5], rtol=1e-6)


def test_times_that_cannot_be_used_are_named():
    frame = pd.DataFrame({"t": [0, 0.5, 0.7, 0.5], "a": [1, 2, 3, 2], "b": [1, 2, 3, 4]})
    for data in (frame[["a", "b"]], np.ones((3, 2))):
        with pytest.raises(prs.InputError, match="has no times"):
            read(flowing(), data)
    dated = pd.Series([1.0], pd.to_datetime(["2024-01-01"]))
    with pytest.raises(prs.InputError, match="'a' has dates, but 'b' has numbers"):
        read(flowing(), {"a": dated, "b": pd.Series([1.0], [0.5])})


@pytest.mark.parametrize(("unit", "day"), [(None, 1), ("1h", 24)])
def test_business_days_count_in_the_models_unit(unit, day):
    frame = pd.DataFrame(np.ones((4, 2)), pd.bdate_range("2024-01-04", periods=4), ["a", "b"])
    _, known, time = read(flowing(time_step=unit), frame)
    assert known.span[:3, 0].tolist() == [day, 3 * day, day]
    np.testing.assert_array_equal(time, frame.index)


def test_an_uneven_model_calendar_can_be_forecast():
    axis = xr.date_range("2020-02-26", periods=7, calendar="noleap", use_cftime=True)
    _, known, time = read(flowing(), pd.DataFrame(np.ones((4, 2)), axis[[0, 1, 3, 4]], ["a", "b"]))
    assert known.span[:3, 0].tolist() == [1, 2, 1]
    past = prs.Posterior(None, None, np.zeros((2, 4, 2)), time=time)
    assert list(prs.forecast(jax.random.key(0), flowing(), past, 2).time) == list(axis[5:])


def test_an_input_called_time_comes_from_the_axis():
    def model(*inputs):
        parts = (prs.priors.Normal(0.0, 1.0, shape=(1,)), prs.noise.Gaussian(1.0))
        return prs.Model(_forced, _forced, *parts, inputs=inputs, sensors=("y",))

    days = pd.to_datetime(["1970-01-03", "1970-01-04", "1970-01-06"])
    for frame in (pd.DataFrame({"y": 1.0}, days), pd.DataFrame({"y": 1.0, "time": [2, 3, 5]})):
        assert read(model("time"), frame)[1].inputs.ravel().tolist() == [2, 3, 4, 5]
    own = pd.DataFrame({"u": [7, 8], "y": 1.0, "time": [0.5, 0.25]}, days[:2])
    assert read(model("time", "u"), own)[1].inputs.tolist() == [[0.5, 7], [0.25, 8]]
    assert read(model("u", "time"), own.drop(columns="time"))[1].inputs.tolist() == [[7, 2], [8, 3]]

    def density(inputs, data):
        return prs.log_joint(model("u"), np.zeros((2, 1)), data, inputs=inputs)

    slope = jax.grad(density)(np.array([3.0, 5.0]), own[["y"]][::-1])
    assert slope.tolist() == [-2, -4]


def test_sensors_at_different_rates_are_missing_in_between():
    hourly = pd.Series(np.arange(49.0), pd.date_range("2024-01-01", periods=49, freq="h"))
    values = read(decay_model(sensors=("a", "b")), {"a": hourly, "b": hourly[::24]})[0]
    assert values[:, 0].tolist() == hourly.tolist()
    assert np.flatnonzero(~np.isnan(values[:, 1])).tolist() == [0, 24, 48]


def test_detection_limits(tmp_path):
    frame = pd.DataFrame({"t": [3, 0, 1], "a": ["> 100", "<0.5", 2.0], "b": [1, 2, 3]})
    plain = prs.noise.Gaussian(1.0)
    limited = {"a": prs.noise.Censored(plain), "b": plain}
    model = decay_model(sensors=("a", "b"), observation_noise=limited)
    for data, row in ((frame, "row 0"), (saved(tmp_path, frame), "line 2")):
        values, known, _ = read(model, data)
        np.testing.assert_array_equal(values[:, 0], [0.5, 2, NAN, 100])
        np.testing.assert_array_equal(known.lower[:, 0], [0.5, NAN, NAN, NAN])
        np.testing.assert_array_equal(known.upper[:, 0], [NAN, NAN, NAN, 100])
        with pytest.raises(prs.InputError, match=f"sensor 'a'.*{row}.*noise.Censored"):
            read(decay_model(sensors=("a", "b")), data)
    with pytest.raises(prs.InputError, match=r"sensor 'b'.*noise.Censored"):
        read(model, frame.assign(b=["<1", 2, 3]))


def test_an_impossible_count_is_found_at_its_own_line(tmp_path):
    model = decay_model(observation_noise=prs.noise.Poisson())
    long = pd.DataFrame({"week": [2, 2, 1, 1], "town": ["x", "y", "x", "y"], "n": [0, 3, 1, 2.5]})
    with pytest.raises(prs.InputError, match=r"sensor 'y' reads 2.5 in line 5 \(time 1\)"):
        read(model, saved(tmp_path, long))
    with pytest.raises(prs.InputError, match="sensor 0 reads -1 in window 1, row 0"):
        read(model, np.array([[[0, 1]], [[-1, 2]]]))


def test_each_record_has_its_own_number():
    model = decay_model(params={"decay": prs.learn(0.9, per_record=True)})
    for data in (np.ones((3, 2, 2)), [np.ones((n, 2)) for n in (2, 3, 4)]):
        assert [set(read(model, data, n)[1].record.ravel()) for n in range(3)] == [{0}, {1}, {2}]


def test_labelled_inputs_go_by_name_beside_any_readings():
    parts = (prs.priors.Normal(0.0, 1.0, shape=(1,)), prs.noise.Gaussian(1.0))
    model = prs.Model(_forced, _forced, *parts, inputs=("heater", "door"))
    inputs, values = pd.DataFrame({"door": [0, 1, 0], "heater": [5, 6, 8]}), np.ones((3, 1))
    right = [[5, 0], [6, 1], [8, 0]]
    for data in (values, pd.DataFrame({"y": values[:, 0]}), {"y": values[:, 0]}):
        for given in (inputs, dict(inputs), inputs.to_xarray()):
            assert as_observations(Expected.of(model), data, given).inputs[0].tolist() == right
            assert as_record(model, data, given)[0].inputs.tolist() == right
