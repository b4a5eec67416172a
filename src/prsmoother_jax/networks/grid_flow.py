"""The tuned conditional flow for the first state of a periodic 2-D grid."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from prsmoother_jax.model.fourier import apply_filter
from prsmoother_jax.networks.flows import Flow, Layer, affine_layer, coupling_layer
from prsmoother_jax.networks.grid import LearnedSpectrum, from_patches, to_patches
from prsmoother_jax.networks.interface import Encoding
from prsmoother_jax.networks.layers import dense, readout, soft_bound


def _low_pass_basis(size: int, limit: int) -> np.ndarray:
    """Orthonormal localised columns (size, 2 limit + 1) that span the modes with |k| <= limit."""
    count = 2 * limit + 1
    offset = (np.arange(size)[:, None] + 0.5) / size - (np.arange(count) + 0.5) / count
    waves = np.cos(2 * np.pi * offset[..., None] * np.arange(-limit, limit + 1))
    return waves.sum(-1) / np.sqrt(size * count)


def _band_layer(log_scale: jax.Array, sites: tuple[int, ...], coarsening: int) -> Layer:
    """Scale the large-scale part of a field by a map (any rows, any columns, channels)."""
    rows, columns = (_low_pass_basis(size, (size // coarsening - 1) // 2) for size in sites)
    shape = (rows.shape[1], columns.shape[1], log_scale.shape[-1])
    log_scale = jax.image.resize(log_scale, shape, "linear")

    def layer(values: jax.Array, invert: bool) -> tuple[jax.Array, jax.Array]:
        change = jnp.einsum("ya,yxn,xb->abn", rows, values, columns)
        change *= jnp.expm1(-log_scale if invert else log_scale)
        return values + jnp.einsum("ya,abn,xb->yxn", rows, change, columns), jnp.sum(log_scale)

    return layer


class _PatchConditioner(nn.Module):
    patch: int

    @nn.compact
    def __call__(self, context: jax.Array, kept: jax.Array) -> tuple[jax.Array, jax.Array]:
        patches = to_patches(kept, self.patch)
        mixed = dense(32)(patches)
        hidden = nn.silu(mixed + dense(32)(context)) * dense(32)(context)
        outputs = from_patches(readout(2 * patches.shape[-1])(hidden), self.patch, kept.shape)
        shift, log_scale = jnp.split(0.1 * outputs, 2, -1)
        return shift, soft_bound(log_scale, 1.0)


class GridFlow(Flow):
    """Couplings, then a local amplitude for each band of scales, then a spectrum.

    The spectrum tends to the prior's where the data say nothing, which is most modes of a fine
    grid. The bands let large scales be uncertain just where sensors are sparse.
    """

    patch: int
    depth: int

    def layers(self, encoding: Encoding) -> Sequence[Layer]:
        sites, channels = self.layout.sites, self.layout.channels
        context = encoding.hidden
        context *= jax.lax.rsqrt(jnp.mean(context**2, -1, keepdims=True) + 1e-5)
        checkerboard = np.indices(sites).sum(0)[..., None] % 2

        def coupling(number: int) -> Layer:
            conditioner = _PatchConditioner(self.patch)
            return coupling_layer(checkerboard == number % 2, lambda x: conditioner(context, x))

        bands = [
            _band_layer(soft_bound(0.5 * readout(channels)(context), 3.0), sites, coarsening)
            for coarsening in (8, 4, 3, 2)
            if min(sites) >= coarsening
        ]
        prior, unit = encoding.extra
        spectrum = jax.lax.rsqrt(prior**-2 + (0.1 * unit * LearnedSpectrum(sites)()) ** -2)

        def coloured(values: jax.Array, invert: bool) -> tuple[jax.Array, jax.Array]:
            log_det = channels * jnp.sum(jnp.log(spectrum))
            return apply_filter(values, 1 / spectrum if invert else spectrum), log_det

        mean = encoding.guesses[-1].mean[0]
        centred = affine_layer(mean, jnp.zeros_like(mean))
        return [*map(coupling, range(self.depth)), *bands, coloured, centred]
