"""Classical error: a covariate read through noise whose variance may itself be unknown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from spatialme_lib.errors import InputError, listing
from spatialme_lib.fields import Field
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.design import (
    Design,
    Rows,
    check_rank,
    covariates,
    model_columns,
    parse_formula,
)
from spatialme_lib.models.effects import add_effect, add_scale, units_of
from spatialme_lib.models.formulas import columns_of
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.outcome import smoother
from spatialme_lib.models.priors import Prior


@dataclass(frozen=True)
class ClassicalError:
    """Noise in a covariate: `reading ~ Normal(true value, sigma_u / sqrt(weight))`.

    The true values follow an exposure model: a mean, any covariates, any field, and independent
    residuals with sd `sigma_e`.

    Parameters
    ----------
    readings
        Columns of replicate readings, used in place of the covariate's own. Some may be blank.
    weights
        A column of known precisions, relative to one another.
    sigma
        The error's sd, if it is known or assumed. By default it is estimated.
    covariates
        The right side of a formula for the true values, such as `"smoking + age"`.
    field
        A field in the true values, such as `Leroux()` or `LerouxAR1()`.
    residual
        If false, the field is all the variation that the true values have.
    """

    readings: Sequence[str] = ()
    weights: str | None = None
    sigma: float | None = None
    covariates: str | None = None
    field: Field | None = None
    residual: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.readings, str) or len(set(self.readings)) < len(self.readings):
            raise InputError(
                f"readings must be a list of different columns, not {self.readings!r}."
            )
        if self.sigma is not None and not 0 < self.sigma < np.inf:
            raise InputError("sigma must be positive. With no error, leave out the error model.")
        if not self.residual and self.field is None:
            raise InputError("Without a field, the true values need their residual.")

    def values(self, name: str, rows: Rows) -> pd.DataFrame:
        """The readings, a column for each replicate."""
        return pd.DataFrame({column: rows.numbers(column) for column in self.readings or [name]})


@dataclass(frozen=True)
class Proxy:
    """One covariate's readings by row, with their `weights`, and its exposure model's `X`."""

    name: str
    error: ClassicalError
    values: pd.DataFrame
    weights: np.ndarray
    X: pd.DataFrame

    @classmethod
    def read(cls, name: str, error: ClassicalError, design: Design, latent: list[str]) -> "Proxy":
        """Check the columns. `latent` names every covariate that has an error model."""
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
        proxy = cls(name, error, values, weights, X)
        if len(error.readings) > 1 and error.sigma is None and not proxy.squares > 0:
            raise InputError(f"The readings of {name} never differ, so they show no error.")
        return proxy

    @property
    def mean(self) -> np.ndarray:
        """Each row's mean reading; where it has none, the overall mean."""
        means = self.values.mean(axis=1)
        return means.fillna(means.mean()).to_numpy(copy=True)

    @property
    def information(self) -> np.ndarray:
        """The precision of each row's mean, as a multiple of `1 / sigma_u**2`."""
        return self.weights * self.values.count(axis=1).to_numpy()

    @property
    def squares(self) -> float:
        """The weighted sum of squares of replicates about their row's mean."""
        return float(np.nansum(self.weights * (self.values.to_numpy().T - self.mean) ** 2))


@dataclass(frozen=True)
class Parameters:
    """The exposure model's parameters, its field's aside. `anchor` is a coordinate for `mu`."""

    mu: Any
    alpha: list[Any]
    sigma_e: Any
    sigma_u: Any
    anchor: Any


def add_parameters(model: ArealModel, proxy: Proxy, design: Design) -> Parameters:
    """Add `mu_v`, each `alpha_v_term`, `sigma_e_v` and `sigma_u_v`, and remember the readings."""
    name, error, center, spread = proxy.name, proxy.error, proxy.mean.mean(), proxy.mean.std()
    _check_identified(model, proxy, design)
    mu = model.chosen.real(f"mu_{name}", Prior("Normal", mu=center, sigma=10 * spread))
    alpha = [
        model.chosen.real(
            f"alpha_{name}_{term}".replace("/", " over "),
            Prior("Normal", mu=0, sigma=2.5 * spread / sd),
        )
        for term, sd in proxy.X.std().items()
    ]
    if alpha:
        moves = model.coordinates.decorrelated(proxy.X.to_numpy(), spread / 10)
        model.coordinates.values.update({each: moves[k] for k, each in enumerate(alpha)})
    sigma_e = add_scale(model, f"_e_{name}", spread) if error.residual else pytensor.shared(0.0)
    if error.sigma is None:
        sigma_u = add_scale(model, f"_u_{name}", spread)
    else:
        sigma_u = pytensor.shared(float(error.sigma))
    remember(model, proxy)
    return Parameters(mu, alpha, sigma_e, sigma_u, model.coordinates.around(center, spread / 5))


def remember(model: ArealModel, proxy: Proxy) -> None:
    """Store each row's mean reading, and its sd; as a multiple of `sigma_u` if that is unknown."""
    information = np.where(proxy.information > 0, proxy.information, np.nan)
    model.constants[f"z_{proxy.name}"] = "row", proxy.values.mean(axis=1).to_numpy()
    model.constants[f"se_{proxy.name}"] = "row", (proxy.error.sigma or 1) / np.sqrt(information)


def add_classical_error(model: ArealModel, proxy: Proxy, design: Design) -> TensorVariable:
    """Add the true values `x_<name>`, their exposure model and the readings' likelihood."""
    name, error, p = proxy.name, proxy.error, add_parameters(model, proxy, design)
    centered = (proxy.X - proxy.X.mean()).to_numpy()

    def trend(X: np.ndarray) -> Any:
        return sum(a * pytensor.shared(X[:, k].copy()) for k, a in enumerate(p.alpha))

    x, shift = p.mu + trend(centered), 0.0
    if error.field is not None:
        units, spread = units_of(model, error.field, design.rows), proxy.mean.std()
        field = add_effect(model, error.field, design.rows.areas, f"phi_{name}", f"_{name}", spread)
        x += field.values[pytensor.shared(units.area)]
        shift = field.place(_field_evidence(proxy, p, units, centered, trend))
    model.coordinates.values[p.mu] = p.anchor - shift
    if error.residual:
        expected, x = x, pm.Normal(f"_x_{name}", x, p.sigma_e, dims="row")
        information = pytensor.shared(proxy.information) / p.sigma_u**2
        evidence = Evidence(pytensor.shared(proxy.mean) - expected, information)
        residuals = model.coordinates.partly_centered(len(centered), evidence, p.sigma_e**-2)
        model.coordinates.values[x] = expected + residuals
    row, column = np.nonzero(proxy.values.notna().to_numpy())
    sd = p.sigma_u * pytensor.shared(proxy.weights[row] ** -0.5)
    observed = pytensor.shared(proxy.values.to_numpy()[row, column])
    pm.Normal(f"z_{name}", x[pytensor.shared(row)], sd, observed=observed)
    return pm.Deterministic(f"x_{name}", x, dims="row")


def _field_evidence(
    proxy: Proxy, p: Parameters, rows: Rows, centered: np.ndarray, trend: Any
) -> Evidence:
    n, weights = len(rows.areas), proxy.information
    total, count = (np.bincount(rows.area, each, n) for each in (weights, 1.0 * (weights > 0)))
    safe = np.where(total > 0, total, 1)
    columns = np.column_stack([proxy.mean, centered]).T
    means = np.column_stack([np.bincount(rows.area, weights * c, n) / safe for c in columns])
    variance = p.sigma_e**2 + p.sigma_u**2 * pytensor.shared(np.maximum(count, 1) / safe)
    value, nearby = (
        pytensor.shared(each[:, 0].copy()) - p.anchor - trend(each[:, 1:])
        for each in (means, smoother(rows.areas, total)(means))
    )
    return Evidence(value, pytensor.shared(count) / variance, nearby)


def _check_identified(model: ArealModel, proxy: Proxy, design: Design) -> None:
    """Something must tell the error from the true values' own variation."""
    name, error = proxy.name, proxy.error
    sources = (
        error.sigma is not None,
        error.field is not None,
        proxy.squares > 0,
        len(set(proxy.information) - {0}) > 1,
        len(proxy.X.columns.difference(design.X.columns)) > 0,
    )
    if any(sources):
        return
    if not {f"sigma_u_{name}", f"tau_u_{name}"} & set(model.chosen.given):
        raise InputError(
            f"Nothing in the data can tell the error in {name} from its true variation. Give "
            "ClassicalError a known sigma, replicate readings or a field, or give "
            f"sigma_u_{name} a prior that rests on outside evidence."
        )
    model.notes.append(f"The data cannot identify the error in {name}: the priors decide its size.")
