import csv

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from tests.oracle import sir_case
from tests.report.conftest import LABELS, LINE, SIR, TIMES

EXACT = sir_case(LINE, 0.8, 0.4, ["=1+1"], TIMES).marginals


def rows(page):
    return page.eval_on_selector_all(
        "#nodes tbody tr", "rows => rows.map(row => [...row.cells].map(c => c.textContent))"
    )


def traces(page, chart, axis="y"):
    return page.eval_on_selector(f"#{chart}", f"chart => chart.data.map(trace => Array.from(trace.{axis}))")


def picture(page, name="network"):
    return page.eval_on_selector(f"#{name}", "canvas => canvas.toDataURL()")


def test_a_reader_sees_the_true_numbers_and_labels_stay_text(opened, run):
    page = opened(run, title="<b>Ward</b> {{ 1 + 1 }}")
    assert page.inner_text("main").startswith(run.verdict) and page.inner_text("h1") == "<b>Ward</b> {{ 1 + 1 }}"
    np.testing.assert_allclose(traces(page, "curves"), EXACT.sum(axis=1).T, atol=1e-3)
    pictures = set()
    for step in (2, 1):
        page.fill("#time", str(step))
        table = {row[0]: list(map(float, row[2:5])) for row in rows(page)}
        np.testing.assert_allclose([table[label] for label in LABELS], EXACT[step], atol=2e-4)
        assert (np.diff([row[1] for row in table.values()]) <= 0).all()
        pictures.add(picture(page))
    assert len(pictures) == 2 and traces(page, "bonds") == [run.diagnostics.bonds[1].values.tolist()]

    page.fill("#time", "2")
    [counts], [pairs] = traces(page, "counts"), traces(page, "correlations", "z")
    assert np.arange(len(counts)) @ counts == pytest.approx(EXACT[2, :, 1].sum(), abs=1e-3)
    assert np.shape(pairs) == (6, 6) and set(page.locator("#correlations .ytick").all_text_contents()) > {
        "=1+1",
        "$a_$",
    }

    page.get_by_role("button", name="S", exact=True).click()
    assert [float(row[2]) for row in rows(page)] == pytest.approx(np.sort(EXACT[2, :, 0])[::-1], abs=2e-4)
    page.select_option("#compartment", "R")
    page.locator("#nodes td", has_text="onerror").click()
    assert LABELS[3] in page.inner_text("#pointed")
    with page.expect_download() as saved:
        page.click("#download")
    with saved.value.path().open(encoding="utf-8-sig") as file:
        assert {row["Node"] for row in csv.DictReader(file)} == {"'=1+1", *LABELS} - {"=1+1"}
    assert page.evaluate("window.hit") is None and not page.locator("main img[src=x], main b").count()


@pytest.mark.slow
def test_evidence_puts_the_prior_beside_the_posterior(opened, post, tmp_path):
    post.save(tmp_path / "post.nc")
    page = opened(me.load(tmp_path / "post.nc"))
    prior = np.mean([sir_case(LINE, 0.8, 0.4, [source], TIMES).marginals for source in LABELS], axis=0)
    np.testing.assert_allclose(traces(page, "shift")[0], prior[:, :, 1].sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(traces(page, "sources"), [[1 / 6] * 6, post.sources], atol=1e-6)
    page.eval_on_selector("#sources", "chart => Plotly.Fx.hover(chart, [{curveNumber: 1, pointNumber: 0}])")
    assert page.text_content("#sources .hovertext .nums") == f"{post.sources.index[0]}: {post.sources.iloc[0]:.6f}"
    assert picture(page) != picture(page, "prior-network")
    assert LABELS[0] in page.text_content("#evidence table") and page.evaluate("window.hit") is None


@pytest.mark.slow
def test_a_hundred_thousand_nodes_can_be_paged_sorted_and_found(opened, tmp_path):
    run = me.evolve(me.SI(1), nx.path_graph(100_000), {"I": [70_000]}, [1, 2], dt=0.5, max_bond=2)
    page = opened(run)
    assert page.get_attribute("#verdict", "class") == "unknown" and "no error estimate" in page.inner_text(
        "#counts-note"
    )
    assert [row[0] for row in rows(page)[:1]] == ["70000"] and page.locator("*").count() < 3_000
    page.get_by_role("button", name="Node").click()
    page.click("#next")
    assert rows(page)[0][0] == "20" and "21 to 40 of 100,000" in page.inner_text("#rows")
    page.fill("#find", "70001")
    assert float(rows(page)[0][3]) == pytest.approx(1 - np.exp(-2), abs=0.03)
    assert (tmp_path / "report.html").stat().st_size < 1e7


@pytest.mark.parametrize(("method", "is_missing"), [("gillespie", False), ("homogeneous", True)])
def test_a_method_without_states_says_what_is_missing(tmp_path, method, is_missing):
    me.evolve(SIR, nx.grid_2d_graph(2, 2), {"I": 0.1}, 1, method=method, tol=0.1).report(path := tmp_path / "r.html")
    assert (f"The method {method} gives each node" in path.read_text("utf-8")) == is_missing


def test_a_run_that_fell_short_says_so_first(tmp_path):
    with pytest.warns(me.AccuracyWarning):
        run = me.evolve(SIR, nx.petersen_graph(), {"I": [0]}, 1, max_bond=2, tol=1e-6)
    run.report(path := tmp_path / "r.html")
    opening = path.read_text("utf-8").partition("<main>")[2][:400]
    assert 'class="bad"' in opening and "NOT converged" in opening


@pytest.mark.slow
def test_the_error_of_a_start_is_in_the_verdict_of_every_later_run(opened, tmp_path):
    state = me.evolve(SIR, LINE, {"I": ["=1+1"]}, 1, dt=0.5, max_bond=2).state(1)
    for _ in range(2):
        with pytest.warns(me.AccuracyWarning, match="initial State"):
            me.evolve(SIR, LINE, state, 1, method="exact").save(tmp_path / "run.nc")
        state = (later := me.load(tmp_path / "run.nc")).state(1)
        assert later.verdict.endswith("leaves out the error of its start, which is unknown.")
    assert opened(later).get_attribute("#verdict", "class") == "unknown"


def test_watched_values_are_listed_and_the_prior_has_digits_of_its_own(opened):
    watch = {"<b>far</b>": lambda state: state.probability({"007": "I"})}
    post = me.infer(SIR, LINE, {"I": ["=1+1"]}, [(1, LABELS[2], "I")], [2], tol=1e-6, watch=watch)
    page = opened(post)
    assert page.locator("#watched th").all_inner_texts() == ["Time", "<b>far</b>"]
    value, error = map(float, page.locator("#watched td").last.inner_text().split("±"))
    assert abs(value - post.watched["<b>far</b>"].item()) <= error < 1e-3
    prior = dict(zip(LABELS, EXACT[2, :, 1], strict=True))
    for row in rows(page):
        assert abs(float(row[-1]) - prior[row[0]]) < 10.0 ** (3 - len(row[-1])) and len(row[-1]) < len(row[2])
