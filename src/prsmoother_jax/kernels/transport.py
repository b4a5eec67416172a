"""A map from z to x under which a density p(x) is roughly a standard Gaussian in z.

    u = mean + root z,    x = knee + width sinh(asinh(u) + skew),

where the second step acts on each entry alone. It is the sinh-arcsinh transformation, whose slope
goes from exp(-skew) to exp(skew), so it draws in a tail that is long on one side. The first step
minimises the Fisher divergence: root root^T is the geometric mean of the covariance of u and the
inverse covariance of the gradient of log p, which is exact for a Gaussian from k + 1 draws.

Jones and Pewsey (2009), Sinh-arcsinh distributions, Biometrika 96; Seyboldt, Carlson and Carpenter
(2026), Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence, arXiv 2603.18845.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

_KNEES, _WIDTHS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97), (0.3, 1.0)  # Quantiles, and spreads.
_SKEWS = (-1.2, -0.8, -0.5, -0.25, 0.25, 0.5, 0.8, 1.2)
_SKEW_NATS = 6.0  # By which a skew must raise the likelihood of an entry's draws.
_MOST_DRAWS = 2000
_RIDGE = 1e-9


class Transport(NamedTuple):
    """`root` is (k, k), and the others are (k,)."""

    mean: Any
    root: Any
    knee: Any
    width: Any
    skew: Any

    @classmethod
    def scaling(cls, mean: np.ndarray, scale: np.ndarray) -> "Transport":
        return cls(mean, np.diag(scale), 0 * mean, np.ones(len(mean)), 0 * mean)

    def forward(self, z: Any) -> tuple[Any, Any]:
        """x (..., k), and the slope of each entry by u. It takes JAX's arrays too."""
        u = self.mean + z @ self.root.T
        bent, slope = _bend(u, self.skew)
        return self.knee + self.width * bent, self.width * slope

    def pushed(self, z: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and the gradient of log p(x), from z and that of its own density, all (..., k)."""
        x, slope = self.forward(z)
        by_u = gradients @ np.linalg.inv(self.root)
        return x, (by_u - _log_slope_gradient(self.mean + z @ self.root.T, self.skew)) / slope

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """z (n, k)."""
        u = _bend((x - self.knee) / self.width, -self.skew)[0]
        return np.linalg.solve(self.root, (u - self.mean).T).T


def fit_transport(points: np.ndarray, gradients: np.ndarray) -> Transport:
    """To draws (n, k) and the gradients of log p there. With few, it only scales each entry."""
    thinning, size = -(-len(points) // _MOST_DRAWS), points.shape[1]
    points, gradients = points[::thinning], gradients[::thinning]
    if len(np.unique(points[:, 0])) < 1.5 * size + 10:
        return Transport.scaling(points.mean(0), _scales(points, gradients))
    # Skews would bend a straight and narrow ridge, so they too must lower the divergence.
    plain = (points.mean(0), points.std(0), np.zeros(size))
    fits = [_with_root(points, gradients, *shape) for shape in (plain, _skews(points))]
    return min(fits, key=lambda fit: fit[1])[0]


def _bend(u: Any, skew: Any) -> tuple[Any, Any]:
    """sinh(asinh(u) + skew), and its slope."""
    growth, radius = np.e**skew, (1 + u**2) ** 0.5
    even, odd = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
    return even * u + odd * radius, even + odd * u / radius


def _log_slope_gradient(u: np.ndarray, skew: np.ndarray) -> np.ndarray:
    return np.sinh(skew) / (_bend(u, skew)[1] * (1 + u**2) ** 1.5)


def _scales(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    spreads = points.std(0) + 1e-12 * (1 + np.abs(points).max(0))
    return np.sqrt(spreads / np.maximum(gradients.std(0), 1e-2 / spreads))


def _skews(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The knee, width and skew (k,) that make each entry likeliest as a Gaussian, on a grid."""
    spread = points.std(0)
    shapes, values = [(points.mean(0), spread, 0 * spread)], [_SKEW_NATS / len(points)]
    for knee, share, skew in itertools.product(np.quantile(points, _KNEES, 0), _WIDTHS, _SKEWS):
        u, slope = _bend((points - knee) / (share * spread), -skew)
        shapes.append((knee, share * spread, np.full(len(knee), skew)))
        values.append(np.log(slope).mean(0) - np.log(share * u.std(0)))
    best = np.argmax(np.broadcast_arrays(*values), 0)
    return tuple(np.array(shapes)[best, :, np.arange(len(best))].T)


def _with_root(
    points: np.ndarray, gradients: np.ndarray, knee: np.ndarray, width: np.ndarray, skew: np.ndarray
) -> tuple[Transport, float]:
    """The best map that ends in this bend, and its Fisher divergence."""
    u = _bend((points - knee) / width, -skew)[0]
    scores = gradients * width * _bend(u, skew)[1] + _log_slope_gradient(u, skew)
    scale, ridge = _scales(u, scores), _RIDGE * np.eye(len(knee))
    lower = np.linalg.cholesky(np.cov(u / scale, rowvar=False) + ridge)
    sizes, axes = np.linalg.eigh(np.cov(scores * scale @ lower, rowvar=False) + ridge)
    sizes = np.maximum(sizes, 1e-2)  # They are at least 1, once the chains have explored.
    root = scale[:, None] * (lower @ axes) / sizes**0.25
    return Transport(u.mean(0), root, knee, width, skew), 2 * float(np.sum(np.sqrt(sizes) - 1))
