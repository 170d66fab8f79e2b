"""Fits from PyMC's own sampler, with the accelerator and without it."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import spatialme_lib as sme
from spatialme_tools.datasets import simulated
from spatialme_tools.resources import ROOT

# One worker compiles PyMC's C++ for this model, and the other tests reuse it.
pytestmark = pytest.mark.xdist_group("pymc sampler")

WITHOUT = """
import sys
sys.modules.update(spatialme_fast=None, spatialme_tools=None)
import pandas as pd
import spatialme_lib as sme

table = pd.read_csv(sys.argv[1])
errors = {"income": sme.SurveyError(se="income_se")}
model = sme.areal_model("score ~ income", table, errors=errors, center=True)
sme.sample(model, 1, chains=2, thin=4, retries=1).to_netcdf(sys.argv[2])
"""


@pytest.fixture(scope="module")
def model():
    errors = {"income": sme.SurveyError(se="income_se")}
    return sme.areal_model("score ~ income", simulated.table(), errors=errors, center=True)


@pytest.fixture(scope="module")
def accelerated(model):
    return sme.sample(model, 1, retries=1, quiet=True)


def assert_alike(fit, accelerated, model):
    def answers(each):
        yield sme.summarize(each)
        yield sme.fitted(each)
        yield sme.true_values(each, "income")
        yield sme.effects(model, each).eval("sd = (upper - lower) / 4")

    for found, expected in zip(answers(fit), answers(accelerated), strict=True):
        assert (abs(found["estimate"] - expected["estimate"]) < 0.25 * expected["sd"]).all()
    assert sme.waic(fit)["estimate"] == pytest.approx(sme.waic(accelerated)["estimate"], abs=6)


def test_what_pm_sample_returns_becomes_a_fit(model, accelerated, tmp_path):
    idata = pm.sample(
        model=model, chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="pymc"
    )
    sme.from_pymc(idata, model).to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as fit:
        assert_alike(fit.load(), accelerated, model)
        assert sme.convergence(fit).divergences == int(idata["sample_stats"]["diverging"].sum())

    shorter = sme.areal_model(
        "score ~ income", simulated.table()[:50], errors=model.error_models, center=True
    )
    with pytest.raises(sme.InputError, match="do not fit this model"):
        sme.from_pymc(idata, shorter)
    with pytest.raises(sme.InputError, match=r"what pm\.sample returned"):
        sme.from_pymc(model, idata)


def test_the_library_samples_with_neither_of_the_other_packages(model, accelerated, tmp_path):
    simulated.table().to_csv(tmp_path / "table.csv")
    command = [sys.executable, "-c", WITHOUT, tmp_path / "table.csv", tmp_path / "fit.nc"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "so PyMC's own sampler is used" in done.stdout
    with xr.open_datatree(tmp_path / "fit.nc") as fit:
        assert fit.attrs["backend"] == "pymc"
        assert fit["unthinned"].sizes["draw"] == 4 * fit["posterior"].sizes["draw"]
        assert_alike(fit.load(), accelerated, model)


def test_the_backend_can_be_asked_for_and_can_keep_the_parameters_alone(model):
    with pytest.warns(sme.ConvergenceWarning):
        fit = sme.sample(model, 1, draws=20, tune=20, chains=2, backend="pymc", store_latent=False)
    assert fit.attrs["backend"] == "pymc"
    assert "x_income" not in fit["posterior"]
    assert np.isfinite(sme.summarize(fit)["estimate"]).all()


def test_a_compiler_that_was_asked_for_and_is_not_there_is_an_error(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "spatialme_fast.chains.sampler", None)
    with pytest.raises(sme.InputError, match='Use backend="pymc"'):
        sme.sample(model, backend="c")
