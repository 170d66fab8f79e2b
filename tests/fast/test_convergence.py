"""Ordinary models converge at the first try, and when one does not, the advice works."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse
from support import archipelago, evaluate, lattice

import spatialme_lib as sme
from spatialme_fast.chains import progress, warm_up
from spatialme_fast.program import Program, split
from spatialme_fast.reparameterisation.cholesky import Pattern
from spatialme_lib.results import advice
from spatialme_tools.resources import PROGRESS_VARIABLE
from spatialme_tools.studies import convergence as study


def test_the_transport_is_the_dense_one_and_has_the_numerical_gradient():
    areas, rng = lattice(4, 5), np.random.default_rng(0)
    inputs = rho, h, b, z = [pt.dscalar(), *(pt.tensor(shape=(20,)) for _ in range(3))]
    terms = [(1.0, sparse.diags_array(areas.degrees)), (-rho, areas.weights)]
    x, log_det = Pattern.of(terms).transport(terms, h, b, z)
    cost = (x * rng.normal(size=20)).sum() + 0.7 * log_det
    outputs = [x, log_det, cost, *pytensor.grad(cost, inputs)]
    f = pytensor.function(inputs, outputs, mode="FAST_COMPILE")
    given = [0.8, rng.uniform(0, 2, 20), rng.normal(size=20)]
    A = np.diag(areas.degrees + given[1]) - 0.8 * areas.weights.toarray()
    mean, half = f(*given, np.zeros(20))[:2]
    root = np.array([f(*given, unit)[0] - mean for unit in np.eye(20)])
    np.testing.assert_allclose(mean, np.linalg.solve(A, given[2]))
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(A))
    assert 2 * half == pytest.approx(np.linalg.slogdet(A)[1])
    point, shapes = np.r_[*given, rng.normal(size=20)], [(), *[(20,)] * 3]
    steps = [[f(*split(point + s * e, shapes))[2] for s in (1e-6, -1e-6)] for e in np.eye(61)]
    found = np.hstack(f(*split(point, shapes))[3:])
    np.testing.assert_allclose(found, -np.diff(steps).ravel() / 2e-6, atol=1e-6)


def test_under_a_gaussian_outcome_a_field_is_standard_normal_at_any_scale():
    areas, rng = archipelago(), np.random.default_rng(0)
    table = pd.DataFrame({"area": areas.ids, "y": rng.normal(size=7)})
    program = Program.of(sme.areal_model("y ~ 1", table, areas, field=sme.CAR()), [])
    field = next(each for each in program.inputs if each.type.shape == (7,))
    for scale in (0.0, 2.0, -2.0):
        values = [np.full(shape, scale) * (not shape) for shape in program.shapes]
        at, slopes = program.inputs.index(field), []
        for z in (np.zeros(7), *np.eye(7)):
            values[at] = z
            slopes.append(evaluate(program.inputs, pytensor.grad(program.logp, field), values))
        curvature = np.linalg.eigvalsh(slopes[0] - np.array(slopes[1:]))
        assert np.isclose(curvature, 1, atol=0.1).sum() >= 5  # the rest involve the level


@pytest.mark.parametrize(
    ("cell", "place", "counts", "signal"),
    [
        (("gaussian", "CAR", "none"), "columbus", "large", "strong"),
        (("gaussian", "SAR", "survey"), "columbus", "sparse", "absent"),
        (("gaussian", "Leroux", "none"), "georgia", "large", "weak"),
        (("nb2", "SAR", "none"), "north carolina", "large", "weak"),
        (("nb1", "BYM2", "classical"), "michigan", "sparse", "strong"),
        (("poisson", "LerouxAR1", "none"), "mexico", "sparse", "weak"),
    ],
)
def test_a_sample_of_the_grid(cell, place, counts, signal):
    model = study.simulate(cell, study.real_map(place), counts, signal, np.random.default_rng(0))
    fits = (study.fit_quietly(model, seed, 1000, retries=0)[0] for seed in (1, 2))
    assert any(sme.convergence(fit).ok for fit in fits)  # chains differ between machines


def complaint(model, **settings):
    with pytest.warns(sme.ConvergenceWarning) as caught:
        sme.sample(model, 1, quiet=True, **settings)
    return str(caught.pop(sme.ConvergenceWarning).message)


def counts_in_columbus():
    cell, rng = ("nb2", "CAR", "none"), np.random.default_rng(0)
    return study.simulate(cell, study.real_map("columbus"), "sparse", "weak", rng)


def steep_wall():
    with pm.Model() as model:
        pm.Gamma("x", 1, 1, shape=5)  # on the log scale, its right side is steep
    return model


@pytest.mark.parametrize(
    ("build", "poor"), [(counts_in_columbus, {"draws": 40}), (steep_wall, {"target_accept": 0.1})]
)
def test_the_advised_settings_cure_a_fit(build, poor, monkeypatch):
    monkeypatch.setattr(warm_up, "_MAX_HALVINGS", 0)  # they would rescue the long steps
    model = build()
    said = complaint(model, **poor).split("sample with ")[1]
    advised = {
        key: float(x) if "." in x else int(x) for key, x in re.findall(r"(\w+)=([\d.]*\d)", said)
    }
    assert set(poor) <= set(advised)
    assert sme.convergence(sme.sample(model, 1, quiet=True, **poor | advised)).ok


def test_the_advice_cures_a_field_beside_an_offset_error():
    cell, rng = ("poisson", "IID", "offset"), np.random.default_rng(0)
    model = study.simulate(cell, areas := study.real_map("columbus"), "large", "strong", rng)
    assert "multiply the exposure by the known share" in complaint(model, draws=100)
    table = model.design.rows.table.eval("people = people * share")
    cured = sme.areal_model(
        "y ~ x + w", table, areas, family="poisson", exposure="people", field=sme.IID()
    )
    assert sme.convergence(sme.sample(cured, 1, quiet=True)).ok


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sigma_u_pm10", "the size of the error in pm10"),
        ("latent_poverty[13001]", "the true poverty of 13001"),
        ("rho_time", "their dependence in time"),
        ("log(income)", "the slope of log(income)"),
    ],
)
def test_a_parameter_is_put_in_words(name, words):
    assert advice.meaning(name) == words


def test_progress_reaches_the_terminal_of_a_run_and_leaves_the_draws_alone(tmp_path, monkeypatch):
    model = sme.areal_model("y ~ 1", pd.DataFrame({"y": np.sin(np.arange(20_000))}))
    unwatched = sme.sample(model, 1, draws=8000, store_latent=False, quiet=True)
    monkeypatch.setenv(PROGRESS_VARIABLE, str(tmp_path / "terminal"))
    monkeypatch.setattr(progress, "_DELAY", 0)
    fit = sme.sample(model, 1, draws=8000, store_latent=False, quiet=True)
    assert re.search(
        r"[1-9]\d*/36000 \[\d+:\d+<\d+:\d+", (tmp_path / "terminal").read_text(encoding="utf-8")
    )
    assert fit["posterior"].to_dataset().equals(unwatched["posterior"].to_dataset())
