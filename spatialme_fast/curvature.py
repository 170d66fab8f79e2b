"""Products with a log-density's Hessian, from differences of gradients. No matrix is formed."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from spatialme_fast.compiler.calls import Density

Product = Callable[[np.ndarray], np.ndarray]


def curvature(
    density: Density, point: np.ndarray, step: float, scale: np.ndarray | float = 1.0
) -> Product:
    """A function that multiplies a vector by minus the Hessian, in units of `scale`."""
    _, gradient = density(point)

    def times(direction: np.ndarray) -> np.ndarray:
        length = step / (np.linalg.norm(direction) or 1)
        _, moved = density(point + length * scale * direction)
        return (gradient - moved) * scale / length

    return times


def solved(times: Product, vector: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """The `x` for which `times(x)` is near `vector`, by at `most` so many conjugate gradients."""
    operator = LinearOperator((len(vector), len(vector)), times, dtype=float)
    found, _ = cg(operator, vector, rtol=tolerance, maxiter=most)
    return found
