"""Building the book, in a scratch copy so that no tracked file changes."""

import shutil
import sys
import tempfile
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from spatialme_lib.errors import InputError, SpatialMEError, require_choice
from spatialme_tools.book.browser import find_browser
from spatialme_tools.book.drift import require_same_numbers
from spatialme_tools.book.parallel import in_lanes
from spatialme_tools.book.pdf import PDF, write_pdf
from spatialme_tools.book.reuse import Runs
from spatialme_tools.book.site import render
from spatialme_tools.files import staged
from spatialme_tools.notebooks.chapters import audit_of, chapters, defaults, read_chapter
from spatialme_tools.notebooks.records import cover, handed_over, is_simulated
from spatialme_tools.notebooks.runner import announce_simulation, execute, warnings_in
from spatialme_tools.resources import IN_CHECKOUT, ROOT

_MARK = ".spatialme-book"
_COVER = "georgia"
_LANES = 2
# With a chapter on each core, idle BLAS threads would only spin.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_STORED = (
    "\n\n*This is the stored run on real data. In this build the lesson ran on simulated data.*"
)


def build_book(
    out: Path | None,
    stored: bool = False,
    update: bool = False,
    only: Collection[str] = (),
    fresh: bool = False,
    check: bool = False,
    pdf: bool = False,
) -> Path:
    """Execute the chapters, or `only` some, and build the site in `out`; return its front page."""
    out = out or (ROOT if IN_CHECKOUT else Path()) / "book" / "_build" / "html"
    if stored and (update or only or fresh or check):
        raise InputError("--stored executes nothing, so it takes only --out and --pdf.")
    if update and not IN_CHECKOUT:
        raise InputError("--update rewrites the project's notebooks, so it needs a checkout.")
    for name in only:
        require_choice(name, chapters(), "chapter")
    _refuse_foreign(out)
    browser = find_browser() if pdf else None

    notebooks = {name: read_chapter(name) for name in chapters()}
    lessons = {audit_of(name): name for name in notebooks}
    wanted = {*only, *map(audit_of, only if update else ())}
    chosen = [] if stored else [n for n in notebooks if n in wanted or not only]
    runs = Runs()

    def refresh(name: str) -> None:
        committed = notebooks[name]
        forced = {"data_source": "real"} if update and "data_source" in defaults(committed) else {}
        with tempfile.TemporaryDirectory() as scratch:
            if name in lessons:
                if is_simulated(lesson := notebooks[lessons[name]]):
                    committed.cells[0].source += _STORED
                    return
                forced["lesson"] = str(Path(scratch, "lesson.ipynb"))
                nbformat.write(handed_over(lesson), forced["lesson"])
            run = partial(_execute, name, committed, forced)
            notebooks[name] = runs.get(name, committed, forced, run, fresh)
        announce_simulation(name, notebooks[name])
        if check:
            require_same_numbers(name, committed, notebooks[name])

    # A replication follows its lesson. Stored runs are made alone, since they record their times.
    jobs: dict[str, list[str]] = {}
    for name in chosen:
        jobs.setdefault(lessons.get(name, name), []).append(name)
    in_lanes(refresh, list(jobs.values()), 1 if update else _LANES)
    with tempfile.TemporaryDirectory() as scratch:
        site = render(ROOT / "book", notebooks, Path(scratch))
        with staged(out, outdated=[PDF]) as stage:
            shutil.copytree(site, stage, dirs_exist_ok=True)
            (stage / _MARK).touch()
            if browser:  # here, since a browser installed as a snap cannot read the scratch folder
                write_pdf(ROOT / "book", stage, browser)
    if update:
        with staged(ROOT / "notebooks") as stage:
            if lessons.keys() & chosen:  # the folder is replaced whole
                shutil.copytree(ROOT / "notebooks" / "replication", stage / "replication")
            for name in chosen:
                nbformat.write(notebooks[name], stage / f"{name}.ipynb")
        if _COVER in chosen and (found := cover(notebooks[_COVER])):
            (ROOT / "book" / "cover.png").write_bytes(found[0])  # the README's figure
    return out / "index.html"


def _refuse_foreign(out: Path) -> None:
    visible = [entry for entry in out.glob("*") if not entry.name.startswith(".")]
    if out.is_file() or (visible and not (out / _MARK).exists()):
        raise InputError(
            f"{out} holds something other than an earlier build of the book. "
            "Choose a new or empty folder."
        )


def _execute(name: str, notebook: NotebookNode, forced: Mapping[str, str]) -> NotebookNode:
    print(f"Running {name}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        executed = execute(name, notebook, forced, Path(scratch), _ONE_THREAD)
    if warned := warnings_in(executed):
        raise SpatialMEError(f"{name} warned, and in the book warnings are errors:\n{warned}")
    executed.cells = [
        cell
        for cell in executed.cells
        if "injected-parameters" not in cell.metadata.get("tags", [])
    ]
    return executed
