"""Models written by hand: PyMC's density on the C route, and any names through to the tables."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile import Mode
from scipy import stats
from support import car_covariance, lattice

import spatialme_lib as sme
from spatialme_fast.compiler import UntranslatableError, native
from spatialme_fast.program import Program, split
from spatialme_tools import plots

AREAS, COUNTS = lattice(3, 3), np.array([0, 0, 3, 7])
W, FAR = AREAS.weights.toarray(), np.array([-900.0, -40, 40, 900])


def mixture(b, s):
    parts = [pm.Normal.dist(b, s), pm.Uniform.dist(0, 1 + s)]
    return pm.Mixture("y", [0.3, 0.7], parts, observed=[-80.0, 0.5, 90])


# Each is given a real parameter and a positive one.
IN_C = {
    "a mean of zero": lambda b, s: pm.Poisson("y", s * COUNTS, observed=COUNTS),
    "an underflowing mean": lambda b, s: pm.Poisson("y", pt.exp(b - 800), observed=0),
    "far logits": lambda b, s: pm.Bernoulli("y", logit_p=b + FAR, observed=[1, 1, 0, 0]),
    "no trials": lambda b, s: pm.Binomial("y", COUNTS, pt.sigmoid(b), observed=[0, 0, 3, 0]),
    "nearly Poisson": lambda b, s: pm.NegativeBinomial("y", s, pt.exp(b + 30), observed=COUNTS),
    "overdispersed, with a mean each": lambda b, s: pm.NegativeBinomial(
        "y", mu=(1 + COUNTS) * pt.exp(b * COUNTS / 7), alpha=s, observed=COUNTS
    ),
    "extra zeros": lambda b, s: pm.ZeroInflatedPoisson("y", pt.sigmoid(b), s, observed=COUNTS),
    "a shape of one at zero": lambda b, s: pm.Gamma("y", 1.0, s, observed=[0.0, 2.0]),
    "a far mixture": mixture,
    "a log of sums": lambda b, s: pm.Potential("p", pt.log(pt.exp(b + FAR).sum())),
    "a softplus by hand": lambda b, s: pm.Potential("p", -pt.log(1 + pt.exp(b + FAR))),
    "a wall": lambda b, s: pm.Potential("p", pt.switch(b > 0, 0, -np.inf)),
    "gamma below zero": lambda b, s: pm.Potential("p", pt.gammaln(b - 2.5)),
    "a power of zero": lambda b, s: pm.Normal("y", COUNTS**s, observed=COUNTS),
    "ties": lambda b, s: pm.Potential("p", pt.stack([b, b, -s]).max() + pt.maximum(b, b)),
    "a clip": lambda b, s: pm.Normal("y", pt.clip(b * COUNTS, 0, 2), observed=1.0 * COUNTS),
    "an invalid scale": lambda b, s: pm.Normal("y", 0, b, observed=1.0),
    "heavy tails": lambda b, s: pm.StudentT("y", nu=s, mu=b, observed=FAR),
    "a share": lambda b, s: pm.Beta("p", 0.5, s),
    "a sum to zero": lambda b, s: pm.ZeroSumNormal("z", s, shape=4),
    "blanks in the data": lambda b, s: pm.Normal("y", b, observed=np.array([1.0, np.nan])),
    "a container": lambda b, s: pm.Normal("y", pm.Data("point", FAR) * b, observed=COUNTS),
    "our CAR": lambda b, s: sme.CAR().variable("f", AREAS, sigma=s, rho=0.9, mu=b),
    "our BYM2": lambda b, s: sme.BYM2().variable("f", AREAS, sigma=s, rho=pt.sigmoid(b)),
    "PyMC's CAR": lambda b, s: pm.CAR("f", pt.zeros(9), W, pt.sigmoid(b), s),
    "PyMC's ICAR": lambda b, s: pm.ICAR("f", W.astype(int), s),
}
EITHER = {
    "no observations": lambda b, s: pm.Normal("y", b, observed=np.empty(0)),
    "no unknowns": lambda b, s: pm.Normal("e", b, shape=0),
    "booleans added": lambda b, s: pm.Potential("p", b * ((b > 0) + (s > 1))),
    "booleans counted": lambda b, s: pm.Potential("p", b * (b + FAR > 0).sum()),
    "censored": lambda b, s: pm.Censored("y", pm.Normal.dist(b, s), 0, 50, observed=[0.0, 50]),
    "a simplex": lambda b, s: pm.Dirichlet("w", s * np.ones(3)),
}


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("case", IN_C | EITHER)
def test_the_c_route_has_pymcs_density_and_gradient_or_is_not_taken(case, monkeypatch):
    with pm.Model() as model:
        (IN_C | EITHER)[case](pm.Normal("b"), pm.HalfNormal("s"))
    program = Program.of(model, [])
    monkeypatch.setattr(native, "_CHECKS", 0)
    try:
        compiled = native.NativeModel.of(program)
    except UntranslatableError:
        if case in IN_C:
            raise
        return
    with pytensor.config.change_flags(cxx=""):
        mode = Mode("py", "fast_run").excluding("fusion", "BlasOpt")
        theirs = model.compile_fn(
            [model.logp(), model.dlogp()], inputs=model.value_vars, mode=mode, point_fn=False
        )
    rng = np.random.default_rng(0)
    for point in [np.zeros(program.size), *(rng.normal(0, sd, program.size) for sd in [1, 3] * 4)]:
        with np.errstate(all="ignore"):
            logp, gradient = theirs(*split(point, program.shapes))
        found = compiled.calls.logp(point)
        if np.isfinite(logp) and np.isfinite(gradient).all():
            np.testing.assert_allclose(np.r_[*found], np.r_[logp, gradient], rtol=1e-8, atol=1e-8)
        else:
            assert found[0] == -np.inf


@pytest.mark.parametrize("field", ["PyMC's", "ours"])
def test_a_car_model_has_the_dense_posterior_and_can_be_tabled_and_mapped(field):
    y = np.random.default_rng(0).normal(size=9)
    with pm.Model(coords={"county": AREAS.ids}) as model:
        if field == "ours":
            effect = sme.CAR().variable("effect", AREAS, sigma=1, rho=0.8, dims="county")
        else:
            effect = pm.CAR("effect", np.zeros(9), W, 0.8, 1.0, dims="county")
        pm.Normal("seen", effect, 0.5, observed=y, dims="county")
    fit = sme.sample(model, 1, quiet=True)
    V = np.linalg.inv(np.linalg.inv(car_covariance(AREAS, 0.8, 1)) + 4 * np.eye(9))
    table = sme.summarize(fit)
    assert list(table.index) == [f"effect[{id}]" for id in AREAS.ids]
    np.testing.assert_allclose(
        table[["estimate", "sd"]].T, [4 * V @ y, V.diagonal() ** 0.5], atol=0.025
    )
    assert plots.comparison({"by hand": table}, list(table.index[:2])).axes
    expected = stats.norm(fit["posterior"]["effect"], 0.5).logpdf(y)
    idata = sme.to_arviz(fit, model)
    np.testing.assert_allclose(idata["log_likelihood"]["seen"], expected)
    np.testing.assert_array_equal(idata["observed_data"]["seen"], y)
    with pytest.raises(sme.InputError, match="written by hand"):
        sme.fitted(fit)


@pytest.mark.parametrize("backend", ["c", "numba"])
@pytest.mark.slow
def test_names_like_ours_and_values_far_from_zero(backend, tmp_path):
    names = [
        "_hidden",
        "out_0",
        "point",
        "logp",
        "energy",
        "beta",
        "center",
        "phi",
        "predictor",
        "x y",
    ]
    with pm.Model() as model:
        shift = pm.Data("y", 1e4) + pm.Data("data_float64", 0.0)
        for k, name in enumerate(names):
            pm.Uniform(name, shift + k - 0.5, shift + k + 0.5) if k % 2 else pm.Normal(
                name, shift + k
            )
        pm.Deterministic("above", model["point"] > shift + 2)
    sme.sample(model, 1, backend=backend, quiet=True).to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as fit:
        found = sme.summarize(fit).estimate
    np.testing.assert_allclose(found[[*names, "above"]], [*(1e4 + np.arange(10)), 0.5], atol=0.06)


def test_a_model_of_long_vectors_alone():
    with pm.Model() as model:
        pm.Normal("u", np.arange(30.0), 0.1)
    found = sme.summarize(sme.sample(model, 1, quiet=True))
    np.testing.assert_allclose(found.estimate, np.arange(30), atol=0.01)
    with pytest.raises(sme.InputError, match="store_latent=False"):
        sme.sample(model, 1, store_latent=False)


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_name_that_no_fit_can_hold_is_refused_at_once(name):
    with pm.Model() as model:
        pm.Normal(name)
    with pytest.raises(sme.InputError, match=f"Rename {name}"):
        sme.sample(model)


def test_an_addition_that_needs_the_latent_values_has_them_sampled(table, grid):
    model = sme.areal_model("level ~ share", table, grid, field=sme.Leroux(rho=0.5))
    with model:
        pm.Normal("known", model["phi"][0], 0.05, observed=1.0)
        pm.Deterministic("twice", 2 * model["beta"][0])
    with pytest.warns(sme.ConvergenceWarning):
        fit = sme.sample(model, 1, draws=50, quiet=True)
    assert sme.draws_of(fit, "phi")[:, 0].mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(sme.draws_of(fit, "twice"), 2 * sme.draws_of(fit, "share"))
