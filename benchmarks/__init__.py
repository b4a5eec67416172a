"""Speed and memory. Run `python -m benchmarks.run` with nothing else running."""

import experiments  # noqa: F401  Keeps BLAS to one thread a device, as the experiments do.
