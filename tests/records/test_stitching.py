import numpy as np
import pytest
from scipy import stats

from prsmoother_jax.records.stitching import Stitcher


@pytest.mark.parametrize("shape", [(), (2,)])
def test_positive_samples_keep_their_distribution_across_a_seam(shape):
    oracle, generator = stats.lognorm(1.0), np.random.default_rng(0)
    stitcher = Stitcher(12, 4000, np.ones(shape, np.float32), positive=True)
    for start in (0, 4):
        samples = oracle.rvs((4000, 8, *shape), generator).astype(np.float32)
        stitcher.add(start, samples.mean(0), samples.std(0), samples)
    assert stats.kstest(stitcher.result()[2][:, 6].ravel(), oracle.cdf).pvalue > 1e-3
