"""Refinement for large states: the perturbed solves of `assimilate`, from the networks' result.

A linear model keeps its own prior and is solved to the end, which is exact. No affordable number of
iterations would do that for another, so the calibrated first state takes the prior's place: it
knows the attractor, and leaves little to solve. It has seen the readings already, so `fit` measures
on simulations how much to perturb.
"""

from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.inference.amortized import encode, window_model
from prsmoother_jax.inference.calibrated import background, central_path
from prsmoother_jax.model.pytrees import replace
from prsmoother_jax.model.rollout import log_likelihood, reading_scores, step_keys
from prsmoother_jax.model.window import Window
from prsmoother_jax.routes.linearity import is_linear
from prsmoother_jax.routes.solves import Solver, perturbed_solve, unknowns_of
from prsmoother_jax.routes.summary import Summary, moments_around

_LINEAR_ITERATIONS, _UNAIDED_ITERATIONS, _ITERATIONS = 500, 100, 30
_LOOSENING = 1.25  # Revision has used the readings, which would otherwise count twice.


def refined_paths(
    key: jax.Array, smoother: Smoother, window: Window, mean: jax.Array | None, count: int
) -> tuple[jax.Array, jax.Array]:
    """The mode (time, *state) and draws (count, time, *state).

    The search starts from an amortized `mean`, by default the calibrated one.
    """
    model = window_model(smoother, window)
    widths: tuple[Any, Any] = (1.0, 1.0)
    linear = is_linear(model)
    solver = Solver(_LINEAR_ITERATIONS if linear else _UNAIDED_ITERATIONS, linear)
    encoding = encode(smoother, window)
    first = None if linear else background(smoother, window, encoding)
    if mean is None:
        assert first is not None
        mean = central_path(smoother, window, encoding, first.estimate.mean)
    start, shape = unknowns_of(model, window, mean, solver), mean.shape
    if first is not None:
        model = replace(model, prior=first.widened(jnp.log(jnp.full(2, _LOOSENING))))
        solver, start = Solver(_ITERATIONS), start.at[0].set(0)
        pair = jnp.exp(smoother.spread["log_perturbations"])
        widths = (first.blend(pair).ravel(), pair[0])

    def solve(mode: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, perturbed = row
        found = perturbed_solve(key, model, window, mode, [perturbed * w for w in widths], solver)
        return jnp.where(perturbed, mode, found.unknowns), found.path.reshape(shape)

    # The draws start from the mode. It gets two turns, as they each go on converging too.
    paths = jax.lax.scan(solve, start, (step_keys(key, count + 2), jnp.arange(count + 2) > 1))[1]
    return paths[1], paths[2:]


def matrix_free_summary(
    key: jax.Array, smoother: Smoother, window: Window, rough: Summary, count: int
) -> Summary:
    """Refine the `rough` result, and take `count` draws. They have no density, so its scores stay.

    With no readings, or no finite mode, the result is marked as failed.
    """
    mode, samples = refined_paths(key, smoother, window, rough.mean, count)
    model = window_model(smoother, window)
    mean, std = moments_around(mode, samples)
    failed = (
        ~jnp.isfinite(log_likelihood(model, mode, window)) | jnp.isnan(window.observations).all()
    )
    return rough._replace(
        mean=mean,
        std=std,
        samples=samples,
        elbo=jnp.where(failed, jnp.nan, rough.elbo),
        residuals=reading_scores(key, model, samples[0], window),
    )
