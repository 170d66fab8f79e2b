"""The one builder: family, spatial field and error models are independent choices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError, listing, require_choice
from spatialme_lib.fields import Field
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.design import Design, Rows, require_plain_term
from spatialme_lib.models.effects import add_field, start_near
from spatialme_lib.models.families import Family, LogLink, get_family
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.offset import OffsetError, add_offset_error
from spatialme_lib.models.outcome import AreaSummary, add_outcome, describe_rows
from spatialme_lib.models.priors import Prior, Priors
from spatialme_lib.models.survey import SurveyError, add_survey_error


def areal_model(
    formula: str,
    data: pd.DataFrame,
    areas: Areas | None = None,
    *,
    family: str = "gaussian",
    exposure: str | None = None,
    field: Field | None = None,
    errors: Mapping[str, SurveyError | OffsetError] | None = None,
    time: str | None = None,
    censored_below: int | None = None,
    center: bool = False,
    priors: Mapping[str, Prior] | None = None,
) -> ArealModel:
    """Build a regression on areas as an unsampled PyMC model.

    Parameters
    ----------
    formula
        Such as `"deaths ~ insurance + log(income)"`.
    data
        One row per area, or per area and period, in any order, with the id column of `areas`.
    areas
        Leave out for a model without space, in which each row stands alone.
    family
        `"gaussian"`, `"binomial"`, `"poisson"`, `"nb1"`, `"nb2"` or `"zip"`.
    exposure
        The column of people at risk, or of trials for a binomial outcome.
    field
        The prior for the area effects `phi`, such as `CAR()`.
    errors
        For each column that is measured with error, its error model: a `SurveyError` for a
        covariate, an `OffsetError` for the exposure.
    time
        The period column of a panel.
    censored_below
        Outcomes that read `"Suppressed"` are counts below this number. Blank ones are missing.
    center
        Report the intercept at the covariates' means, not at zero.
    priors
        Replacements by parameter name; the model's `priors` table lists names and defaults.
    """
    kind, rows = get_family(family), Rows.align(data, areas, time)
    offset_error, surveys = _sort_errors(errors or {}, rows, kind, exposure)
    design = Design.build(formula, rows, kind, exposure, censored_below, latent=list(surveys))
    for name in surveys:
        cure = " To use its logarithm, add the logged column with log_standard_error."
        require_plain_term(design, name, "has an error model", cure)
    _check_names(design, list(surveys))
    summary = AreaSummary.of(design, kind, censored_below)

    with ArealModel(Priors(priors), rows.notes, design) as model:
        model.add_coords({"area": rows.areas.ids, "row": rows.labels})
        intercept = model.chosen.real("Intercept", _intercept_prior(design, summary, center))
        linear, by_area, nearby, at_mean = _add_covariates(model, design, summary, surveys, center)
        extra = kind.add_extra(model.chosen, summary.spread)
        start_near(model, "_y", summary.spread / 2)

        level = model.coordinates.around(summary.level, summary.spread / 5)
        evidence = _evidence(summary, kind, extra, level + by_area, level + nearby)
        predictor = intercept + at_mean + linear
        if offset_error is not None:
            offset = add_offset_error(model, offset_error, rows, summary)
            predictor += offset.log_share
            # Beside a field of the outcome's own, the data say little about the share.
            effect = offset.place(evidence if field is None else Evidence(0.0, 0.0))
            evidence = Evidence(evidence.value - effect, evidence.information)
            level -= pytensor.shared(offset.level)
        if field is not None:
            model.field = field
            phi = add_field(model, field, rows.areas, "phi", spread=summary.spread, dims="area")
            predictor += phi.values[pytensor.shared(rows.area)]
            level -= phi.place(evidence)
        model.coordinates.values[intercept] = level - at_mean

        predictor = pm.Deterministic("predictor", predictor, dims="row")
        add_outcome(design, kind, predictor, extra, censored_below)
    model.chosen.refuse_unused()
    describe_rows(
        model,
        design,
        family=family,
        formula=formula,
        exposure=exposure or "",
        censored_below=censored_below or 0,
    )
    return model


def survey_model(
    data: pd.DataFrame,
    areas: Areas,
    errors: Mapping[str, SurveyError],
    *,
    time: str | None = None,
    priors: Mapping[str, Prior] | None = None,
) -> ArealModel:
    """Build the error models alone: the true covariates as the survey and the map see them."""
    rows = Rows.align(data, areas, time)
    if not errors or not all(isinstance(error, SurveyError) for error in errors.values()):
        raise InputError("errors must give a SurveyError for each of one or more covariates.")
    with ArealModel(Priors(priors), rows.notes) as model:
        for name, error in errors.items():
            add_survey_error(model, name, error, rows)
    model.chosen.refuse_unused()
    return model


def _add_covariates(
    model: ArealModel,
    design: Design,
    summary: AreaSummary,
    errors: Mapping[str, SurveyError],
    center: bool,
) -> tuple[Any, Any, Any, Any]:
    """The effect of the centred covariates by row, by area and nearby; and that of their means."""
    terms, rows = list(design.X.columns), design.rows
    if not terms:
        return pt.zeros(len(design.y)), 0.0, 0.0, 0.0
    model.add_coord("term", terms)
    X = design.X.fillna(design.X.mean())
    defaults = [Prior("Normal", mu=0, sigma=2.5 * summary.spread / sd) for sd in X.std()]
    beta = model.chosen.slopes(terms, defaults)
    model.coordinates.values[beta] = model.coordinates.decorrelated(
        X.to_numpy(), summary.spread / 10
    )

    centered = X - X.mean()
    area_means = summary.average(centered)
    nearby = _matrix(summary.smooth(area_means.to_numpy())) @ beta
    means = pytensor.shared(X.mean().to_numpy(copy=True))
    linear: Any = 0.0
    by_area: Any = 0.0
    for name, error in errors.items():
        x, readings = add_survey_error(model, name, error, rows)
        k, by_row = terms.index(name), x[pytensor.shared(readings.of_row)]
        mean = by_row.mean()
        means = pt.set_subtensor(means[k], mean)
        linear += beta[k] * (by_row - mean)
        centered[name] = 0.0
        if readings.units is rows.areas:
            by_area += beta[k] * (x - mean)
            area_means[name] = 0.0
    if len(errors) < len(terms):
        linear += _matrix(centered) @ beta
    if area_means.any(axis=None):
        by_area += _matrix(area_means) @ beta
    if center:
        pm.Deterministic("center", means, dims="term")
    return linear, by_area, nearby, 0.0 if center else (means * beta).sum()


def _matrix(frame: pd.DataFrame | np.ndarray) -> TensorVariable:
    return pytensor.shared(np.ascontiguousarray(frame, dtype=float))


def _evidence(
    summary: AreaSummary, family: Family, extra: Any, expected: Any, expected_nearby: Any
) -> Evidence:
    information, counts = pytensor.shared(summary.information), pytensor.shared(summary.rows)
    return Evidence(
        pytensor.shared(summary.predictor) - expected,
        family.discount(information, counts, extra),
        pytensor.shared(summary.smooth(summary.predictor)) - expected_nearby,
    )


def _intercept_prior(design: Design, summary: AreaSummary, center: bool) -> Prior:
    """Vague at the covariates' means, and wider by what the slopes can add on the way to zero."""
    reach = 0.0 if center else ((2.5 * design.X.mean() / design.X.std()) ** 2).sum()
    return Prior("Normal", mu=summary.level, sigma=summary.spread * np.sqrt(25 + reach))


def _sort_errors(
    errors: Mapping[str, SurveyError | OffsetError],
    rows: Rows,
    family: Family,
    exposure: str | None,
) -> tuple[OffsetError | None, dict[str, SurveyError]]:
    """The exposure's error model and the covariates'."""
    offset, surveys = None, {}
    for name, error in errors.items():
        require_choice(name, rows.table.columns, "column in errors:")
        if not isinstance(error, OffsetError if name == exposure else SurveyError):
            raise InputError(
                f"errors[{name!r}] is {error!r}, but a covariate takes a SurveyError and the "
                f"exposure ({exposure or 'none is named'}) an OffsetError."
            )
        if isinstance(error, SurveyError):
            surveys[name] = error
        elif isinstance(family, LogLink):
            offset = error
        else:
            raise InputError(f"An offset belongs to a log link, and {family.name} has none.")
    return offset, surveys


def _check_names(design: Design, latent: list[str]) -> None:
    """Slopes go by their terms' names, so those must differ from the other parameters'."""
    suffixes = ["", "_y", "_eta", *(f"_{name}" for name in latent)]
    taken = {stem + end for stem in ("sigma", "tau", "rho", "nu") for end in suffixes}
    taken |= {"beta", "psi", "p_zero", *(f"mu_{name}" for name in latent)}
    if clashes := taken.intersection(design.X.columns) | {"y", "eta"}.intersection(latent):
        raise InputError(
            f"The model needs the name {listing(sorted(clashes))}: rename that column."
        )
