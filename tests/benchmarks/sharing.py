"""What the report and the saved run cost beside the run itself, and how quickly the page answers in Chromium."""

import tempfile
from pathlib import Path

import networkx as nx
from playwright.sync_api import sync_playwright

import mpsepi as me
from tests.benchmarks.tables import figure, head, row, span, timed, times
from tests.report.browser import chromium, launch

CASES = {
    "The karate club": (nx.Graph(nx.karate_club_graph().edges), {"I": [0]}),
    "A path of 100,000, one source": (nx.path_graph(100_000), {"I": [50_000]}),
    "A path of 100,000, 1% infected": (nx.path_graph(100_000), {"I": 0.01}),
}
PAINTED = "() => new Promise(done => requestAnimationFrame(() => setTimeout(done)))"


def seconds(work, *arguments, **options):
    return timed(lambda: work(*arguments, **options))[1]


def in_browser(browser, path):
    """To open it, and for the slowest of moving the slider, sorting and searching."""
    page = browser.new_page()
    opening = seconds(page.goto, path.as_uri()) + seconds(page.wait_for_selector, "#status", state="hidden")
    actions = (page.fill, "#time", "6"), (page.click, "#nodes th button"), (page.fill, "#find", "7")
    return opening, max(seconds(*action) + seconds(page.evaluate, PAINTED) for action in actions)


if __name__ == "__main__":
    head("network", "run", "report", "saving the last state", "the page opens", "its slowest control")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser, page, saved = launch(playwright, chromium()), Path(folder, "report.html"), Path(folder, "run.nc")
        me.evolve(me.SIS(0.4, 1), nx.path_graph(9), {"I": [0]}, 1).report(page)  # Loads and compiles.
        for name, (graph, start) in CASES.items():
            run = me.evolve(me.SIS(0.4, 1), graph, start, [k / 3 for k in range(13)], progress=False)
            costs = {page: seconds(run.report, page), saved: seconds(run.save, saved, states=[4])}
            files = (
                f"{times(cost / run.seconds)}, {figure(path.stat().st_size / 1e6)} MB" for path, cost in costs.items()
            )
            row(name, span(run.seconds), *files, *map(span, in_browser(browser, page)))
