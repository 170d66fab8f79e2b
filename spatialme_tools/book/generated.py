"""The parts of the book that are written from results and from the list of sources."""

import re
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

import yaml
from nbformat import NotebookNode

from spatialme_lib.errors import counted
from spatialme_tools.book.benchmarks import benchmark_markdown
from spatialme_tools.book.repository import Repository
from spatialme_tools.book.scorecard_page import scorecard_markdown
from spatialme_tools.datasets.sources import sources
from spatialme_tools.notebooks.chapters import read_chapter
from spatialme_tools.notebooks.records import cover, figures, is_simulated, recorded
from spatialme_tools.notebooks.scorecard import markdown_table
from spatialme_tools.resources import ROOT
from spatialme_tools.studies.results import stored_study


def write_generated(
    notebooks: Mapping[str, NotebookNode], folder: Path, repository: Repository
) -> None:
    """Write the files that the book's own pages include."""
    pages = {f"benchmark_{name}": text for name, text in benchmark_markdown().items()}
    pages |= scorecard_markdown(notebooks)
    pages |= {"sources": _sources(), "convergence": _convergence(), "verdict": _verdict()}
    pages |= {"cards": _cards(notebooks, folder), "times": _times(notebooks), "laplace": _laplace()}
    pages |= {"getting": repository.getting()}
    for name, fresh in notebooks.items():
        # The front page describes the real data, so it must not show a stand-in.
        notebook = read_chapter(name) if is_simulated(fresh) else fresh
        for label, (picture, _) in figures(notebook, "front").items():
            (folder / f"{name}-{label}.png").write_bytes(picture)
    for name, text in pages.items():
        (folder / f"{name}.md").write_text(text, encoding="utf-8")


def _past_foundations(notebooks: Mapping[str, NotebookNode]) -> dict[str, NotebookNode]:
    """Without the book's first part, whose lessons are not case studies."""
    contents = yaml.safe_load((ROOT / "book" / "_toc.yml").read_text(encoding="utf-8"))
    first = {chapter["file"] for chapter in contents["parts"][0]["chapters"]}
    return {name: each for name, each in notebooks.items() if f"chapters/{name}" not in first}


def _cards(notebooks: Mapping[str, NotebookNode], folder: Path) -> str:
    """A title, finding and picture for each case study."""
    cards = []
    for name, fresh in _past_foundations(notebooks).items():
        # A stand-in has no finding, so the committed run on the real data speaks for it.
        notebook = read_chapter(name) if is_simulated(fresh) else fresh
        if picture := cover(notebook):
            (folder / f"{name}.png").write_bytes(picture[0])
            note = "*From the stored run on real data; here the chapter ran on simulated data.*"
            parts = [
                f":::{{card}} {_title(notebook)}\n:link: chapters/{name}\n:link-type: doc",
                *recorded(notebook, "finding"),
                f"![{picture[1]}](/_generated/{name}.png)",
                note * is_simulated(fresh),
            ]
            cards.append("\n\n".join(parts) + "\n:::\n")
    return "\n".join(cards)


def _times(notebooks: Mapping[str, NotebookNode]) -> str:
    """How long each lesson takes to read, as it says itself, and how long it took to run."""
    rows = []
    for name, notebook in notebooks.items():
        if reading := re.search(r"about \*\*(\d+) minutes", notebook.cells[0].source):
            kind = ", ".join(recorded(notebook, "data"))
            waits = [*recorded(notebook, "seconds"), *recorded(notebook, "longest_cell")]
            rows.append([_link(name, notebook), reading[1], *waits, kind])
    header = ["lesson", "to read (min)", "to run (s)", "slowest cell (s)", "data"]
    return markdown_table(header, rows) + "\n"


def _title(notebook: NotebookNode) -> str:
    return str(notebook.cells[0].source).splitlines()[0].removeprefix("# ")


def _short_title(notebook: NotebookNode) -> str:
    return _title(notebook).split(":")[0]


def _link(name: str, notebook: NotebookNode) -> str:
    return f"[{_short_title(notebook)}](chapters/{name}.ipynb)"


def _sources() -> str:
    """One row for each publisher's files within a data set."""
    rows = []
    groups = groupby(sources().values(), lambda s: (s.file.split("/")[0], s.publisher, s.licence))
    for key, members in groups:
        files = list(members)
        owner, repository, *folder, _ = files[0].url.split("/")[3:]
        address = "/".join(["https://github.com", owner, repository, "tree", *folder])
        rows.append([*key, f"[{counted(len(files), 'file')}]({address})"])
    return markdown_table(["data set", "publisher", "licence", "pinned copy"], rows) + "\n"


def _convergence() -> str:
    """The stored study's passes: by each factor alone, then by family and field."""
    study = stored_study("convergence")
    levels = [
        [row["factor"], row["level"], row["fits"], f"{row['value']:.0f}"]
        for row in study.summary.to_dict("records")
        if row["factor"] not in ("family", "field")
    ]
    fits = study.replicates.query("error != 'offset'").groupby(["family", "field"], sort=False)
    cells = fits["passed"].agg(lambda each: f"{each.sum()}/{len(each)}").unstack(sort=False)
    blocks = [
        markdown_table(["factor", "level", "fits", "passed (%)"], levels),
        "Small groups give rough rates: 16 passes in 16 fits do not rule out a true rate of 85%.",
        "Passes among the fits without an offset error. So few fits say little about any one cell.",
        markdown_table(["family", *cells.columns], cells.reset_index().to_numpy()),
    ]
    return "\n\n".join(blocks) + "\n"


def _laplace() -> str:
    """The stored study's errors of the approximation."""
    headings = {
        "kind": "error model",
        "fits": "fits",
        "doubted": "warned or refused",
        "over_limit": "slope gaps over 0.25",
        "largest_slope_gap": "largest slope gap",
        "slope_gap": "median slope gap",
        "slope_sd": "median ratio of the slopes' sds",
        "other_gap": "median gap of the rest",
    }
    table = stored_study("laplace").summary[list(headings)]
    numbers = table.select_dtypes(float)
    table[numbers.columns] = numbers.map("{:.2f}".format).where(numbers.notna(), "–")
    return markdown_table(headings.values(), table.to_numpy()) + "\n"


def _verdict() -> str:
    """The stored study's wrong verdicts."""
    study = stored_study("verdict")
    rows = [
        [row["statistic"], row["group"], f"{row['count']} of {row['of']}", f"{row['value']:.0f}"]
        for row in study.summary.to_dict("records")
        if row["of"]
    ]
    lead = (
        f"`spatialme study verdict` runs {len(study.replicates)} analyses whose slopes are known. "
        "An answer is *badly wrong* if a slope is over three sds from the truth, and *near the "
        "truth* if all are within two. *Real errors* are Rhode Island's, with the Census as the "
        "truth, with and without `base`. The rest are simulated. A *sound* analysis has the right "
        "model. A *faulty* one lacks a field, an exposure or a joint prior. In the last group, the "
        "stated errors are half of the real ones, which nothing in the data can show."
    )
    return f"{lead}\n\n{markdown_table(['answers that are', 'analyses', 'count', '%'], rows)}\n"
