import networkx as nx
import pytest

import mpsepi as me
from tests.report.browser import chromium, launch

LABELS = [
    "<script>window.hit=1</script>",
    "=1+1",
    "Ana María",
    "</script><img src=x onerror=window.hit=1>",
    "$a_$",
    "007",
]
LINE = nx.path_graph(LABELS)
SIR, TIMES = me.SIR(0.8, 0.4), [0, 1, 2]


@pytest.fixture(scope="session")
def run():
    return me.evolve(SIR, LINE, {"I": ["=1+1"]}, TIMES, tol=1e-4)


@pytest.fixture(scope="session")
def post():
    seen = [(1, LABELS[3], "I"), me.Test(2, LABELS[0], False, 0.9), me.Count(2, "R", (1, None))]
    return me.infer(SIR, LINE, me.one_of("I"), seen, TIMES, method="exact")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if (program := chromium()) is None:
        pytest.skip("no Chromium is on PATH, and CHROMIUM names none")
    with sync_playwright() as playwright:
        yield launch(playwright, program)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a run's report offline. A test fails if the page raised, complained or asked for anything."""
    context, trouble, path = browser.new_context(offline=True), [], tmp_path / "report.html"
    page = context.new_page()
    page.on("pageerror", lambda error: trouble.append(error))  # Older Playwright refuses a built-in method.
    page.on("console", lambda message: message.type in ("error", "warning") and trouble.append(message.text))
    page.on("request", lambda asked: asked.url.startswith((path.as_uri(), "data:", "blob:")) or trouble.append(asked))

    def open_report(run, size=None, **options):
        if size:
            page.set_viewport_size(size)
        run.report(path, **options)
        page.goto(path.as_uri())
        page.wait_for_selector("#status", state="hidden", timeout=120_000)
        return page

    yield open_report
    context.close()
    assert not trouble
