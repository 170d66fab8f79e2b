"""The parts of the book that are written from results and from the list of sources."""

from collections.abc import Mapping
from itertools import groupby

import pandas as pd
from nbformat import NotebookNode

from spatialme_lib.datasets.sources import sources
from spatialme_lib.publish.records import ATTACHMENTS, is_simulated, recorded
from spatialme_lib.publish.scorecard import VERDICTS, markdown, markdown_table, tally


def scorecard_markdown(notebooks: Mapping[str, NotebookNode]) -> str:
    """Totals by chapter, then each chapter's differences and all of its rows."""
    totals, sections = [], []
    for name, notebook in notebooks.items():
        link = f"[{name}](chapters/{name}.ipynb)"
        scores = pd.DataFrame(recorded(notebook, "scores"))
        if name in ATTACHMENTS:  # an analyst's notebook has no source to be scored against
            continue
        if is_simulated(notebook):
            totals.append([f"{link}: simulated data, not scored", *"–" * len(VERDICTS)])
        elif len(scores):
            totals.append([link, *tally(scores).values()])
            sections += [f"## {name.capitalize()}", *_chapter(scores)]
    return (
        "\n\n".join(["## Totals", markdown_table(["chapter", *VERDICTS], totals), *sections]) + "\n"
    )


def sources_markdown() -> str:
    """One row for each publisher's files within a data set."""
    rows = []
    groups = groupby(sources().values(), lambda s: (s.file.split("/")[0], s.publisher, s.licence))
    for key, members in groups:
        files = list(members)
        owner, repository, *folder, _ = files[0].url.split("/")[3:]
        address = "/".join(["https://github.com", owner, repository, "tree", *folder])
        rows.append([*key, f"[{len(files)} file{'s' * (len(files) > 1)}]({address})"])
    return markdown_table(["data set", "publisher", "licence", "pinned copy"], rows) + "\n"


def _chapter(scores: pd.DataFrame) -> list[str]:
    blocks = []
    for cause, part in scores[scores["verdict"] == "differs"].groupby("cause", sort=False):
        blocks += [f"**Differs.** {cause}", markdown(part)]
    for source, part in scores.groupby("source", sort=False):
        counts = ", ".join(f"{verdict} {n}" for verdict, n in tally(part).items() if n)
        blocks.append(f":::{{dropdown}} {source}: {counts}\n{markdown(part)}\n:::")
    return blocks
