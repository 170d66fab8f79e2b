"""The corrections, with each shortcut held to the plain algorithm."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from spatialme_lib.errors import ConvergenceError, InputError
from spatialme_lib.kriging import bootstraps, lattice, sites, sums
from spatialme_lib.kriging.bootstraps import METHODS, bootstrap
from spatialme_lib.kriging.calibration import regression_calibration
from spatialme_lib.kriging.covariance import FAMILIES, Correlation, Covariance
from spatialme_lib.kriging.exposure import Exposure, fit_exposure
from spatialme_lib.kriging.joint import joint_likelihood
from spatialme_lib.kriging.outcome import Outcomes, regress
from spatialme_lib.kriging.sites import Sites

TRUTH = Covariance(15.0, 2.0, 0.5)


def analysis(n=70, N=90, correlated=False, truth=TRUTH, seed=0, trend=(1, 0.03, 0)):
    rng = np.random.default_rng(seed)
    both = Sites.at(rng.uniform(0, 100, (n + N, 2)))
    x = both.trend @ trend + truth.root(both.distances) @ rng.normal(size=n + N)
    here, Z = both[n:], np.c_[np.ones(N), rng.normal(size=N)]
    errors = Covariance(25.0, 0.6 * correlated, 0.5).root(here.distances) @ rng.normal(size=N)
    outcomes = Outcomes(here, Z @ [2, 0.5] - 0.8 * x[n:] + errors, Z, ("1", "z", "x"), correlated)
    return regress(outcomes, fit_exposure(both[:n], x[:n], truth.correlation))


def dense_berkson(fit):
    c, monitors, here = fit.exposure.covariance, fit.exposure.monitors, fit.outcomes.sites
    cross = c.between(here.to(monitors))
    return c.matrix(here.distances) - cross @ np.linalg.solve(c.matrix(monitors.distances), cross.T)


def plain_bootstrap(fit, method, resamples, rng):
    """Sections 4.1 to 4.3, step by step."""
    exposure, o, n = fit.exposure, fit.outcomes, len(fit.exposure.values)
    both = Sites.at(np.vstack([exposure.monitors.xy, o.sites.xy]))
    root = exposure.covariance.root(both.distances)
    error_root, draws = fit.error_covariance.root(o.sites.distances), []
    for log_range, share, alpha in zip(
        *exposure.perturbed(rng.normal(size=(resamples, 6))), strict=True
    ):
        x = both.trend @ exposure.alpha + root @ rng.normal(size=len(both))
        y = np.c_[o.Z, x[n:]] @ fit.coefficients.to_numpy() + error_root @ rng.normal(size=len(o.y))
        if method == "parametric":
            model = fit_exposure(exposure.monitors, x[:n])
        elif method == "parameter":
            drawn = Covariance(np.exp(log_range), 1 - share, share)
            model = Exposure(exposure.monitors, x[:n], alpha, drawn)
        else:
            model = Exposure(exposure.monitors, x[:n], exposure.alpha, exposure.covariance)
        draws.append(np.linalg.lstsq(np.c_[o.Z, model.predict(o.sites)["prediction"]], y)[0])
    return np.array(draws)


def test_the_naive_fit_is_statsmodels():
    fit = analysis()
    theirs = sm.OLS(fit.outcomes.y, fit.design).fit()
    np.testing.assert_allclose(fit.summary()[["estimate", "sd"]].T, [theirs.params, theirs.bse])
    np.testing.assert_allclose(fit.w, fit.exposure.predict(fit.outcomes.sites)["prediction"])


def test_the_sandwich_is_the_dense_one():
    fit = analysis(N=450, correlated=True)
    V, bread = (
        fit.residual_covariance.matrix(fit.outcomes.sites.distances),
        np.linalg.pinv(fit.design),
    )
    assert fit.residual_covariance.partial_sill > 0
    np.testing.assert_allclose(fit.sandwich, bread @ V @ bread.T)


def test_the_error_variance_takes_out_the_berkson_part_times_the_slope_squared():
    fit = analysis(N=450)
    residual_maker = np.eye(450) - fit.design @ np.linalg.pinv(fit.design)
    total = fit.slope**2 * dense_berkson(fit) + fit.error_covariance.nugget * np.eye(450)
    assert np.trace(residual_maker @ total) == pytest.approx(fit.residuals @ fit.residuals)


@pytest.mark.parametrize("free_slope", [False, True])
def test_the_variogram_fit_recovers_the_errors_behind_the_berkson_part(free_slope):
    fit, truth = (
        replace(analysis(N=300, correlated=True), free_slope=free_slope),
        Covariance(25, 0.6, 0.5),
    )
    np.testing.assert_allclose(
        fit.berkson_variogram, fit.outcomes.lags.expected(dense_berkson(fit)), rtol=1e-5
    )
    exact = (
        truth.variogram(fit.variogram["distance"].to_numpy()) + fit.slope**2 * fit.berkson_variogram
    )
    fit.variogram["semivariance"] = exact
    found = fit.error_covariance
    assert (found.range, found.partial_sill, found.nugget) == pytest.approx(
        (25, 0.6, 0.5), rel=0.01
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correlated", [False, True])
def test_each_bootstrap_has_the_distribution_of_the_plain_algorithm(method, correlated):
    fit = analysis(correlated=correlated)
    plain = plain_bootstrap(
        fit, method, 300 if method == "parametric" else 1500, np.random.default_rng(1)
    )
    fast = bootstrap(fit, method, 4000, seed=2).draws.to_numpy()
    for column in range(3):
        assert stats.ks_2samp(plain[:, column], fast[:, column]).pvalue > 0.001


def test_coefficients_drawn_without_outcomes_have_the_dense_mean_and_covariance():
    fit = analysis(N=450, correlated=True)
    rng = np.random.default_rng(3)
    expected, kriged = fit.w + rng.normal(size=450), fit.w + rng.normal(size=450)
    noise = np.vstack([np.zeros(3), np.eye(3)])
    found = bootstraps._coefficients(fit, np.tile(expected, (4, 1)), np.tile(kriged, (4, 1)), noise)
    weights, root = np.linalg.pinv(np.c_[fit.outcomes.Z, kriged]), found[1:] - found[0]
    V = fit.slope**2 * dense_berkson(fit) + fit.error_covariance.matrix(
        fit.outcomes.sites.distances
    )
    mean = np.c_[fit.outcomes.Z, expected] @ fit.coefficients.to_numpy()
    np.testing.assert_allclose(found[0], weights @ mean)
    np.testing.assert_allclose(root.T @ root, weights @ V @ weights.T, rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("nugget", [0.5, 0.01])
def test_the_lattice_refits_and_kriges_as_the_optimiser_does(family, nugget):
    correlation = Correlation(family)
    fit = analysis(n=100, truth=Covariance(12 / correlation.area, 2.0, nugget, correlation))
    exposure, here = fit.exposure, fit.outcomes.sites
    readings = np.random.default_rng(4).normal(size=(6, 100)) @ exposure.root.T
    nodes = lattice.Lattice(exposure.monitors, here, correlation)
    kriged = nodes.predict(readings, *nodes.refit(readings))[0]
    for row, fast in zip(readings, kriged, strict=True):
        plain = fit_exposure(exposure.monitors, row, correlation, starts=8).predict(here)
        assert (abs(fast - plain["prediction"]) / plain["sd"]).max() < 0.02


def test_blocks_batches_and_a_full_cache_change_nothing(monkeypatch):
    whole = bootstrap(analysis(N=450, correlated=True), "parametric", 30, seed=1)
    for module in (sites, sums):
        monkeypatch.setattr(module, "DENSE_SITES", 10)
    monkeypatch.setattr(bootstraps, "_BATCH", 450 * 7)
    monkeypatch.setattr(lattice, "_CACHE_BYTES", 0)
    pieces = bootstrap(analysis(N=450, correlated=True), "parametric", 30, seed=1)
    np.testing.assert_allclose(pieces.draws, whole.draws, rtol=1e-4)


def test_bias_is_corrected_except_by_the_partial_bootstrap():
    fit = analysis()
    partial, parameter = (bootstrap(fit, method, 200, seed=1) for method in METHODS[:2])
    np.testing.assert_allclose(partial.summary()["estimate"], fit.coefficients)
    draws, papers, robust = parameter.draws, parameter.summary(robust=False), parameter.summary()
    np.testing.assert_allclose(papers["estimate"], 2 * fit.coefficients - draws.mean())
    np.testing.assert_allclose(robust["estimate"], 2 * fit.coefficients - draws.median())
    inside = (draws - draws.median()).abs() <= robust["upper"] - robust["estimate"]
    assert inside.mean().between(0.95, 0.99).all()
    np.testing.assert_allclose(robust["sd"], papers["sd"], rtol=0.2)


@pytest.mark.parametrize(
    ("truth", "note"),
    [
        (Covariance(15.0, 2.0, 1e-9, Correlation("matern")), "nugget fits at zero"),
        (Covariance(15.0, 0.0, 1.0), "no spatial correlation|at a limit"),
    ],
    ids=["no nugget", "only nugget"],
)
def test_a_parameter_at_its_limit_does_not_break_the_parameter_bootstrap(truth, note):
    fits = (analysis(n=150, N=300, truth=truth, seed=seed) for seed in range(20))
    fit = next(each for each in fits if each.exposure.notes)
    assert any(part in " ".join(fit.exposure.notes) for part in note.split("|"))
    drawn, refitted = (bootstrap(fit, method, 1000, seed=1) for method in METHODS[1:])
    assert drawn.failed == 0
    assert drawn.summary().loc["x", "sd"] == pytest.approx(
        refitted.summary().loc["x", "sd"], rel=0.35
    )


def test_failed_resamples_are_counted_and_too_many_are_an_error(monkeypatch):
    fit, predict = analysis(), lattice.Lattice.predict

    def flatten(count):
        def flattened(*arguments):
            kriged, alpha = predict(*arguments)
            kriged[:count] = 1.0
            return kriged, alpha

        monkeypatch.setattr(lattice.Lattice, "predict", flattened)

    flatten(3)
    result = bootstrap(fit, "parameter", 20, seed=1)
    assert (result.failed, len(result.draws)) == (3, 17)
    flatten(15)
    with pytest.raises(ConvergenceError, match="15 of 20"):
        bootstrap(fit, "parameter", 20, seed=1)


def test_calibration_is_the_ratio_of_two_slopes_with_its_delta_error():
    fit, rng = analysis(), np.random.default_rng(5)
    held_out, Z = Sites.at(rng.uniform(0, 100, (50, 2))), np.c_[np.ones(50), rng.normal(size=50)]
    predicted = fit.exposure.predict(held_out)["prediction"].to_numpy()
    x = 0.7 * predicted + 0.3 * Z[:, 1] + rng.normal(size=50)
    check, naive = sm.OLS(x, np.c_[Z, predicted]).fit(), sm.OLS(fit.outcomes.y, fit.design).fit()
    ratio = naive.params[2] / check.params[2]
    sd = abs(ratio) * np.hypot(naive.bse[2] / naive.params[2], check.bse[2] / check.params[2])
    table = regression_calibration(fit, held_out, x, Z)
    assert tuple(table.loc["x", ["estimate", "sd"]]) == pytest.approx((ratio, sd))
    assert table.loc["z", "estimate"] == pytest.approx(naive.params[1] - ratio * check.params[1])
    with pytest.raises(InputError, match="independent outcomes"):
        regression_calibration(analysis(correlated=True), held_out, x, Z)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_joint_fit_is_the_peak_of_scipys_density(correlated):
    fit = analysis(n=80, N=120, correlated=correlated)
    joint, o = joint_likelihood(fit), fit.outcomes
    both = Sites.at(np.vstack([fit.exposure.monitors.xy, o.sites.xy]))

    def moments(p):
        scale = np.r_[np.ones(80), np.full(120, p[2])]
        V = np.outer(scale, scale) * Covariance(np.exp(p[6]), *p[7:9] ** 2).matrix(both.distances)
        spatial = (np.exp(p[10]), p[11] ** 2) if correlated else (1, 0)
        V[80:, 80:] += Covariance(*spatial, p[9] ** 2).matrix(o.sites.distances)
        mean = scale * (both.trend @ (p[3:6] / [1, 100, 100])) + np.r_[np.zeros(80), o.Z @ p[:2]]
        return mean, V

    def height(p):
        mean, V = moments(p)
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(V))
        return stats.multivariate_normal(mean, root).logpdf(data)

    data = np.r_[fit.exposure.values, o.y]
    start = [2, 0.5, -0.8, 1, 3, 0, 2.7, 1.4, 0.7, 0.7, *[3.2, 0.8] * correlated]
    best = optimize.minimize(lambda p: -height(p), start, tol=1e-3)
    mean, V = moments(best.x)
    moved = [moments(best.x + 1e-6 * step) for step in np.eye(len(start))]
    by_mean = np.array([m - mean for m, _ in moved]) / 1e-6
    by_spread = np.array([(W - V) @ np.linalg.solve(V, data - mean) for _, W in moved]) / 1e-6
    information = sum(k * d @ np.linalg.solve(V, d.T) for k, d in [(1, by_mean), (0.5, by_spread)])
    sd = np.linalg.pinv(information, rtol=1e-7).diagonal()[:3] ** 0.5
    assert joint.log_likelihood == pytest.approx(-best.fun, abs=0.005)
    np.testing.assert_allclose(joint.coefficients, best.x[:3], atol=0.01)
    np.testing.assert_allclose(joint.sd, sd, rtol=0.02)
