"""Survey error: a covariate known through estimates and their standard errors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse, special, stats

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError, require_choice
from spatialme_lib.fields import CAR, IID, Field, Leroux, StudentT
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.design import Rows
from spatialme_lib.models.effects import add_field
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.priors import Prior

_CONTROLLED = ("-555555555", "-555555555.0", "*****")

# An exact value holds its place in the field through a likelihood this narrow, relative to the
# covariate's spread. The regression uses the value itself.
_EXACT = 1e-6


@dataclass(frozen=True)
class SurveyError:
    """Sampling error in a covariate: `estimate ~ Normal(true value, se)`.

    Parameters
    ----------
    se, moe
        The column of standard errors, or of 90% margins of error. Zero, or the Census mark of a
        controlled estimate, means that the value is known exactly.
    scale
        `"identity"`, or `"logit"` for a proportion: the scale on which `field` is the prior.
    field
        The true values' prior: `CAR()` or `Leroux()`, or without space `StudentT()` or `IID()`.
    bounds
        Limits on the true values, for the identity scale; one of them may be infinite.
    """

    se: str | None = None
    moe: str | None = None
    scale: str = "identity"
    field: Field = field(default_factory=CAR)
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if (self.se is None) == (self.moe is None):
            raise InputError("SurveyError needs one column: either se or moe.")
        require_choice(self.scale, ("identity", "logit"), "scale")
        if not isinstance(self.field, CAR | Leroux | IID | StudentT):
            raise InputError(f"The prior must be CAR, Leroux, IID or StudentT, not {self.field!r}.")
        if self.bounds and self.scale == "logit":
            raise InputError("The logit scale already keeps values between 0 and 1: drop bounds.")
        if self.bounds and not (self.bounds[0] < self.bounds[1] and np.isfinite(self.bounds).any()):
            raise InputError(f"bounds must be (lower, upper), one finite; got {self.bounds}.")


def log_standard_error(estimate: Any, se: Any) -> Any:
    """The standard error of `log(estimate)`, by the delta method.

    It is within 3% of the exact value while `se` is under a tenth of the estimate.

    >>> log_standard_error(50_000, 2_000)
    0.04
    """
    bad = np.atleast_1d(np.asarray(estimate, dtype=float) <= 0)
    if bad.any():
        raise InputError(f"Only positive estimates have a logarithm; {bad.sum()} are not.")
    return se / estimate


@dataclass(frozen=True)
class Readings:
    """One covariate's estimates, for each area or, if they change over time, each area-period."""

    units: Areas
    of_row: np.ndarray
    estimate: np.ndarray
    se: np.ndarray


def add_survey_error(
    model: ArealModel, name: str, error: SurveyError, rows: Rows
) -> tuple[TensorVariable, Readings]:
    """Add the true values `x_<name>`, their prior and the survey's likelihood."""
    readings = _read(name, error, rows)
    dim = "area" if readings.units is rows.areas else f"unit_{name}"
    model.add_coord(dim, readings.units.ids)
    guess, noise = _on_prior_scale(error, readings)
    center, spread = np.nanmean(guess), np.nanstd(guess)
    exact, noisy = np.flatnonzero(readings.se == 0), np.flatnonzero(readings.se > 0)

    mu = model.chosen.real(f"mu_{name}", Prior("Normal", mu=center, sigma=10 * spread))
    transform = _bounding(error.bounds)
    prior = add_field(
        model,
        error.field,
        readings.units,
        f"_x_{name}",
        f"_{name}",
        spread,
        mu=mu,
        dims=dim,
        default_transform=transform,
    )
    x = pm.math.invlogit(prior.values) if error.scale == "logit" else prior.values
    estimate, se = (pytensor.shared(v[noisy]) for v in (readings.estimate, readings.se))
    pm.Normal(f"z_{name}", mu=x[pytensor.shared(noisy)], sigma=se, observed=estimate)
    if len(exact):
        noise[exact] = _EXACT * spread
        pinned, width = pytensor.shared(guess[exact]), pytensor.shared(noise[exact])
        pm.Normal(f"_exact_{name}", prior.values[pytensor.shared(exact)], width, observed=pinned)
        x = pt.set_subtensor(x[pytensor.shared(exact)], pytensor.shared(readings.estimate[exact]))

    anchor = model.coordinates.around(center, spread / 5)
    guess = np.nan_to_num(guess, nan=center)
    if error.bounds:
        start, width = _inside(error.bounds, guess, np.nan_to_num(noise, nan=spread))
        model.coordinates.values[prior.values] = model.coordinates.around(start, width)
        model.coordinates.values[mu] = anchor
    else:
        information = pytensor.shared(np.nan_to_num(noise**-2))
        evidence = Evidence(pytensor.shared(guess) - anchor, information)
        model.coordinates.values[mu] = anchor - prior.place(evidence)
    model.constants[f"z_{name}"] = (dim, readings.estimate)
    model.constants[f"se_{name}"] = (dim, readings.se)
    return pm.Deterministic(f"x_{name}", x, dims=dim), readings


def _read(name: str, error: SurveyError, rows: Rows) -> Readings:
    column = str(error.se or error.moe)
    require_choice(column, rows.table.columns, "column")
    controlled = rows.table[column].astype(str).str.strip().isin(_CONTROLLED)
    rows.table[column] = rows.table[column].astype(object).mask(controlled, 0)
    estimate = rows.numbers(name)
    se = rows.numbers(column) / (stats.norm.ppf(0.95) if error.moe else 1)
    se[np.isnan(estimate)] = np.nan
    _check(name, column, error, rows, estimate, se)

    areas, unit = rows.areas, rows.area
    changes = pd.DataFrame({"z": estimate, "se": se}).groupby(unit).nunique(dropna=False) > 1
    if changes.any(axis=None):
        period, periods = pd.factorize(rows.table[rows.time], sort=True)
        unit = period * len(areas) + unit
        ids = pd.Index([f"{id} in {each}" for each in periods for id in areas.ids])
        areas = Areas(ids, sparse.kron(sparse.eye_array(len(periods)), areas.weights))
        rows.notes.append(f"{name} changes over time: each period has its own field of values.")
    spread_out = np.full((2, len(areas)), np.nan)
    spread_out[:, unit] = estimate, se
    return Readings(areas, unit, *spread_out)


def _check(
    name: str, column: str, error: SurveyError, rows: Rows, estimate: np.ndarray, se: np.ndarray
) -> None:
    rows.refuse(se < 0, f"{column} is negative", "Correct it, or blank the estimate.")
    cure = "Give 0 where the value is known exactly."
    rows.refuse(np.isnan(se) & ~np.isnan(estimate), f"{column} is blank", cure)
    if error.scale == "logit":
        cure = "The logit scale is for proportions: divide percentages and their errors by 100."
        rows.refuse((estimate < 0) | (estimate > 1), f"{name} is outside 0 to 1", cure)
        rows.refuse(se > 1, f"{column} is above 1", cure)
    low, high = (0, 1) if error.scale == "logit" else error.bounds or (-np.inf, np.inf)
    rows.refuse((estimate < low) | (estimate > high), f"{name} is out of bounds", "Widen them.")
    rows.refuse(
        (se == 0) & ((estimate == low) | (estimate == high)),
        f"{name} is exactly on its limit, with no error,",
        "The prior gives that no probability: use the identity scale without bounds.",
    )
    if pd.Series(estimate).nunique() < 2:
        raise InputError(f"{name} needs at least two different estimates.")
    if not (se > 0).any():
        raise InputError(f"{column} is 0 in every row, so {name} has no error to model.")
    rows.note(se == 0, f"{name} has no sampling error", "taken as exact")
    rows.note(np.isnan(estimate), f"{name} is blank", "inferred from its prior and the outcome")


def _on_prior_scale(error: SurveyError, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    """Rough values and errors on the prior's scale, for default priors and coordinates."""
    if error.scale == "identity":
        return readings.estimate.copy(), readings.se.copy()
    margin = np.minimum(readings.se, 0.4)
    inside = np.clip(readings.estimate, margin, 1 - margin)
    return special.logit(inside), readings.se / (inside * (1 - inside))


class _Box(pm.distributions.transforms.Interval):
    """PyMC's interval transform, for a vector with one joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return super().log_jac_det(value, *inputs).sum(axis=-1)


def _bounding(bounds: tuple[float, float] | None) -> Any:
    if bounds is None:
        return None
    low, high = (float(limit) if np.isfinite(limit) else None for limit in bounds)
    return _Box(low, high)


def _inside(bounds: tuple[float, float], guess: np.ndarray, noise: np.ndarray) -> tuple[Any, Any]:
    """Values and errors on the unconstrained scale of PyMC's interval transform."""
    low, high = bounds
    margin = np.minimum(noise, (high - low) / 4)
    inside = np.clip(guess, low + margin, high - margin)
    above, below = inside - low, high - inside
    width = noise * (1 / above + 1 / below)
    if np.isfinite(bounds).all():
        return np.log(above / below), width
    return np.log(np.minimum(above, below)), width
