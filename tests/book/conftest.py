import pytest
from browsing import CHROMIUM
from playwright.sync_api import sync_playwright

from spatialme_tools.command import cli


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    assert cli.main(["book", "--stored", "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)
