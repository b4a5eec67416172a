import numpy as np
import pytest
from support import ROOT

import prsmoother_jax as prs
from experiments import generated
from experiments.kolmogorov_data import split_windows
from experiments.l96_40d import simulate_split


def config(name, *overrides):
    return prs.tools.load_config(f"{ROOT}/configs/{name}", overrides)


def test_the_papers_ten_million_windows_are_made_as_they_are_read():
    truth = config("linear.py:paper").true_model()
    stack = simulate_split(truth, "train", 10_000_000, 50)
    assert stack.shape == (10_000_000, 50, 40)
    np.testing.assert_array_equal(stack[200:600], simulate_split(truth, "train", 600, 50)[200:])
    assert np.isfinite(stack[9_999_999]).all()


def test_trajectories_serve_again_with_other_symmetries_and_noise(tmp_path):
    own = config(
        "kolmogorov_full.py:smoke",
        *(f"cache={tmp_path}", "most_trajectories=2", "windows_per_trajectory=4"),
    )
    stack = split_windows(own.values, own.true_model(), "train", 2_880_000, "states")
    first, again = stack[3], stack[3 + 8 * 300_000]
    assert not np.array_equal(first, again)
    np.testing.assert_array_equal(*(np.sort(np.abs(part), None) for part in (first, again)))
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 2e5


def test_what_would_not_fit_is_refused_before_it_is_simulated(tmp_path, monkeypatch):
    own = config("kolmogorov_full.py:paper", f"cache={tmp_path}/new", "most_trajectories=10000000")
    with pytest.raises(prs.InputError, match=r"train frames need \d+\.\d GB of disk"):
        split_windows(own.values, own.true_model(), "train", 2_000_000_000, "observations")
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(generated, "free_memory", lambda: 1e8)
    with pytest.raises(prs.InputError, match=r"need 0\.8 GB of memory, and 0\.1 GB are free"):
        simulate_split(config("linear.py").true_model(), "train", 100_000, 50)
