import html.parser
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from prsmoother_jax.cli.config import load_config
from prsmoother_jax.cli.main import main

pytestmark = pytest.mark.xdist_group("command")
NAME = '<b>$a_{ & "x"</b>'
CONFIG = ["--config=model.py:smoke", "--config.family=gauss", "--config.length=6"]
CONFIG += ["--config.network.rounds=0", "--config.training.warm_start_steps=0"]
SMOOTH = ["smooth", *CONFIG, "--run=run", "--data=data.nc", "--out=out.nc"]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["init", "model.py"]) == 0
        starter = folder / "model.py"
        starter.write_text(starter.read_text().replace('("angle",)', repr((NAME,))))
        assert main(["simulate", *CONFIG, "--windows=5", "--seed=1", "--out=data.nc"]) == 0
        assert main(["fit", *CONFIG, "--data=data.nc", "--run=run"]) == 0
    return folder


@pytest.fixture
def folder(fitted, tmp_path, monkeypatch):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_stack_is_smoothed_to_netcdf(folder):
    assert main([*SMOOTH, "--samples=3", "--refine=gauss_newton"]) == 0
    with xr.open_dataset("out.nc") as result, xr.open_dataset("data.nc") as data:
        assert result["samples"].dims == ("window", "sample", "time", "component")
        assert result["mean"].shape == result["std"].shape == data["state"].shape == (5, 6, 2)
        assert np.abs((result["mean"] - data["state"]) / result["std"]).mean() < 1.5
        assert result["gravity"] > 0
        assert result["ess"].shape == (5,)


def test_a_csv_record_keeps_its_own_time_axis(folder):
    days = np.arange("2024-02-20", "2024-03-05", dtype="M8[D]")
    rows = [f"{day};{value}" for day, value in zip(days, ["0,1", "-999"] * 7, strict=True)]
    (folder / "data.csv").write_text("\n".join([f"Date;{NAME}", *rows[:4], *rows[5:-1]]))
    assert main([*SMOOTH, "--data=data.csv", "--missing=-999"]) == 0
    with xr.open_dataset("out.nc") as result:
        np.testing.assert_array_equal(result["time"], days[:-1])
        assert result["samples"].shape == (64, 13, 2)
        assert np.abs(result["mean"]).max() < 10


def test_a_stack_is_smoothed_to_csv_and_its_netcdf_has_a_report(folder):
    assert main([*SMOOTH, "--out=out.csv"]) == main(SMOOTH) == 0
    table = pd.read_csv("out.csv", index_col=["window", "time"])
    with xr.open_dataset("out.nc") as result:
        lower = result["samples"].quantile(0.05, "sample")[..., 1]
        np.testing.assert_allclose(table["x[1]_lower"].unstack(), lower, atol=1e-5)
        np.testing.assert_allclose(
            table[f"{NAME}_observed"].unstack(), result["observation"][..., 0], 1e-6
        )
        assert "Not converged" in result.attrs["warnings"]
    assert main(["report", "--run=out.nc"]) == 0
    assert "params.gravity" in (folder / "out.html").read_text()


def test_the_report_is_self_contained_and_names_stay_text(folder):
    assert main(["report", "--run=run"]) == 0
    tags, sources, texts = set(), [], []

    class Reader(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            texts.append(data)

    Reader().feed((folder / "run" / "report.html").read_text())
    assert NAME in texts
    assert any(text.startswith("Not converged") for text in texts)
    assert not tags & {"b", "script", "link"}
    assert len(sources) >= 4
    assert all(source.startswith("data:image/png") for source in sources)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "model.py"], "already exists"),
        (["fit", *CONFIG, "--data=data.nc", "--run=run"], "finished run"),
        (["fit", *CONFIG, "--data=data.nc", "--run=data.nc/run"], "cannot write"),
        (["fit", *CONFIG], "--data"),
        (["report", "--run=."], "not a run"),
        (["report", "--result=data.nc"], "not a result of"),
        (["report", "--result=model.py"], "not a NetCDF result"),
        (["report", "--result=absent.nc"], "does not exist"),
        ([*SMOOTH, "--out=absent/out.nc"], "cannot write"),
        ([*SMOOTH, "--out=data.nc"], "replace the data"),
        ([*SMOOTH, "--data=absent.csv"], "cannot read absent.csv"),
        ([*SMOOTH, "--samples=0"], "--samples"),
        ([*SMOOTH, "--config=absent.py"], "does not exist"),
        ([*SMOOTH, "--config=model.py:large"], "model.py, line"),
        ([*SMOOTH, "--config.sead=1"], "did you mean seed"),
        ([*SMOOTH, "--config.seed=one"], "must be of type int"),
        ([*SMOOTH, "--config.family=flow"], "family is gauss in the run but flow here"),
        ([*SMOOTH, "--config.sensor_noise=0.2"], "observation_noise.scale is 0.1 in the run"),
    ],
)
def test_a_mistake_gets_one_line_and_status_two(folder, capsys, arguments, message):
    before = sorted(folder.rglob("*"))
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("model.py", b"0.2 * speed", b"0.6 * speed", "step computes something else"),
        ("run/weights.npz", b"scaling", b"SCALING", "damaged"),
        ("run/run.json", b'"format": 2', b'"format": 99', "upgrade"),
    ],
)
def test_a_run_that_does_not_match_is_refused(folder, capsys, file, old, new, message):
    (folder / file).write_bytes((folder / file).read_bytes().replace(old, new))
    assert main(SMOOTH) == 2
    assert message in capsys.readouterr().err


def test_a_value_whose_default_is_none_can_be_overridden(folder):
    overrides = [
        "--config.training.slack=0.5",
        "--config.data.variable=y",
        "--config.training.calibrate=true",
    ]
    values = load_config("model.py", overrides).values
    assert (values.training.slack, values.data.variable, values.training.calibrate) == (
        0.5,
        "y",
        True,
    )


def test_assimilate_writes_joint_draws_that_have_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "import prsmoother_jax as prs\nfrom support import decay_model\n"
        "get_config = dict\nget_model = lambda config: decay_model(prs.learn(0.3))\n"
    )
    rows = [f"2024-01-{day + 1:02},{0.9**day:.3f},{-2 * 0.9**day:.3f}" for day in range(6)]
    (tmp_path / "data.csv").write_text("\n".join(["date,a,b", *rows]))
    words = ["assimilate", "--config=model.py", "--data=data.csv", "--samples=200"]
    assert main([*words, "--out=absent/out.nc"]) == 2
    assert main([*words, "--out=out.nc"]) == main(["report", "--result=out.nc"]) == 0
    assert "gauss_newton" in capsys.readouterr().out
    assert "gauss_newton" in (tmp_path / "out.html").read_text()
    with xr.open_dataset("out.nc") as result:
        assert result["samples"].shape == (200, 6, 2)
        assert 0.7 < result["decay"].mean() < 1.0
