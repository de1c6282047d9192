"""The pages as a reader uses them, in a real browser."""

import csv
import re

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from tests.oracle import sir_case
from tests.report.conftest import LABELS, LINE, SIR, TIMES

EXACT = sir_case(LINE, 0.8, 0.4, ["=1+1"], TIMES).marginals
PHONE = {"width": 375, "height": 700}


@pytest.fixture(scope="module")
def crowd():
    """Dense, with more people than one page of the table holds."""
    graph = nx.relabel_nodes(nx.gnp_random_graph(45, 0.5, seed=1), "patient {}".format)
    return me.evolve(me.SIR(0.03, 0.2), graph, {"I": ["patient 0"]}, np.linspace(0, 28, 13), method="pair")


def rows(page, table="#nodes"):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return page.eval_on_selector_all(f"{table} tbody tr", cells)


def chance(cell):
    return float(cell.partition("%")[0]) / 100


def traces(page, chart, axis="y"):
    return page.eval_on_selector(f"#{chart}", f"chart => chart.data.map(trace => Array.from(trace.{axis}))")


def picture(page):
    return page.eval_on_selector("#network", "canvas => canvas.toDataURL()")


def downloaded(page):
    with page.expect_download() as saved:
        page.click("#download")
    with saved.value.path().open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_reader_sees_the_true_numbers_and_labels_stay_text(opened, run):
    page = opened(run, title="<b>Ward</b> {{ 1 + 1 }}", time_unit="<i>day")
    assert page.inner_text("h1") == "<b>Ward</b> {{ 1 + 1 }}" and "by <i>day 2" in page.inner_text("#findings")
    assert not re.search("bond|tol|mps", page.inner_text("main").partition("Numerical diagnostics")[0])
    np.testing.assert_allclose(traces(page, "compartments"), EXACT.sum(axis=1).T, atol=1e-3)
    np.testing.assert_allclose(traces(page, "incidence")[0], -np.diff(EXACT[:, :, 0].sum(axis=1)), atol=1e-3)
    [sizes], [counts] = traces(page, "sizes"), traces(page, "sizes", "x")
    assert np.dot(sizes, counts) / 100 == pytest.approx(6 - EXACT[2, :, 0].sum(), abs=1e-3)
    colours = page.eval_on_selector_all("#curve, #compartments", "all => all.map(c => c.data.map(t => t.line.color))")
    assert colours[0][-1] == colours[1][1]

    pictures = set()
    for step in (2, 1):
        page.fill("#time", str(step))
        table = {row[0]: list(map(chance, row[1:5])) for row in rows(page)}
        truth = np.column_stack([1 - EXACT[step, :, 0], EXACT[step][:, [1, 0, 2]]])
        np.testing.assert_allclose([table[label] for label in LABELS], truth, atol=2e-4)
        assert (np.diff([row[0] for row in table.values()]) <= 0).all()
        pictures.add(picture(page))
    assert len(pictures) == 2

    page.click("#diagnostics > summary")
    page.wait_for_selector("#bonds svg")
    assert traces(page, "bonds") == [run.diagnostics.bonds.max("time").values.tolist()]
    assert "$a_$" in page.locator("#correlations .ytick").all_text_contents()
    page.locator("#nodes td", has_text="onerror").click()
    assert LABELS[3] in page.inner_text("#pointed")
    assert {row["Person"] for row in downloaded(page)} == {"'=1+1", *LABELS} - {"=1+1"}
    assert page.evaluate("window.hit") is None and not page.locator("main img[src=x], main b, h1 *").count()


def test_the_slider_the_search_the_download_the_keyboard_and_paper(opened, crowd):
    page = opened(crowd, time_unit="days")
    page.click("#next")
    page.fill("#time", "1")
    assert page.inner_text("#now") == "Day 2 + 8 h" and page.inner_text("#rows") == "21 to 40 of 45"
    assert re.search(rf"closest contacts: \d\d of {crowd.network.size()} pairs", page.inner_text("#people"))

    before = picture(page)
    page.fill("#find", "Patient 17")
    assert picture(page) != before and [row[0] for row in rows(page)] == ["patient 17"]
    assert f"and {crowd.network.degree['patient 17']} contacts" in page.inner_text("#pointed")
    saved = {row["Person"]: row for row in downloaded(page)}
    assert len(saved) == 45 and saved["patient 3"]["Infectious (I): error"] == "unknown"
    assert float(saved["patient 3"]["Infectious (I)"]) == pytest.approx(crowd.marginals.values[1, 3, 1], rel=1e-6)

    page.emulate_media(media="print")
    page.evaluate("window.dispatchEvent(new Event('beforeprint'))")
    assert len(rows(page)) == 45 and page.is_visible("#ramp") and page.is_visible("#meaning")
    page.evaluate("window.dispatchEvent(new Event('afterprint'))")
    page.emulate_media(media="screen")
    assert len(rows(page)) == 1

    page.fill("#find", "")
    page.focus("#whole")
    for key in ("Tab", "ArrowRight", "ArrowRight"):
        page.keyboard.press(key)
    assert page.inner_text("#pointed strong") == rows(page)[1][0]
    page.focus("#curve ~ details summary")
    page.keyboard.press("Enter")
    assert page.is_visible("#curve ~ details table") and len(rows(page, "#curve ~ details")) == 13


def test_on_a_phone_a_posterior_shows_its_evidence_and_the_risk_and_no_chart_zooms(opened, post, tmp_path):
    post.save(tmp_path / "post.nc")
    page = opened(me.load(tmp_path / "post.nc"), size=PHONE)
    labels = ["Evidence", "Infectious now", "Likely source", "Whom to test", "Ever infected"]
    assert page.locator("#findings h2").all_inner_texts() == labels
    assert page.is_visible("#evidence table") and LABELS[0] in page.inner_text("#evidence table")
    assert [chance(row[1]) for row in rows(page, "#source")] == pytest.approx(post.sources[post.sources > 0], abs=1e-3)
    assert rows(page, "#tests")[0][0] == post.state(2).rank_tests(0.9).index[0]
    prior = np.mean([sir_case(LINE, 0.8, 0.4, [source], TIMES).marginals for source in LABELS], axis=0)
    np.testing.assert_allclose(traces(page, "curve")[-1], prior[:, :, 1].sum(axis=1), atol=1e-6)

    risk = page.locator("#nodes td.bar").first.bounding_box()
    assert risk["x"] + risk["width"] <= PHONE["width"] == page.evaluate("document.documentElement.scrollWidth")
    assert page.eval_on_selector_all(".js-plotly-plot", "all => all.every(c => c.layout.dragmode === false)")
    assert page.evaluate("window.hit") is None and not page.locator("#infectors, #watched").count()


@pytest.mark.slow
def test_a_fit_shows_its_profile(opened):
    # Of five who were infectious at time 0, two still are at time 1: the likelihood is p^2 (1 - p)^3, p = exp(-gamma).
    seen = [(1, node, "I" if node < 2 else "R") for node in range(5)]
    problem = me.Model(["I -> R : gamma"], ["I", "R"], gamma=1), nx.empty_graph(5), {}, seen
    page = opened(me.fit(*problem, method="exact"), time_unit="week")
    assert page.inner_text("#findings strong") == f"{-np.log(0.4):.3g}" and "per week" in page.inner_text("#findings")
    stays = np.exp(-np.array(traces(page, "rate0", "x")[0]))
    np.testing.assert_allclose(traces(page, "rate0")[0], (stays / 0.4) ** 2 * ((1 - stays) / 0.6) ** 3, atol=1e-3)


@pytest.mark.slow
def test_a_hundred_thousand_nodes_can_be_paged_sorted_and_found(opened, tmp_path):
    run = me.evolve(me.SI(1), nx.path_graph(100_000), {"I": [70_000]}, [1, 2], dt=0.5, max_bond=2)
    page = opened(run)
    assert page.get_attribute("#verdict", "class") == "unknown" and "no error estimate" in page.inner_text("#size")
    assert [row[0] for row in rows(page)[:1]] == ["70000"] and page.locator("*").count() < 3_000
    page.get_by_role("button", name="Person", exact=True).click()
    page.click("#next")
    assert rows(page)[0][0] == "20" and "21 to 40 of 100,000" in page.inner_text("#rows")
    page.fill("#find", "70001")
    assert chance(rows(page)[0][1]) == pytest.approx(1 - np.exp(-2), abs=0.03)
    assert (tmp_path / "report.html").stat().st_size < 1e7


@pytest.mark.slow
def test_a_run_that_fell_short_says_so_on_every_part(opened):
    with pytest.warns(me.AccuracyWarning):
        run = me.evolve(SIR, nx.petersen_graph(), {"I": [0]}, TIMES, max_bond=2, tol=1e-6)
    page = opened(run)
    page.locator("footer").scroll_into_view_if_needed()
    assert page.locator("#alarm").bounding_box()["y"] == 0 and run.advice in page.inner_text("#verdict")
    parts = [page.title(), *page.locator("#alarm, h2, .js-plotly-plot").all_text_contents()]
    assert all("NOT converged" in part for part in parts) and downloaded(page)[0]["Warning"] == "NOT converged"


@pytest.mark.slow
def test_the_error_of_a_start_is_in_the_verdict_of_every_later_run(opened, tmp_path):
    state = me.evolve(SIR, LINE, {"I": ["=1+1"]}, 1, dt=0.5, max_bond=2).state(1)
    for _ in range(2):
        with pytest.warns(me.AccuracyWarning, match="initial State"):
            me.evolve(SIR, LINE, state, 1, method="exact").save(tmp_path / "run.nc")
        state = (later := me.load(tmp_path / "run.nc")).state(1)
        assert later.verdict.endswith("leaves out the error of its start, which is unknown.")
    assert opened(later).get_attribute("#verdict", "class") == "unknown"


@pytest.mark.slow
def test_watched_values_are_listed_and_the_prior_has_digits_of_its_own(opened):
    watch = {"<b>far</b>": lambda state: state.probability({"007": "I"})}
    post = me.infer(SIR, LINE, {"I": ["=1+1"]}, [(1, LABELS[2], "I")], [2], tol=1e-6, watch=watch)
    page = opened(post)
    assert page.locator("#watched th").all_inner_texts() == ["Time", "<b>far</b>"]
    value, error = map(float, page.locator("#watched td").last.inner_text().split("±"))
    assert abs(value - post.watched["<b>far</b>"].item()) <= error < 1e-3
    prior = dict(zip(LABELS, EXACT[2, :, 1], strict=True))
    for row in rows(page):
        assert abs(chance(row[2]) - prior[row[0]]) < 0.01 and len(row[2].partition(".")[2]) <= 3
