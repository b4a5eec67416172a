"""Classical methods. Each is called as `method(key, model, observations, ...) -> Posterior`.

`observations` is one window (time, *observation) with NaN where missing, and `inputs` is
(time, len(model.inputs)). All are compiled, and work under `jit` and `vmap`. Learned leaves of the
model are held at their current values unless a method is asked to `estimate` them, so passing the
true model gives the paper's oracle mode.
"""

from prsmoother_jax.baselines.ensemble import enkf, etkf, letkf
from prsmoother_jax.baselines.iterative import ienks
from prsmoother_jax.baselines.kalman import kalman_filter, rts_smoother
from prsmoother_jax.baselines.particle import particle_filter
from prsmoother_jax.baselines.variational import four_d_var

__all__ = [
    "enkf",
    "etkf",
    "four_d_var",
    "ienks",
    "kalman_filter",
    "letkf",
    "particle_filter",
    "rts_smoother",
]
