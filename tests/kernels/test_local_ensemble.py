"""The local ensemble analysis, against the Kalman filter of its own sample covariance."""

import jax.numpy as jnp
import numpy as np
import pytest

from prsmoother_jax.kernels import Neighbours, Patches, gaspari_cohn, local_ensemble

SIZE, MEMBERS = 5, 12


def test_each_node_gets_the_kalman_update_with_its_tapered_noise():
    generator = np.random.default_rng(0)
    members, readings = generator.normal(size=(SIZE, MEMBERS)), generator.normal(size=SIZE)
    mean, covariance = members.mean(1), np.cov(members)
    distances = np.abs(np.arange(SIZE)[:, None] - np.arange(SIZE)).astype(float)
    near = Neighbours(np.tile(np.arange(SIZE), (SIZE, 1)), distances)
    patches = Patches(np.arange(SIZE)[:, None], np.ones((SIZE, 1)))
    anomalies = (members - mean[:, None]) / np.sqrt(MEMBERS - 1)
    arrays = (members[:, None], np.zeros(1), np.zeros((0, MEMBERS)), anomalies, readings - mean)
    found = local_ensemble.analyse(*map(jnp.asarray, arrays), near, patches, 2.0)[0][:, 0]
    for site, taper in enumerate(gaspari_cohn(distances / (1.82 * 2.0))):
        # With this noise, one sensor alone would have its own gain times the taper.
        noise = (1 + np.diag(covariance)) / taper - np.diag(covariance)
        gain = np.linalg.solve(covariance + np.diag(noise), covariance[site])
        assert found[site].mean() == pytest.approx(mean[site] + gain @ (readings - mean), abs=1e-5)
        variance = covariance[site, site] - gain @ covariance[site]
        assert found[site].var(ddof=1) == pytest.approx(variance, abs=1e-5)


@pytest.mark.parametrize(("size", "grows"), [(3.0, True), (0.3, False)])
def test_inflation_follows_the_size_of_the_innovations(size, grows):
    near = Neighbours(np.arange(20)[None], jnp.zeros((1, 20)))
    anomalies = jnp.full((20, MEMBERS), MEMBERS**-0.5)
    found = local_ensemble.adapted_inflation(
        jnp.array([1.1]), anomalies, jnp.full(20, size), near, 2.0
    )
    assert (found[0] > 1.1) == grows and found[0] >= 1
