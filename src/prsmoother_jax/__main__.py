"""`python -m prsmoother_jax` is the `prsmoother` command."""

import sys

from prsmoother_jax.cli.main import main

sys.exit(main())
