"""Refinement for large states, which never forms a matrix.

L-BFGS finds the mode in the flow's own latent space, where the amortized covariance acts as a
preconditioner. The amortized draws are then translated, in first state and shocks, to sit around
that mode. A translation keeps their density exact, so there is still an ELBO.
"""

from typing import Any

import jax
import jax.numpy as jnp

from prsmoother_jax.families.smoother import Smoother
from prsmoother_jax.inference.amortized import draw_path, encode, first_latent, window_model
from prsmoother_jax.kernels.minimize import lbfgs
from prsmoother_jax.model.corrections import Draw
from prsmoother_jax.model.rollout import log_likelihood, path_shocks, shocked_rollout, step_keys
from prsmoother_jax.model.sensor import standard_log_prob
from prsmoother_jax.model.window import Window
from prsmoother_jax.routes.summary import Summary, summarize

_ITERATIONS = 20


def matrix_free_summary(
    key: jax.Array, smoother: Smoother, window: Window, mean: jax.Array, count: int
) -> Summary:
    """Refine from an amortized `mean` (time, *state), and take `count` draws."""
    model, encoding = window_model(smoother, window), encode(smoother, window)

    def shocks_of(states: jax.Array) -> Any:
        return path_shocks(model, states, window.inputs) if model.noisy else None

    def log_density(first: jax.Array, shocks: Any) -> tuple[jax.Array, jax.Array]:
        states = shocked_rollout(model, model.prior.place(first), window.inputs, shocks)
        total = model.prior.latent_log_prob(first) + log_likelihood(model, states, window)
        return total + (0.0 if shocks is None else standard_log_prob(shocks)), states

    def cost(controls: tuple[jax.Array, Any]) -> jax.Array:
        return -log_density(
            first_latent(smoother, model.prior, encoding, controls[0])[0], controls[1]
        )[0]

    origin, mean_shocks = jnp.zeros_like(mean[0]), shocks_of(mean)
    (latent, best_shocks), _ = lbfgs(cost, (origin, mean_shocks), _ITERATIONS)
    centre, best = (
        first_latent(smoother, model.prior, encoding, draw)[0] for draw in (origin, latent)
    )

    def translated(key: jax.Array) -> Draw:
        draw = draw_path(key, smoother, window, encoding)
        shocks, log_proposal = shocks_of(draw.states), draw.log_initial
        if shocks is not None:
            log_proposal = log_density(draw.latent, shocks)[0] - draw.log_weight
            shocks += best_shocks - mean_shocks
        total, states = log_density(draw.latent + (best - centre), shocks)
        return draw._replace(
            states=states, elbo=total - log_proposal, log_weight=total - log_proposal
        )

    summary = summarize(key, model, window, jax.lax.map(translated, step_keys(key, count)))
    # The draws sit around the mode, so it is their mean without the noise of so few samples.
    return summary._replace(mean=log_density(best, best_shocks)[1])
