import pickle
from pathlib import Path

import networkx as nx
import pytest
import xarray as xr
from matplotlib.figure import Figure

import mpsepi as me

MODEL, GRAPH = me.SIR(1.0, 0.5), nx.Graph([("ann", (1, 2)), ((1, 2), "$x^$"), ("ann", 3)])
PROBLEM, OUTCOME = (MODEL, GRAPH, {"I": ["ann"]}), me.Outcome("S -> I", 2)
CALLS = {
    "sensitivities": lambda: me.sensitivities(*PROBLEM, OUTCOME, pulse=me.Pulse(0, "S -> R")),
    "plan": lambda: me.best_plan(*PROBLEM, OUTCOME, "edges", 2),
    "comparison": lambda: me.compare_scenarios(
        {"none": PROBLEM[:2], ("masks", 1): (MODEL.with_rates(tau=0.5), GRAPH)}, PROBLEM[2], OUTCOME
    ),
    "reproduction": lambda: me.reproduction_number(*PROBLEM, tol=0.05),
}


@pytest.mark.parametrize("kind", CALLS)
def test_a_result_saves_pickles_and_draws_and_its_first_format_still_opens(kind, tmp_path):
    result = CALLS[kind]()
    result.save(path := tmp_path / "result.nc")
    for other in (me.load(path), pickle.loads(pickle.dumps(result))):
        assert other.to_dataframe().equals(result.to_dataframe()) and repr(other) == repr(result)
        assert me.Accuracy.of(other) == me.Accuracy.of(other.to_dataframe()) == result.accuracy
    with xr.open_dataset(path) as plain:
        assert plain.sizes["row"] == len(result.to_dataframe()) and plain.attrs["converged"]
    (axes := result.plot(ax=Figure().add_subplot())).figure.draw_without_rendering()
    assert axes.containers and "<img" in result._repr_html_()
    earlier = me.load(Path(__file__).with_name(f"{kind}_format_1.nc"))
    assert type(earlier) is type(result) and earlier.to_dataframe().shape == result.to_dataframe().shape
    first = [each.to_dataframe().select_dtypes(float).iloc[0, 0] for each in (earlier, result)]
    assert abs(first[0] - first[1]) <= 0.1 and earlier.converged
