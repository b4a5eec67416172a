import subprocess
import sys

import numpy as np
import xarray as xr

from prsmoother_jax.cli.main import main

CONTENT = """Hill station
time;id;Temp (°C);temp_qc
01/02/2024;1;1,5;0
02/02/2024;2;-9999;0
04/02/2024;3;ERR;0
05/02/2024;4;2,5;0
"""
CONFIG = """
import prsmoother_jax as prs

def get_config():
    return {"sensor": "temp", "data": {"day_first": True, "missing": "ERR"}}

def get_model(config):
    parts = prs.priors.Normal(0.0, 1.0, shape=(1,)), prs.noise.Gaussian(1.0)
    return prs.Model(lambda p, x: x, lambda p, x: x, *parts, sensors=(config.sensor,))
"""


def test_inspect_needs_neither_a_model_nor_jax(tmp_path):
    (path := tmp_path / "data.csv").write_text(CONTENT, "utf-8")
    code = (
        "import sys; from prsmoother_jax.cli.main import main; main(); print('jax' in sys.modules)"
    )
    command = [
        sys.executable,
        "-Xutf8",
        "-c",
        code,
        "inspect",
        path,
        "--day-first",
        "--missing=ERR",
    ]
    lines = subprocess.check_output(command, encoding="utf-8").splitlines()
    assert lines[:8] == [
        "time       time",
        "span       2024-02-01 to 2024-02-05, 4 rows",
        "spacing    1D, 5 steps",
        "gaps       no row for 1 of the steps: 1 from 2024-02-03",
        "sensor     Temp [°C]: 2 readings, 2 missing, from 1.5 to 2.5, mean 2",
        "set aside  line 1: Hill station",
        "set aside  column 'temp_qc': quality flags",
        "set aside  column 'id'",
    ]
    assert lines[8].startswith("warning    -9999 in 'Temp (°C)'")
    assert lines[9:] == ["False"]


def test_inspect_shows_the_match_to_a_model(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text(CONTENT, "utf-8")
    (config := tmp_path / "config.py").write_text(CONFIG)
    assert main(["inspect", str(path)]) == 2
    assert "--day-first" in capsys.readouterr().err
    assert main(["inspect", str(path), f"--config={config}"]) == 0
    assert "matches: 1 record of 5 steps" in capsys.readouterr().out
    assert main(["inspect", str(path), f"--config={config}", "--config.sensor=rain"]) == 2
    assert "'rain' is missing" in capsys.readouterr().err


def test_a_stack_of_one_sensor_is_not_shown_as_a_sensor_for_each_step(tmp_path, capsys):
    stack = xr.DataArray(np.arange(6.0).reshape(2, 3, 1), dims=("window", "time", "sensor"))
    stack.to_dataset(name="observation").to_netcdf(tmp_path / "data.nc")
    assert main(["inspect", str(tmp_path / "data.nc")]) == 0
    assert "all values: 6 readings, 0 missing, from 0 to 5" in capsys.readouterr().out
