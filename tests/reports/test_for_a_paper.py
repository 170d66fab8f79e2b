"""Reports on misreported outcomes, blanks, groups and panels; and what they hand on."""

import json
from xml.etree import ElementTree

import docx
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from reporting import prepare

from spatialme_lib import InputError
from spatialme_tools.command import cli
from spatialme_tools.datasets import simulated, sources
from spatialme_tools.reports import checks, verdict
from spatialme_tools.reports.fitting import Fitted
from spatialme_tools.reports.inputs.settings import EXAMPLE
from spatialme_tools.reports.noise import Noise
from spatialme_tools.reports.risks import Risks
from spatialme_tools.reports.true_outcome import TrueOutcome
from spatialme_tools.reports.writing import methods, true_outcomes
from spatialme_tools.reports.writing.answers import Wording


def written(folder, table):
    table.to_csv(folder / "t.csv", index=False)
    return {"table": str(folder / "t.csv")}


def judged(given):
    fitted = Fitted.of(prepare(given), 1, 1000, 0.95)
    found = verdict.of_areas(Noise.of(fitted), fitted.replicas())
    return fitted, checks.table(found).set_index("check")


@pytest.fixture
def driving(needs):
    needs("licensing/driving.RData")
    return {
        "table": str(sources.fetch("licensing/driving.RData")),
        "formula": "totfat ~ gdl + C(state) + C(year)",
        "exposure": "statepop",
        "family": "nb2",
        "method": "ml",
    }


@pytest.mark.parametrize("panel", [{}, {"area": "state", "time": "year"}])
def test_a_panels_serial_correlation_is_a_doubt_and_clustering_cures_it(driving, panel):
    _, found = judged(driving | panel)
    assert found.outcome["serial correlation"] == "doubt"
    assert "ar1" in found.detail["serial correlation"]
    fitted, found = judged(driving | panel | {"cluster": "state"})
    assert "doubt" not in set(found.outcome)
    wording = Wording.of(fitted.findings(), fitted.analysis.design, "areas")
    assert [str(wording.findings.contrasts[k]) for k in wording.shown] == ["0 to 1"]
    assert "do not show" in wording.answer()
    assert wording.answer().count("\n") < 12
    assert "47 degrees of freedom" in methods.of_areas(fitted)


def test_a_report_on_under_reported_counts_with_blanks_and_groups(tmp_path):
    table = pd.read_csv(EXAMPLE["table"], dtype={"GEOID": str})
    table["district"] = table.index // 12
    table.loc[::9, "poverty"] = np.nan
    given = EXAMPLE | written(tmp_path, table) | {"field": "iid", "title": "Deaths & <poverty>"}
    given["formula"] = "deaths ~ poverty + (1|district)"
    given["errors"] = {"deaths": {"reported": [0.78, 0.82]}, "poverty": {"missing": True}}
    given["variable_labels"] = {"poverty": "Poor_households, %"}
    (tmp_path / "run.yml").write_text(json.dumps(given))
    out = tmp_path / "out"
    assert cli.main(["run", "own_areas", "-f", str(tmp_path / "run.yml"), "--out", str(out)]) == 0

    sweep = pd.read_csv(out / "reporting.csv")
    missed = sweep.query("contrast == 'unreported cases'")
    np.testing.assert_allclose(missed.estimate, missed.multiple * table.deaths.sum() / 4, rtol=0.03)
    assert np.ptp(sweep.query("variable == 'poverty'").estimate) < 0.005
    mapped = gpd.read_file(out / "own_areas.gpkg")
    assert mapped.true_count.sum() == pytest.approx(1.25 * table.deaths.sum(), rel=0.01)
    assert mapped.true_poverty.notna().all()

    page = (out / "own_areas.html").read_text(encoding="utf-8")
    assert "Deaths &amp; &lt;poverty&gt;</span>" in page
    assert ">Your areas<" not in page
    (word,) = docx.Document(out / "effects.docx").tables
    header, row = ([cell.text for cell in each.cells] for each in word.rows)
    assert header == ["Variable", "Change", "Naive", "Adjusted"]
    assert row[0] == "Poor_households, %"
    assert len(row[2]) == len(row[3])
    adjusted = pd.read_csv(out / "effects.csv").estimate.iloc[-1]
    assert float(row[3].split()[0]) == pytest.approx(adjusted, abs=0.005)
    latex = (out / "effects.tex").read_text(encoding="utf-8")
    assert rf"Poor\_households, \% & {' & '.join(row[1:])} \\" in latex
    assert ElementTree.parse(out / "figure-1.svg").getroot().tag.endswith("svg")


def test_a_report_on_belgiums_tests_gives_the_true_prevalence_and_a_doubt(needs):
    needs("serology/belgium.rda")
    test = {"sensitivity": [154, 181], "specificity": [322, 326]}
    fitted, found = judged(
        {
            "table": str(sources.fetch("serology/belgium.rda")),
            "reading": {"member": "serology"},
            "where": "collection_round == 1",
            "formula": "I(igg_cat == 'positive') ~ 1",
            "family": "binomial",
            "errors": {"igg_cat": test},
        }
    )
    true = TrueOutcome.of(fitted)
    assert "2.56% were positive" in true_outcomes.account(true)
    assert true.prevalence.estimate == pytest.approx(0.014, abs=0.002)
    assert Risks.of(fitted.analysis, fitted.fits["adjusted"]).overall < 0.02
    assert "could be near 0" in found.detail["reading"]


def test_the_methods_say_a_thing_once_and_put_the_priors_in_a_table(tmp_path):
    table = simulated.table().assign(**{"other": simulated.table(2).income, "other_se": 4})
    errors = {name: {"se": f"{name}_se"} for name in ("income", "other")}
    given = written(tmp_path, table) | {"formula": "score ~ income + other", "errors": errors}
    fitted = Fitted.of(prepare(given), 1, 1000, 0.95)
    fitted.fits[fitted.final]["sample_stats"]["transitions"].values[:] = 3
    said = methods.of_areas(fitted, beside_priors=True)
    assert "The chains made 3 transitions from each draw to the next." in said
    assert said.count("normal estimate") == 1
    assert "Each of income and other" in said
    assert "income_se and other_se respectively" in said
    assert "Normal(" not in said
    listed = {name for names, _ in methods.priors(fitted) for name in names.split(", ")}
    assert listed == set(fitted.analysis.models["adjusted"].priors.index)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"errors": {"deaths": {"reported": 0.9}}}, "two numbers"),
        ({"errors": {"deaths": {"reportd": [0.8, 0.9]}}}, "reported"),
        ({"errors": {"deaths": {"sensitivity": 0.9}}}, "also needs its specificity"),
        ({"errors": {"poverty": {"missing": False}}}, "remove it"),
        ({"cluster": "GEOID"}, "method ml"),
        ({"formula": "deaths ~ (1|GEOID)", "method": "ml", "errors": {}}, "group effects"),
    ],
)
def test_slips_are_refused_before_any_sampling(given, message):
    with pytest.raises(InputError, match=message):
        prepare(EXAMPLE | given)
