"""The outcome's side of a model: its likelihood, and what a fit must remember about it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable
from scipy import sparse

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError
from spatialme_lib.models.design import Design
from spatialme_lib.models.families import Family
from spatialme_lib.models.model import ArealModel
from spatialme_lib.spectra import factorize

_SMOOTHING = 3


@dataclass(frozen=True)
class AreaSummary:
    """A rough reading of the outcome in each area, for default priors and coordinates."""

    level: float
    spread: float
    predictor: np.ndarray
    information: np.ndarray
    rows: np.ndarray
    averaging: sparse.csr_array
    smooth: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, design: Design, family: Family, censored_below: int | None) -> "AreaSummary":
        n, area = len(design.rows.areas), design.rows.area
        used = design.observed | design.censored
        y = np.where(design.censored, ((censored_below or 1) - 1) / 2, design.y)
        y = np.minimum(y, design.exposure) if family.name == "binomial" else y
        y, weight = np.where(used, y, 0), np.where(used, design.exposure, 0)
        total, exposure = np.bincount(area, y, n), np.bincount(area, weight, n)
        seen = exposure > 0
        predictor, information = np.zeros(n), np.zeros(n)
        predictor[seen], information[seen] = family.summarize(total[seen], exposure[seen])
        level = family.summarize(total.sum(keepdims=True), exposure.sum(keepdims=True))[0][0]
        spread = 1.0 if family.counts else float(y[used].std())
        if not spread > 0:
            raise InputError(f"{design.outcome} is the same in every row: there is nothing to fit.")
        shares = weight / np.where(seen, exposure, 1)[area]
        averaging = sparse.csr_array((shares, (area, np.arange(len(y)))), shape=(n, len(y)))
        rows = np.maximum(np.bincount(area, used, n), 1.0)
        return cls(
            float(level),
            spread,
            predictor,
            information,
            rows,
            averaging,
            smoother(design.rows.areas, information),
        )

    def average(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Each area's mean of some columns, weighted by exposure."""
        return pd.DataFrame(self.averaging @ columns.to_numpy(), columns=columns.columns)

    def symbolic_average(self, by_row: TensorVariable) -> TensorVariable:
        """The same for one vector in the model."""
        shares = self.averaging.tocoo()
        area, row, weight = (pytensor.shared(each) for each in (*shares.coords, shares.data))
        return pt.inc_subtensor(pt.zeros(shares.shape[0])[area], weight * by_row[row])


def smoother(areas: Areas, information: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives each area its neighbours' average of a smoothed vector, or columns."""
    trust = 1e-3 + information / (information + information.mean())
    roughness = areas.laplacian
    factor = factorize(sparse.diags_array(trust) + _SMOOTHING * roughness / areas.diagonal.mean())
    return lambda values: areas.row_standardized @ factor.solve((trust * values.T).T)


def add_outcome(
    design: Design,
    family: Family,
    predictor: TensorVariable,
    extra: TensorVariable,
    censored_below: int | None,
) -> None:
    """Add the likelihood of the observed outcomes, and of the censored ones."""

    def random(*parameters: Any, rng: Any, size: Any) -> np.ndarray:
        return family.distribution(*parameters).rvs(size=size, random_state=rng)

    def at(which: np.ndarray) -> tuple[TensorVariable, ...]:
        chosen = predictor[pytensor.shared(np.flatnonzero(which))]
        return chosen, pytensor.shared(design.exposure[which]), extra

    pm.CustomDist(
        "y",
        *at(design.observed),
        logp=family.logp,
        random=random,
        class_name=family.name,
        observed=pytensor.shared(design.y[design.observed]),
    )
    if design.censored.any():
        hidden = np.arange(float(censored_below or 0))[:, None]
        most = design.exposure[design.censored] if family.name == "binomial" else np.inf
        counts = pytensor.shared(np.minimum(hidden, most), shape=np.broadcast(hidden, most).shape)
        impossible = pytensor.shared(np.where(hidden > most, -np.inf, 0), shape=counts.type.shape)
        each = family.logp(counts, *at(design.censored)) + impossible
        top = disconnected_grad(each.max(axis=0))
        pm.Potential("y_censored", top + pt.log(pt.exp(each - top).sum(axis=0)))


def describe_rows(model: ArealModel, design: Design, **attributes: str | int) -> None:
    """Store what fitted values, residuals and fit statistics will need beside the draws."""
    rows = design.rows
    columns = {
        "y": design.y,
        "exposure": design.exposure,
        "observed": design.observed,
        "censored": design.censored,
        "row_area": rows.areas.ids[rows.area].to_numpy(str),
    }
    if rows.time:
        columns["row_period"] = np.array(rows.table[rows.time].tolist())
    model.constants.update({name: ("row", values) for name, values in columns.items()})
    model.constants.attrs.update(attributes, id=rows.areas.ids.name, time=rows.time or "")
