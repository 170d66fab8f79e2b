"""Citations for readers outside the website, where nothing renders MyST's `{cite}` roles."""

import copy
import re
from functools import cache
from urllib.parse import quote

from nbformat import NotebookNode
from pybtex.backends.plaintext import Backend
from pybtex.database import Entry, parse_file
from pybtex.richtext import Text

from spatialme_tools.resources import ROOT

_ROLE = re.compile(r"\{cite(?::(?P<form>[tp]))?\}`(?P<keys>[^`]+)`")


@cache
def bibliography() -> dict[str, Entry]:
    """The entries of the book's bibliography, by key."""
    return dict(parse_file(ROOT / "book" / "references.bib", encoding="utf-8").entries)


def cited_keys(markdown: str) -> set[str]:
    """The keys of the works that a text cites."""
    return {key for role in _ROLE.finditer(markdown) for key in _keys(role)}


def plain_citations(markdown: str) -> str:
    """The text with each citation as its authors and year, linked to the work.

    A key that the bibliography lacks is shown as it is, so that it cannot spoil a finished run.

    >>> plain_citations("See {cite:t}`oliveira2021`.")
    'See [de Oliveira et al. (2021)](https://doi.org/10.1371/journal.pntd.0009700).'
    """
    return _ROLE.sub(_rendered, markdown)


def with_plain_citations(notebook: NotebookNode) -> NotebookNode:
    """A copy of a notebook, with plain citations in its Markdown cells."""
    notebook = copy.deepcopy(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = plain_citations(cell.source)
    return notebook


def _keys(role: re.Match[str]) -> list[str]:
    return [key.strip() for key in role["keys"].split(",")]


def _rendered(role: re.Match[str]) -> str:
    """`{cite:t}` is a part of its sentence. The other roles stand in parentheses."""
    if role["form"] == "t":
        return ", ".join(_link(key, "{authors} ({year})") for key in _keys(role))
    links = "; ".join(_link(key, "{authors}, {year}") for key in _keys(role))
    return f"({links})"


def _link(key: str, template: str) -> str:
    if (entry := bibliography().get(key)) is None:
        return key
    label = template.format(authors=_authors(entry), year=entry.fields.get("year", "n.d."))
    address = _address(entry)
    return f"[{label}]({address})" if address else label


def _authors(entry: Entry) -> str:
    surnames = [
        Text.from_latex(" ".join(person.prelast_names + person.last_names)).render(Backend())
        for person in entry.persons["author"]
    ]
    if len(surnames) > 2 or surnames[-1] == "others":
        return f"{surnames[0]} et al."
    return " and ".join(surnames)


def _address(entry: Entry) -> str:
    """Some DOIs hold parentheses, which would end a Markdown link, so they are escaped."""
    if doi := entry.fields.get("doi"):
        return f"https://doi.org/{quote(doi)}"
    return entry.fields.get("url", "")
