"""Variances of weighted sums over many sites, without holding their covariance matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme_lib.kriging.covariance import Covariance
from spatialme_lib.kriging.sites import DENSE_SITES, Sites


@dataclass(frozen=True, eq=False)
class SiteCovariance:
    """The matrix V that sums some `parts` over the sites, less `explained @ explained.T`.

    Its products are taken in `precision`; single is twice as fast, and good to about five digits.
    """

    sites: Sites
    parts: Sequence[Covariance]
    explained: np.ndarray
    precision: type = np.float64

    def of(self, fixed: np.ndarray, varying: np.ndarray) -> tuple[np.ndarray, ...]:
        """For two matrices of weights F and G, in columns: F'VF, F'VG and the diagonal of G'VG."""
        p, both = fixed.shape[1], np.column_stack([fixed, varying])
        half = sum(part.nugget for part in self.parts) / 2 * both
        rounded: np.ndarray = both.astype(self.precision, copy=False)
        for rows, block in self._kept if len(self.sites) <= DENSE_SITES else self._halves():
            half[rows] += block @ rounded[: block.shape[1]]
        low = (self._explained.T @ rounded).astype(float)
        top = fixed.T @ half + half[:, :p].T @ both - low[:, :p].T @ low
        diagonal = 2 * np.einsum("ij,ij->j", both, half) - (low**2).sum(axis=0)
        return top[:, :p], top[:, p:], diagonal[p:]

    def sandwich(self, weights: np.ndarray) -> np.ndarray:
        """F'VF alone."""
        return self.of(weights, weights[:, :0])[0]

    def _halves(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of a matrix H for which H + H' is the smooth part of V."""
        if smooth := [part for part in self.parts if part.partial_sill]:
            for rows, distances in self.sites.triangle():
                block = smooth[0].between(distances)
                for part in smooth[1:]:
                    block += part.between(distances)
                block[:, rows.start :] /= 2
                yield rows, block.astype(self.precision, copy=False)

    @cached_property
    def _kept(self) -> list[tuple[slice, np.ndarray]]:
        return list(self._halves())

    @cached_property
    def _explained(self) -> np.ndarray:
        return self.explained.astype(self.precision, copy=False)
