"""Factorisations and log-determinants of sparse symmetric matrices, without a dense copy."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

# Up to this size, all the eigenvalues take less time than the factorisations that replace them.
DENSE = 1000

# In the logit of rho's place in its range: the fitted stretch, and the spacing of the nodes.
_REACH, _STEP = 18.0, 0.6


@dataclass(frozen=True)
class Spectrum:
    """Numbers for which `log det(I - rho A) = sum(weights * log(1 - rho * values))`.

    `values` ascend. For a small matrix they are its eigenvalues. For a large one they are about
    60 nodes from its smallest eigenvalue to 1, with weights fitted to exact log-determinants.

    >>> pair = Spectrum.of(sparse.csr_array([[0.0, 1.0], [1.0, 0.0]]), floor=-1)
    >>> round(float(np.exp(pair.log_det(0.5))), 6)
    0.75
    """

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray, floor: float) -> "Spectrum":
        """For a symmetric matrix whose eigenvalues lie between `floor` and 1."""
        if (n := matrix.shape[0]) <= DENSE or not matrix.count_nonzero():
            values = linalg.eigvalsh(matrix.toarray()) if n <= DENSE else np.zeros(n)
            return cls(values.clip(floor, 1), np.ones(n))
        return cls._fitted(matrix, _smallest_eigenvalue(matrix, floor))

    @classmethod
    def _fitted(cls, matrix: sparse.sparray, low: float) -> "Spectrum":
        # B has eigenvalues u from 0 to 1, and log det(I - B + exp(t) B) is the sum over them of
        # log(1 - u + u exp(t)). Each term is a smooth ramp in t that bends at -logit(u), so ramps
        # with evenly spaced bends can stand in for all of them.
        identity = sparse.eye_array(n := matrix.shape[0])
        B = (matrix - low * identity) / (1 - low)
        t = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
        u = np.r_[0, special.expit(t[1:-1]), 1]
        exact = np.array([log_det(identity + np.expm1(each) * B) for each in t])
        ramps = np.log1p(np.expm1(t)[:, None] * u[1:])
        weights = np.linalg.lstsq(ramps, exact, rcond=1e-13)[0]
        return cls(low + (1 - low) * u, np.r_[n - weights.sum(), weights])

    def log_det(self, rho: float) -> float:
        """Of `I - rho A`."""
        return float(self.weights @ np.log1p(-rho * self.values))

    def repeated(self, times: int) -> "Spectrum":
        """The spectrum of so many copies of the matrix down a diagonal."""
        return Spectrum(self.values, times * self.weights)


def factorize(matrix: sparse.sparray) -> SuperLU:
    """The sparse LDL' factorisation of a positive definite matrix; D is the diagonal of `U`."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def log_det(matrix: sparse.sparray) -> float:
    """The exact log-determinant of a positive definite matrix."""
    return float(np.log(factorize(matrix).U.diagonal()).sum())


def _smallest_eigenvalue(matrix: sparse.sparray, floor: float) -> float:
    n, shift = matrix.shape[0], floor - 1e-6 * (1 - floor)
    inverse = LinearOperator((n, n), factorize(matrix - shift * sparse.eye_array(n)).solve)
    start = np.random.default_rng(0).standard_normal(n)
    return max(floor, float(eigsh(matrix, 1, sigma=shift, OPinv=inverse, v0=start)[0][0]))
