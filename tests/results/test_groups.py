"""Group effects, against statsmodels and glmmTMB."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import at_random

import spatialme_lib as sme
from spatialme_lib import InputError, areal_model
from spatialme_tools.datasets import load_states, sources


@pytest.fixture
def grouped(table):
    return table.assign(region=np.tile(list("abc"), 4), **{"sub region": np.repeat([1, 2], 6)})


def test_the_effects_add_to_a_field_and_an_error_model(grouped, grid):
    model = areal_model(
        "count ~ (1|region) + share + (1 | sub region)",
        grouped,
        grid,
        family="poisson",
        field=sme.CAR(),
        errors={"share": sme.ClassicalError(sigma=0.05)},
    )
    v, parts, _ = at_random(model)
    linear = v["Intercept"] + v["beta"] * v["x_share"] + v["phi"]
    linear += np.tile(v["effect_region"], 4) + np.repeat(v["effect_sub region"], 6)
    assert parts["y"] == pytest.approx(stats.poisson(np.exp(linear)).logpmf(grouped["count"]).sum())
    prior = stats.norm(0, v["sigma_region"]).logpdf(v["effect_region"])
    assert parts["effect_region"] == pytest.approx(prior.sum())


def test_nested_groups_agree_with_mixedlm():
    rng, n = np.random.default_rng(0), 900
    state, county = rng.integers(0, 40, n), rng.integers(0, 4, n)
    x = rng.normal(rng.standard_normal(40)[state])
    y = rng.normal(
        0.5 * x + rng.normal(0, 0.8, 40)[state] + rng.normal(0, 0.5, (40, 4))[state, county]
    )
    table = pd.DataFrame({"y": y, "x": x, "state": state, "county": county})
    theirs = smf.mixedlm(
        "y ~ x", table, groups="state", re_formula="1", vc_formula={"county": "0 + C(county)"}
    ).fit()
    model = areal_model("y ~ x + (1|state/county)", table)
    fit = sme.sample(model, 1, quiet=True)
    ours = sme.summarize(fit)
    variances = [theirs.scale, theirs.cov_re.iloc[0, 0], theirs.vcomp[0]]
    assert (abs(ours.estimate - [*theirs.fe_params, *np.sqrt(variances)]) < 0.3 * ours.sd).all()
    np.testing.assert_allclose(ours.sd[:2], theirs.bse_fe, rtol=0.08)
    predicted = sme.predict(model, fit, table[:50], area_effects=True)
    np.testing.assert_allclose(predicted.estimate, theirs.fittedvalues[:50], atol=0.06)


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_crossed_groups_of_counts_agree_with_glmmtmb(needs, family):
    needs(*(each.file for each in sources.of_data_sets(["states"])))
    theirs = pd.read_csv(Path(__file__).with_name("glmmtmb.csv"), index_col=[0, 1]).loc[family]
    formula = "deaths ~ law + (1|state) + (1|year)"
    model = areal_model(formula, load_states("real").table, family=family, exposure="population")
    ours = sme.summarize(sme.sample(model, 1, tune=400, quiet=True), theirs.index)
    assert (
        abs(ours.estimate - theirs.estimate) < 0.45 * ours.sd
    ).all()  # an sd's mean is above its mode
    np.testing.assert_allclose(ours.sd[:2], theirs.sd[:2], rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("level ~ (share|region)", "no random slope"),
        ("level ~ (1 + share | region)", "no random slope"),
        ("level ~ share * (1|region)", "no random slope"),
        ("level ~ (1|regoin)", "region"),
        ("level ~ C(region) + (1|region)", "both fixed effects and random"),
        ("level ~ (1|area)", "one row"),
        ("level ~ (1|same)", "the same same"),
        ("level ~ (1|gappy)", "gappy is blank"),
    ],
)
def test_groups_that_cannot_be_fitted_are_refused(grouped, formula, message):
    table = grouped.assign(same=1, gappy=grouped.region.mask(grouped.index == 0))
    with pytest.raises(InputError, match=message):
        areal_model(formula, table)


def test_no_other_formula_drops_its_groups_in_silence(grouped):
    with pytest.raises(InputError, match="has group effects"):
        sme.maximum_likelihood("count ~ share + (1|region)", grouped)
    errors = {"share": sme.ClassicalError(sigma=0.05, covariates="(1|region)")}
    with pytest.raises(InputError, match="has group effects"):
        areal_model("level ~ share", grouped, errors=errors)
