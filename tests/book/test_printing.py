"""The book on paper."""

import re
import shutil

from browsing import CHROMIUM, IN_A_BROWSER, open_page

from spatialme_tools.book import pdf
from spatialme_tools.book.browser import page_numbers, print_page
from spatialme_tools.resources import ROOT

pytestmark = IN_A_BROWSER


def test_the_cheat_sheet_prints_on_two_pages(site, browser):
    page, _ = open_page(browser, (site / "cheatsheet.html").as_uri())
    for paper in ("A4", "Letter"):
        margin = dict.fromkeys(("top", "right", "bottom", "left"), "1cm")
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper, margin=margin))) == 2


INSPECT_PRINT = """() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const edge = document.body.getBoundingClientRect().right + 1;
  return [
    ...all(".math:not(:has(svg)), [data-mjx-error], details:not([open]), .explorable:not(:has(svg))"),
    ...all("img").filter((e) => !e.naturalWidth),
    ...all("table, img, pre, a, code, mjx-container > svg").filter((e) => e.getBoundingClientRect().right > edge),
    ...all("pre").filter((e) => e.scrollWidth > e.clientWidth + 1),
  ].map((e) => e.outerHTML.slice(0, 120));
}"""


def test_a_few_pages_print_as_a_book(site, browser, tmp_path, monkeypatch):
    shutil.copy(ROOT / "book" / "_config.yml", tmp_path)
    (tmp_path / "_toc.yml").write_text("root: cheatsheet\nchapters:\n- file: chapters/line\n")
    contents = []

    def inspect_and_print(program, path, out):
        page, faults = open_page(browser, path.as_uri())
        assert not faults + page.evaluate(INSPECT_PRINT)
        contents[:] = page.locator("nav a span:last-child").all_inner_texts()
        print_page(program, path, out)

    monkeypatch.setattr(pdf, "print_page", inspect_and_print)
    printed = pdf.write_pdf(tmp_path, site, CHROMIUM).read_bytes()
    numbers = page_numbers(printed)
    assert numbers["cheatsheet"] == 3  # after the title and the contents
    assert numbers["chapters-line"] > 3
    assert contents == ["3", str(numbers["chapters-line"])]
    assert b"/Title (Key points)" in printed  # a bookmark
    assert set(re.findall(rb"/URI \((\w+):", printed)) <= {b"http", b"https"}
    assert {each.decode() for each in re.findall(rb"/Dest /([\w.-]+)", printed)} == set(numbers)
