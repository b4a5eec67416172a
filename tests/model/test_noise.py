import jax
import numpy as np
import pytest
from scipy import stats

import prsmoother_jax as prs

PREDICTED = np.array([1.0, 2.0, 0.5], np.float32)
OBSERVED = np.array([1.5, np.nan, 0.2], np.float32)
SEEN, SCALE = [0, 2], np.array([0.5, 1.0, 2.0])
COVARIANCE = np.array([[1.0, 0.5, 0.4], [0.5, 2.0, 0.1], [0.4, 0.1, 1.5]])
FULL = 4 * COVARIANCE[np.ix_(SEEN, SEEN)]
CASES = {
    "scalar": (prs.noise.Gaussian(0.7), stats.norm(PREDICTED[SEEN], 0.7)),
    "per sensor": (prs.noise.Gaussian(SCALE), stats.norm(PREDICTED[SEEN], SCALE[SEEN])),
    "full": (prs.noise.Gaussian(2.0, COVARIANCE), stats.multivariate_normal(PREDICTED[SEEN], FULL)),
    "student": (prs.noise.StudentT(SCALE, 3.0), stats.t(3, PREDICTED[SEEN], SCALE[SEEN])),
    "log-normal": (prs.noise.LogNormal(0.3), stats.lognorm(0.3, scale=PREDICTED[SEEN])),
}


@pytest.mark.parametrize(("noise", "oracle"), CASES.values(), ids=CASES)
def test_density_is_the_marginal_of_the_present_entries(noise, oracle):
    density = jax.value_and_grad(lambda noise, at: noise.log_prob(OBSERVED, at), (0, 1))
    value, gradients = jax.jit(density)(noise, PREDICTED)
    assert value == pytest.approx(np.sum(oracle.logpdf(OBSERVED[SEEN])), abs=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    assert gradients[1][1] == 0


@pytest.mark.parametrize(("noise", "oracle"), CASES.values(), ids=CASES)
def test_samples_follow_the_density(key, noise, oracle):
    draws = jax.jit(jax.vmap(lambda key: noise.sample(key, PREDICTED)))(jax.random.split(key, 4000))
    expected = oracle.rvs(4000 if hasattr(oracle, "cov") else (4000, 2), random_state=0)
    assert stats.ks_2samp(np.asarray(draws)[:, SEEN].sum(1), expected.sum(1)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prs.noise.Gaussian(-1.0), "negative"),
        (lambda: prs.noise.Gaussian(np.nan), "finite"),
        (lambda: prs.noise.Gaussian(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: prs.noise.Gaussian(prs.learn(0.0)), "above zero"),
        (lambda: prs.learn(-1.0, positive=True), "cannot start"),
        (lambda: prs.priors.Normal([0, 0], 1.0, shape=(3,)), "does not fit"),
    ],
)
def test_bad_values_are_refused(build, message):
    with pytest.raises(prs.InputError, match=message):
        build()
