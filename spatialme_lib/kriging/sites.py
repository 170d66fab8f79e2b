"""Points in the plane, with the covariates of the exposure's trend."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatialme_lib.errors import InputError

# A square matrix over more sites than this is never held whole.
DENSE_SITES = 3000
_ROWS = 200


@dataclass(frozen=True, eq=False)
class Sites:
    """Coordinates `xy`, and a `trend` matrix whose first column is the intercept."""

    xy: np.ndarray
    trend: np.ndarray
    terms: tuple[str, ...] = ("Intercept", "east", "north")
    unit: str = "km"

    @classmethod
    def at(cls, xy: np.ndarray) -> "Sites":
        """Sites whose trend is linear in the coordinates."""
        return cls(xy, np.column_stack([np.ones(len(xy)), xy]))

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: slice | np.ndarray) -> "Sites":
        return Sites(self.xy[rows], self.trend[rows], self.terms, self.unit)

    @cached_property
    def distances(self) -> np.ndarray:
        """The square matrix of distances."""
        return self.to(self)

    def to(self, other: "Sites") -> np.ndarray:
        """Distances, with a row for each of these sites."""
        return cdist(self.xy, other.xy)

    def triangle(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows of the distance matrix, each as far as the end of its diagonal block."""
        for first in range(0, len(self), _ROWS):
            rows, columns = slice(first, first + _ROWS), slice(0, first + _ROWS)
            small = len(self) <= DENSE_SITES
            yield rows, self.distances[rows, columns] if small else self[rows].to(self[columns])

    @cached_property
    def range_bounds(self) -> tuple[float, float]:
        """The ranges worth trying: from a quarter of the sites' spacing to twice their span."""
        places = np.unique(self.xy, axis=0)
        if len(places) < 3:
            raise InputError(
                f"A range needs sites at 3 or more places; these are at {len(places)}."
            )
        spacing = np.median(KDTree(places).query(places, k=2)[0][:, 1])
        span = max(distances.max() for _, distances in self.triangle())
        return float(max(spacing / 4, span / 1e4)), float(2 * span)
