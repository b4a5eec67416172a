"""What a summary says of parameters that the data leave open."""

import pickle

import distrax
import jax
import numpy as np
import pytest

import prsmoother_jax as prs
from prsmoother_jax.infer import Space, identifiability


def test_notes_are_printed_tabled_and_stored(key, tmp_path):
    def unknown():
        return prs.learn(1.0, prior=distrax.Gamma(3.0, 3.0))

    model = prs.Model(
        lambda params, x: x,
        lambda params, x: x + params["gain"] / params["volume"],
        prs.priors.Normal(0.0, 0.0, shape=1),
        prs.noise.Gaussian(0.05),
        params={"gain": unknown(), "volume": unknown(), "idle": unknown()},
    )
    found = prs.assimilate(key, model, np.random.default_rng(0).normal(1.2, 0.05, (8, 1)))
    prs.save(found, tmp_path / "result.nc")
    ahead = prs.forecast(key, model, found, 1)
    for own in (found, prs.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(found)), ahead):
        assert own.ok and not own.warnings
        assert "params.idle is not informed by the data." in str(own)
        assert "and params.volume are known only through params.gain / params.volume." in str(own)
        assert own.summary().note["params.idle"] == "not informed by the data"


def notes_of_linear(rows, scale=0.02, **options):
    """Of the exact posterior, for readings of `rows` times three values that start as N(0, 1)."""
    rows, options = np.array(rows, float), {"prior": distrax.Normal(0.0, 1.0)} | options
    covariance = np.linalg.inv(np.eye(3) + rows.T @ rows / scale**2)
    points = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 1000)
    with jax.enable_x64():
        return dict(identifiability(Space({"v": prs.learn(np.zeros(3), **options)}), points))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[1, 2, 0], [0, 0, 1]], dict.fromkeys(["v[0]", "v[1]"], "v[0] + 2 v[1]")),
        ([[1, 1, -1]], dict.fromkeys(["v[0]", "v[1]", "v[2]"], "v[0] + v[1] - v[2]")),
    ],
)
def test_the_combination_is_named(rows, expected):
    assert notes_of_linear(rows) == {k: f"known only through {v}" for k, v in expected.items()}


def test_values_that_are_known_get_no_note_however_correlated():
    assert not notes_of_linear([[1, 10, 0], [1, 11, 0], [1, 12, 0], [0, 0, 1]])
    assert not notes_of_linear(np.eye(3), scale=1.0)  # Weak data are still data.
    assert not notes_of_linear([[1, 1, 0]], prior=None)  # There is no prior to compare with.
