"""Windows of Kolmogorov flow, cached on disk and memory-mapped so that they may exceed memory.

Spinning up costs forty windows, so windows are cut from long trajectories. Each gets its own random
symmetry of the flow, which leaves it a draw from the same distribution, and its own noise.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import prsmoother_jax as prs
from experiments.common import data_key
from prsmoother_jax.execution.devices import Devices, as_key, draw_key_data, key_seed
from prsmoother_jax.execution.progress import progress_bar
from prsmoother_jax.model.simulation import check_finite_states, draw_start, observe_path
from prsmoother_jax.storage.atomic import atomic_path
from prsmoother_jax.storage.model_signature import describe_values

_TRAINING_STRIDE = 2  # Steps between the starts of training windows.
_SCORING_STRIDE, _SCORING_WINDOWS_PER_TRAJECTORY = 40, 16  # Far enough apart to differ.
_PIECE = 64  # Steps simulated at once.


def _cached(
    path: Path, shape: tuple[int, ...], pieces: Iterable[np.ndarray], label: str
) -> np.memmap:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        with (
            atomic_path(path) as temporary,
            temporary.open("wb") as file,
            progress_bar(label, shape[0]) as update,
        ):
            np.lib.format.write_array_header_1_0(file, header)
            done = 0
            for piece in pieces:
                file.write(piece.astype("<f4").tobytes())
                update(done := done + len(piece), "")
    return np.load(path, mmap_mode="r")


def _name(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def _start(model: prs.Model, key: jax.Array) -> jax.Array:
    return draw_start(as_key(key), model, jax.numpy.zeros(0))


def _advance(model: prs.Model, state: jax.Array) -> jax.Array:
    return prs.rollout(model, state, _PIECE + 1)[1:]


def _frames(model: prs.Model, keys: np.ndarray, pieces: int) -> Iterator[np.ndarray]:
    """Each trajectory's frames in turn, with one trajectory on each local device."""
    devices = Devices(jax.sharding.Mesh(np.array(jax.local_devices()), ("window",)))
    shared = devices.replicate(model)
    for start in range(0, len(keys), devices.count):
        rows = np.minimum(start + np.arange(devices.count), len(keys) - 1)
        paths = [devices.map(_start, shared, keys[rows], vectorize=False)[:, None]]
        for _ in range(pieces):
            paths.append(devices.map(_advance, shared, paths[-1][:, -1], vectorize=False))
            check_finite_states(paths[-1])
        yield from np.concatenate(paths[1:], 1)[: len(keys) - start]


@jax.jit
def _observe(key: jax.Array, model: prs.Model, path: jax.Array) -> tuple[jax.Array, jax.Array]:
    symmetry_key, noise_key = jax.random.split(as_key(key))
    assert model.symmetry is not None
    states = model.symmetry(symmetry_key, path)
    return states, observe_path(noise_key, model, states, jax.numpy.zeros((len(path), 0)))


def split_windows(config: Any, truth: prs.Model, split: str, count: int, field: str) -> np.memmap:
    """The "states" or "observations" (count, time, size, size) of a split."""
    training = split == "train"
    stride = _TRAINING_STRIDE if training else _SCORING_STRIDE
    each = min(
        count, config.windows_per_trajectory if training else _SCORING_WINDOWS_PER_TRAJECTORY
    )
    pieces = -(-((each - 1) * stride + config.length) // _PIECE)
    streams = [np.random.default_rng([*key_seed(data_key(split)), n]) for n in range(2)]
    keys, cache = draw_key_data(streams[0], -(-count // each)), Path(config.cache)
    physics = [
        split,
        config.size,
        jax.tree.map(float, truth.params),
        truth.spin_up,
        truth.step.substeps,  # type: ignore[attr-defined]
        len(keys),
        pieces,
    ]

    def windows() -> Iterator[np.ndarray]:
        shape = (len(keys) * pieces * _PIECE, *truth.state_shape)
        path = cache / f"frames-{split}-{_name(physics)}.npy"
        frames = _cached(path, shape, _frames(truth, keys, pieces), f"simulating {split} frames")
        for number, key in enumerate(draw_key_data(streams[1], count)):
            start = number // each * pieces * _PIECE + number % each * stride
            pair = _observe(key, truth, np.array(frames[start : start + config.length]))
            yield np.asarray(pair[field == "observations"])[None]

    sensors = {k: np.round(v, 4).tolist() for k, v in describe_values(truth).items() if k != "step"}
    path = cache / f"{field}-{split}-{_name(physics, sensors, count, each, config.length)}.npy"
    shape = (count, config.length, *truth.state_shape)
    return _cached(path, shape, windows(), f"writing {split} {field}")
