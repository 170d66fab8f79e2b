"""The coordinates that the sampler moves in.

A model is written as the textbook has it. Beside it, the builder records a change of variables
from roughly independent, roughly standard coordinates to the model's own. With its Jacobian it
leaves the posterior exactly as it is, so the guesses used here affect speed and nothing else.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

# One minus the correlation between an area and its neighbours' average, in a broad pattern.
_BROAD = 0.03


@dataclass(frozen=True)
class Evidence:
    """What the data alone say about a field: roughly `value`, with precision `information`.

    `nearby`, if known, is `value` smoothed over each area's surroundings.
    """

    value: Any
    information: Any
    nearby: Any = None


@dataclass
class Coordinates:
    """Expressions for some of a model's variables, on PyMC's unconstrained scale."""

    free: list[TensorVariable] = field(default_factory=list)
    values: dict[TensorVariable, TensorVariable] = field(default_factory=dict)
    log_jacobian: list[TensorVariable] = field(default_factory=list)

    def new(self, *shape: int) -> TensorVariable:
        """Fresh coordinates."""
        self.free.append(pt.tensor(dtype="float64", shape=shape))
        return self.free[-1]

    def around(self, center: Any, scale: Any) -> TensorVariable:
        """Fresh coordinates, shifted and stretched by constants."""
        shape = np.shape(center)
        shift, stretch = (pytensor.shared(np.asarray(x, dtype=float)) for x in (center, scale))
        return shift + stretch * self.new(*shape)

    def decorrelated(self, X: np.ndarray, scale: float) -> TensorVariable:
        """Slopes for which each coordinate moves `X @ slopes` by `scale`, at right angles."""
        spread = X.std(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.corrcoef(X, rowvar=False)))
        basis = scale * np.linalg.inv(root).T / spread[:, None]
        return pytensor.shared(basis) @ self.new(X.shape[1])

    def partly_centered(
        self, n: int, evidence: Evidence, precision: Any, row_sums: Any = None
    ) -> TensorVariable:
        """A field that follows the data where they are strong, and its prior where they are weak.

        Each area is standardised by the mean and variance that it would have given its own
        `evidence` and its neighbours. `precision` and `row_sums` are the diagonal and the row sums
        of the prior's precision matrix.
        """
        total = evidence.information + precision
        pull = evidence.information * evidence.value
        if evidence.nearby is not None and row_sums is not None:
            # The neighbours follow the smoothed data as far as the prior allows a broad pattern.
            information, links = pt.sum(evidence.information), precision - row_sums
            stiffness = pt.sum(row_sums) + _BROAD * pt.sum(links)
            pull += links * evidence.nearby * (information / (information + stiffness))
        self.log_jacobian.append(-0.5 * pt.log(total).sum())
        return pull / total + self.new(n) / pt.sqrt(total)

    def level_shift(self, values: TensorVariable, diagonal: Any, row_sums: Any) -> TensorVariable:
        """The amount to add to a whole field and take from its intercept.

        As dependence nears 1 the prior lets the field's level drift, with the intercept drifting
        the other way. Stretching that one direction keeps the coordinates from having to follow.
        """
        whole, level_precision = diagonal.sum(), row_sums.sum()
        stretch = pt.sqrt(whole / level_precision)
        self.log_jacobian.append(pt.log(stretch))
        # The prior's own measure of the level can rest on a few islands, so replace it with one
        # that every area shares in.
        level = (row_sums * values).sum() / level_precision
        return stretch * (diagonal * values).sum() / whole - level
