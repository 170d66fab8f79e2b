"""A covariate's noisy readings, checked and set out one to a line."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatialme_lib.errors import InputError, listing
from spatialme_lib.models.design import Design, check_rank, covariates, model_columns, parse_formula
from spatialme_lib.models.formulas import columns_of
from spatialme_lib.models.priors import Priors

if TYPE_CHECKING:
    from spatialme_lib.models.classical import ClassicalError


@dataclass(frozen=True)
class Readings:
    """Each reading's `value`, `weight` and `row`; and by row, the exposure model's `terms`."""

    value: np.ndarray
    weight: np.ndarray
    row: np.ndarray
    covariates: np.ndarray
    terms: list[str]

    @property
    def information(self) -> np.ndarray:
        """The precision of each row's mean, as a multiple of `1 / sigma_u**2`."""
        return np.bincount(self.row, self.weight, len(self.covariates))

    @property
    def mean(self) -> np.ndarray:
        """Each row's mean reading; where it has none, the mean of the others'."""
        seen = self.information > 0
        total, count = (np.bincount(self.row, each, len(seen)) for each in (self.value, None))
        return np.where(seen, total / np.maximum(count, 1), np.mean(total[seen] / count[seen]))

    @property
    def squares(self) -> float:
        """The weighted sum of squares of replicates about their row's mean."""
        return float(self.weight @ (self.value - self.mean[self.row]) ** 2)

    def data(self, name: str) -> dict[str, np.ndarray]:
        """The first four, under the names that they have as `pm.Data`."""
        parts = ["value", "weight", "row", "covariates"][: 4 if self.terms else 3]
        return {f"z_{name}_{part}": vars(self)[part] for part in parts}


def read_readings(
    name: str, error: "ClassicalError", design: Design, latent: list[str], exact: pd.DataFrame
) -> Readings:
    """Check the columns. `latent` names every covariate that has an error model.

    `exact` has the terms that the true values depend on by default.
    """
    rows = design.rows
    values = error.values(name, rows)
    blank = values.isna().all(axis=1).to_numpy()
    weights = np.where(blank, 1, rows.numbers(error.weights) if error.weights else 1.0)
    rows.refuse(~(weights > 0), f"{error.weights} is not positive", "Weights are precisions.")
    rows.note(blank, f"{name} has no reading", "inferred from its model and the outcome")
    right = parse_formula(f"`{name}` ~ {error.covariates or 1}", rows)[1]
    outcome = columns_of(parse_formula(design.formula, rows)[0])
    if barred := columns_of(right) & {*latent, *values, *outcome}:
        raise InputError(
            f"The exposure model of {name} cannot use {listing(sorted(barred))}: its "
            "covariates must be free of error, and must not include the outcome."
        )
    X = covariates(model_columns(right, rows), rows)
    check_rank(X[~blank])
    if error.covariates is None:
        X = exact
    row, column = np.nonzero(values.notna().to_numpy())
    readings = Readings(values.to_numpy()[row, column], weights[row], row, X.to_numpy(), list(X))
    if len(error.readings) > 1 and error.sigma is None and not readings.squares > 0:
        raise InputError(f"The readings of {name} never differ, so they show no error.")
    return readings


def check_identified(
    name: str, error: "ClassicalError", readings: Readings, design: Design, priors: Priors
) -> None:
    """Something must tell the error from the true values' own variation."""
    sources = (
        error.sigma is not None,
        error.field is not None,
        readings.squares > 0,
        len(set(readings.information) - {0}) > 1,
        set(readings.terms) - set(design.X),
    )
    if any(sources):
        return
    if not {f"sigma_u_{name}", f"tau_u_{name}"} & set(priors.given):
        raise InputError(
            f"Nothing in the data can tell the error in {name} from its true variation. Give "
            "ClassicalError a known sigma, replicate readings or a field, or give "
            f"sigma_u_{name} a prior that rests on outside evidence."
        )
    design.rows.notes.append(
        f"The data cannot identify the error in {name}: the priors decide its size."
    )
