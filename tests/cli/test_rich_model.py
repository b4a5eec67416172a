"""The command on a model that has one of everything, from a file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import prsmoother_jax as prs
from prsmoother_jax.cli.main import main

CONFIG = """
import distrax, jax.numpy as jnp, prsmoother_jax as prs
from ml_collections import ConfigDict
from prsmoother_jax import noise, priors

def get_config():
    training = {"warm_start_steps": 2, "steps": 2, "batch_size": 2, "calibrate": False}
    network = {"width": 8, "depth": 1, "rounds": 0}
    return ConfigDict({"seed": 0, "family": "gauss", "training": training, "network": network})

def get_model(config):
    return prs.Model(
        prs.sde(
            lambda params, x: {"mass": params["rate"] * (2 - x["mass"]), "turn": 3.0},
            lambda params, x: {"mass": 0.1 * jnp.sqrt(x["mass"]), "turn": 1.0},
        ),
        lambda params, x: [x["mass"], 5 * x["mass"], x["mass"], x["turn"]],
        {"mass": priors.From(distrax.Uniform(1.0, 3.0)), "turn": priors.Normal(176.0, 0.0)},
        {
            "assay": noise.Censored(noise.Gaussian(1.0)),
            "cases": noise.NegativeBinomial(prs.learn(0.2)),
            "flux": lambda params, y: distrax.Laplace(y, 0.5),
            "bearing": noise.Wrapped(noise.Gaussian(2.0), 360.0),
        },
        params={"rate": prs.learn(0.5, bounds=(0, 1), prior=distrax.Beta(2.0, 2.0))},
        errors=("assay_sd", None, None, None),
        positive="mass",
    )
"""
DATA = """time,bearing,cases,assay,assay_sd,flux
0,176,9,2.1,0.2,1.8
0.3,178,,<1.5,0.4,
1.5,-179,0,,,2.2
2.0,-178,14,>2,0.3,2.5
"""


@pytest.mark.slow
def test_it_is_fitted_smoothed_and_reported(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(CONFIG)
    (tmp_path / "data.csv").write_text(DATA)
    shared = ["--config=model.py", "--data=data.csv", "--run=run"]
    assert main(["fit", *shared]) == main(["report", "--run=run"]) == 0
    assert main(["smooth", *shared, "--out=out.nc"]) == main(["report", "--run=out.nc"]) == 0
    assert main(["smooth", *shared, "--out=out.csv"]) == 0
    table = pd.read_csv("out.csv")
    assert table["time"].tolist() == [0, 0.3, 1.5, 2] and (table["mass_lower"] > 0).all()
    assert table["turn_std"][0] == 0 and abs(table["turn_mean"][3] - 182) < 5
    with xr.open_dataset("out.nc") as result:
        np.testing.assert_array_equal(result["time"], table["time"])
    smoother = prs.tools.load_config("model.py").load_run("run")
    assert np.isfinite(prs.elbo(key, smoother, "data.csv"))
