"""Speed and memory. Run `python -m benchmarks.run` with nothing else running."""

import os

import experiments  # noqa: F401  Keeps BLAS to one thread a device, as the experiments do.

# A cache on disk would hide the compilation that is to be timed.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")
# JAX would reserve three quarters of each GPU, and starve the processes that a section starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
