"""The posterior's spread about its mode, and draws from it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialme_fast.curvature import solved
from spatialme_fast.laplace.mode import Mode, inverse_root
from spatialme_lib.errors import ConvergenceError

_KNOTS = np.array([-6, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, 6])  # in sds from the mode
_GRID = np.linspace(-6, 6, 481)
_PATTERNS = 128  # so many draws of the latent values are combined, to make any number


@dataclass(frozen=True)
class Approximation:
    """The `mode`, plus an independent step along each of the `axes`, plus normal latent values.

    A row of `cumulative` is the distribution of the step along one axis. It is not normal, since
    the posterior of a variance or a dependence is usually skewed. The latent values have the
    covariance `patterns.T @ patterns`.
    """

    mode: np.ndarray
    axes: np.ndarray
    cumulative: np.ndarray
    patterns: np.ndarray

    @classmethod
    def about(cls, mode: Mode, rng: np.random.Generator) -> "Approximation":
        axes = _axes(mode)
        cumulative = np.array([_along(mode, axis) for axis in axes])
        return cls(mode.point, axes, cumulative, _patterns(mode, rng))

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points, one in each row."""
        steps = [np.interp(rng.random(size), each, _GRID) for each in self.cumulative]
        weights = rng.standard_normal((size, len(self.patterns)))
        return self.mode + np.transpose(steps) @ self.axes + weights @ self.patterns


def _axes(mode: Mode) -> np.ndarray:
    """Uncorrelated steps of one sd in the parameters, with the latent values following them."""
    size = len(mode.point)
    times = mode.density.curvature(mode.point)
    within = mode.density.latent_curvature(mode.point, mode.is_latent)
    paths = np.zeros((size - mode.is_latent.sum(), size))
    for path, parameter in zip(paths, np.flatnonzero(~mode.is_latent), strict=True):
        path[parameter] = 1
        path += solved(within, -times(path) * mode.is_latent, tolerance=0.01, most=100)

    precision = paths @ np.transpose([times(path) for path in paths])
    scale = np.sqrt(abs(np.diag(precision))).clip(1e-12)
    values, vectors = linalg.eigh((precision + precision.T) / 2 / np.outer(scale, scale))
    if not (values.min() > 1e-6 and np.isfinite(mode.density(mode.point)[0])):
        raise ConvergenceError(
            "The Laplace approximation found no clear peak in this posterior. "
            'Use method="nuts", which needs none.'
        )
    # Of all square roots, the symmetric one keeps each axis nearest to one parameter and its skew.
    root = (vectors / np.sqrt(values)) @ vectors.T
    return root @ (paths / scale[:, None])


def _along(mode: Mode, axis: np.ndarray) -> np.ndarray:
    """The distribution function of the step along an axis, from the density at a few knots."""
    heights = np.array([mode.density(mode.point + knot * axis)[0] for knot in _KNOTS])
    drops = (heights[_KNOTS == 0] - heights).clip(0, 200)
    signed_roots = np.sign(_KNOTS) * np.sqrt(2 * drops)  # a straight line, if the step is normal
    density = np.exp(-(np.interp(_GRID, _KNOTS, signed_roots) ** 2) / 2)
    return (np.cumsum(density) - density / 2) / density.sum()


def _patterns(mode: Mode, rng: np.random.Generator) -> np.ndarray:
    times = mode.density.latent_curvature(mode.point, mode.is_latent)
    size = mode.is_latent.sum()
    patterns = np.zeros((min(size, _PATTERNS), len(mode.point)))
    if size <= _PATTERNS:
        patterns[:, mode.is_latent] = np.eye(size)
    else:
        patterns[:, mode.is_latent] = rng.choice([-1, 1], (_PATTERNS, size)) / np.sqrt(_PATTERNS)
    for pattern in patterns:
        pattern[:] = inverse_root(times, pattern)
    return patterns
