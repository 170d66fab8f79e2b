"""The sampler's coordinates are a true change of variables, and the C code computes the graph."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import PYTHON, archipelago, evaluate

import spatialme_lib as sme
from spatialme_fast import compiler
from spatialme_fast.compiler import (
    UntranslatableError,
    compile_model,
    native,
    toolchain,
    translate,
)
from spatialme_fast.compiler.native import NativeModel
from spatialme_fast.integration.gaussian import Integrated
from spatialme_fast.program import Program, split
from spatialme_fast.reparameterisation import fields, kinds, regression
from spatialme_lib import (
    BYM2,
    CAR,
    ICAR,
    IID,
    SAR,
    ClassicalError,
    Leroux,
    LerouxAR1,
    OffsetError,
    Prior,
    StudentT,
    SurveyError,
    areal_model,
)

COUNTS = {"family": "poisson", "exposure": "n"}
CASES = {
    "poisson car": COUNTS | {"field": CAR()},
    "binomial iid": {"family": "binomial", "exposure": "n", "field": IID(), "center": True},
    "gaussian car": {"field": CAR(), "priors": {"rho": Prior("Beta", alpha=2, beta=3)}},
    "censored": COUNTS | {"formula": "hidden ~ x", "censored_below": 10, "field": StudentT()},
    "survey": COUNTS | {"field": CAR(), "errors": {"x": SurveyError(se="se", scale="logit")}},
    "survey t": COUNTS | {"errors": {"x": SurveyError(se="se", field=StudentT())}},
    "share": {"errors": {"x": SurveyError(se="se", base="n", field=IID())}},
    "share as outcome": {"formula": "x ~ w", "errors": {"x": SurveyError(se="se", base="n")}},
    "three noisy": COUNTS
    | {
        "formula": "y ~ x + w + v + C(year)",
        "field": CAR(),
        "errors": {
            "x": SurveyError(se="se", base="n"),
            "w": ClassicalError(sigma=0.3),
            "v": SurveyError(se="se", field=IID(), correlation={"x": 0.4}),
        },
        "changing": True,
    },
    "two noisy": {
        "formula": "y ~ x + w + v",
        "errors": {name: ClassicalError(sigma=0.1) for name in "xw"},
    },
    "poisson sar": COUNTS | {"field": SAR()},
    "nb1 icar": COUNTS | {"family": "nb1", "field": ICAR()},
    "nb2 bym2": COUNTS | {"family": "nb2", "field": BYM2()},
    "nb2 censored": COUNTS | {"family": "nb2", "formula": "hidden ~ x", "censored_below": 10},
    "zip offset": COUNTS | {"family": "zip", "errors": {"n": OffsetError("share")}},
    "offset and field": COUNTS | {"field": CAR(), "errors": {"n": OffsetError("share", BYM2())}},
    "bounded": COUNTS | {"errors": {"x": SurveyError(se="se", bounds=(0, 1))}},
    "leroux offset": COUNTS
    | {"field": LerouxAR1(), "errors": {"n": OffsetError("share", Leroux())}},
    "leroux survey": COUNTS
    | {"field": LerouxAR1(stationary=True), "errors": {"x": SurveyError(se="se")}},
    "classical": COUNTS | {"errors": {"w": ClassicalError(covariates="x", field=LerouxAR1())}},
    "gaussian bym2": {"field": BYM2(), "single": True},
    "gaussian sar": {"field": SAR(), "single": True},
    "nb1 pooled": COUNTS | {"family": "nb1", "field": ICAR(), "single": True},
    "nb2 pooled": COUNTS
    | {"family": "nb2", "field": CAR(), "single": True, "errors": {"n": OffsetError("share")}},
    "integrated": {
        "field": LerouxAR1(),
        "errors": {"w": ClassicalError(field=LerouxAR1())},
        "priors": {"tau_y": Prior("Gamma", alpha=2, beta=1)},
    },
}


def build(case, seed=0):
    areas, rng = archipelago(), np.random.default_rng(seed)
    rows = pd.DataFrame({"area": np.repeat(areas.ids[:-1], 2), "year": [1, 2] * 6})
    rows = rows.assign(y=rng.poisson(9, 12), n=rng.integers(40, 90, 12), w=rng.normal(size=12))
    rows = rows.assign(x=np.repeat(rng.uniform(0.2, 0.8, 6), 2), se=0.05, share=rows.year / 3)
    rows["hidden"] = rows.y.astype(object).mask(rows.index % 5 == 0, "Suppressed")
    if case == "integrated":  # it needs every area
        rows = pd.concat([rows, rows[:2].assign(area="g")])
    options = {"formula": "y ~ x + w"} | CASES[case]
    rows["v"] = rng.normal(size=len(rows))
    if options.pop("changing", False):
        rows["x"] = rng.uniform(0.2, 0.8, len(rows))
    rows = rows[::2] if options.pop("single", False) else rows
    return areal_model(data=rows, areas=areas, time="year", **options)


def somewhere(program):
    return np.random.default_rng(1).uniform(-1, 1, program.size)


@pytest.mark.parametrize("case", CASES)
def test_c_agrees_with_pytensor(case):
    program = Program.of(build(case), ["predictor"] * (case != "integrated"))
    point = somewhere(program)
    outputs = [program.logp, *pytensor.grad(program.logp, program.inputs)]
    logp, *gradients = evaluate(program.inputs, outputs, split(point, program.shapes))
    found, gradient = NativeModel.of(program).calls.logp(point)
    assert found == pytest.approx(logp, rel=1e-10)
    np.testing.assert_allclose(gradient, np.hstack(gradients), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_coordinates_leave_the_posterior_unchanged(case, large, monkeypatch):
    """Their density is the model's own, times a Jacobian found by finite differences."""
    monkeypatch.setattr(fields, "_MOST_VALUES", 0 if large else 100)
    monkeypatch.setattr(regression, "is_strong", lambda *evidence: False)
    monkeypatch.setattr(kinds, "is_strong", lambda *evidence: False)
    model = build(case)
    exact = Integrated.of(model)
    free = [rv for rv in model.free_RVs if not (exact and rv in exact.replaced)]
    program, plain = Program.of(model, [rv.name for rv in free]), Program.of(model, [], False)
    unconstrained = []
    for rv, value in zip(free, program.stored, strict=True):
        transform = model.rvs_to_transforms[rv]
        unconstrained.append(transform.forward(value, *rv.owner.inputs) if transform else value)
    function = pytensor.function(program.inputs, [program.logp, *unconstrained], mode=PYTHON)

    def own(values):
        if exact:  # test_integration.py holds this one to the dense likelihood
            return evaluate(plain.inputs, plain.logp, values)
        return evaluate(model.value_vars, model.logp(), values)

    def excess(point):
        def mapped(x):
            return np.hstack(function(*split(x, program.shapes))[1:])

        steps = 1e-6 * np.eye(len(point))
        jacobian = np.array([mapped(point + h) - mapped(point - h) for h in steps]) / 2e-6
        logp, *values = function(*split(point, program.shapes))
        return logp - own(values) - np.linalg.slogdet(jacobian)[1]

    assert excess(somewhere(program)) == pytest.approx(excess(-somewhere(program) / 2), abs=1e-5)


def test_new_data_and_prior_values_need_no_compiling(monkeypatch):
    first = NativeModel.of(Program.of(build("gaussian car"), ["rho"]))
    monkeypatch.setattr(toolchain, "_run", lambda *args: pytest.fail("compiled again"))
    monkeypatch.setitem(CASES["gaussian car"]["priors"], "rho", Prior("Beta", alpha=1, beta=1))
    program = Program.of(build("gaussian car", seed=5), ["rho"])
    densities = [m.calls.logp(somewhere(program))[0] for m in (first, NativeModel.of(program))]
    assert densities[0] != densities[1]


@pytest.mark.parametrize("case", ["survey", "nb2 bym2", "zip offset", "censored", "classical"])
def test_no_model_has_its_data_in_its_source(case, monkeypatch):
    monkeypatch.setattr(kinds, "is_strong", lambda *evidence: False)  # one choice for all
    texts, load = set(), native.load
    monkeypatch.setattr(native, "load", lambda source: texts.add(source) or load(source))
    for seed in range(3):
        NativeModel.of(Program.of(build(case, seed), []))
    assert len(texts) == 1


def test_the_builders_gamma_functions_agree_with_scipy():
    with pm.Model() as model:
        pm.Potential("p", pt.gammaln(pm.Flat("x")))
    compiled = NativeModel.of(replace(Program.of(model, []), vetted=True, start=2.0))
    for x in np.geomspace(1e-12, 1e200, 300):
        value, (slope,) = compiled.calls.logp([x])
        assert value == pytest.approx(special.gammaln(x), rel=1e-12, abs=1e-12)
        assert slope == pytest.approx(special.digamma(x), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("wrong", ["{0}", "1.00001 * exp({0})"])
def test_a_wrong_translation_misses_the_cache_and_is_caught_before_sampling(monkeypatch, wrong):
    with pm.Model() as model:
        pm.Normal("y", pt.exp(pm.Normal("b")), observed=1.0)
    assert compile_model(model, ["b"]).backend == "c"
    monkeypatch.setitem(translate._SCALAR, "Exp", wrong)
    monkeypatch.setattr(compiler, "_with_numba", lambda program: "the numba route")
    assert compile_model(model, ["b"]) == "the numba route"
    with pytest.raises(UntranslatableError, match="disagree"):
        compile_model(model, ["b"], backend="c")


def test_a_kept_translation_follows_new_values_and_yields_to_new_indices():
    counts = pytensor.shared(np.array([1.0, 1, 4]))
    with pm.Model() as model:
        distinct, which = pt.unique(counts, return_inverse=True)
        pm.Normal("y", (pm.Normal("b") * distinct)[which], observed=np.arange(3.0))
    kept = NativeModel.of(Program.of(model, []))
    counts.set_value(np.array([2.0, 2, 3]))
    expected = stats.norm([0, 1, 1, 1.5]).logpdf([0.5, 0, 1, 2]).sum()
    assert kept.refreshed().calls.logp(np.array([0.5]))[0] == pytest.approx(expected)
    for changed in ([2.0, 3, 3], [1.0, 2, 3], [1.0, 1, 4, 4]):
        counts.set_value(np.array(changed))
        assert kept.refreshed() is None


def test_a_product_with_many_columns():
    X = np.random.default_rng(0).normal(size=(40, 20))
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Normal("b", shape=20), observed=np.ones(40))
    program = Program.of(model, ["b"])
    b = somewhere(program)
    gradient = NativeModel.of(program).calls.logp(b)[1]
    np.testing.assert_allclose(gradient, X.T @ (1 - X @ b) - b)


GRAPHS = {
    "transposed": lambda A, v: (A.T * v[:, None]).sum(axis=0) ** 2,
    "matrix product": lambda A, v: pt.tanh(A @ A.T),
    "repeated index": lambda A, v: A[[0, 2, 2, 1], [3, 0, 0, 1]] * v,
    "repeated rows": lambda A, v: pt.exp(A[[2, 2, 0]] - v),
    "reversed slices": lambda A, v: A[::-1, 1:] * v[:-1] / (1 + v[1:] ** 2),
    "reshaped": lambda A, v: A.T.reshape((2, 6)).max(axis=1) * A[0, 0],
    "overwritten": lambda A, v: pt.set_subtensor(A[1], v**2) * A,
    "incremented": lambda A, v: pt.inc_subtensor(v[[0, 0, 3]], A[:, 1]) * v,
    "shifted": lambda A, v: pt.exp(v)[1:] * pt.exp(v)[:-1] - pt.exp(v).mean(),
    "special": lambda A, v: pt.gammaln(pt.softplus(A)) * pt.switch(v < A, pt.sigmoid(v), abs(A)),
}


@pytest.mark.parametrize("graph", GRAPHS)
def test_operations_that_a_user_might_add(graph):
    inputs = [pt.tensor(shape=(3, 4)), pt.tensor(shape=(4,))]
    terms = GRAPHS[graph](*inputs)
    program = Program(
        inputs, (terms * (1 + terms)).sum() + inputs[0].sum() * inputs[1].sum(), [terms]
    )
    outputs = [program.logp, *pytensor.grad(program.logp, inputs)]
    logp, *gradients = evaluate(inputs, outputs, split(somewhere(program), program.shapes))
    found, gradient = NativeModel.of(program).calls.logp(somewhere(program))
    assert found == pytest.approx(logp)
    np.testing.assert_allclose(gradient, np.r_[gradients[0].ravel(), gradients[1]], atol=1e-9)


def test_stored_matrices_keep_their_order():
    means = np.arange(12.0).reshape(4, 3)
    with pm.Model() as model:
        pm.Deterministic("flipped", pm.Normal("A", means, 0.1).T)
    found = sme.draws_of(sme.sample(model, 1, backend="c", retries=2, quiet=True), "flipped")
    np.testing.assert_allclose(found.mean(axis=0), means.T, atol=0.02)


def test_discrete_unknowns_are_refused():
    with pm.Model() as model:
        pm.Poisson("k", 3.0)
    with pytest.raises(sme.InputError, match="discrete unknowns k"):
        sme.sample(model)


def test_an_impossible_point_is_rejected():
    with pm.Model() as model:
        pm.Normal("y", sigma=pm.Normal("scale"), observed=1.0)
    compiled = NativeModel.of(Program.of(model, ["scale"]))
    assert np.isfinite(compiled.calls.logp(np.array([1.0]))[0])
    assert compiled.calls.logp(np.array([-1.0]))[0] == -np.inf


def test_other_operations_take_the_numba_route():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x + 0.001 * pt.sin(x), observed=2.0)
    with pytest.raises(UntranslatableError, match="Sin"):
        compile_model(model, ["x"], backend="c")
    fit = sme.sample(model, 1, retries=2, quiet=True)
    assert fit.attrs["backend"] == "numba"
    assert sme.draws_of(fit, "x").mean() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_without_a_c_compiler_numba_gives_the_same_posterior(monkeypatch):
    models = [build("poisson car", seed) for seed in (0, 1)]
    in_c = [
        sme.summarize(sme.sample(model, 1, target_accept=0.97, retries=2, quiet=True))
        for model in models
    ]
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(toolchain, "_compiler", toolchain._compiler.__wrapped__)
    for model, expected in zip(models, in_c, strict=True):  # the second reuses the first's code
        compiler._KEPT.clear()
        fit = sme.sample(model, 2, target_accept=0.97, retries=2, quiet=True)
        assert fit.attrs["backend"] == "numba"
        gap = (sme.summarize(fit).estimate - expected.estimate) / expected.sd
        assert gap.abs().max() < 0.15


USUAL = [["cc"], ["gcc"], ["clang"], [sys.executable, "-m", "ziglang", "cc"]]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("", USUAL),
        ("cl.exe", USUAL),
        ("ccache gcc -m64", [["ccache", "gcc", "-m64"]]),
        (r"C:\mingw\bin\gcc.exe", [[r"C:\mingw\bin\gcc.exe"]]),
        (r'"C:\Program Files\LLVM\clang.exe" -w', [[r"C:\Program Files\LLVM\clang.exe", "-w"]]),
    ],
)
def test_the_compiler_is_read_from_cc_or_looked_for(monkeypatch, given, expected):
    monkeypatch.setenv("CC", given)
    assert toolchain.candidates() == expected


def test_with_no_compiler_on_the_path_zigs_gives_the_same_posterior(monkeypatch):
    pytest.importorskip("ziglang")
    rows = pd.DataFrame({"x": np.linspace(-1, 1, 60), "y": np.arange(60) // 6})
    models = [sme.areal_model("y ~ x", rows, family="nb2") for _ in range(2)]
    usual = sme.summarize(sme.sample(models[0], 1, quiet=True, retries=2)).loc["x"]
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(toolchain, "_compiler", toolchain._compiler.__wrapped__)
    assert "ziglang" in toolchain._compiler()[0]
    fit = sme.sample(models[1], 1, backend="c", quiet=True, retries=2)
    assert sme.summarize(fit).estimate["x"] == pytest.approx(usual.estimate, abs=usual.sd / 4)
