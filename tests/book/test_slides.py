"""The slides in a browser."""

import re

from browsing import IN_A_BROWSER, LESSONS, follow, open_page
from playwright.sync_api import expect

from spatialme_tools.book.kit import write_kit
from spatialme_tools.resources import ROOT

pytestmark = IN_A_BROWSER

STEP_THROUGH = r"""async () => {
  await window.MathJax?.startup?.promise;
  const faults = [];
  document.querySelectorAll("section").forEach((slide, k) => {
    const [notes, picture] = [slide.querySelector("aside"), slide.querySelector("img")];
    const prose = slide.cloneNode(true);
    prose.querySelectorAll("pre, code, mjx-container").forEach((e) => e.remove());
    const checks = {
      "is not shown": !slide.checkVisibility(),
      "does not fit": slide.scrollHeight > slide.clientHeight || slide.scrollWidth > slide.clientWidth,
      "squeezes its figure": picture && picture.clientHeight < 150,
      "has no notes, or shows them": !notes.textContent.trim() || notes.checkVisibility(),
      "has unrendered maths": /\\[a-z(\[]|\$[^$\s\d][^$\n]*\$/.test(prose.textContent)
        || slide.querySelector("[data-mjx-error], [data-mml-node=mtext][fill=red]"),
    };
    faults.push(...Object.keys(checks).filter((fault) => checks[fault]).map((fault) => `slide ${k + 1} ${fault}`));
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight", bubbles: true }));
  });
  return faults;
}"""


def faults_of_deck(browser, deck):
    page, faults = open_page(browser, deck.as_uri())
    faults += page.evaluate(STEP_THROUGH)
    page.close()
    return faults


def test_every_slide_fits_the_screen_and_has_notes(site, browser):
    decks = sorted(site.glob("slides/*.html"))
    assert {deck.stem for deck in decks} == {path.stem for path in ROOT.glob("book/slides/*.md")}
    assert {deck.stem for deck in decks} >= set(LESSONS)
    faults = {deck.name: faults_of_deck(browser, deck) for deck in decks}
    assert not {name: found for name, found in faults.items() if found}


def test_the_instructors_slides_render_their_maths(browser, tmp_path):
    write_kit(tmp_path, solutions=True)
    deck = tmp_path / "slides" / "georgia.html"
    assert 'class="math' in deck.read_text(encoding="utf-8")
    assert not faults_of_deck(browser, deck)


def test_a_teacher_steps_through_a_deck_with_notes_on_another_screen(site, browser):
    page, faults = open_page(browser, (site / "chapters" / "spacetime.html").as_uri())
    follow(page, page.get_by_role("link", name="Slides", exact=True))
    count = page.locator("section").count()
    expect(page.locator("output")).to_have_text(f"1 / {count}")
    for key, number in ("End", count), ("Home", 1), ("Space", 2), ("Enter", 3), ("PageDown", 4):
        page.keyboard.press(key)
        expect(page.locator("output")).to_have_text(f"{number} / {count}")
    expect(page.locator("figcaption").first).to_have_text("Simulated data")
    with page.expect_popup() as opened:
        page.keyboard.press("s")
    speaker = opened.value
    expect(speaker.locator("output")).to_have_text(f"4 / {count}")
    expect(speaker.locator(".now aside")).to_be_visible()
    speaker.keyboard.press("Space")
    expect(page.locator("output")).to_have_text(f"5 / {count}")
    expect(page.locator(".now aside")).to_be_hidden()
    page.keyboard.press("Shift+Space")
    expect(speaker.locator("output")).to_have_text(f"4 / {count}")
    page.go_back()
    expect(page).to_have_url(re.compile("chapters/spacetime.html$"))
    page.go_forward()
    follow(page, page.get_by_role("link", name="The lesson"))
    assert page.url.endswith("chapters/spacetime.html")
    assert not faults
