"""The built book in a browser, opened from its folder with no server and no network."""

import re
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import nbformat
import pandas as pd
import pytest
from browsing import DESKTOP, IN_A_BROWSER, LESSONS, PHONE, follow, open_page
from playwright.sync_api import expect

from spatialme_tools.notebooks.chapters import chapters, read_chapter
from spatialme_tools.resources import ROOT

pytestmark = IN_A_BROWSER

INSPECT = r"""async () => {
  if (window.MathJax?.startup) await MathJax.startup.promise;
  const all = (selector) => [...document.querySelectorAll(selector)];
  const prose = (document.querySelector("article") ?? document.body).cloneNode(true);
  prose.querySelectorAll("pre, code, mjx-container, script, style").forEach((e) => e.remove());
  const root = document.documentElement;
  const scrolls = (e) => e && (getComputedStyle(e).overflowX != "visible" && e.closest("article") || scrolls(e.parentElement));
  const faults = {
    "broken image": all("img").filter((e) => !e.naturalWidth).map((e) => e.src),
    "no alt text": all("img").filter((e) => !/\w \w/.test(e.alt)).map((e) => e.src),
    "unrendered maths": [
      ...all(".math").filter((e) => !e.querySelector("mjx-container")).map((e) => e.textContent),
      ...all("mjx-merror, mjx-mtext[style*=red]").map((e) => e.outerHTML),
      ...(prose.textContent.match(/\\[a-z]{2,}|\$[^$\s\d][^$\n]*\$/g) ?? []),
    ],
    "unrendered reference": [
      ...all(".xref.myst, .problematic").map((e) => e.textContent),
      ...(prose.textContent.match(/\{(ref|doc|term|cite|eq|download|include)\}|\]\(\S+\)|\*\*\w|:::/g) ?? []),
    ],
    "empty explorable": all(".explorable").filter((e) => !e.querySelector("svg")).map((e) => e.outerHTML),
    "sideways scrolling": root.scrollWidth > root.clientWidth ? [root.scrollWidth] : [],
    "clipped table": all("article table")
      .filter((e) => root.clientWidth > 1000 && e.offsetWidth > e.parentElement.clientWidth + 1)
      .map((e) => e.textContent.slice(0, 80)),
    "cut off": all("article :is(table, img, svg, mjx-math, code, a)")
      .filter((e) => e.getBoundingClientRect().right > root.clientWidth + 1 && !scrolls(e.parentElement))
      .map((e) => e.outerHTML.slice(0, 80)),
  };
  return {
    faults: Object.entries(faults).flatMap(([kind, found]) => found.map((x) => `${kind}: ${x}`)),
    links: all("a[href]").map((e) => e.href),
  };
}"""


def faults_of(tab, path):
    """One tab serves every page, since opening one takes a third as long as loading a page."""
    page, faults = tab
    faults.clear()
    page.goto(path.as_uri())
    found = page.evaluate(INSPECT)
    for link in map(urlsplit, set(found["links"])):
        if link.scheme == "file":
            target, anchor = Path(url2pathname(link.path)), unquote(link.fragment)
            if not target.is_file() or (
                anchor and f'id="{anchor}"' not in target.read_text("utf8")
            ):
                faults.append(f"broken link: {link.geturl()}")
    return faults + found["faults"]


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_every_page_is_sound(site, browser, width):
    pages = [*site.glob("*.html"), *site.glob("chapters/**/*.html")]
    assert len(pages) > len(chapters())
    tab = open_page(browser, "about:blank", width)
    faults = {str(path): faults_of(tab, path) for path in pages}
    assert not {name: found for name, found in faults.items() if found}


def test_the_inspection_finds_each_kind_of_fault(browser, tmp_path):
    (path := tmp_path / "bad.html").write_text(
        """<article><img src="lost.png"><a href="lost.html">a</a><span class="math">x</span>
        {ref}`b`<table width="900"><td>c</table><script src="http://127.0.0.1:9/d.js"></script>
        <div class="explorable"></div><script>throw Error("e")</script></article>"""
    )
    tab = open_page(browser, "about:blank", PHONE)
    assert {fault.split(":")[0] for fault in faults_of(tab, path)} == {
        *("broken image", "no alt text", "broken link", "unrendered maths", "cut off"),
        *("unrendered reference", "sideways scrolling", "outside request", "console error"),
        "empty explorable",
    }


def test_the_scorecard_has_each_number_once_and_each_cause_has_its_experiment(site):
    rows = pd.read_csv(site / "scorecard.csv", dtype=str, keep_default_na=False)
    assert ",".join(rows) == "source,item,published,ours,allowance,verdict,cause"
    assert len(rows) == sum(len(pd.read_csv(p)) for p in (ROOT / "data" / "published").iterdir())
    assert not rows.duplicated(["source", "item"]).any()
    explained = rows[rows.cause != ""]
    assert set(explained.verdict) == {"differs"}
    for address in set(explained.cause.str.split().str[-1]):
        page, anchor = address.split("#")
        assert f'id="{anchor}"' in (site / page).read_text(encoding="utf-8")


def test_a_phone_opens_both_menus(site, browser):
    page, faults = open_page(browser, (site / "chapters" / "primer.html").as_uri(), PHONE)
    page.locator(".secondary-toggle").tap()
    page.locator("dialog[open]").get_by_role("link", name="Key points").tap()
    expect(page.get_by_role("heading", name="Key points")).to_be_in_viewport()
    expect(page.locator("dialog[open]")).to_have_count(0)
    page.locator(".primary-toggle").tap()
    page.locator("dialog[open] summary", has_text="Manual").tap()
    page.locator("dialog[open]").get_by_role("link", name="Glossary").tap()
    page.wait_for_url("**/glossary.html")
    assert not faults


def test_the_sidebar_shows_the_lessons_and_folds_the_rest(site, browser):
    page, _ = open_page(browser, (site / "index.html").as_uri())
    shown = page.locator(".bd-docs-nav a:visible").evaluate_all("all => all.map((e) => e.href)")
    assert [Path(address).stem for address in shown] == LESSONS
    page.locator(".bd-docs-nav summary", has_text="Teaching").press("Enter")
    link = page.locator("#pst-primary-sidebar").get_by_role("link", name="Cheat sheet")
    follow(page, link)
    expect(page.locator(".bd-docs-nav details[open] > summary")).to_have_text(["Teaching"])
    link.scroll_into_view_if_needed()
    expect(link).to_be_in_viewport()
    page.locator(".primary-toggle").click()
    expect(link).not_to_be_in_viewport()


def test_a_phone_reads_the_code_opens_a_solution_and_enlarges_a_figure(site, browser):
    page, faults = open_page(browser, (site / "chapters" / "georgia.html").as_uri(), PHONE)
    solution = page.locator(".tag_solution").first
    expect(solution.locator("pre").first).to_be_hidden()
    solution.get_by_text("Show the solution").tap()
    expect(solution.locator("pre").first).to_be_visible()
    expect(page.locator(".swipe-hint").first).to_be_visible()
    unmarked = page.evaluate(
        """[...document.querySelectorAll("article *")]
        .filter((e) => /auto|scroll/.test(getComputedStyle(e).overflowX) && e.scrollWidth > e.clientWidth + 2)
        .filter((e) => !(e.closest("div.math") ?? e).previousElementSibling?.matches(".swipe-hint"))
        .map((e) => e.outerHTML.slice(0, 80))"""
    )
    assert not unmarked
    assert not page.locator(".cell_input .swipe-hint, .output.stream .swipe-hint").count()
    page.locator(".cell_output img").first.tap()
    assert page.locator("dialog.enlarged img").bounding_box()["width"] > 2 * PHONE
    page.get_by_role("button", name="Close").tap()
    expect(page.locator("dialog.enlarged")).to_have_count(0)
    assert not faults


def test_a_row_that_differs_leads_to_its_experiment(site, browser):
    page, _ = open_page(browser, (site / "scorecard.html").as_uri())
    table = page.locator("#masjkur-and-folmer details", has_text="Table 1:")
    table.locator("summary").click()
    row = table.locator("tr", has_text="differs").filter(has=page.locator("a")).first
    expect(row).to_contain_text("49 areas")
    follow(page, row.locator("a"))
    assert "replication/spacetime.html#" in page.url
    expect(page.locator(":target")).to_be_in_viewport()


def test_a_map_and_the_three_paths_are_on_the_first_screen(site, browser):
    page, _ = open_page(browser, (site / "index.html").as_uri())
    expect(page.get_by_alt_text("maps of Georgia").first).to_be_in_viewport(ratio=1)
    cards = page.locator("#thirteen-case-studies .sd-stretched-link")
    studies = [Path(card.get_attribute("href")).stem for card in cards.all()]
    assert studies == LESSONS[5:]
    assert len(studies) == 13
    for title in ("Learn it", "Use it", "Teach it"):
        assert page.locator(".sd-card", has_text=title).bounding_box()["y"] < 800


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
@pytest.mark.parametrize(
    ("query", "place"),
    [
        ("margin of error", "glossary.html"),
        ("areal_model", "#api-areal_model"),
        ("BYM2", "glossary.html|#api-BYM2"),
        ("Manassas Park", "suppression.html"),
    ],
)
def test_a_search_shows_its_passage_and_lands_on_it(site, browser, width, query, place):
    page, faults = open_page(browser, (site / "search.html").as_uri(), width)
    page.locator(".bd-search-container input").fill(query)
    page.keyboard.press("Enter")
    hit = page.locator("ul.search li").first
    assert re.search(place, hit.locator("a").get_attribute("href"))
    assert len(hit.locator("p").inner_text()) > 20
    follow(page, hit.locator("a"))
    expect(page.locator("article mark").first).to_be_in_viewport()
    expect(page.locator("article mark").first).to_contain_text(query.split()[0], ignore_case=True)
    assert not faults


def test_a_phone_searches_from_any_page(site, browser):
    page, faults = open_page(browser, (site / "chapters" / "line.html").as_uri(), PHONE)
    page.locator(".search-button__button:visible").first.tap()
    expect(page.locator("dialog[open] input")).to_be_focused()
    page.keyboard.type("nugget")
    page.locator("dialog[open] ul.search a").first.tap()
    expect(page.locator("article mark").first).to_be_in_viewport()
    assert not faults


def test_each_chapter_offers_one_notebook(site):
    for name in chapters():
        path = site / "chapters" / f"{name}.html"
        (link,) = re.findall(r'href="([^":]*\.ipynb)"', path.read_text(encoding="utf-8"))
        offered, own = nbformat.read(path.parent / link, 4), read_chapter(name)
        assert [c.id for c in offered.cells if c.id != "installing"] == [c.id for c in own.cells]


def test_works_are_cited_by_author_and_year_with_linked_dois(site):
    page = (site / "references.html").read_text(encoding="utf-8")
    assert "Fuller (1987)" in re.sub("<.*?>", "", page)
    assert page.count('href="https://doi.org/') > 20
