"""The built book in a browser, opened from its folder with no server and no network."""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import nbformat
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from spatialme_lib import cli
from spatialme_lib.publish.chapters import chapters, read_chapter
from spatialme_lib.resources import ROOT

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium")
DESKTOP, PHONE = 1400, 375

pytestmark = [
    pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH, or its path in CHROMIUM"),
    pytest.mark.xdist_group("site"),
]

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


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    assert cli.main(["book", "--stored", "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


def open_page(browser, address, width=DESKTOP):
    """The page, and a list that gathers its errors. Requests that would leave are stopped."""
    page, faults = browser.new_page(viewport={"width": width, "height": 900}), []

    def stop(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith("file:"), stop)
    page.on("console", lambda m: m.type == "error" and faults.append(f"console error: {m.text}"))
    page.on("pageerror", lambda error: faults.append(f"console error: {error}"))
    page.goto(address)
    return page, faults


def faults_of(browser, path, width):
    page, faults = open_page(browser, path.as_uri(), width)
    found = page.evaluate(INSPECT)
    page.close()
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
    faults = {str(path): faults_of(browser, path, width) for path in pages}
    assert not {name: found for name, found in faults.items() if found}


def test_the_inspection_finds_each_kind_of_fault(browser, tmp_path):
    (path := tmp_path / "bad.html").write_text(
        """<article><img src="lost.png"><a href="lost.html">a</a><span class="math">x</span>
        {ref}`b`<table width="900"><td>c</table><script src="http://127.0.0.1:9/d.js"></script>
        <script>throw Error("e")</script></article>"""
    )
    assert {fault.split(":")[0] for fault in faults_of(browser, path, PHONE)} == {
        *("broken image", "no alt text", "broken link", "unrendered maths", "cut off"),
        *("unrendered reference", "sideways scrolling", "outside request", "console error"),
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


def test_every_slide_fits_the_screen_and_has_notes(site, browser):
    decks = sorted(site.glob("slides/*.html"))
    assert len(decks) == 12
    for deck in decks:
        page, faults = open_page(browser, deck.as_uri())
        for k in range(page.locator("section").count()):
            slide = page.locator("section").nth(k)
            slide.wait_for()
            assert slide.evaluate("e => e.scrollHeight <= e.clientHeight"), (deck.name, k)
            assert not slide.locator("aside").is_visible()
            page.keyboard.press("n")
            assert slide.locator("aside").inner_text().strip()
            page.keyboard.press("n")
            page.keyboard.press("ArrowRight")
        page.close()
        assert not faults


def test_the_cheat_sheet_prints_on_two_pages(site, browser):
    page, _ = open_page(browser, (site / "cheatsheet.html").as_uri())
    for paper in ("A4", "Letter"):
        margin = dict.fromkeys(("top", "right", "bottom", "left"), "1cm")
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper, margin=margin))) == 2


def test_the_three_paths_are_on_the_first_screen(site, browser):
    page, _ = open_page(browser, (site / "index.html").as_uri())
    for title in ("Learn it", "Use it", "Teach it"):
        assert page.locator(".sd-card", has_text=title).bounding_box()["y"] < 800


def test_search_works_offline(site, browser):
    page, faults = open_page(browser, (site / "search.html").as_uri() + "?q=nugget")
    page.wait_for_selector("ul.search a[href*='kriging.html']")
    assert not faults


def test_each_chapter_offers_its_notebook(site, browser):
    for name in chapters():
        page, _ = open_page(browser, (site / "chapters" / f"{name}.html").as_uri())
        link = page.locator("article a.download").evaluate("link => link.href")
        assert nbformat.read(url2pathname(urlsplit(link).path), 4) == read_chapter(name)
        page.close()


@pytest.mark.parametrize("name", ["index.html", "chapters/primer.html"])
def test_dragging_the_error_moves_the_slope_as_theory_says(site, browser, name):
    page, faults = open_page(browser, (site / name).as_uri())
    cases = [("Classical", 0, 1), ("Classical", 1, 0.5), ("Berkson", 0.5, 1), ("Offset", 2, -1)]
    for kind, size, expected in cases:
        page.get_by_label(kind, exact=True).check()
        page.locator(".error-slider [type=range]").fill(str(size))
        slope = float(page.locator(".error-slider output").inner_text().replace("−", "-"))
        assert slope == pytest.approx(expected, abs=0.12)  # three standard errors
    assert not faults
