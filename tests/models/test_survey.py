import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import at_random, car_covariance, car_logpdf

import spatialme_lib as sme
from spatialme_lib import CAR, InputError, Prior, StudentT, SurveyError, areal_model, survey_model

LOGIT = {"share": SurveyError(se="share_se", scale="logit")}
COUNTS = {"family": "poisson", "exposure": "people"}


def test_two_independent_error_models_beside_an_exact_covariate(table, grid):
    errors = {
        "share": SurveyError(se="share_se", scale="logit", covariates="1"),
        "income": SurveyError(se="income_se", field=StudentT(), covariates="1"),
    }
    model = areal_model("count ~ share + level + income", table, grid, errors=errors, **COUNTS)
    v, parts, _ = at_random(model)
    share, income = v["x_share"], v["x_income"]
    X = np.column_stack([share, table.level, income])
    mean = table.people * np.exp(v["Intercept"] + X @ v["beta"])
    expected = {
        "latent_share": car_logpdf(
            special.logit(share), grid, v["rho_share"], v["sigma_share"], v["mu_share"]
        ),
        "z_share": stats.norm(share, table.share_se).logpdf(table.share),
        "latent_income": stats.t(v["nu_income"], v["mu_income"], v["sigma_income"]).logpdf(income),
        "z_income": stats.norm(income, table.income_se).logpdf(table.income),
        "y": stats.poisson(mean).logpmf(table["count"]),
    }
    for name, value in expected.items():
        assert parts[name] == pytest.approx(np.sum(value)), name


def test_a_margin_of_error_is_1_645_standard_errors(table, grid):
    table["moe"] = 1.6448536 * table.income_se
    totals = [
        at_random(survey_model(table, grid, {"income": error}))[2]
        for error in (SurveyError(se="income_se"), SurveyError(moe="moe"))
    ]
    assert totals[0] == pytest.approx(totals[1])


@pytest.mark.parametrize("mark", [0, -555555555, "*****"])
def test_a_controlled_estimate_is_exact(table, grid, mark):
    table["share_se"] = table.share_se.astype(object).mask(table.index == 4, mark)
    model = survey_model(table, grid, LOGIT)
    assert at_random(model)[0]["x_share"][4] == table.share[4]
    assert "r01c00" in model.notes[0]


def test_true_values_follow_the_normal_conditioning_formula(table, grid):
    """With the prior's parameters pinned the posterior is known, exact and blank values and all."""
    table.loc[2, "income_se"], table.loc[5, "income"] = 0, np.nan
    priors = {
        "mu_income": Prior("Normal", mu=50, sigma=0.01),
        "sigma_income": Prior("Uniform", lower=7.999, upper=8.001),
    }
    errors = {"income": SurveyError(se="income_se", field=CAR(rho=0.8))}
    fit = sme.sample(
        survey_model(table, grid, errors, priors=priors), 1, draws=2000, retries=2, quiet=True
    )

    S, seen = car_covariance(grid, 0.8, 8), table.income.notna().to_numpy()
    gain = S[:, seen] @ np.linalg.inv(S[np.ix_(seen, seen)] + np.diag(table.income_se[seen] ** 2))
    found = sme.true_values(fit, "income")
    np.testing.assert_allclose(found.estimate, 50 + gain @ (table.income[seen] - 50), atol=0.2)
    np.testing.assert_allclose(found.sd**2, (S - gain @ S[seen]).diagonal(), rtol=0.1, atol=1e-9)


def test_estimates_of_zero_and_one_fit_on_the_logit_scale(table, grid):
    table.loc[[0, 7], "share"] = 0.0, 1.0
    fit = sme.sample(survey_model(table, grid, LOGIT), 1, target_accept=0.99, retries=2, quiet=True)
    found = sme.true_values(fit, "share").estimate
    assert 0 < found.iloc[0] < 0.2
    assert 0.8 < found.iloc[7] < 1


@pytest.mark.parametrize("bounds", [(0, 1), (0, np.inf)])
def test_bounds_hold_every_draw(table, grid, bounds):
    table.loc[0, ["share", "share_se"]] = 0.0, 0.2
    model = survey_model(table, grid, {"share": SurveyError(se="share_se", bounds=bounds)})
    fit = sme.sample(model, 1, draws=2000, target_accept=0.99, retries=2, quiet=True)
    assert 0 < sme.draws_of(fit, "x_share").min() < 0.02


def test_a_covariate_that_changes_over_time_gets_a_field_per_period(table, grid):
    later = table.assign(income=table.income[::-1].to_numpy())
    panel = pd.concat([table.assign(year=2001), later.assign(year=2000)])
    errors = {"income": SurveyError(se="income_se")} | LOGIT
    model = areal_model("count ~ income + share", panel, grid, time="year", errors=errors, **COUNTS)
    v, parts, _ = at_random(model)
    fields = v["x_income"].reshape(2, -1)
    rough = special.logit(table.share).mean()
    mean = v["mu_income"] + v["alpha_income_share"] * (v["latent_share"] - rough)
    prior = [car_logpdf(x - mean, grid, v["rho_income"], v["sigma_income"]) for x in fields]
    assert parts["latent_income"] == pytest.approx(sum(prior))
    survey = stats.norm(fields, table.income_se).logpdf([later.income, table.income])
    assert parts["z_income"] == pytest.approx(survey.sum())
    # A value repeated in every period is one reading, not several.
    once = stats.norm(v["x_share"], table.share_se).logpdf(table.share)
    assert parts["z_share"] == pytest.approx(once.sum())


def test_log_standard_error_against_simulation():
    logs = np.log(np.random.default_rng(0).normal(50, 5, 200_000))
    assert sme.log_standard_error(50, 5) == pytest.approx(logs.std(), rel=0.03)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("share", 45.0, "r00c01.*divide percentages"),
        ("share", -666666666, "Census code.*r00c01"),
        ("share", "250,000+", "not a number.*r00c01"),
        ("share_se", -222222222, "Census code.*r00c01"),
        ("share_se", -0.1, "negative.*r00c01"),
        ("share_se", "**", "not a number.*r00c01"),
        ("share_se", np.nan, "blank.*r00c01"),
    ],
)
def test_bad_survey_values_are_named(table, grid, column, value, message):
    table[column] = table[column].astype(object).mask(table.index == 1, value)
    with pytest.raises(InputError, match=message):
        areal_model("count ~ share", table, grid, errors=LOGIT, **COUNTS)


def test_the_true_values_can_follow_other_covariates_but_not_the_outcome(table, grid):
    def build(covariates):
        errors = {"share": SurveyError(se=0.02, covariates=covariates)}
        return areal_model("count ~ share + level", table, grid, errors=errors, **COUNTS)

    model = build("level")
    v, parts, _ = at_random(model)
    level = model.design.X["level"].to_numpy()
    mean = v["mu_share"] + v["alpha_share_level"] * (level - level.mean())
    expected = car_logpdf(v["latent_share"] - mean, grid, v["rho_share"], v["sigma_share"])
    assert parts["latent_share"] == pytest.approx(expected)
    with pytest.raises(InputError, match="must not include the outcome"):
        build("count")
