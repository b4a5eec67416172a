import csv
import html
import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_results import DAYS, SENSORS, assimilated, made, still
from support import ROOT

import prsmoother_jax as prs
from prsmoother_jax.cli.main import main
from prsmoother_jax.results.posterior import WINDOW_SCORES, Posterior
from prsmoother_jax.storage.results import write_result, write_smoothed


def climate_file(path, calendar):
    generator = np.random.default_rng(0)
    days = {"units": "days since 2001-02-01", "calendar": calendar}
    coordinates = {
        "time": ("time", np.arange(26.5, 32), days),
        "rlat": ("rlat", [3.0, 2.0, 1.0], {"units": "degrees"}),
        "lat": (("rlat", "rlon"), generator.random((3, 4)), {"units": "degrees_north"}),
        "height": ((), 2.0, {"units": "m"}),
    }
    values = (
        ("time", "rlat", "rlon"),
        generator.random((6, 3, 4)),
        {"units": "K", "grid_mapping": "pole"},
    )
    pole = ((), b"", {"grid_mapping_name": "rotated_latitude_longitude"})
    xr.Dataset({"tas": values, "pole": pole}, coordinates).to_netcdf(path)
    return path


@pytest.mark.parametrize("geometry", ["grid", "vector"])
@pytest.mark.parametrize("calendar", ["360_day", "standard"])
def test_netcdf_keeps_the_coordinates_calendar_and_units(tmp_path, calendar, geometry):
    data, out = climate_file(tmp_path / "in.nc", calendar), tmp_path / "out.nc"
    posterior = made(still((3, 4), geometry=geometry), data)
    write_result(out, posterior)
    with (
        xr.open_dataset(out, decode_times=False) as result,
        xr.open_dataset(data, decode_times=False) as given,
    ):
        assert result[result["mean"].grid_mapping].grid_mapping_name.startswith("rotated")
        assert result.attrs["Conventions"].startswith("CF-")
        for name in ("time", "rlat", "lat", "height"):
            np.testing.assert_array_equal(result["std"][name], given[name])
            assert given[name].attrs.items() <= result[name].attrs.items()
        assert {result[name].units for name in ("mean", "std", "samples", "observation")} == {"K"}
        np.testing.assert_array_equal(result["samples"], posterior.samples)
    assert main(["report", f"--result={out}"]) == 0


def test_units_that_differ_go_with_their_entries(tmp_path):
    data = tmp_path / "in.csv"
    data.write_text("time,temp,rain\nUTC,degC,mm\n2024-01-01,1,2\n2024-01-02,3,4\n")
    model = still((3,), lambda params, x: x[::-2], sensors=("temp", "rain"), bias=0.5)
    write_result(tmp_path / "out.nc", made(model, data))
    with xr.open_dataset(tmp_path / "out.nc") as result:
        assert list(result["observation"]["sensor_units"]) == ["degC", "mm"]
        assert list(result["mean"]["state_units"]) == ["mm", "", "degC"]


def test_a_structured_result_has_a_variable_for_each_field(tmp_path):
    prior = {"S": prs.priors.Normal(0.0, 1.0), "heat map": prs.priors.Normal(0.0, 1.0, (4, 5))}
    model = prs.Model(lambda p, x: x, lambda p, x: x["S"], prior, prs.noise.Gaussian(1.0))
    posterior = made(model, np.ones(3), parameters={"params.ok": np.arange(40.0)})
    write_result(tmp_path / "out.nc", posterior)
    with xr.open_dataset(tmp_path / "out.nc") as result:
        np.testing.assert_array_equal(result["heat_map_samples"], posterior.samples["heat map"])
        assert result["S_mean"].dims == ("time",)
        assert result["ok"] == 1 and result["params_ok"].long_name == "params.ok"
    assert main(["report", f"--result={tmp_path / 'out.nc'}"]) == 0


def test_a_state_that_is_not_read_directly_gets_no_units(tmp_path):
    model = still((3, 4), lambda params, x: x**2, geometry="grid")
    dataset = made(model, climate_file(tmp_path / "in.nc", "noleap")).to_xarray()
    assert dataset["observation"].units == "K" and "units" not in dataset["mean"].attrs


@pytest.mark.parametrize("windows", [None, 2])
def test_a_joint_result_and_its_report(tmp_path, windows):
    warning = f"{SENSORS[0]} fits badly."
    posterior, _ = assimilated(windows, ok=False, warnings=(warning,))
    write_result(tmp_path / "out.nc", posterior)
    with xr.open_dataset(tmp_path / "out.nc") as result:
        np.testing.assert_array_equal(result["gain"], posterior.parameters["params.gain"])
        assert (result["predicted_lower"] < result["predicted_upper"]).all()
        assert (result.route, result.warnings) == ("gauss_newton", warning)
        assert (result["ok"], result["log_evidence"], result["checks"]) == (0, -12.5, 0.25)
    assert main(["report", f"--run={tmp_path / 'out.nc'}"]) == 0
    page = (tmp_path / "out.html").read_text()
    for text in ("gauss_newton", "Do not trust", "tail", "params.gain", html.escape(warning)):
        assert text in page
    assert "<b>" not in page and page.count("<img") == 1 + 2 * (windows or 1)


def test_a_format_1_result_has_a_report(tmp_path):
    stored = ROOT / "tests" / "fixtures" / "format_1" / "ring-tuned" / "posterior.nc"
    assert main(["report", f"--result={stored}", f"--out={tmp_path / 'page.html'}"]) == 0
    assert "<img" in (tmp_path / "page.html").read_text()


def test_csv_has_intervals_and_no_formulas(tmp_path):
    posterior, _ = assimilated(warnings=("@gauge;=cmd() drifts",))
    files = write_result(tmp_path / "out.csv", posterior)
    states, checks, draws, readings = (pd.read_csv(file, index_col=0) for file in files)
    assert readings.index.equals(states.index)
    assert (pd.to_datetime(states.index) == DAYS).all()
    np.testing.assert_allclose(states["x[0]_lower"], posterior.quantile(0.05)[:, 0], 1e-6)
    np.testing.assert_allclose(draws["params.gain"], posterior.parameters["params.gain"])
    assert "'=1+1_observed" in states
    assert checks.loc["warning", "value"] == "'@gauge;'=cmd() drifts"
    assert float(checks.loc["log_evidence", "value"]) == -12.5


def test_labels_of_cells_are_no_formulas_either(tmp_path):
    data = xr.DataArray(np.ones((2, 3)), {"time": [0, 1], "+site": ["=A1", "-x", "@y"]})
    write_result(tmp_path / "out.csv", made(still((3,), geometry="ring"), data))
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[1] for row in rows[:4]] == ["'+site", "'=A1", "'-x", "'@y"]


def test_a_stack_is_written_batch_by_batch(tmp_path):
    coordinates = {"member": [7, 8, 9], "time": DAYS[:2], "start": ("member", DAYS[3:6])}
    data = xr.DataArray(np.arange(6.0).reshape(3, 2, 1), coordinates, ("member", "time", "gauge"))
    whole = made(still((1,)), data)
    scores = dict.fromkeys(WINDOW_SCORES, np.zeros(1))
    records = [
        Posterior(*row, **scores) for row in zip(whole.mean, whole.std, whole.samples, strict=True)
    ]
    family = types.SimpleNamespace(name="gauss")
    smoother = types.SimpleNamespace(
        model=whole.labels.model, family=family, record=None, estimates={}
    )
    for out in (tmp_path / "out.nc", tmp_path / "out.csv"):
        write_smoothed(
            out, out.suffix, smoother, whole.labels.source, [records[:2], [], records[2:]], []
        )
    with xr.open_dataset(tmp_path / "out.nc") as result:
        np.testing.assert_array_equal(result["samples"], whole.samples)
        np.testing.assert_array_equal(result["observation"], data)
        np.testing.assert_array_equal(result["start"], data["start"])
        assert result["ess"].dims == ("window",)
    assert list(pd.read_csv(out)["window"]) == [7, 7, 8, 8, 9, 9]
