"""The main example's report in headless Chromium. It skips without Chromium, or without the extra `browser`."""

import re
import shutil

import pytest

import muf
from muf.cli.examples import write_example

pytestmark = pytest.mark.slow
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
A4_TEXT_WIDTH = 672  # CSS pixels

# Text that is too small, plots that are broken or too narrow to read, and whatever sticks out of the page.
FAULTS = """() => {
  const all = [...document.body.querySelectorAll("*")].filter(tag => tag.getClientRects().length);
  const has_text = tag => [...tag.childNodes].some(node => node.nodeType == 3 && node.data.trim());
  const scrolls = tag => tag.closest(".scroll") && getComputedStyle(tag.closest(".scroll")).overflowX == "auto";
  const faults = {
    small: all.filter(tag => has_text(tag) && parseFloat(getComputedStyle(tag).fontSize) < 9),
    plot: [...document.images].filter(tag => !tag.naturalWidth || tag.width < 290),
    outside: all.filter(tag => !scrolls(tag) && tag.getBoundingClientRect().right > innerWidth + 1),
  };
  return Object.entries(faults).flatMap(([kind, tags]) => tags.map(tag => `${kind}: ${tag.outerHTML.slice(0, 90)}`));
}"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=program, args=QUIET) as started:
        yield started


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    muf.run_study(write_example("amplifier", folder), folder / "results")
    return folder / "results/report.html"


def visit(browser, path, width):
    """The page, and all that it logged or asked for."""
    page, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("request", lambda request: request.url.startswith(("data:", path.as_uri())) or events.append(request.url))
    page.goto(path.as_uri())
    return page, events


@pytest.mark.parametrize("width", [1366, 360], ids=["laptop", "phone"])
def test_it_is_quiet_and_legible(browser, report, width):
    page, events = visit(browser, report, width)
    assert page.locator("img").count() > 20
    assert (events, page.evaluate(FAULTS)) == ([], [])
    assert report.stat().st_size < 5e6


def test_it_prints_whole(browser, report):
    page, _ = visit(browser, report, A4_TEXT_WIDTH)
    page.emulate_media(media="print")
    assert page.evaluate(FAULTS) == []
    assert 10 < len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) < 60


def test_a_faulty_page_is_noticed(browser, tmp_path):
    path = tmp_path / "faulty.html"
    path.write_text('<!DOCTYPE html><img src="missing.png"><p style="font-size: 6px; width: 900px">text</p>')
    page, events = visit(browser, path, 360)
    assert any("missing.png" in event for event in events)
    assert {fault.partition(":")[0] for fault in page.evaluate(FAULTS)} == {"small", "plot", "outside"}
