"""The linear map from the sampler's whitened coordinates to the model's, learnt in the warm-up.

Each latent value has a scale, and the parameters have a full covariance. The latent values also
follow the parameters, along the paths that the Hessian gives. That is what whitening by the
Hessian does for the parameters, and it takes only a few hundred gradients to find.
"""

from dataclasses import dataclass

import numpy as np

from spatialme_fast.compiler.calls import Density
from spatialme_fast.curvature import curvature, solved

_STEP = 1e-3  # of a finite difference, in whitened coordinates
_WORTHWHILE = 0.25  # the share of a parameter's curvature that its path must remove


@dataclass(frozen=True)
class Metric:
    """`x = center + scale * q`, but the `parameters` move by `root @ q[parameters]`.

    As the first few of them move, the other coordinates move along their `paths`.
    """

    center: np.ndarray
    scale: np.ndarray
    parameters: np.ndarray
    root: np.ndarray
    paths: np.ndarray

    @classmethod
    def diagonal(cls, center: np.ndarray, scale: np.ndarray) -> "Metric":
        return cls(center, scale, np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.float32))


def scales(points: np.ndarray, gradients: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """nutpie's rule: a coordinate's variance is the sd of its draws over that of its gradients."""
    with np.errstate(all="ignore"):
        found = (points.var(axis=0) / gradients.var(axis=0)) ** 0.25
    varies = (points != points[0]).any(axis=0) & np.isfinite(found) & (found > 0)
    return np.where(varies, found, otherwise)


def learnt(
    density: Density,
    points: np.ndarray,
    gradients: np.ndarray,
    parameters: np.ndarray,
    scale: np.ndarray,
) -> Metric:
    """From some draws, their gradients and their `scale`. It is centred at the last draw."""
    paths = _paths(density, points.mean(axis=0), scale, parameters)
    own = gradients[:, parameters] - gradients[:, parameters].mean(axis=0)
    along = gradients @ paths.T
    along -= along.mean(axis=0)

    # The Hessian at one point can mislead, so each path is kept only as far as the draws agree.
    lengths = -(own * along).sum(axis=0) / (along**2).sum(axis=0).clip(1e-300)
    lengths = lengths.clip(0, 1.5)
    is_kept = (own + lengths * along).var(axis=0) < (1 - _WORTHWHILE) * own.var(axis=0)
    order = np.argsort(~is_kept, kind="stable")
    pulls = own + is_kept * lengths * along
    paths = (lengths[:, None] * paths)[is_kept]

    if is_kept.any():
        scale = scales(points - points[:, parameters[is_kept]] @ paths, gradients, scale)
    latent_scale = scale.copy()
    latent_scale[parameters] = 0
    root = _root(points[:, parameters[order]], pulls[:, order], scale[parameters[order]])
    return Metric(points[-1].copy(), latent_scale, parameters[order], root, paths.astype("float32"))


def _paths(
    density: Density, point: np.ndarray, scale: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """For each parameter, how far the latent values' mode moves for one unit of it."""
    size = len(point)
    paths = np.zeros((len(parameters), size))
    is_latent = np.ones(size, bool)
    is_latent[parameters] = False
    if not is_latent.any():
        return paths
    times = curvature(density, point, _STEP, scale)

    def within(direction: np.ndarray) -> np.ndarray:
        return times(direction) * is_latent

    with np.errstate(all="ignore"):
        for path, parameter in zip(paths, parameters, strict=True):
            path[parameter] = 1
            following = solved(within, -within(path), tolerance=0.05, most=30)
            path[:] = following * scale / scale[parameter]
    return np.nan_to_num(paths, posinf=0, neginf=0)


def _root(points: np.ndarray, gradients: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same rule for a covariance S, which solves `S @ cov(gradients) @ S = cov(points)`."""
    half = _power(_covariance(gradients * scale), 0.5)
    inner = _power(half @ _covariance(points / scale) @ half, 0.25)
    return np.ascontiguousarray(scale[:, None] * np.linalg.solve(half, inner))


def _covariance(rows: np.ndarray) -> np.ndarray:
    """Kept away from singular."""
    found = np.atleast_2d(np.cov(rows, rowvar=False))
    return found + np.diag(1e-6 * np.diag(found).clip(1e-6))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-15 * values.max()) ** power) @ vectors.T
