"""The project's files agree with one another."""

import ast
import re
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from spatialme_lib.publish import chapters, records, scorecard
from spatialme_lib.resources import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = [
    Requirement(r) for r in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"]
]
FLOW = [
    *(
        "errors",
        "resources",
        "files",
        "limits",
        "spectra",
        "datasets",
        "areas",
        "fields",
        "models",
        "inference",
    ),
    *("kriging", "studies", "own", "plots", "publish", "cli"),
]


def test_conda_installs_what_pyproject_declares():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert conda[0].startswith(f"python{PROJECT['requires-python']}")
    assert pip["pip"] == ["--requirement requirements.lock", "--editable .[dev]"]
    assert not {re.split("[<>=]", name)[0] for name in conda} & {r.name for r in REQUIRED}


def test_the_lock_satisfies_pyproject_on_every_python():
    pins = [Requirement(line) for line in (ROOT / "requirements.lock").read_text().splitlines()]
    for python in ("3.11", "3.12", "3.13"):
        machine = {"python_version": python, "python_full_version": f"{python}.0"}
        locked = {
            canonicalize_name(pin.name): next(iter(pin.specifier)).version
            for pin in pins
            if pin.marker is None or pin.marker.evaluate(machine)
        }
        for need in REQUIRED:
            assert locked[canonicalize_name(need.name)] in need.specifier, need


def test_imports_flow_one_way():
    package = ROOT / "spatialme_lib"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        step = FLOW.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("spatialme_lib"):
                source = [*node.module.split("."), node.names[0].name][1]
                assert FLOW.index(source) <= step, (path, node.module)


@pytest.mark.parametrize("name", chapters.chapters())
def test_stored_notebooks_hold_a_whole_run_on_real_data(name):
    notebook = chapters.read_chapter(name)
    own = name in records.ATTACHMENTS  # these are stored with their simulated examples
    assert {"seed", "reading" if own else "data_source"} <= set(chapters.defaults(notebook))
    assert records.recorded(notebook, "data") == ["simulated" if own else "real"]
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    printed = [] if own else list(scorecard.published(name)["printed"])
    assert [row["printed"] for row in records.recorded(notebook, "scores")] == printed
    for output in records.outputs(notebook):
        if "image/png" in output.get("data", {}):
            assert output.metadata["image/png"]["alt"]
