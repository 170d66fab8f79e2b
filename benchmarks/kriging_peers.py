"""Other ways to fit and krige the exposure. Each returns the covariance and predictions."""

import numpy as np
from scipy import linalg, optimize

from spatialme_lib.kriging.covariance import Covariance
from spatialme_lib.kriging.sites import Sites


def log_likelihood(
    monitors: Sites, x: np.ndarray, c: Covariance, alpha: np.ndarray | None
) -> float:
    """Without `alpha`, at the best trend for this covariance."""
    root = np.linalg.cholesky(c.matrix(monitors.distances))
    z, S = (linalg.solve_triangular(root, each, lower=True) for each in (x, monitors.trend))
    left = z - S @ (np.linalg.lstsq(S, z)[0] if alpha is None else alpha)
    return -(left @ left + len(x) * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()


def recipe(monitors: Sites, x: np.ndarray, sites: Sites) -> tuple[Covariance, np.ndarray]:
    """Supplement 3: L-BFGS-B on all six parameters with numerical gradients, then a Hessian."""
    units = np.r_[1, 1 / monitors.xy.std(axis=0)]

    def cost(p: np.ndarray) -> float:
        return -log_likelihood(monitors, x, Covariance(*np.exp(p[3:])), p[:3] * units)

    start = np.r_[np.linalg.lstsq(monitors.trend, x)[0] / units, np.log([30, *[x.var() / 2] * 2])]
    best = optimize.minimize(cost, start, bounds=[(None, None)] * 3 + [(-7, 7)] * 3).x
    hessian = optimize.approx_fprime(best, lambda p: optimize.approx_fprime(p, cost, 1e-4), 1e-3)
    np.linalg.cholesky(hessian + hessian.T)  # raises unless this is a maximum
    c, alpha = Covariance(*np.exp(best[3:])), best[:3] * units
    weights = np.linalg.solve(c.matrix(monitors.distances), x - monitors.trend @ alpha)
    return c, sites.trend @ alpha + c.between(sites.to(monitors)) @ weights


def gpboost(monitors: Sites, x: np.ndarray, sites: Sites) -> tuple[Covariance, np.ndarray]:
    """Maximum likelihood in C++, with analytic gradients."""
    from gpboost import GPModel

    model = GPModel(gp_coords=monitors.xy, cov_function="exponential", num_parallel_threads=1)
    model.fit(x, monitors.trend)
    nugget, partial_sill, reach = np.asarray(model.get_cov_pars()).ravel()[:3]
    found = model.predict(gp_coords_pred=sites.xy, X_pred=sites.trend)
    return Covariance(reach, partial_sill, nugget), found["mu"]


def pykrige(monitors: Sites, x: np.ndarray, sites: Sites) -> tuple[Covariance, np.ndarray]:
    """A least-squares fit to the variogram: not the likelihood's maximum."""
    from pykrige import UniversalKriging

    model = UniversalKriging(
        *monitors.xy.T, x, "exponential", nlags=20, weight=True, drift_terms=["regional_linear"]
    )
    partial_sill, reach, nugget = model.variogram_model_parameters
    return Covariance(reach / 3, partial_sill, nugget), model.execute("points", *sites.xy.T)[0].data
