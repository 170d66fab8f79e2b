"""The one builder: family, spatial field and error models are independent choices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError, listing, require_choice
from spatialme_lib.fields import Field, Leroux, LerouxAR1
from spatialme_lib.models.classical import ClassicalError, Proxy, remember
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.covariates import Covariates, add_slopes
from spatialme_lib.models.design import Design, Rows, require_plain_term
from spatialme_lib.models.effects import add_effect, add_scale, start_near, units_of
from spatialme_lib.models.families import Family, LogLink, get_family
from spatialme_lib.models.integrated import add_integrated, obstacle
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.offset import OffsetError, add_offset_error
from spatialme_lib.models.outcome import AreaSummary, add_outcome, describe_rows
from spatialme_lib.models.priors import Prior, Priors
from spatialme_lib.models.survey import SurveyError, add_survey_error

Error = SurveyError | ClassicalError | OffsetError


def areal_model(
    formula: str,
    data: pd.DataFrame,
    areas: Areas | None = None,
    *,
    family: str = "gaussian",
    exposure: str | None = None,
    field: Field | None = None,
    errors: Mapping[str, Error] | None = None,
    time: str | None = None,
    censored_below: int | None = None,
    center: bool = False,
    integrate: bool = True,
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
        For each column that is measured with error, its error model: a `SurveyError` or a
        `ClassicalError` for a covariate, an `OffsetError` for the exposure.
    time
        The period column of a panel.
    censored_below
        Outcomes that read `"Suppressed"` are counts below this number. Blank ones are missing.
    center
        Report the intercept at the covariates' means, not at zero.
    integrate
        For a Gaussian outcome, integrate out Leroux fields and a classical error's true values
        where that is possible. The posterior is the same, and is sampled far faster.
    priors
        Replacements by parameter name; the model's `priors` table lists names and defaults.
    """
    kind, rows, errors = get_family(family), Rows.align(data, areas, time), dict(errors or {})
    _check_errors(errors, kind, exposure)
    design, proxies = _read(formula, rows, kind, exposure, censored_below, errors)
    with ArealModel(Priors(priors), rows.notes, design) as model:
        model.add_coords({"area": rows.areas.ids, "row": rows.labels})
        model.field, cells = field, replace(design, rows=units_of(model, field, rows))
        summary = AreaSummary.of(cells, kind, censored_below)
        intercept = model.chosen.real("Intercept", _intercept_prior(design, summary, center))
        covariates = Covariates(design, add_slopes(model, design, summary), center)
        if integrate and not kind.counts and _can_integrate(design, field, proxies, len(errors)):
            _add_integrated(model, intercept, covariates, summary, next(iter(proxies), None))
        else:
            _add_latent(
                model, intercept, covariates, summary, kind, errors, proxies, censored_below
            )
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


def set_data(model: ArealModel, data: pd.DataFrame) -> None:
    """Give an integrated model new values for the same areas and periods, keeping its priors.

    `sample` then reuses all that it compiled, which suits simulation studies.
    """
    if (exact := model.integrated) is None:
        raise InputError("Only an integrated model takes new data: build this one afresh.")
    old, errors = exact.design, {exact.proxy.name: exact.proxy.error} if exact.proxy else {}
    alone = old.rows.areas.ids.name == "row" and not old.rows.areas.n_pairs
    rows = Rows.align(data, None if alone else old.rows.areas, old.rows.time)
    design, proxies = _read(old.formula, rows, get_family("gaussian"), None, None, errors)
    if why := obstacle(design, model.field, proxies, 0):
        raise InputError(f"The model cannot take these data, because {why}.")
    exact.load(design, next(iter(proxies), None))
    model.design = design
    describe_rows(model, design)
    for proxy in proxies:
        remember(model, proxy)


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


def _read(
    formula: str,
    rows: Rows,
    family: Family,
    exposure: str | None,
    censored_below: int | None,
    errors: Mapping[str, Error],
) -> tuple[Design, list[Proxy]]:
    """The checked design, and the readings of each covariate that has a classical error."""
    classical = {name: each for name, each in errors.items() if isinstance(each, ClassicalError)}
    for name, error in classical.items():
        if error.readings:  # the design takes their mean, and one of them may have its name
            mean = error.values(name, rows).mean(axis=1)
            rows.table[f"{name} as given"], rows.table[name] = rows.table.get(name, np.nan), mean
    for name in errors:
        require_choice(name, rows.table.columns, "column in errors:")
    latent = [name for name in errors if name != exposure]
    design = Design.build(formula, rows, family, exposure, censored_below, latent)
    for name in latent:
        cure = " To use its logarithm, add the logged column with log_standard_error."
        require_plain_term(design, name, "has an error model", cure)
        if f"{name} as given" in rows.table:
            rows.table[name] = rows.table.pop(f"{name} as given")
    _check_names(design, latent)
    return design, [Proxy.read(name, error, design, latent) for name, error in classical.items()]


def _can_integrate(design: Design, field: Field | None, proxies: list[Proxy], errors: int) -> bool:
    """Whether there is something to integrate out, and a way to. If no way, a note says why."""
    if not proxies and not isinstance(field, Leroux | LerouxAR1):
        return False
    if why := obstacle(design, field, proxies, errors - len(proxies)):
        design.rows.notes.append(f"The latent values are sampled, which is slower, because {why}.")
    return not why


def _add_integrated(
    model: ArealModel,
    intercept: TensorVariable,
    covariates: Covariates,
    summary: AreaSummary,
    proxy: Proxy | None,
) -> None:
    symbols = {"Intercept": intercept, "sigma_y": add_scale(model, "_y", summary.spread)}
    at_mean = covariates.at_mean(covariates.means)
    if covariates.beta is not None:
        offsets = covariates.design.X.mean().to_numpy() * (not covariates.center)
        symbols |= {"beta": covariates.beta, "means": pytensor.shared(offsets)}
    level = model.coordinates.around(summary.level, summary.spread / 5)
    model.coordinates.values[intercept] = level - at_mean
    add_integrated(model, covariates.design, model.field, proxy, symbols, summary.spread)


def _add_latent(
    model: ArealModel,
    intercept: TensorVariable,
    covariates: Covariates,
    summary: AreaSummary,
    family: Family,
    errors: Mapping[str, Error],
    proxies: list[Proxy],
    censored_below: int | None,
) -> None:
    design, field, rows = covariates.design, model.field, covariates.design.rows
    surveys = {name: each for name, each in errors.items() if isinstance(each, SurveyError)}
    linear, by_area, nearby, at_mean = covariates.add(model, summary, surveys, proxies)
    extra = family.add_extra(model.chosen, summary.spread)
    start_near(model, "_y", summary.spread / 2)

    units = units_of(model, field, rows)
    level = model.coordinates.around(summary.level, summary.spread / 5)
    evidence = _evidence(summary, family, extra, level + by_area, level + nearby)
    predictor = intercept + at_mean + linear
    for error in (each for each in errors.values() if isinstance(each, OffsetError)):
        in_areas = summary if units is rows else AreaSummary.of(design, family, censored_below)
        offset = add_offset_error(model, error, rows, in_areas)
        predictor += offset.log_share
        # Beside a field of the outcome's own, the data say little about the share.
        effect = offset.place(evidence if field is None else Evidence(0.0, 0.0))
        if units is not rows:
            effect = effect[pytensor.shared(np.arange(len(units.areas)) % len(rows.areas))]
        evidence = Evidence(evidence.value - effect, evidence.information)
        level -= pytensor.shared(offset.level)
    if field is not None:
        phi = add_effect(model, field, rows.areas, "phi", "", summary.spread)
        predictor += phi.values[pytensor.shared(units.area)]
        level -= phi.place(evidence)
    model.coordinates.values[intercept] = level - at_mean
    predictor = pm.Deterministic("predictor", predictor, dims="row")
    add_outcome(design, family, predictor, extra, censored_below)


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


def _check_errors(errors: Mapping[str, Error], family: Family, exposure: str | None) -> None:
    for name, error in errors.items():
        if not isinstance(error, OffsetError if name == exposure else SurveyError | ClassicalError):
            raise InputError(
                f"errors[{name!r}] is {error!r}, but a covariate takes a SurveyError or a "
                f"ClassicalError, and the exposure ({exposure or 'none is named'}) an OffsetError."
            )
        if name == exposure and not isinstance(family, LogLink):
            raise InputError(f"An offset belongs to a log link, and {family.name} has none.")


def _check_names(design: Design, latent: list[str]) -> None:
    """Slopes go by their terms' names, so those must differ from the other parameters'."""
    suffixes = [
        "",
        "_y",
        "_eta",
        *(f"{part}_{name}" for name in latent for part in ("", "_e", "_u")),
    ]
    taken = {stem + end for stem in ("sigma", "tau", "rho", "rho_time", "nu") for end in suffixes}
    taken |= {"beta", "psi", "p_zero", *(f"mu_{name}" for name in latent)}
    if unfit := [name for name in latent if "/" in name or ":" in name]:
        raise InputError(
            f"{listing(unfit)} will name parameters, so it cannot hold / or a colon: rename it."
        )
    if clashes := taken.intersection(design.X.columns) | {"y", "eta"}.intersection(latent):
        raise InputError(
            f"The model needs the name {listing(sorted(clashes))}: rename that column."
        )
