"""Factorisations and log-determinants of sparse symmetric matrices, without a dense copy."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

# Up to this size, all the eigenvalues take less time than the factorisations that replace them.
DENSE = 1000

# In the logit of rho's place in its range: the fitted stretch, and the spacing of the nodes.
_REACH = 18.0
_STEP = 0.6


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
        with ThreadPoolExecutor(2) as pool:  # each thread holds a whole factor
            exact = list(pool.map(lambda each: log_det(identity + np.expm1(each) * B), t))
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


def inverse_diagonal(factor: SuperLU) -> np.ndarray:
    """The diagonal of a factorised matrix's inverse, by Takahashi's recursion.

    Column `j` of the inverse, on the pattern of `L`, follows from the inverse among the rows of
    that pattern. The column's first row is its parent, whose own block holds all of those.
    """
    L = sparse.csc_array(sparse.tril(factor.L, -1))
    pivots = factor.U.diagonal()
    L.eliminate_zeros()
    L.sort_indices()
    patterns = np.split(L.indices, L.indptr[1:-1])
    weights = np.split(L.data, L.indptr[1:-1])
    children: list[list[int]] = [[] for _ in pivots]
    waiting = []  # columns whose parent is done, each with the inverse on its pattern
    for j, rows in enumerate(patterns):
        if len(rows):
            children[rows[0]].append(j)
        else:
            waiting.append((j, np.empty((0, 0))))
    diagonal = np.empty(len(pivots))
    while waiting:
        j, known = waiting.pop()
        block = np.empty((len(known) + 1,) * 2)
        block[1:, 1:] = known
        block[0, 1:] = block[1:, 0] = -known @ weights[j]
        block[0, 0] = diagonal[j] = 1 / pivots[j] - weights[j] @ block[0, 1:]
        for child in children[j]:
            at = np.searchsorted(patterns[j], patterns[child], side="right")
            waiting.append((child, block if len(at) == len(block) else block[at][:, at]))
    return diagonal[factor.perm_c]


def _smallest_eigenvalue(matrix: sparse.sparray, floor: float) -> float:
    n = matrix.shape[0]
    shift = floor - 1e-6 * (1 - floor)
    inverse = LinearOperator((n, n), factorize(matrix - shift * sparse.eye_array(n)).solve)
    start = np.random.default_rng(0).standard_normal(n)
    return max(floor, float(eigsh(matrix, 1, sigma=shift, OPinv=inverse, v0=start)[0][0]))
