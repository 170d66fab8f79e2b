"""The figures that a reader can change, against the formulas that they show."""

import numpy as np
import pytest
from browsing import IN_A_BROWSER, open_page
from playwright.sync_api import expect

from spatialme_tools.resources import ROOT

pytestmark = IN_A_BROWSER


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


def explore(browser, tmp_path, kind):
    """A page with one explorable figure, whose slider the keyboard has moved to its lowest value."""
    script = (ROOT / "book" / "_static" / "explorable.js").as_uri()
    (path := tmp_path / "figure.html").write_text(
        f'<meta charset="utf-8"><script src="{script}"></script>'
        f'<div class="explorable" data-kind="{kind}"></div>'
    )
    page, _ = open_page(browser, path.as_uri())
    expect(page.locator(".explorable")).to_contain_text("Simulated data")
    page.get_by_role("slider").press("Home")
    return page


def settings_of(page):
    """At three places of the slider: its value, the numbers drawn, and the numbers printed."""
    slider, values = page.get_by_role("slider"), set()
    for key in ("Home", "ArrowRight", "End"):
        slider.press(key)
        value = float(slider.get_attribute("aria-valuetext").split()[0])
        values.add(value)
        printed = page.locator("output").all_inner_texts()
        drawn = page.locator(".explorable").evaluate("e => e.shown")
        yield value, drawn, [float(each.replace("−", "-")) for each in printed]
    assert len(values) == 3


def test_the_explorable_map_is_a_draw_from_the_car(browser, tmp_path):
    page = explore(browser, tmp_path, "dependence")
    path = np.eye(16, k=1) + np.eye(16, k=-1)
    W = np.kron(path, np.eye(16)) + np.kron(np.eye(16), path)
    degree = W.sum(axis=1)
    for rho, drawn, printed in settings_of(page):
        root = np.linalg.cholesky(np.diag(degree) - rho * W)
        field = np.linalg.solve(root.T, drawn["noise"])
        values = (field - field.mean()) / field.std()
        moran = values @ (W @ values / degree) / (values @ values)
        assert drawn["values"] == pytest.approx(values)
        assert printed == pytest.approx([moran], abs=0.005)
    assert np.mean(drawn["noise"]) == pytest.approx(0, abs=0.19)  # three standard errors
    assert np.std(drawn["noise"]) == pytest.approx(1, abs=0.14)
    page.get_by_role("button", name="Draw another map").press("Enter")
    assert page.locator(".explorable").evaluate("e => e.shown.noise") != drawn["noise"]


def test_the_explorable_posterior_is_the_prior_times_the_likelihood(browser, tmp_path):
    x = np.linspace(40, 120, 8001)
    for se, _, printed in settings_of(explore(browser, tmp_path, "shrinkage")):
        posterior = np.exp(-0.5 * ((x - 80) / 4) ** 2 - 0.5 * ((70 - x) / se) ** 2)
        mean = np.average(x, weights=posterior)
        sd = np.sqrt(np.average((x - mean) ** 2, weights=posterior))
        assert printed[0] == pytest.approx((80 - mean) / (80 - 70), abs=0.005)
        assert printed[1:] == pytest.approx([mean, sd], abs=0.05)


def test_the_explorable_road_is_kriged(browser, tmp_path):
    road = np.linspace(0, 100, 201)
    for reach, drawn, printed in settings_of(explore(browser, tmp_path, "range")):
        monitors = drawn["monitors"]
        among = np.exp(-np.abs(np.subtract.outer(monitors, monitors)) / reach)
        between = np.exp(-np.abs(np.subtract.outer(road, monitors)) / reach)
        weights = between @ np.linalg.inv(among + 0.1 * np.eye(len(monitors)))
        predicted = weights @ drawn["readings"]
        sd = np.sqrt(1 - (weights * between).sum(axis=1))
        assert drawn["predicted"] == pytest.approx(predicted)
        assert drawn["sd"] == pytest.approx(sd)
        assert printed == pytest.approx([*predicted[road == 67], *sd[road == 67]], abs=0.005)


@pytest.mark.parametrize(
    ("name", "kind"), [("neighbours", "dependence"), ("bayes", "shrinkage"), ("line", "range")]
)
def test_each_explorable_is_in_its_lesson(site, name, kind):
    assert f'data-kind="{kind}"' in (site / "chapters" / f"{name}.html").read_text("utf-8")
