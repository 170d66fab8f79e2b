"""The project's files agree with one another."""

import ast
import inspect
import re
import shutil
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import spatialme_lib
from spatialme_lib.fields import Field
from spatialme_tools.book import scorecard_page
from spatialme_tools.notebooks import chapters, records, scorecard
from spatialme_tools.notebooks.reference import sections
from spatialme_tools.resources import PACKAGES, ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REQUIRED = [
    Requirement(r) for r in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"]
]
CASE_STUDIES = ["georgia", "michigan", "crashes", "kriging", "spacetime", "nation", "air"]
CASE_STUDIES += ["rhode_island", "states", "brazil", "suppression", "forecast", "confounders"]
CASE_STUDIES += ["corrections"]  # a foundation, on real data
# Each part may import from those before it. The accelerator's parts are not ordered.
LIBRARY = "moved errors environment cache limits cells spectra contiguity distances wald areas "
LIBRARY += "fields models results chains sampler kriging"
TOOLS = "resources files quiet readers datasets reports studies plots notebooks reports.writing"
TOOLS += " book command"
FLOW = [f"spatialme_lib.{part}" for part in LIBRARY.split()]
FLOW += ["spatialme_fast", *(f"spatialme_tools.{part}" for part in TOOLS.split())]


def test_conda_installs_what_pyproject_declares():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))[
        "dependencies"
    ]
    assert conda[:2] == [f"python{PROJECT['requires-python']}", "c-compiler"]
    assert pip["pip"] == ["--editable .[dev]"]
    listed = {re.sub("-(base|core)|python-(?=graphviz)", "", each) for each in conda}
    wanted = {re.sub(r"\[.*\]", "", each) for each in PROJECT["dependencies"]}
    assert {Requirement(each).name for each in wanted - listed} == {
        "nutpie",
        "django-static-mathjax",
        "ziglang",
    }


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize("version", [(3, 10), (3, 15)])
def test_an_unsupported_python_is_refused_before_anything_is_installed(tmp_path, version):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.version_info = {version}")
    python = f"PYTHON=env PYTHONPATH={tmp_path} {sys.executable}"
    command = ["make", "install", python, f"VENV={tmp_path / 'venv'}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode
    assert f"needs Python 3.11, 3.12, 3.13 or 3.14, not 3.{version[1]}." in done.stderr
    assert not (tmp_path / "venv").exists()


def test_nothing_sends_a_user_to_a_package_of_our_name():
    folders = [ROOT / name for name in ("book", "notebooks", *PACKAGES)]
    paths = [p for f in folders for p in f.rglob("*") if p.suffix in (".md", ".py", ".ipynb")]
    for path in [ROOT / "README.md", *paths]:
        assert not re.search(r"install\W+spatialme", path.read_text(encoding="utf-8")), path


def test_the_lock_satisfies_pyproject_on_every_python():
    pins = [
        Requirement(line)
        for line in (ROOT / "requirements.lock").read_text(encoding="utf-8").splitlines()
    ]
    for python in ("3.11", "3.12", "3.13", "3.14"):
        machine = {"python_version": python, "python_full_version": f"{python}.0"}
        locked = {
            canonicalize_name(pin.name): next(iter(pin.specifier)).version
            for pin in pins
            if pin.marker is None or pin.marker.evaluate(machine)
        }
        for need in REQUIRED:
            assert locked[canonicalize_name(need.name)] in need.specifier, need


def modules(*packages):
    """Each module's dotted name, with its syntax tree."""
    for path in (p for package in packages for p in sorted((ROOT / package).rglob("*.py"))):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spatialme_"):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.startswith("spatialme_"))


def step_of(name):
    steps = [k for k, part in enumerate(FLOW) if f"{name}.".startswith(f"{part}.")]
    return max(steps, default=None)


def test_imports_flow_one_way():
    upwards = set()
    for name, tree in modules(*PACKAGES):
        if name in PACKAGES or name.startswith("spatialme_lib.shortcuts"):
            continue
        own = step_of(name)
        assert own is not None, name
        upwards |= {(name, each) for each in imports(tree) if (step_of(each) or 0) > own}
    assert upwards == {
        ("spatialme_lib.sampler", "spatialme_fast.chains.sampler.NutsSampler"),
        ("spatialme_lib.sampler", "spatialme_fast.laplace.sampler.LaplaceSampler"),
    }


def test_the_models_have_no_import_cycle():
    trees = dict(modules("spatialme_lib/models"))
    graph = {name: {each.rpartition(".")[0] for each in imports(t)} for name, t in trees.items()}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("spatialme_lib.models.error_model") < order.index("spatialme_lib.models")


def test_the_statistics_hold_no_machinery():
    for folder in ("fields", "models"):
        for path in (ROOT / "spatialme_lib" / folder).glob("*.py"):
            assert not re.search(r"\.shared\(|nutpie|numba", path.read_text(encoding="utf-8")), path


def test_few_places_ask_which_kind_an_error_is():
    kind = re.compile(
        r"\b(Survey|Classical|Predicted|Offset|Trend)(Error|Term)\b|Surveyed|Report|Mis[cs]"
    )
    asking = [
        name
        for name, tree in modules(*PACKAGES)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "isinstance"
        and kind.search(ast.unparse(node.args[1]))
    ]
    assert 0 < len(asking) <= 10
    assert "spatialme_lib.models.builder" not in asking


@pytest.mark.parametrize("name", spatialme_lib.__all__)
def test_an_exported_name_has_a_whole_docstring(name):
    member = getattr(spatialme_lib, name)
    _, parts = sections(member)
    assert f"sme.{name}" in parts["Examples"]
    if inspect.isclass(member) and issubclass(member, Exception):
        return
    headings = re.findall(r"^\S.*", parts.get("Parameters", ""), re.MULTILINE)
    described = {each for heading in headings for each in heading.split(", ")}
    assert described == set(inspect.signature(member).parameters)
    assert inspect.isclass(member) or parts["Returns"]
    is_model = inspect.isclass(member) and issubclass(member, spatialme_lib.ErrorModel | Field)
    if (is_model and name != "ErrorModel") or name.endswith("_model"):
        assert {"Notes", "References"} <= set(parts)


def test_a_type_checker_sees_the_public_names(tmp_path):
    code = "import spatialme_lib as sme\nreveal_type(sme.CAR().rho)\nsme.nothing"
    options = [
        "--config-file=",
        "--follow-imports=silent",
        "--no-site-packages",
        f"--cache-dir={tmp_path}",
    ]
    command = [sys.executable, "-m", "mypy", *options, "-c", code]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.search(r'type is "(builtins.)?float \| None"', said)
    assert 'has no attribute "nothing"' in said


@pytest.mark.parametrize("name", chapters.chapters())
def test_stored_notebooks_hold_a_whole_run_on_real_data(name):
    notebook = chapters.read_chapter(name)
    real = "data_source" in chapters.defaults(notebook)  # the others have simulated data only
    assert real == (name in CASE_STUDIES)
    audit = name in map(chapters.audit_of, CASE_STUDIES)
    assert "seed" in chapters.defaults(notebook)
    assert records.recorded(notebook, "data") == ["real" if real or audit else "simulated"]
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    printed = list(scorecard.published(name.split("/")[1])["printed"]) if audit else []
    assert [row["printed"] for row in records.recorded(notebook, "scores")] == printed
    for output in records.outputs(notebook):
        if "image/png" in output.get("data", {}):
            assert output.metadata["image/png"]["alt"]
    assert chapters.chapters()[name].stat().st_size < 1.5e6


def test_the_reference_documents_every_exported_name():
    notebook = chapters.read_chapter("reference")
    assert sorted(records.recorded(notebook, "documented")) == spatialme_lib.__all__


def test_the_readme_repeats_the_stored_findings_and_totals():
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    notebooks = [chapters.read_chapter(name) for name in CASE_STUDIES]
    for notebook in notebooks:
        assert records.recorded(notebook, "finding")[0] in readme
    everything = {name: chapters.read_chapter(name) for name in chapters.chapters()}
    scores = scorecard_page.gathered(everything, "scores").query("kind == 'paper'")
    same, weak, differ, other = scorecard.tally(scores).values()
    left = len(scores.query("verdict == 'differs' and cause == ''"))
    assert f"papers print {len(scores)} results: {same} match, {weak} are inconclusive, " in readme
    assert f"{differ} differ and {other} rest on" in readme
    assert f"all but {left} of the differences" in readme


def test_the_citation_is_of_this_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"]
        == PROJECT["version"]
    )
