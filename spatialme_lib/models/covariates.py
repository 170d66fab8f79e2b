"""The true values of all the noisy covariates, each given the earlier ones."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialme_lib.errors import InputError
from spatialme_lib.models.classical import ClassicalError, ClassicalTerm, add_classical_error
from spatialme_lib.models.design import Design
from spatialme_lib.models.estimates import read_estimates
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.predicted import PredictedError, add_predicted_error
from spatialme_lib.models.predictions import read_predictions
from spatialme_lib.models.readings import Readings, check_identified
from spatialme_lib.models.rows import Rows
from spatialme_lib.models.survey import SurveyError, SurveyTerm, add_survey_error
from spatialme_lib.models.surveys import Surveys
from spatialme_lib.models.terms import exact_terms
from spatialme_lib.models.trend import is_independent


def add_true_covariates(
    model: ArealModel,
    errors: Mapping[str, object],
    readings: Mapping[str, Readings],
    surveys: Surveys,
    rows: Rows,
) -> None:
    """Add each error model: surveys of areas, then surveys that change over time, then the rest."""
    design, priors = model.design, model.chosen
    surveyed = {name: each for name, each in errors.items() if isinstance(each, SurveyError)}
    exact = pd.DataFrame(index=rows.table.index)
    if design and surveyed:
        exact = default_covariates(design, errors)
    estimates = {name: read_estimates(name, each, rows, exact) for name, each in surveyed.items()}

    for name in sorted(estimates, key=lambda name: len(estimates[name].units)):
        error, survey = surveyed[name], estimates[name]
        units = np.arange(len(survey.units))  # these run through the areas, period by period
        parents = {
            other: term.as_parent(units % term.size)
            for other, term in _earlier(model, error).items()
        }
        model.errors[name] = add_survey_error(name, error, survey, parents, surveys, rows, priors)

    for name, each in errors.items():
        if isinstance(each, ClassicalError):
            assert design
            check_identified(name, each, readings[name], design, priors)
            parents = {
                other: term.as_parent(term.of_row) for other, term in _earlier(model, each).items()
            }
            model.errors[name] = add_classical_error(
                name, each, readings[name], parents, rows, priors
            )
        elif isinstance(each, PredictedError):
            known = read_predictions(name, each, rows)
            model.errors[name] = add_predicted_error(name, each, known, rows)


def default_covariates(design: Design, errors: Mapping[str, object]) -> pd.DataFrame:
    """The terms that true values depend on by default. A prediction counts as exact here."""
    noisy = [name for name in design.recorded if not isinstance(errors[name], PredictedError)]
    return exact_terms(design, noisy)


def surveys_of(errors: Mapping[str, object], design: Design | None = None) -> Surveys:
    """The correlations between survey errors, checked."""
    surveyed = {name: each for name, each in errors.items() if isinstance(each, SurveyError)}
    surveys = Surveys({name: each.correlation or {} for name, each in surveyed.items()})
    transformed = design and design.estimated and design.outcome != design.estimated
    if design and transformed and surveys.is_correlated(design.estimated):
        raise InputError(
            f"A correlation with the errors of {design.estimated} does not carry over to "
            f"{design.outcome}. Make that a column, with its own standard errors."
        )
    return surveys


def _earlier(
    model: ArealModel, error: SurveyError | ClassicalError
) -> dict[str, SurveyTerm | ClassicalTerm]:
    """The true covariates so far on which the next one depends."""
    if is_independent(error.covariates):
        return {}
    return {
        name: term
        for name, term in model.errors.items()
        if isinstance(term, SurveyTerm | ClassicalTerm)
        and not is_independent(term.error.covariates)
    }
