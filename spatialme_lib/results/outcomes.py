"""What a fit says about outcomes: fitted values, predictions and pointwise likelihoods."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats.distributions import rv_frozen

from spatialme_lib.errors import InputError, listing, require_choice
from spatialme_lib.fields.base import Value
from spatialme_lib.models import ArealModel
from spatialme_lib.models.design import covariates, model_columns
from spatialme_lib.models.families import Family, get_family
from spatialme_lib.models.formulas import columns_of
from spatialme_lib.models.groups import labels_of
from spatialme_lib.models.rows import Rows
from spatialme_lib.models.shares import Share
from spatialme_lib.models.under_reporting import unreported_cases
from spatialme_lib.results.fit import marked
from spatialme_lib.results.likelihood import LikelihoodFit
from spatialme_lib.results.matching import slopes_for
from spatialme_lib.results.posterior import describe, draws_of

Fit = xr.DataTree | LikelihoodFit


@dataclass(frozen=True)
class Outcomes:
    """A fit's rows beside the draws, as draw by row, that set their distribution."""

    family: Family
    index: pd.Index
    y: np.ndarray
    exposure: np.ndarray
    observed: np.ndarray
    censored: np.ndarray
    bounds: np.ndarray
    predictor: np.ndarray
    extra: Value

    @classmethod
    def of(cls, fit: Fit) -> "Outcomes":
        """A maximum-likelihood fit counts as a posterior of one draw."""
        if isinstance(fit, LikelihoodFit):
            d = fit.design
            psi = 0.0 if fit.psi is None else fit.psi[None]
            return cls(
                fit.family,
                d.rows.index,
                d.y,
                d.exposure,
                d.observed,
                d.censored,
                d.bounds,
                fit.predictor[None],
                psi,
            )
        if not has_outcome(fit):
            raise InputError(
                "This needs the fit of a model from areal_model, whose outcome is known. For one "
                "written by hand, use to_arviz(fit, model) and pm.sample_posterior_predictive."
            )
        data = fit["constant_data"]
        family = family_of(fit)
        index = pd.Index(data["row_area"].to_numpy(), name=data.attrs["id"])
        if time := data.attrs["time"]:
            periods = pd.Index(data["row_period"].to_numpy(), name=time)
            index = pd.MultiIndex.from_arrays([index, periods])
        y = data["y"].to_numpy()
        exposure = data["exposure"].to_numpy()
        observed, censored = (data[k].to_numpy().astype(bool) for k in ("observed", "censored"))
        return cls(
            family,
            index,
            y,
            exposure,
            observed,
            censored,
            censoring_bounds(fit),
            draws_of(fit, "predictor"),
            _extra(fit, family),
        )

    @property
    def rate(self) -> np.ndarray:
        """Draws of the expected outcome per unit of exposure."""
        return self.family.rate(self.predictor, self.extra)

    def arguments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Value]:
        """The predictor, exposure and extra parameter of the chosen rows."""
        by_row = np.shape(self.extra)[-1:] == rows.shape
        extra = self.extra[:, rows] if by_row else self.extra
        return self.predictor[:, rows], self.exposure[rows], extra

    def distribution(self, rows: np.ndarray) -> rv_frozen:
        """The SciPy distribution of the chosen rows, for every draw."""
        return self.family.distribution(*self.arguments(rows))

    def thinned(self, most: int) -> "Outcomes":
        """The same with at most so many draws, evenly spaced."""
        step = -(-len(self.predictor) // most)
        extra = self.extra[::step] if np.ndim(self.extra) else self.extra
        return replace(self, predictor=self.predictor[::step], extra=extra)

    def averaged(self) -> "Outcomes":
        """The same with one draw: the posterior mean of the predictor and of the extra."""
        extra = self.extra.mean(axis=0, keepdims=True) if np.ndim(self.extra) else self.extra
        return replace(self, predictor=self.predictor.mean(axis=0, keepdims=True), extra=extra)

    def log_likelihood(self) -> np.ndarray:
        """Draw by fitted row. A censored row has the probability of lying within its bounds."""
        values = np.empty(self.predictor.shape)
        seen = self.observed
        values[:, seen] = self.family.log_density(self.y[seen], *self.arguments(seen))
        if self.censored.any():
            hidden = self.distribution(self.censored)
            least, most = self.bounds[self.censored].T
            counts = np.arange(least.min(), most.max() + 1)
            terms = (
                np.where((least <= k) & (k <= most), hidden.logpmf(k), -np.inf) for k in counts
            )
            values[:, self.censored] = reduce(np.logaddexp, terms)
        return values[:, self.observed | self.censored]


def family_of(fit: xr.DataTree) -> Family:
    """That of a fit's outcome."""
    name = fit["constant_data"].attrs["family"]
    return Share() if name == Share.name else get_family(name)


def censoring_bounds(fit: xr.DataTree) -> np.ndarray:
    """The least and the most that each row's count can be, if it is censored."""
    data = fit["constant_data"]
    if "censored_most" in data:
        return np.column_stack([data["censored_least"], data["censored_most"]])
    return np.tile([0, int(data.attrs["censored_below"]) - 1], (data.sizes["row"], 1))


def has_outcome(fit: xr.DataTree) -> bool:
    """Whether a fit describes its own outcome, as those of `areal_model` do."""
    return "constant_data" in fit and "family" in fit["constant_data"].attrs


def fitted(fit: xr.DataTree, rates: bool = False) -> pd.DataFrame:
    """Each row's expected outcome, with its area effect.

    Parameters
    ----------
    fit
        From `sample` or `from_pymc`.
    rates
        Whether to give it per unit of exposure.

    Returns
    -------
    DataFrame
        `estimate`, `sd`, `lower` and `upper`, by id; in a panel, by id and period.

    Examples
    --------
    >>> from spatialme_tools.datasets import simulated
    >>> model, fit = simulated.model_and_fit()
    >>> round(1000 * sme.fitted(fit, rates=True)["estimate"].mean())
    7
    """
    rows = Outcomes.of(fit)
    return marked(describe(rows.rate * (1 if rates else rows.exposure), rows.index), fit)


def predict(
    model: ArealModel, fit: xr.DataTree, new_data: pd.DataFrame, area_effects: bool | None = None
) -> pd.DataFrame:
    """The expected outcome per unit of exposure at new covariates.

    Covariates that have an error model are taken to be true values, and the outcome is the true one
    too. A lag needs a column of its own, named as it is in the formula.

    Parameters
    ----------
    model, fit
        A model from `areal_model`, and its posterior.
    new_data
        A row for each prediction, with the formula's covariates.
    area_effects
        If true, add the effects of each row's area and groups, which `new_data` must name. If
        false, predict with those effects at zero. The default does that too, and prints a note.

    Returns
    -------
    DataFrame
        `estimate`, `sd`, `lower` and `upper`, indexed as `new_data` is.

    Examples
    --------
    >>> from spatialme_tools.datasets import simulated
    >>> model, fit = simulated.model_and_fit()
    >>> rate = sme.predict(model, fit, pd.DataFrame({"income": [45]}), area_effects=False)
    >>> round(1000 * rate.loc[0, "estimate"])
    7
    """
    if model.design is None:
        raise InputError("This model has no outcome to predict.")
    design = model.design
    rows = Rows.align(new_data, None, None)
    beta = slopes_for(design, fit)
    if lacking := columns_of(design.spec).intersection(design.lags) - {*rows.table}:
        raise InputError(f"Give the neighbours' means in a column named {listing(lacking)}.")
    X = covariates(model_columns(design.spec, rows), rows).to_numpy()
    predictor = draws_of(fit, "Intercept")[:, None] + beta @ X.T
    if "center" in fit["posterior"]:
        predictor -= (draws_of(fit, "beta") * draws_of(fit, "center")).sum(axis=1, keepdims=True)
    if model.phi and area_effects:
        predictor += draws_of(fit, "phi")[:, _units(model, new_data)]
    for name, units in design.groups.items() if area_effects else ():
        for column in name.split(":"):
            require_choice(column, rows.table.columns, "column of groups for area_effects:")
        labels = pd.Index(labels_of(rows.table[name.split(":")]))
        predictor = predictor + draws_of(fit, f"effect_{name}")[:, units.areas.locate(labels)]
    if (model.phi or model.groups) and area_effects is None:
        print(
            "Note: These predictions are for an area whose effect is zero, as are those of any "
            "groups. For those that were fitted, give their ids and pass area_effects=True."
        )
    family = family_of(fit)
    return marked(describe(family.rate(predictor, _extra(fit, family)), new_data.index), fit)


def _units(model: ArealModel, new_data: pd.DataFrame) -> np.ndarray:
    """Which value of the field each new row has."""
    assert model.design is not None
    rows = model.design.rows
    table = new_data.reset_index(drop=rows.areas.ids.name in new_data)
    require_choice(rows.areas.ids.name, table.columns, "column of ids for area_effects:")
    at = rows.areas.locate(table[rows.areas.ids.name])
    if model.named_vars_to_dims["phi"] == ("area",):
        return at
    require_choice(rows.time, table.columns, "column of periods for area_effects:")
    cells = rows.areas.ids[at] + " in " + table[rows.time].astype(str).to_numpy()
    return model.phi.units.areas.locate(cells)  # type: ignore[union-attr]


def true_values(fit: xr.DataTree, name: str) -> pd.DataFrame:
    """A covariate's survey estimates and errors beside the posterior of its true values.

    `delta` is the survey estimate minus the posterior mean. Under classical error, `survey` is
    the mean reading, and for a predicted covariate it is the prediction.

    `name` may also be the outcome's. Under a survey error, its values are on the scale of the
    formula's left side. They are counts under `UnderReporting`, and prevalences under
    `Misclassification`.

    Parameters
    ----------
    fit
        From `sample` or `from_pymc`.
    name
        The column that has an error model.

    Returns
    -------
    DataFrame
        `survey` and `se` as given; the true value's `estimate`, `sd`, `lower` and `upper`; and
        `delta`. `se` is blank where the error model has none.

    Examples
    --------
    >>> from spatialme_tools.datasets import simulated
    >>> model, fit = simulated.model_and_fit()
    >>> values = sme.true_values(fit, "income")
    >>> bool(values["sd"].mean() < values["se"].mean())
    True
    """
    table = _beside_recorded(fit, name)
    return marked(table.assign(delta=table["survey"] - table["estimate"]), fit)


def _beside_recorded(fit: xr.DataTree, name: str) -> pd.DataFrame:
    if has_outcome(fit) and fit["constant_data"].attrs.get("estimated") == name:
        rows = Outcomes.of(fit)
        given = pd.DataFrame({"survey": rows.y, "se": fit["constant_data"]["y_se"]}, rows.index)
        return given.join(fitted(fit))
    if has_outcome(fit) and fit["constant_data"].attrs.get("misreported") == name:
        return _true_outcomes(fit)
    draws = draws_of(fit, f"x_{name}")
    data = fit["constant_data"]
    if not {f"z_{name}", f"se_{name}"} <= set(data):
        raise InputError(f"{name} has no error model in this fit: use describe(draws_of(...)).")
    variable = fit["posterior"][f"x_{name}"]
    table = describe(draws, pd.Index(variable[str(variable.dims[2])].to_numpy()))
    table.insert(0, "survey", data[f"z_{name}"].to_numpy())
    scale = draws_of(fit, f"sigma_u_{name}").mean() if f"sigma_u_{name}" in fit["posterior"] else 1
    table.insert(1, "se", scale * data[f"se_{name}"].to_numpy())
    return table


def true_counts(fit: xr.DataTree, seed: int | None = None) -> np.ndarray:
    """Draws of each row's true count, under `UnderReporting`. Add them up for a region's total.

    Parameters
    ----------
    fit
        From `sample` or `from_pymc`.
    seed
        Makes the draws of the unreported cases repeatable.

    Returns
    -------
    ndarray
        Draw by row, with the rows in the order of `true_values`.

    Examples
    --------
    >>> from spatialme_tools.datasets import simulated
    >>> table = simulated.table()
    >>> errors = {"deaths": sme.UnderReporting(reported=(0.49, 0.51))}
    >>> model = sme.areal_model(
    ...     "deaths ~ 1", table, family="nb2", exposure="population", errors=errors
    ... )
    >>> totals = sme.true_counts(sme.sample(model, seed=1, quiet=True), seed=1).sum(axis=1)
    >>> round(totals.mean() / table["deaths"].sum())
    2
    """
    rows = Outcomes.of(fit)
    if "p_reported" not in fit["posterior"]:
        raise InputError("True counts need a model whose outcome has UnderReporting.")
    rng = np.random.default_rng(seed)
    recorded = _recorded_counts(rows, rng)
    mean = rows.rate * rows.exposure
    psi = rows.extra if rows.family.extra else None
    return recorded + unreported_cases(recorded, mean, draws_of(fit, "p_reported"), psi, rng)


def _recorded_counts(rows: Outcomes, rng: np.random.Generator) -> np.ndarray:
    """Draw by row. A count that is suppressed or blank is drawn, within any bounds."""
    counts = np.tile(np.nan_to_num(rows.y), (len(rows.predictor), 1))
    unknown = ~rows.observed & (rows.exposure > 0)
    if unknown.any():
        least, most = np.where(rows.censored[:, None], rows.bounds, [0, np.inf])[unknown].T
        count = rows.distribution(unknown)
        quantile = rng.uniform(count.cdf(least - 1), count.cdf(most))
        counts[:, unknown] = count.ppf(quantile).clip(least, most)
    return counts


def _true_outcomes(fit: xr.DataTree) -> pd.DataFrame:
    rows = Outcomes.of(fit)
    recorded = rows.y
    if "p_reported" in fit["posterior"]:
        draws = true_counts(fit, seed=0)
    else:
        draws = rows.family.rate(draws_of(fit, "true_predictor"), rows.extra)
        recorded = recorded / np.where(rows.exposure > 0, rows.exposure, np.nan)
    given = pd.DataFrame({"survey": recorded, "se": np.nan}, rows.index)
    return given.join(describe(draws, rows.index))


def _extra(fit: xr.DataTree, family: Family) -> Value:
    for known in ("y_size", "y_se"):
        if known in fit["constant_data"]:
            return fit["constant_data"][known].to_numpy()[None]
    return draws_of(fit, family.extra)[:, None] if family.extra else 0.0
