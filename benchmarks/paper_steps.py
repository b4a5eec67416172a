"""The `:paper` presets' training steps, built from shapes alone, and the memory they compile to."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.timing import shipped_config
from prsmoother_jax.drivers.fitting import choose_family
from prsmoother_jax.execution.devices import Devices
from prsmoother_jax.families.smoother import Smoother, new_smoother
from prsmoother_jax.model.parameters import free_values
from prsmoother_jax.model.window import Window
from prsmoother_jax.networks.interface import Scaling
from prsmoother_jax.training.gradients import Batch, Objective, batch_gradient
from prsmoother_jax.training.optimizer import Packing, apply_gradient, start_optimizer

_GPU_BYTES = 0.75 * 96e9  # JAX reserves three quarters of the memory by default.


def training_step(name: str, family: str, batch: int) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The jitted gradient and update of configs/NAME.py:paper on one device, and its arguments."""
    config = shipped_config(f"{name}.py:paper", f"family={family}")
    model, length = config.model(), config.values.length
    design = choose_family(model, family, config.fit_options()["network"], length)
    shapes = (model.state_shape, model.observation_shape, (0,))
    scaling = Scaling(*(np.ones(shape, np.float32) for shape in shapes for _ in range(2)))
    weights = jax.eval_shape(
        lambda: new_smoother(jax.random.key(0), model, design, scaling).weights
    )
    tree = {"weights": weights, "free": free_values(model)}
    packing = Packing.of(tree)
    packed = jax.eval_shape(
        lambda: packing.pack(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tree))
    )
    state = jax.eval_shape(functools.partial(start_optimizer, "adam"), packed)
    rows = jax.eval_shape(
        lambda: Batch(
            np.zeros((batch, 2), np.uint32),
            Window(
                jax.numpy.zeros((batch, length, *model.observation_shape)),
                np.zeros((batch, length, 0), np.float32),
            ),
            *(None, np.zeros(batch, bool), None),
        )
    )
    template, devices = Smoother(model, {}, scaling, design), Devices.for_batch(1)

    def step(packed: Any, state: Any, rows: Batch) -> Any:
        gradient, _ = batch_gradient(
            devices, Objective(True, 0, 0), packing, template, packed, rows
        )
        return apply_gradient("adam", packed, state, gradient, dict.fromkeys(packed, 1e-4))

    return jax.jit(step), (packed, state, rows)


def memory() -> list[dict[str, Any]]:
    """Buffers that XLA assigns on this backend. A GPU's will differ."""
    cases = [
        ("l96_4d_10step", "flow", 4096),
        ("nonlinear", "flow", 512),
        ("nonlinear", "noisy_flow", 512),
    ]
    cases += [("kolmogorov_realistic", family, 16) for family in ("flow", "noisy_flow")]
    rows = []
    for name, family, batch in cases:
        step, arguments = training_step(name, family, batch)
        unoptimised = {
            "xla_backend_optimization_level": 0
        }  # Buffers are assigned before LLVM runs.
        used = step.lower(*arguments).compile(unoptimised).memory_analysis()  # type: ignore[attr-defined]
        fixed, each = (
            used.argument_size_in_bytes + used.output_size_in_bytes,
            used.temp_size_in_bytes / batch,
        )
        wanted = shipped_config(f"{name}.py:paper", f"family={family}").values.training.batch_size
        rows.append(
            {
                "config": name,
                "family": family,
                "fixed MB": fixed / 1e6,
                "MB a window": each / 1e6,
                "fits in 96 GB": int((_GPU_BYTES - fixed) / each),
                "paper's batch": wanted,
            }
        )
    return rows
