"""The `:paper` presets' training steps, built from shapes alone, and the memory they compile to."""

from typing import Any

import jax

import prsmoother_jax as prs
from benchmarks.timing import shipped_config

_GPU_BYTES = 0.75 * 96e9  # JAX reserves three quarters of the memory by default.


def training_step(name: str, family: str, batch: int) -> jax.stages.Traced:
    """The gradient and update of configs/NAME.py:paper on one device."""
    config = shipped_config(f"{name}.py:paper", f"family={family}")
    options = {"family": family, "network": config.fit_options()["network"]}
    return prs.tools.training_step(config.model(), batch, config.values.length, **options)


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
        # Buffers are assigned before LLVM runs, so it need not optimise.
        lowered = training_step(name, family, batch).lower()
        used: Any = lowered.compile({"xla_backend_optimization_level": 0}).memory_analysis()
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
