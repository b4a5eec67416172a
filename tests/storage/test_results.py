import csv
import html
import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_results import DAYS, SENSORS, assimilated, made, still
from support import ROOT

from prsmoother_jax.cli.main import main
from prsmoother_jax.results.posterior import WINDOW_SCORES, Posterior
from prsmoother_jax.storage.results import write_result, write_smoothed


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
    states, checks, draws = (pd.read_csv(file, index_col=0) for file in files)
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
        assert result["ess"].dims == ("window",)
    assert list(pd.read_csv(out)["window"]) == [7, 7, 8, 8, 9, 9]
