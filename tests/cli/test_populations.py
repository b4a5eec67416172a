"""One table of several subjects, through the command and back into Python."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import prsmoother_jax as prs
from prsmoother_jax.cli.main import main

CONFIG = """
import distrax, ml_collections
import prsmoother_jax as prs

def get_config():
    return ml_collections.ConfigDict()

def get_model(config=None):
    offset = prs.learn(0.0, prior=distrax.Normal(0.0, 2.0), per_record=True)
    return prs.Model(
        lambda params, x: x,
        lambda params, x: x + params["offset"],
        prs.priors.Normal(0.0, 0.0, shape=(1,)),
        prs.noise.Gaussian(0.5),
        params={"offset": offset},
    )
"""
TABLE = pd.DataFrame(
    {"cow": list("bcabcbb"), "day": [0, 3, 5, 1, 4, 2, 3], "y": [1, -3, 4, 1.4, -2.6, 0.8, 1.2]}
)


def exact(table):
    """The conjugate mean and spread of each cow's offset."""
    precision = 1 / 4 + table.groupby("cow")["y"].count() / 0.25
    return table.groupby("cow")["y"].sum() / 0.25 / precision, precision**-0.5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("herd")
    (folder / "config.py").write_text(CONFIG)
    TABLE.to_csv(folder / "herd.csv", index=False)
    for out in ("out.csv", "out.nc"):
        paths = {"config": "config.py", "data": "herd.csv", "out": out}
        flags = [f"--{name}={folder / path}" for name, path in paths.items()]
        assert main(["assimilate", *flags, "--id=cow"]) == 0
    return folder


def test_files_carry_the_ids(folder):
    (mean, std), rows = exact(TABLE), TABLE.sort_values(["cow", "day"]).to_numpy().tolist()
    table = pd.read_csv(folder / "out.csv")
    assert table[["cow", "time", "y_observed"]].to_numpy().tolist() == rows
    draws = pd.read_csv(folder / "out.parameters.csv", index_col=0)
    assert list(draws) == [f"params.offset[cow={cow}]" for cow in "abc"]
    assert (np.abs(draws.mean().to_numpy() - mean) < 0.15 * std).all()
    with xr.open_dataset(folder / "out.nc") as result:
        assert result["id"].values.tolist() == table["cow"].tolist()
        assert result["time"].values.tolist() == table["time"].tolist()
        assert result["offset"].sel(record="c").mean() == pytest.approx(mean["c"], abs=0.06)


def test_a_saved_population_goes_on_from_one_table(folder):
    exec(CONFIG, names := {})
    model, key = names["get_model"](), jax.random.key(0)
    past = prs.load(folder / "out.nc", model)
    assert [own.id for own in past] == ["a", "b", "c"]
    assert [own.id for own in prs.forecast(key, model, past, 2)] == ["a", "b", "c"]
    new = pd.DataFrame({"cow": list("cab"), "day": [5, 6, 4], "y": [-3.1, 3.6, 1.0]})
    later = prs.update(key, model, past, new, progress=False)
    assert [(own.id, own.time[0]) for own in later] == [("a", 6), ("b", 4), ("c", 5)]
    mean, std = exact(pd.concat([TABLE, new]))
    assert (np.abs(later[0].parameters["params.offset"].mean(0) - mean) < 0.15 * std).all()
    with pytest.raises(prs.InputError, match="no new rows for cow b"):
        prs.update(key, model, past, new[:2])
    with pytest.raises(prs.InputError, match="cow d is not among"):
        prs.update(key, model, past, new.replace("a", "d"))
