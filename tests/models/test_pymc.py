"""PyMC's own functions are right on every builder's model, against draws computed by hand."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats
from support import PYTHON, archipelago, car_covariance

import spatialme_lib as sme
from spatialme_lib import ClassicalError, InputError, OffsetError, Prior, SurveyError

AREAS = archipelago()
FAMILIES = ["gaussian", "binomial", "poisson", "nb1", "nb2", "zip"]
FIELDS = {
    "none": None,
    **{kind.__name__: kind() for kind in (sme.IID, sme.StudentT, sme.CAR, sme.SAR, sme.Leroux)},
    **{kind.__name__: kind() for kind in (sme.LerouxAR1, sme.ICAR, sme.BYM2)},
}
ERRORS = {
    "none": {},
    "survey": {"x": SurveyError(se="se", scale="logit")},
    "classical": {"w": ClassicalError(readings=["w", "again"], field=sme.Leroux())},
    "offset": {"n": OffsetError("share")},
}
GRID = [
    case
    for case in product(FAMILIES, FIELDS, ERRORS)
    if case[2] != "offset" or case[0] not in ("gaussian", "binomial")
]
# Every family meets every field and every error, and every field every error.
PAIRS = [
    (family, field, error)
    for (i, family), (j, field) in product(enumerate(FAMILIES), enumerate(FIELDS))
    for error in [list(ERRORS)[(i + j) % (4 if i > 1 else 3)]]
]


def quick(**options):
    """Options that compile nothing. PyMC 5 changes them, so each call gets its own."""
    return {"compile_kwargs": {"mode": PYTHON}, **options}


def predictive(idata, model, options=quick):
    drawn = pm.sample_posterior_predictive(
        idata, model, **options(random_seed=1, progressbar=False)
    )
    return drawn["posterior_predictive"]


def pointwise(idata, model, options=quick):
    settings = options(model=model, progressbar=False, extend_inferencedata=False)
    return pm.compute_log_likelihood(idata, **settings)


def cases(quick, slow):
    """All of the grid; the cells that are neither quick nor slow run with `-m grid`."""
    marks = dict.fromkeys(GRID, pytest.mark.grid) | dict.fromkeys(slow, pytest.mark.slow)
    marks |= dict.fromkeys(quick, ())
    return pytest.mark.parametrize(
        "case", [pytest.param(case, id="-".join(case), marks=marks[case]) for case in GRID]
    )


def simulated():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": np.repeat(AREAS.ids, 2), "year": [1, 2] * 7})
    rows = rows.assign(n=rng.integers(40, 90, 14), w=rng.normal(size=14), share=rows.year / 3)
    rows = rows.assign(x=np.repeat(rng.uniform(0.2, 0.8, 7), 2), se=0.05, y=rng.poisson(9, 14))
    return rows.assign(again=rng.normal(rows.w, 0.4))


ROWS = simulated()


def build(case, rows=ROWS, **options):
    """With priors so tight that every draw of the outcome can be judged."""
    family, field, error = case
    options = {"exposure": None if family == "gaussian" else "n", "errors": ERRORS[error]} | options
    options |= {"family": family, "field": FIELDS[field], "time": "year"}
    names = sme.areal_model("y ~ x + w", rows, AREAS, **options).priors.index
    priors = {name: Prior("LogNormal", mu=-1, sigma=0.3) for name in names if "sigma" in name}
    priors |= {name: Prior("Beta", alpha=6, beta=6) for name in names if name[:3] in ("rho", "p_z")}
    priors |= {name: Prior("Normal", mu=0, sigma=0.4) for name in names if name[:3] == "mu_"}
    priors["Intercept"] = Prior("Normal", mu=9 if family == "gaussian" else -1.5, sigma=0.5)
    if family == "gaussian":
        priors["sigma_y"] = Prior("LogNormal", mu=1, sigma=0.3)
    priors["beta"] = Prior("Normal", mu=0, sigma=0.4)
    return sme.areal_model("y ~ x + w", rows, AREAS, priors=priors, **options)


def joined(group):
    return {name: x.to_numpy().reshape(-1, *x.shape[2:]) for name, x in group.data_vars.items()}


def outcome_by_hand(case, v, rows=ROWS):
    """The predictor, and functions for each outcome's distribution and its log-density."""
    family, field, error = case
    area, n = AREAS.locate(rows.area), rows.n.to_numpy()
    x = special.expit(v["latent_x"])[:, area] if error == "survey" else rows.x.to_numpy()
    w = v["x_w"] if error == "classical" else rows.w.to_numpy()
    eta = v["Intercept"][:, None] + v["beta"][:, :1] * x + v["beta"][:, 1:] * w
    if field != "none":
        eta = eta + v["phi"][:, area + 7 * (rows.year.to_numpy() - 1) * (field == "LerouxAR1")]
    if error == "offset":
        eta = eta + special.log_expit(special.logit(rows.share.to_numpy()) + v["eta"][:, area])
    mu = n * np.exp(eta)
    if family == "gaussian":
        each = stats.norm(eta, v["sigma_y"][:, None])
        return eta, each.cdf, each.logpdf
    if family == "zip":
        zero, each = v["p_zero"][:, None], stats.poisson(mu)
        return (
            eta,
            lambda y: (zero + (1 - zero) * each.cdf(y)) * (y >= 0),
            lambda y: np.log(zero * (y == 0) + (1 - zero) * each.pmf(y)),
        )
    if family[:2] == "nb":
        shape = v["psi"][:, None] * (mu if family == "nb1" else 1)
        each = stats.nbinom(shape, shape / (shape + mu))
    else:
        each = stats.poisson(mu) if family == "poisson" else stats.binom(n, special.expit(eta))
    return eta, each.cdf, each.logpmf


def assert_drawn_from(cdf, draws, counts=False):
    """Given what each was drawn from, their probability transforms are independent and uniform."""
    upper, lower = cdf(draws), cdf(draws - counts)
    uniform = lower + (upper - lower) * np.random.default_rng(0).random(upper.shape)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-5


def assert_normal(draws, mean, covariances):
    """Singular covariances too: nothing may lie outside their range."""
    sizes, axes = np.linalg.eigh(covariances)
    scores, inside = np.einsum("di,dij->dj", draws - mean, axes), sizes > 1e-9
    np.testing.assert_allclose(scores[~inside], 0, atol=1e-7)
    assert_drawn_from(stats.norm.cdf, scores[inside] / np.sqrt(sizes[inside]))


def field_covariance(field, sigma, rho=0.0, rho_time=0.0):
    W, eye = AREAS.weights.toarray(), np.eye(7)
    laplacian = np.diag(W.sum(axis=1)) - W
    intrinsic = np.linalg.pinv(laplacian) + np.diag(W.sum(axis=1) == 0)
    if field in ("Leroux", "LerouxAR1"):
        space = np.linalg.inv(rho * laplacian + (1 - rho) * eye)
        time = [[1, rho_time], [rho_time, 1 + rho_time**2]] if field == "LerouxAR1" else 1
        return sigma**2 * np.kron(time, space)
    if field == "SAR":
        root = eye - rho * W / np.maximum(W.sum(axis=1), 1)[:, None]
        return sigma**2 * np.linalg.inv(root.T @ root)
    if field == "BYM2":
        typical = (
            pd.Series(np.log(intrinsic.diagonal())).groupby(AREAS.components).transform("mean")
        )
        return sigma**2 * (rho * intrinsic / np.exp(typical.to_numpy()) + (1 - rho) * eye)
    if field == "CAR":
        return car_covariance(AREAS, rho, sigma)
    return sigma**2 * (intrinsic if field == "ICAR" else eye)


def assert_field(field, draws, v, suffix="", mean=0.0):
    if field == "StudentT":
        return assert_drawn_from(stats.t(v["nu"][:, None], scale=v["sigma"][:, None]).cdf, draws)
    given = [v[name + suffix] for name in ("sigma", "rho", "rho_time") if name + suffix in v]
    covariances = [field_covariance(field, *each) for each in zip(*given, strict=True)]
    return assert_normal(draws, mean, np.array(covariances))


def assert_readings(error, v, drawn):
    if error == "survey":
        assert_drawn_from(stats.norm(special.expit(v["latent_x"]), 0.05).cdf, drawn["z_x"])
    if error == "classical":
        each = stats.norm(v["x_w"].repeat(2, axis=1), v["sigma_u_w"][:, None])
        assert_drawn_from(each.cdf, drawn["z_w"])


def quick_fit(model):
    """The checks below hold draw by draw, so these few need not be the posterior."""
    with pytest.warns(sme.ConvergenceWarning):
        return sme.sample(model, 1, draws=50, tune=100, chains=2, quiet=True)


@cases(PAIRS[::5], PAIRS)
def test_prior_and_posterior_draws_the_log_likelihood_and_a_few_steps(case):
    check_pymc(case, model := build(case), quick)
    step = pm.NUTS(model=model, max_treedepth=2, early_max_treedepth=2, step_scale=0.01, **quick())
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    theirs = pm.sample(3, tune=0, step=step, model=model, random_seed=1, **quick(**options))
    v = joined(theirs["posterior"])
    assert np.ptp(v["Intercept"]) > 0
    np.testing.assert_allclose(v["predictor"], outcome_by_hand(case, v)[0], atol=1e-8)


def check_pymc(case, model, options):
    family, field, error = case
    prior = pm.sample_prior_predictive(100, model, **options(random_seed=1))
    v, drawn = joined(prior["prior"]), joined(prior["prior_predictive"])
    assert_drawn_from(stats.norm(0, 0.4).cdf, v["beta"])
    if field != "none":
        assert_field(field, v["phi"], v)
    X, area = model.design.X, model.design.rows.area
    if error == "survey":
        w = X["w"].groupby(area).mean()
        w = (w - w.mean()).reindex(range(len(AREAS)), fill_value=0).to_numpy()
        mean = v["mu_x"][:, None] + v["alpha_x_w"][:, None] * w
        assert_field("CAR", v["latent_x"], v, "_x", mean)
    if error == "offset":
        assert_field("CAR", v["eta"], v, "_eta")
    if error == "classical":
        assert_field("Leroux", v["phi_w"], v, "_w")
        mean = v["mu_w"][:, None] + v["phi_w"].repeat(2, axis=1)
        mean += v["alpha_w_x"][:, None] * (X["x"] - X["x"].mean()).to_numpy()
        assert_drawn_from(stats.norm(mean, v["sigma_e_w"][:, None]).cdf, v["x_w"])
    assert_readings(error, v, drawn)
    assert_drawn_from(outcome_by_hand(case, v)[1], drawn["y"], family != "gaussian")

    fit = quick_fit(model)
    v, idata = joined(fit["posterior"]), sme.to_arviz(fit)
    predictor, cdf, log_density = outcome_by_hand(case, v)
    np.testing.assert_allclose(v["predictor"], predictor, atol=1e-8)
    drawn = joined(predictive(idata, model, options))
    assert_drawn_from(cdf, drawn["y"], family != "gaussian")
    assert_readings(error, v, drawn)
    for found in (pointwise(idata, model, options), idata["log_likelihood"]):
        np.testing.assert_allclose(joined(found)["y"], log_density(ROWS.y.to_numpy()), atol=1e-7)


def test_the_chosen_cells_meet_in_every_pair():
    assert set().union(*PAIRS[::5]) == set().union(*GRID)
    for a, b in (0, 1), (0, 2), (1, 2):
        assert {(case[a], case[b]) for case in PAIRS} == {(case[a], case[b]) for case in GRID}


@cases([], [case for k, case in enumerate(PAIRS) if k in (6, 21, 34)])
def test_with_pymcs_own_compiler_its_sampler_finds_our_posterior(case):
    check_pymc(case, model := build(case), options=dict)
    options = {"chains": 2, "cores": 1, "target_accept": 0.9, "compute_convergence_checks": False}
    theirs = pm.sample(1000, tune=500, model=model, random_seed=1, progressbar=False, **options)
    ours = sme.sample(model, 1, target_accept=0.97, retries=3, quiet=True)
    theirs = xr.DataTree.from_dict({"posterior": xr.Dataset(dict(theirs["posterior"].data_vars))})
    one, other = (
        sme.statistics(sme.parameters(fit), ()).query("statistic == 'mean'").set_index("parameter")
        for fit in (ours, theirs)
    )
    other = other.reindex(one.index)
    assert other["ess"].min() > 50
    assert (abs(one["value"] - other["value"]) < 4.5 * np.hypot(one["mcse"], other["mcse"])).all()


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_suppressed_and_blank_outcomes_are_drawn_and_scored_as_pm_censored_would(family):
    case, hidden = (family, "CAR", "none"), ROWS.index % 4 == 0
    rows = ROWS.assign(y=ROWS.y.astype(object).mask(hidden, "Suppressed").mask(ROWS.index == 5))
    model, kept = build(case, rows, censored_below=10), ROWS.index != 5
    idata = sme.to_arviz(quick_fit(model))
    _, cdf, log_density = outcome_by_hand(case, joined(idata["posterior"]), ROWS[kept])
    y, hidden = ROWS.y[kept].to_numpy(), hidden[kept]
    np.testing.assert_array_equal(idata["observed_data"]["y"], np.where(hidden, 9, y))
    for found in (
        pointwise(idata, model),
        idata["log_likelihood"],
    ):
        expected = np.where(hidden, np.log(cdf(9)), log_density(y))
        np.testing.assert_allclose(joined(found)["y"], expected, atol=1e-7)
    drawn = predictive(idata, model)
    assert (
        drawn["y"].dims[2:]
        == idata["observed_data"]["y"].dims
        == idata["log_likelihood"]["y"].dims[2:]
    )
    assert_drawn_from(lambda y: cdf(y) * ~(hidden & (y < 9)), joined(drawn)["y"], counts=True)


def test_the_fit_itself_and_a_reopened_one_give_the_same_predictive_draws(tmp_path):
    model = build(("poisson", "BYM2", "survey"), center=True)
    (fit := quick_fit(model)).to_netcdf(tmp_path / "fit.nc")
    forms = [sme.to_arviz(fit), sme.to_arviz(tmp_path / "fit.nc")]
    if isinstance(forms[0], xr.DataTree):  # PyMC 5 refuses a tree
        forms.append(fit)
    first, *others = (predictive(each, model)["y"] for each in forms)
    expected = sme.fitted(fit).estimate.to_numpy()
    np.testing.assert_allclose(first.mean(["chain", "draw"]), expected, atol=1.5)
    assert all(first.equals(each) for each in others)


def test_new_covariates_from_pm_set_data_move_predictions_and_fits():
    case, other = ("poisson", "CAR", "none"), ROWS.assign(w=ROWS.w + 2, y=ROWS.y + 1)
    model = build(case)
    idata = sme.to_arviz(quick_fit(model))
    pm.set_data({"X_data": other[["x", "w"]], "y_data": other.y}, model=model)
    drawn = predictive(idata, model)
    cdf = outcome_by_hand(case, joined(idata["posterior"]), other)[1]
    assert_drawn_from(cdf, joined(drawn)["y"], counts=True)
    again = sme.to_arviz(quick_fit(model))
    expected = outcome_by_hand(case, joined(again["posterior"]), other)[2](other.y.to_numpy())
    np.testing.assert_allclose(joined(again["log_likelihood"])["y"], expected)


def test_an_improper_prior_says_why_it_cannot_be_drawn_from():
    model = sme.areal_model("y ~ x", ROWS, priors={"beta": Prior("Flat")})
    with pytest.raises(InputError, match="beta has a flat prior, which is improper"):
        pm.sample_prior_predictive(5, model)


def test_prior_draws_never_leave_their_bounds():
    def prior(priors):
        errors = {"x": SurveyError(se="se", bounds=(0, 1))}
        model = sme.survey_model(ROWS, AREAS, errors, time="year", priors=priors)
        return pm.sample_prior_predictive(50, model, random_seed=1)["prior"]["x_x"]

    with pytest.raises(InputError, match="fell outside its bounds"):
        prior({})
    narrow = {"mu_x": Prior("Normal", mu=0.5, sigma=0.02), "rho_x": Prior("Beta", alpha=5, beta=5)}
    assert abs(prior(narrow | {"sigma_x": Prior("HalfNormal", sigma=0.02)}) - 0.5).max() < 0.5


def test_the_graph_has_the_models_variables_and_no_others():
    model = build(("poisson", "CAR", "survey"))
    edges = {tuple(line.split()[::2]) for line in pm.model_to_graphviz(model).body if "->" in line}
    assert edges == {
        *((name, "latent_x") for name in ("mu_x", "alpha_x_w", "sigma_x", "rho_x")),
        *((name, "phi") for name in ("sigma", "rho")),
        *((name, "predictor") for name in ("Intercept", "beta", "X_data", "x_x", "phi")),
        *(("latent_x", "x_x"), ("x_x", "z_x"), ("predictor", "y"), ("y", "y_data")),
    }
