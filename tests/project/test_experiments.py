import json

import jax
import numpy as np
import pytest
from support import ROOT

import prsmoother_jax as prs
from experiments import kolmogorov, l96_4d, l96_40d, results
from experiments.common import main
from experiments.plan import PLAN
from prsmoother_jax.tools import load_config

TRAINED = ROOT / "experiments" / "trained"


@pytest.mark.parametrize(
    ("module", "config", "score", "figure"),
    [
        (l96_40d, "nonlinear_noisy", "log_sigma_q", "window.png"),
        pytest.param(l96_4d, "l96_4d_1step", "w1", "marginals.png", marks=pytest.mark.slow),
        pytest.param(
            kolmogorov, "kolmogorov_realistic", "bias_rmse", "fields.png", marks=pytest.mark.slow
        ),
    ],
    ids=["40-D", "4-D", "Kolmogorov"],
)
def test_the_smoke_preset_writes_a_run_metrics_and_figures(
    tmp_path, monkeypatch, module, config, score, figure
):
    monkeypatch.chdir(tmp_path)
    assert (
        main("test", module.run, [f"--config={ROOT}/configs/{config}.py:smoke", "--workdir=out"])
        == 0
    )
    assert np.isfinite(json.loads((tmp_path / "out" / "metrics.json").read_text())[score])
    assert {"run.json", figure} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize("name", sorted(path.name for path in TRAINED.iterdir()))
def test_a_shipped_run_opens_with_its_config(name):
    config = load_config(str(ROOT / "configs" / f"{name}.py"))
    assert config.load_run(TRAINED / name).record.notes["training"] == dict(config.values.training)
    assert sum(path.stat().st_size for path in (TRAINED / name).iterdir()) < 5e6


def test_the_shipped_smoother_beats_the_paper_on_fresh_windows(key):
    config = load_config(str(ROOT / "configs" / "nonlinear.py"))
    smoother, model = config.load_run(TRAINED / "nonlinear"), config.true_model()
    states, observations = prs.simulate(jax.random.key(7), model, 8, 50)
    rough, refined = (
        prs.smooth(key, smoother, observations, num_samples=8, refine=r) for r in (False, True)
    )
    assert prs.diagnostics.rmse(rough.samples[:, 0], states) < 0.549
    assert prs.diagnostics.rmse(refined.samples[:, 0], states) < 0.22
    assert (refined.elbo >= rough.elbo).all()


def test_the_results_page_is_what_the_metrics_give():
    assert (ROOT / "docs" / "results.md").read_text() == results.render()


@pytest.mark.parametrize("path", sorted(results.METRICS.glob("*.json")), ids=lambda path: path.stem)
def test_each_metrics_file_comes_from_its_planned_command(path):
    assert json.loads(path.read_text())["command"] == " ".join(
        ["python", *PLAN[path.stem].arguments()]
    )


@pytest.mark.slow
def test_the_kolmogorov_baselines_run_as_oracles_and_jointly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [f"--config={ROOT}/configs/kolmogorov_full.py:smoke", "--workdir=.", "--baselines"]
    assert main("test", kolmogorov.run, arguments) == 0
    methods = json.loads((tmp_path / "baselines.json").read_text())["methods"]
    assert [method["failed"] for method in methods.values()] == [0] * 4
    assert methods["4d_var_oracle"]["rmse_mean_rows"] < methods["4d_var_joint"]["rmse_mean_rows"]
