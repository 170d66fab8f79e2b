"""Leroux fields and the integrated likelihood, against dense normal densities."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import archipelago, at_random, evaluate, lattice

import spatialme_lib as sme
from spatialme_fast import compiler
from spatialme_fast.compiler import interpreter, log_density, native, toolchain
from spatialme_fast.integration import rules
from spatialme_fast.integration.criteria import _given_readings
from spatialme_fast.integration.gaussian import Integrated, lookup
from spatialme_fast.integration.kalman import Series, Smoother
from spatialme_fast.program import Program, split
from spatialme_lib import CAR, ClassicalError, InputError, Leroux, LerouxAR1, Prior, areal_model
from spatialme_lib.models.precision import terms_of
from spatialme_lib.models.random_effects import Effect
from spatialme_lib.results.fit import constant_data

AREAS, YEARS = archipelago(), [2001, 2002, 2004, 2005]


def leroux_covariance(areas, rho, sigma):
    W = areas.weights.toarray()
    return sigma**2 * np.linalg.inv(rho * (np.diag(W.sum(axis=1)) - W) + (1 - rho) * np.eye(len(W)))


def time_covariance(periods, rho, stationary=False):
    t = np.arange(periods)
    if stationary:
        return rho ** abs(t[:, None] - t) / (1 - rho**2)
    carry = np.tril(rho ** abs(t[:, None] - t))
    return carry @ carry.T


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([AREAS.ids, YEARS], names=["area", "year"])
    columns = ["y", "x", "again", "z", "w"]
    return pd.DataFrame(rng.normal(1, 1, (len(cells), 5)), cells, columns).reset_index()


def field_covariance(field, panel, v, suffix):
    if field is None:
        return np.zeros((len(panel),) * 2)
    area, step = AREAS.locate(panel["area"]), panel["year"].to_numpy() - 2001
    space = leroux_covariance(AREAS, v.get(f"rho{suffix}", field.rho), v[f"sigma{suffix}"])
    time = np.ones((5, 5))
    if isinstance(field, LerouxAR1):
        time = time_covariance(5, v.get(f"rho_time{suffix}", field.rho_time), field.stationary)
    return space[np.ix_(area, area)] * time[np.ix_(step, step)]


def dense(panel, v, field, error):
    """Mean and covariance of the true x, the predictor, y and the readings; and the data."""
    n, eye = len(panel), np.eye(len(panel))
    slope, gamma = v["beta"]
    own, fixed = field_covariance(field, panel, v, ""), v["Intercept"] + gamma * panel["z"]
    mean, X, columns = panel["x"], 0 * eye, []
    if error:
        columns = list(error.readings or ["x"])
        other = error.covariates or "z"  # by default, the formula's exact term
        mean = v["mu_x"] + v[f"alpha_x_{other}"] * (panel[other] - panel[other].mean())
        X = field_covariance(error.field, panel, v, "_x") + v.get("sigma_e_x", 0) ** 2 * eye
    loads = np.array([1, slope, slope] + [1] * len(columns))
    in_outcome = np.array([0, 1, 1] + [0] * len(columns))
    noise = [0, 0, v["sigma_y"] ** 2] + [
        v.get("sigma_u_x", (error and error.sigma) or 0) ** 2
    ] * len(columns)
    V = np.kron(np.outer(loads, loads), X) + np.kron(np.outer(in_outcome, in_outcome), own)
    V += np.diag(np.repeat(noise, n))
    return (
        np.kron(loads, mean) + np.kron(in_outcome, fixed),
        V,
        panel[["y", *columns]].to_numpy().T.ravel(),
    )


CASES = {
    "naive": (LerouxAR1(), None),
    "stationary": (LerouxAR1(stationary=True), None),
    "fixed": (LerouxAR1(rho=0.0, rho_time=-0.4), None),
    "static": (Leroux(), None),
    "adjusted": (LerouxAR1(), ClassicalError(field=LerouxAR1(stationary=True), covariates="w")),
    "mixed": (Leroux(), ClassicalError(field=LerouxAR1(), sigma=0.4, residual=False)),
    "replicates": (None, ClassicalError(readings=["x", "again"])),
    "all": (LerouxAR1(), ClassicalError(readings=["x", "again"], field=Leroux(), covariates="w")),
}


def build(panel, case, **options):
    field, error = CASES[case]
    errors = {"x": error} if error else {}
    return areal_model(
        "y ~ x + z", panel, AREAS, time="year", field=field, errors=errors, **options
    )


def test_the_leroux_density_is_scipys():
    x = np.random.default_rng(0).normal(size=len(AREAS))
    with pm.Model():
        found = evaluate([], pm.logp(Leroux().variable("f", AREAS, rho=0.7, sigma=1.3), x), [])
    assert found == pytest.approx(
        stats.multivariate_normal(cov=leroux_covariance(AREAS, 0.7, 1.3)).logpdf(x)
    )


@pytest.mark.parametrize("stationary", [False, True])
def test_the_space_time_density_draws_and_precision_are_those_of_the_kronecker_product(stationary):
    field, rng = LerouxAR1(stationary=stationary), np.random.default_rng(0)
    V = np.kron(time_covariance(3, 0.6, stationary), leroux_covariance(AREAS, 0.7, 1.0))
    x, parameters = rng.normal(size=len(V)), {"rho": 0.7, "rho_time": 0.6, "sigma": 1.3}
    with pm.Model():
        variable = field.variable("f", AREAS, 3, **parameters)
    found = evaluate([], pm.logp(variable, x), [])
    assert found == pytest.approx(stats.multivariate_normal(cov=1.3**2 * V).logpdf(x))
    draws = pm.draw(variable, 400, random_seed=1, mode="FAST_COMPILE") / 1.3
    whitened = np.linalg.solve(np.linalg.cholesky(V), draws.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(len(V)), atol=0.25)
    cells = SimpleNamespace(areas=x)
    effect = Effect(field, AREAS, "", parameters | {"sigma": 1.0}, variable, units=cells)
    Q = sum(evaluate([], pt.as_tensor(k), []) * matrix for k, matrix in terms_of(effect))
    np.testing.assert_allclose(Q.toarray(), np.linalg.inv(V), atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_the_integrated_likelihood_is_the_dense_one(panel, case):
    model = build(panel.sample(frac=1, random_state=0), case)
    v, given = at_random(model)[0], Integrated.of(model).logp()
    free = [rv for rv in model.free_RVs if rv not in Integrated.of(model).replaced]
    found = interpreter.evaluate([given], {rv: v[rv.name] for rv in free})[0]
    mean, V, data = dense(panel, v, *CASES[case])
    seen = slice(2 * len(panel), None)
    expected = stats.multivariate_normal(mean[seen], V[seen, seen]).logpdf(data)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("case", ["naive", "static", "all"])
def test_the_c_filter_has_pythons_value_and_the_numerical_gradient(panel, case):
    program = Program.of(build(panel, case), [])
    compiled, point = (
        native.NativeModel.of(program),
        np.random.default_rng(1).normal(0, 0.5, program.size),
    )
    value, gradient = compiled.calls.logp(point)
    steps = 1e-6 * np.eye(program.size)
    numerical = [
        compiled.calls.logp(point + h)[0] - compiled.calls.logp(point - h)[0] for h in steps
    ]
    np.testing.assert_allclose(gradient, np.array(numerical) / 2e-6, rtol=1e-5, atol=1e-6)
    outputs = [program.logp, *pytensor.grad(program.logp, program.inputs)]
    plain, *slopes = evaluate(program.inputs, outputs, split(point, program.shapes))
    np.testing.assert_allclose(
        [value, *gradient], [plain, *np.hstack(slopes)], rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize("case", ["naive", "adjusted", "mixed", "all"])
def test_latent_draws_and_left_out_outcomes_have_the_dense_conditional_distribution(panel, case):
    model, n = build(panel, case), len(panel)
    v, exact = at_random(model)[0], Integrated.of(model)
    mean, V, data = dense(panel, v, *CASES[case])
    hidden, seen = slice(0, 2 * n), slice(2 * n, None)
    gain = np.linalg.solve(V[seen, seen], V[seen, hidden]).T
    center = mean[hidden] + gain @ (data - mean[seen])
    sd = np.sqrt((V[hidden, hidden] - gain @ V[seen, hidden]).diagonal().clip(0))
    repeated = {name: np.repeat(np.asarray(each)[None], 4000, axis=0) for name, each in v.items()}
    found = exact.latent(repeated, np.random.default_rng(0))
    x = found.get("x_x", np.tile(panel["x"], (4000, 1)))
    draws = np.hstack([x, found["predictor"]])
    assert (abs(draws.mean(axis=0) - center) <= 0.07 * sd + 1e-9).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05, atol=1e-9)
    phi = found["phi"][:, exact.cell % found["phi"].shape[1]]
    rebuilt = v["Intercept"] + v["beta"][0] * x + v["beta"][1] * panel["z"].to_numpy() + phi
    np.testing.assert_allclose(rebuilt, found["predictor"], atol=1e-8)

    whole, each = _given_readings(exact, lookup({name: x[:1] for name, x in repeated.items()}))

    def density(keep):
        return stats.multivariate_normal(
            mean[seen][keep], V[seen, seen][np.ix_(keep, keep)]
        ).logpdf(data[keep])

    every = np.arange(len(data))
    assert whole[0] == pytest.approx(density(every) - (density(every[n:]) if len(data) > n else 0))
    np.testing.assert_allclose(
        each[0], [density(every) - density(np.delete(every, i)) for i in range(n)]
    )


def test_a_silent_series_adds_nothing():
    series = Series(np.array([[0.3, -1.2]]), 0.0, np.zeros(2), np.zeros(2), 2.0)
    found = Smoother(series.silent(), series, 0.0, np.ones(1)).logp
    assert found == pytest.approx(stats.norm(0, 2**0.5).logpdf([0.3, -1.2]).sum())


def test_sampling_the_latent_values_gives_the_integrated_posterior():
    areas, rng = lattice(4, 5), np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(4), areas.ids], names=["year", "area"])

    def surface():
        return LerouxAR1(0.5, 0.5).draw(areas, seed=rng, periods=4, sigma=1).ravel()

    x = surface() + rng.normal(0, 0.5, 80)
    table = pd.DataFrame({"x": rng.normal(x, 0.5), "y": rng.normal(x + surface(), 1)}, cells)
    error = ClassicalError(field=LerouxAR1(), sigma=0.5)
    priors = dict.fromkeys(
        ["sigma", "sigma_y", "sigma_x", "sigma_e_x"], Prior("LogNormal", mu=-0.3, sigma=0.2)
    )
    options = {"time": "year", "field": LerouxAR1(), "errors": {"x": error}, "priors": priors}
    models = [
        areal_model("y ~ x", table, areas, integrate=each, **options) for each in (True, False)
    ]
    fits = [sme.sample(model, 1, draws=4000, tune=500, retries=2, quiet=True) for model in models]
    assert [Integrated.of(model) is None for model in models] == [False, True]
    assert set(fits[0]["posterior"].data_vars) == set(fits[1]["posterior"].data_vars)
    one, other = (
        sme.statistics(sme.parameters(fit), ()).set_index(["parameter", "statistic"])
        for fit in fits
    )
    other = other.reindex(one.index)
    assert (abs(one["value"] - other["value"]) < 4 * np.hypot(one["mcse"], other["mcse"])).all()
    for name in ("x_x", "phi", "phi_x", "predictor"):
        one, other = (sme.draws_of(fit, name) for fit in fits)
        assert (abs(one.mean(axis=0) - other.mean(axis=0)) < 0.15 * one.std(axis=0)).all()


def test_the_marginal_likelihood_and_dic_are_those_found_by_quadrature(panel):
    priors = {
        "Intercept": Prior("Normal", mu=0, sigma=2),
        "rho": Prior("Uniform", lower=0.1, upper=0.9),
    }
    priors |= {
        "tau": Prior("Gamma", alpha=4, beta=2),
        "sigma_y": Prior("LogNormal", mu=0, sigma=0.3),
    }
    model = areal_model("y ~ 1", panel, AREAS, time="year", field=Leroux(), priors=priors)
    fit = sme.sample(model, 1, tune=400, retries=2, quiet=True)

    def log_likelihood(rho, sigma, sigma_y, mean=0.0, spread=0.0):
        V = field_covariance(Leroux(), panel, {"rho": rho, "sigma": sigma}, "") + spread**2
        return stats.multivariate_normal(np.full(28, mean), V + sigma_y**2 * np.eye(28)).logpdf(
            panel["y"]
        )

    u = stats.qmc.Sobol(3, seed=0).random(1024).T
    points = (
        0.1 + 0.8 * u[0],
        stats.gamma(4, scale=0.5).ppf(u[1]) ** -0.5,
        stats.lognorm(0.3).ppf(u[2]),
    )
    expected = special.logsumexp(
        [log_likelihood(*p, spread=2) for p in zip(*points, strict=True)]
    ) - np.log(1024)
    found = sme.marginal_likelihood(model, fit, 1)
    assert found["estimate"] == pytest.approx(expected, abs=0.05)
    assert found["mcse"] < 0.02

    draws = np.column_stack(
        [sme.draws_of(fit, name) for name in ("rho", "sigma", "sigma_y", "Intercept")]
    )
    draws = draws[:: len(draws) // 400]
    dic = -4 * np.mean([log_likelihood(*row) for row in draws]) + 2 * log_likelihood(
        *draws.mean(axis=0)
    )
    criteria = sme.information_criteria(model, fit, 1)
    assert criteria.loc["outcomes, given the readings", "DIC"] == pytest.approx(dic)
    assert criteria.loc["outcomes, given the latent values", "WAIC"] == pytest.approx(
        sme.waic(fit)["estimate"], abs=1.5
    )


def test_new_data_are_fitted_without_translating_again(panel, monkeypatch):
    model, other = build(panel, "all"), panel.assign(y=panel["w"], x=panel["y"], z=panel["x"])
    density = log_density
    points = np.random.default_rng(0).normal(0, 0.3, (2, Program.of(model, []).size))
    before = density(model)(points)
    with monkeypatch.context() as patch:
        patch.setattr(native.NativeModel, "of", None)
        sme.set_data(model, other.sample(frac=1, random_state=0))
        after = density(model)(points)
    fresh = build(other, "all", priors=model.chosen.used)
    np.testing.assert_allclose(after, density(fresh)(points))
    assert not np.allclose(after, before)
    np.testing.assert_array_equal(constant_data(model)["y"], other["y"])
    with pytest.raises(InputError, match="same areas, periods and terms"):
        sme.set_data(model, other.query("year > 2001"))
    with pytest.raises(InputError, match="lack an outcome"):
        sme.set_data(model, other.assign(y=other["y"].mask(other.index == 3)))


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (lambda t: t[1:], {}, "lack an outcome"),
        (lambda t: t.assign(y=t["y"].mask(t.index == 3)), {}, "lack an outcome"),
        (lambda t: t, {"errors": {"x": ClassicalError(field=CAR())}}, "not all Leroux"),
        (
            lambda t: t.assign(w=t["w"].abs()),
            {"errors": {"x": ClassicalError(weights="w")}},
            "differ in precision",
        ),
    ],
)
def test_a_model_that_cannot_be_integrated_says_why_and_is_sampled(panel, change, options, reason):
    model = areal_model("y ~ x", change(panel), AREAS, time="year", field=LerouxAR1(), **options)
    assert Integrated.of(model) is None
    assert reason in " ".join(rules.notes(model))
    assert np.isfinite(at_random(model)[2])


@pytest.mark.parametrize(
    "periods",
    [
        [2000, 2005, 2015, 2020],
        ["2001", "2002", "2004", "2005"],
        ["2020-11-01", "2020-12-01", "2021-02-01", "2021-03-01"],
        pd.to_datetime(["2020-11-30", "2020-12-31", "2021-02-28", "2021-03-31"]),
        pd.to_datetime(["2020-02-20", "2020-02-27", "2020-03-12", "2020-03-19"]),
        pd.Categorical(
            ["one", "two", "four", "five"], ["one", "two", "three", "four", "five"], True
        ),
    ],
)
@pytest.mark.parametrize("integrate", [True, False])
def test_a_gap_counts_as_elapsed_time_however_time_is_written(panel, periods, integrate):
    other = panel.assign(year=pd.Series(periods).take(panel.index % 4).array)
    models = [build(table, "naive", integrate=integrate) for table in (panel, other)]
    assert at_random(models[1])[2] == pytest.approx(at_random(models[0])[2])
    assert len(models[1].coords["cell"]) == 5 * len(AREAS)
    assert "the gap counts as elapsed time" in " ".join(models[1].notes)


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["spring", "summer", "autumn", "winter"], "does not say how much time passes"),
        ([202011, 202012, 202101, 202102], "span 92 equal steps"),
    ],
)
def test_periods_without_a_clock_are_refused(panel, periods, message):
    with pytest.raises(InputError, match=message):
        build(panel.assign(year=np.tile(periods, len(AREAS))), "naive")


def test_fields_that_cannot_be_are_refused(panel):
    with pytest.raises(InputError, match="two or more periods"):
        areal_model("y ~ x", panel.query("year == 2001"), AREAS, field=LerouxAR1())
    with pytest.raises(InputError, match="use ICAR"):
        areal_model("y ~ x", panel, AREAS, time="year", field=LerouxAR1(rho=1))
    with pytest.raises(InputError, match="strictly between -1 and 1"):
        LerouxAR1(rho_time=1)


@pytest.mark.slow
def test_without_a_c_compiler_the_filter_runs_in_python(monkeypatch):
    rng, areas = np.random.default_rng(0), lattice(3, 4)
    table = pd.DataFrame({"area": areas.ids, "y": rng.normal(size=12)})
    priors = dict.fromkeys(["sigma", "sigma_y"], Prior("LogNormal", mu=0, sigma=0.2))
    model = areal_model("y ~ 1", table, areas, field=Leroux(rho=0.5), priors=priors)
    points = rng.normal(size=(2, 3))
    expected = log_density(model)(points)
    in_c = sme.summarize(sme.sample(model, 1, tune=300, retries=2, quiet=True))
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(toolchain, "_compiler", toolchain._compiler.__wrapped__)
    compiler._KEPT.clear()
    np.testing.assert_allclose(log_density(model)(points), expected)
    fit = sme.sample(model, 1, draws=400, tune=150, retries=2, quiet=True)
    assert fit.attrs["backend"] == "numba"
    assert ((sme.summarize(fit).estimate - in_c.estimate) / in_c.sd).abs().max() < 0.15
