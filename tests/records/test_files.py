import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import Linear, decay_model

import prsmoother_jax as prs
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.sources import as_observations
from prsmoother_jax.records.windowing import for_training

NAMED = Expected.of(decay_model(sensors=("Höhe", "flow")))
UNNAMED = Expected.of(decay_model())
VALUES = np.array([[1.5, -2], [np.nan, 3.25], [np.nan, np.nan], [4, 1000.5], [5, 6]], np.float32)
DAYS = np.arange("2024-01-11", "2024-01-16", dtype="M8[D]")
CLEAN = "date,Höhe,flow\n2024-01-11,1.5,-2\n2024-01-12,,3.25\n2024-01-14,4,1000.5\n2024-01-15,5,6\n"


def dates(form):
    return pd.Series([CLEAN]).str.replace(r"2024-01-(\d\d)", form, regex=True)[0]


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1000.5", '"1,000.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "titles": "Gauge 7, river side\nExported 2024,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("3.25\n", "3.25\n\n,,\n") + ",,\n",
    "units": CLEAN.replace("flow\n", "flow\n,m,m3/s\n,-,-\n"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "sentinel": CLEAN.replace(",,", ",-999.0,"),
    "day first": dates(r"\1/01/2024"),
    "month first": dates(r"01/\1/2024"),
    "dotted": dates(r"\1.01.2024"),
    "month names": dates(r"\1 Jan 2024"),
    "compact": dates(r"202401\1"),
    "zoned": dates(r"2024-01-\1T01:00:00+01:00"),
    "unsorted": "\n".join(CLEAN.splitlines()[i] for i in (0, 3, 1, 4, 2)),
    "reordered": " FLOW ,note,höhe,Date\n-2,ok,1.5,2024-01-11\n3.25,,,2024-01-12\n"
    "1000.5,ice,4,2024-01-14\n6,,5,2024-01-15",
}


def read(path, content=None, expected=NAMED, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return as_observations(expected, prs.read(path, **{"missing": -999} | options))


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_clean_record(tmp_path, content):
    record = read(tmp_path / "data.csv", content)
    np.testing.assert_array_equal(record.values[0], VALUES)
    np.testing.assert_array_equal(record.time(0), DAYS)


@pytest.mark.parametrize(
    "content", ["a,b\n1,2\n,\n3,4\n", "1,2\nNA,NA\n3,4", "t,a,b\n0.1,1,2\n0.2,,\n0.3,3,4"]
)
def test_the_time_column_and_the_header_are_optional(tmp_path, content):
    record = read(tmp_path / "data.csv", content, UNNAMED)
    np.testing.assert_array_equal(record.values[0], [[1, 2], [np.nan] * 2, [3, 4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-14", "-12"), "duplicate time.*line 3 and line 4"),
        (
            "t,Höhe,flow\n" + "".join(f"{t},1,2\n" for t in (0, 1, 2, 3.4, 4, 5)),
            "line 5.*off the grid",
        ),
        (CLEAN.replace("3.25", "inf"), "line 3.*infinite"),
        (CLEAN.replace("3.25", "high"), "line 3, column 'flow' holds 'high'"),
        (CLEAN[:-3], "line 5.*truncated"),
        (CLEAN.replace("flow", "flux"), "'flow' is missing"),
        ("date,Höhe,flow\n01/02/2024,1,2\n02/02/2024,1,2", "day and month"),
        ("t;Höhe;flow\n0;1,234;2\n1;1;2", "decimal mark or a thousands"),
        ("t,Höhe,flow\n0,1,2\n1,1,2\n2,1,2\n9000000000,1,2", "over the limit"),
        ("", "empty"),
    ],
)
def test_an_ambiguous_or_bad_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(prs.InputError, match=message):
        read(tmp_path / "data.csv", content)


def test_a_wrong_sensor_count_is_not_taken_for_a_time_column(tmp_path):
    with pytest.raises(prs.InputError, match="2 sensors, but the data have 3"):
        read(tmp_path / "data.csv", "a,b,c\n0.3,1,2\n-1.2,1,2\n0.71,1,2\n2.9,1,2", UNNAMED)


def test_inputs_are_matched_by_name_and_must_have_no_gap(tmp_path):
    expected = Expected.of(Linear().model())
    record = read(tmp_path / "data.csv", "t,a,Push,b\n1,1,8,2\n0,3,7,4", expected)
    assert (record.inputs[0].tolist(), record.values[0].tolist()) == ([[7], [8]], [[3, 4], [1, 2]])
    with pytest.raises(prs.InputError, match="no row at time 2"):
        read(tmp_path / "data.csv", "t,a,push,b\n0,1,8,2\n1,3,7,4\n3,3,7,4", expected)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("coding", ["fill", "default fill", "packed"])
def test_netcdf_codings_orders_and_inexact_times(tmp_path, coding, form):
    with netCDF4.Dataset(path := tmp_path / "data.nc", "w", format=form) as dataset:
        dataset.createDimension("station", 2)
        dataset.createDimension("when", 4)
        time = dataset.createVariable("when", "f4", ["when"])
        time.units, time[:] = "days since 2000-01-01", 8000 + np.array([0, 1, 3, 4]) / 24
        kind, fill = {"fill": ("f4", -1e3), "default fill": ("f4", None), "packed": ("i2", -32000)}[
            coding
        ]
        level = dataset.createVariable("level", kind, ["station", "when"], fill_value=fill)
        if coding == "packed":
            level.scale_factor, level.add_offset = 0.25, 100.0
        rows = VALUES[[0, 1, 3, 4]].T
        level[:] = np.ma.array(np.nan_to_num(rows), mask=np.isnan(rows))
    np.testing.assert_array_equal(read(path, expected=UNNAMED).values[0], VALUES)
    with pytest.raises(prs.InputError, match="truncated"):
        read(path, path.read_bytes()[:-12], UNNAMED)


def test_a_large_stack_is_streamed_in_any_dimension_order(tmp_path, monkeypatch):
    monkeypatch.setattr("prsmoother_jax.records.limits.LARGE_STACK_VALUES", 4)
    stack = np.arange(30.0).reshape(3, 5, 2)
    stack[2, 0, 0] = np.inf
    xr.DataArray(stack, dims=("window", "time", "sensor"), name="y").T.to_netcdf(
        tmp_path / "data.nc"
    )
    source = read(tmp_path / "data.nc", expected=UNNAMED)
    windows = for_training(UNNAMED.model, source, None).tiles
    assert not isinstance(source.values, np.ndarray)
    np.testing.assert_array_equal(windows.take(np.array([1, 0])).observations, stack[[1, 0]])
    with pytest.raises(prs.InputError, match="infinite"):
        windows.take(np.array([2]))


def test_npz(tmp_path):
    np.savez(path := tmp_path / "data.npz", observation=VALUES, state=np.zeros(3))
    np.testing.assert_array_equal(read(path).values[0], VALUES)
    with pytest.raises(prs.InputError, match="truncated"):
        read(path, path.read_bytes()[:-30])


FRAME = pd.DataFrame(VALUES, DAYS, ["Höhe", "flow"])
OBJECTS = {
    "float64": VALUES.astype(float),
    "masked": np.ma.array(np.nan_to_num(VALUES, nan=7), mask=np.isnan(VALUES)),
    "list": [[None if np.isnan(value) else value for value in row] for row in VALUES.tolist()],
    "frame": FRAME.dropna(how="all").iloc[::-1, ::-1],
    "nullable frame": FRAME.astype("Float64").rename_axis("time").reset_index(),
    "data array": xr.DataArray(FRAME.iloc[:, ::-1], dims=("time", "sensor")).T,
    "dataset": FRAME.rename_axis("time").to_xarray(),
}


@pytest.mark.parametrize("data", OBJECTS.values(), ids=OBJECTS)
def test_python_objects(data):
    record = as_observations(NAMED, data)
    assert (record.form, record.values.dtype) == ("record", np.float32)
    np.testing.assert_array_equal(record.values[0], VALUES)


def test_masked_integers():
    record = as_observations(UNNAMED, np.ma.masked_equal([[1, 2], [0, 4]], 0))
    np.testing.assert_array_equal(record.values[0], [[1, 2], [np.nan, 4]])


@pytest.mark.parametrize("frequency", ["10min", "D", "7D", "MS", "ME", "QS", "YS"])
def test_gaps_in_any_calendar_become_missing_steps(frequency):
    index = pd.date_range("2019-11-01", periods=9, freq=frequency)
    record = as_observations(UNNAMED, pd.DataFrame(np.ones((9, 2)), index).drop(index[[2, 5]]))
    np.testing.assert_array_equal(record.time(0), index)
    assert np.flatnonzero(np.isnan(record.values[0, :, 0])).tolist() == [2, 5]


def test_the_models_time_step_decides_the_grid():
    frame = pd.DataFrame(np.ones((3, 2)), [0.0, 1.0, 2.0])
    assert as_observations(Expected.of(decay_model(time_step=0.5)), frame).lengths == [5]
    with pytest.raises(prs.InputError, match=r"off the grid of step 0\.3"):
        as_observations(Expected.of(decay_model(time_step=0.3)), frame)


def test_held_out_windows_share_no_step_with_training():
    record = np.arange(2000.0).repeat(2).reshape(-1, 2)
    data = for_training(UNNAMED.model, as_observations(UNNAMED, record), None)
    training, held_out, tiles = (w.take(np.arange(len(w))).observations[..., 0] for w in data[:3])
    assert training.max() + 1 == np.nanmin(held_out)
    np.testing.assert_array_equal(tiles[~np.isnan(tiles)], record[:, 0])
