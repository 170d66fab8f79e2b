"""Building the book, in a scratch copy so that no tracked file changes."""

import copy
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from spatialme_lib.errors import InputError, SpatialMEError, require_choice
from spatialme_lib.files import staged
from spatialme_lib.publish.chapters import chapters, defaults, read_chapter
from spatialme_lib.publish.generated import scorecard_markdown, sources_markdown
from spatialme_lib.publish.runner import execute, warnings_in
from spatialme_lib.publish.standalone import mathjax_folder
from spatialme_lib.resources import IN_CHECKOUT, ROOT

_MARK = ".spatialme-book"


def build_book(
    out: Path | None, stored: bool = False, update: bool = False, only: Collection[str] = ()
) -> Path:
    """Execute the chapters, or `only` some, and build the site in `out`; return its front page."""
    out = out or (ROOT if IN_CHECKOUT else Path()) / "book" / "_build" / "html"
    if stored and (update or only):
        raise InputError("--stored executes nothing, so it cannot go with --update or --only.")
    if update and not IN_CHECKOUT:
        raise InputError("--update rewrites the project's notebooks, so it needs a checkout.")
    for name in only:
        require_choice(name, chapters(), "chapter")
    _refuse_foreign(out)

    notebooks = {name: read_chapter(name) for name in chapters()}
    fresh = [] if stored else list(only or notebooks)
    for name in fresh:
        notebooks[name] = _execute(name, notebooks[name], real=update)
    with tempfile.TemporaryDirectory() as scratch:
        site = _render(notebooks, Path(scratch))
        with staged(out) as stage:
            shutil.copytree(site, stage, dirs_exist_ok=True)
            (stage / _MARK).touch()
    if update:
        with staged(ROOT / "notebooks") as stage:
            for name in fresh:
                nbformat.write(notebooks[name], stage / f"{name}.ipynb")
    return out / "index.html"


def _refuse_foreign(out: Path) -> None:
    visible = [entry for entry in out.glob("*") if not entry.name.startswith(".")]
    if out.is_file() or (visible and not (out / _MARK).exists()):
        raise InputError(
            f"{out} holds something other than an earlier build of the book. "
            "Choose a new or empty folder."
        )


def _execute(name: str, notebook: NotebookNode, real: bool) -> NotebookNode:
    forced = {"data_source": "real"} if real and "data_source" in defaults(notebook) else {}
    print(f"Running {name}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        executed = execute(name, notebook, forced, Path(scratch))
    if warned := warnings_in(executed):
        raise SpatialMEError(f"{name} warned, and in the book warnings are errors:\n{warned}")
    executed.cells = [
        cell
        for cell in executed.cells
        if "injected-parameters" not in cell.metadata.get("tags", [])
    ]
    return executed


def _render(notebooks: Mapping[str, NotebookNode], scratch: Path) -> Path:
    source = scratch / "book"
    shutil.copytree(ROOT / "book", source, ignore=shutil.ignore_patterns("_build"))
    for folder in ("chapters", "_generated"):
        (source / folder).mkdir()
    for name, notebook in notebooks.items():
        nbformat.write(_for_sphinx(notebook), source / "chapters" / f"{name}.ipynb")
    pages = {"scorecard": scorecard_markdown(notebooks), "sources": sources_markdown()}
    for name, text in pages.items():
        (source / "_generated" / f"{name}.md").write_text(text, encoding="utf-8")

    print("Building the pages", file=sys.stderr)
    command = "from jupyter_book.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", command, "build", str(source), "-W", "--keep-going", "-q"],
        capture_output=True,
        text=True,
        check=False,
        env=os.environ | {"PYTHONUTF8": "1"},
    )
    if done.returncode:
        log = re.sub(r"\x1b\[[\d;]*m", "", done.stderr).replace(f"{source}{os.sep}", "")
        problems = [line for line in log.splitlines() if re.search("WARNING|ERROR", line)]
        raise SpatialMEError("The pages did not build:\n" + ("\n".join(problems) or log[-2000:]))
    site = source / "_build" / "html"
    # Copied after the build: Jupyter Book would load any script in _static on every page.
    mathjax, fonts = site / "_static" / "mathjax", Path("output", "chtml", "fonts")
    shutil.copytree(mathjax_folder() / fonts, mathjax / fonts)
    shutil.copy(mathjax_folder() / "tex-chtml.js", mathjax)
    return site


def _for_sphinx(notebook: NotebookNode) -> NotebookNode:
    """Move what MyST-NB looks for in a cell's metadata there: alt text and solution labels."""
    notebook = copy.deepcopy(notebook)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if alt := output.get("metadata", {}).get("image/png", {}).get("alt"):
                cell.metadata.setdefault("mystnb", {})["image"] = {"alt": alt}
        if "solution" in cell.metadata.get("tags", []):
            prompts = {"code_prompt_show": "Show the solution", "code_prompt_hide": "Hide it"}
            cell.metadata.setdefault("mystnb", {}).update(prompts)
    return notebook
