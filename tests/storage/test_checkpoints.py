import json
import shutil

import jax
import numpy as np
import pytest
from support import ROOT, TINY, decay_model

import prsmoother_jax as prs
from prsmoother_jax.storage.checkpoints import Checkpoints

# `small_fit`, stopped after the first two of its four rounds by the release that began format 1.
UNFINISHED = ROOT / "tests" / "fixtures" / "unfinished"


def small_fit(run):
    windows = np.random.RandomState(0).standard_normal((24, 4, 2))
    training = prs.Training(
        warm_start_steps=0,
        steps=8,
        batch_size=4,
        round_steps=2,
        checkpoint_seconds=0,
        calibrate=False,
        simulations=False,
        thinning=0.0,
    )
    model, options = decay_model(prs.learn(0.5)), {"network": TINY, "training": training}
    return prs.fit(jax.random.key(0), model, windows, family="noisy_gauss", run=run, **options)


def save(checkpoints, number):
    checkpoints.save(number, {"a": np.full((2, 3), number), "b": np.float32(0.5)}, {"n": number})


def test_the_newest_two_are_kept_across_restarts(tmp_path):
    assert Checkpoints(tmp_path).restore() is None
    for numbers in ((1, 2, 9), (10,)):
        checkpoints = Checkpoints(tmp_path)
        for number in numbers:
            save(checkpoints, number)
    assert {path.name for path in tmp_path.iterdir()} == {"9", "10"}
    restored = Checkpoints(tmp_path).restore()
    state = restored.shaped_like({"a": np.zeros((2, 3)), "b": np.zeros(())})
    assert (state["a"].tolist(), state["b"], restored.progress) == ([[10] * 3] * 2, 0.5, {"n": 10})


@pytest.mark.parametrize("leftover", ["3.orbax-checkpoint-tmp", "3.old"])
def test_what_an_interrupted_save_left_is_ignored(tmp_path, leftover):
    save(Checkpoints(tmp_path), 2)
    (tmp_path / leftover / "state").mkdir(parents=True)
    checkpoints = Checkpoints(tmp_path)
    assert checkpoints.restore().progress == {"n": 2}
    save(checkpoints, 3)
    assert Checkpoints(tmp_path).restore().progress == {"n": 3}


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_bytes(b"{"), lambda path: path.unlink()]
)
def test_a_damaged_checkpoint_is_named_and_the_one_before_still_serves(tmp_path, damage):
    checkpoints = Checkpoints(tmp_path)
    save(checkpoints, 1)
    save(checkpoints, 2)
    for path in list((tmp_path / "2").rglob("*")):
        if path.is_file():
            damage(path)
    with pytest.raises(prs.InputError, match=r"2 is damaged .* the one before"):
        Checkpoints(tmp_path).restore()
    shutil.rmtree(tmp_path / "2")
    assert Checkpoints(tmp_path).restore().progress == {"n": 1}


def test_an_unfinished_run_of_format_1_resumes(tmp_path):
    run = shutil.copytree(UNFINISHED, tmp_path / "run")
    begun = [json.loads(line) for line in (run / "log.jsonl").read_text().splitlines()]
    history = small_fit(run).history
    assert history[:2] == begun
    assert [entry["step"] for entry in history] == [2, 4, 6, 8]
    assert np.isfinite(history[-1]["elbo"])
