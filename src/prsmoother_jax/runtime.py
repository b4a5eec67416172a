"""Opt-in settings for the process. Importing the library changes none."""

import os
from importlib.metadata import version

from prsmoother_jax.errors import InputError

_MAX_CPU_DEVICES = 8


def use_cpu_cores(count: int | None = None) -> None:
    """Make each CPU core a JAX device, so that `fit` and `smooth` shard windows over them.

    JAX otherwise runs small operations on one core. Call this before any JAX computation. By
    default it takes up to 8 cores, and leaves alone a device count set in the environment.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if version("jaxlib").startswith("0.10.") and "ynn_fusion_type" not in flags:
        # These fusions slow small convolutions. Other releases may not know the flag, and abort.
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_experimental_ynn_fusion_type=".strip()
    # Each device factorises its own small matrices, so BLAS threads would only compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if count is None:
        if "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in flags:
            return
        affinity = getattr(os, "sched_getaffinity", None)
        count = min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MAX_CPU_DEVICES)
    import jax

    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError as error:
        raise InputError("call use_cpu_cores before any JAX computation") from error
