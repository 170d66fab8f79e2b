"""Thinned fits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import lattice

import spatialme_lib as sme
from spatialme_fast import sampler
from spatialme_lib import chains


@pytest.fixture(scope="module")
def counts():
    areas, rng = lattice(6, 7), np.random.default_rng(0)
    x, phi = rng.normal(size=42), sme.CAR().draw(areas, seed=rng, rho=0.8, sigma=0.5)
    table = pd.DataFrame({"area": areas.ids, "x": x, "y": rng.poisson(np.exp(4 + x / 3 + phi))})
    return sme.areal_model("y ~ x", table, areas, family="poisson", field=sme.CAR())


def test_thinning_keeps_the_summary_and_the_verdict_of_every_draw(counts, tmp_path):
    whole, thinned = (sme.sample(counts, 1, thin=thin) for thin in (1, 7))
    xr.testing.assert_equal(
        thinned["posterior"].to_dataset(), whole["posterior"].to_dataset().thin(draw=7)
    )
    thinned.to_netcdf(tmp_path / "fit.nc")
    thinned = xr.load_datatree(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sme.summarize(thinned), sme.summarize(whole))
    assert sme.convergence(thinned) == sme.convergence(whole)
    np.testing.assert_allclose(sme.fitted(thinned).estimate, sme.fitted(whole).estimate, rtol=0.04)
    assert len(sme.summarize(thinned, ["x", "phi", "rho"])) == 44
    assert sme.to_arviz(thinned)["log_likelihood"]["y"].shape == (4, 143, 42)


def test_only_some_areas_keep_every_draw(counts, monkeypatch):
    monkeypatch.setattr(chains, "_WATCHED", 10)
    fit = sme.sample(counts, 1, thin=10)
    some = fit["unthinned"]["phi"]
    assert some.shape == (4, 1000, 9)
    xr.testing.assert_equal(some.thin(draw=10), fit["posterior"]["phi"].sel(area=some["area"]))


def test_fields_that_were_integrated_out_are_drawn_at_the_kept_draws():
    areas, rng = lattice(5, 6), np.random.default_rng(0)
    y = sme.Leroux().draw(areas, seed=rng, rho=0.8, sigma=1) + rng.normal(0, 0.3, (4, 30))
    table = pd.DataFrame({"area": [*areas.ids] * 4, "t": np.repeat(range(4), 30), "y": y.ravel()})
    model = sme.areal_model("y ~ 1", table, areas, field=sme.LerouxAR1(), time="t")
    fit = sme.sample(model, 1, thin=5, retries=2)
    assert fit["posterior"]["predictor"].shape == (4, 200, 120)
    assert sme.fitted(fit)["estimate"].corr(table.set_index(["area", "t"])["y"]) > 0.8


@pytest.mark.parametrize("thin", [0, 2.5, 101])
def test_a_thinning_that_leaves_too_little_is_refused(counts, thin):
    with pytest.raises(sme.InputError, match="from 1 to 100"):
        sme.sample(counts, thin=thin)


def test_draws_that_would_fill_the_memory_are_announced_with_a_cure(counts, monkeypatch, capsys):
    monkeypatch.setattr(sampler, "_LARGE_BYTES", 1e6)
    sme.sample(counts, 1, quiet=True)
    thin = int(capsys.readouterr().out.partition("thin=")[2].partition(",")[0])
    sme.sample(counts, 1, quiet=True, thin=thin)
    assert not capsys.readouterr().out
