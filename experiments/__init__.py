"""The paper's three experiments."""

import os

# As in `use_cpu_cores`, which the experiments reach only after SciPy has loaded its BLAS.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
