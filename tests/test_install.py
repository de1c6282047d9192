"""The main job, through every dependency and every call of SciPy's graph routines.

`make test-oldest` and `make test-newest` run this file on a fresh install, away from the source tree. So it reads no
file of the repository outside `tests/`, and of the test extra it may import only pytest, hypothesis and xlwt.
"""

import io
import json
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import image
from matplotlib.figure import Figure
from scipy import sparse

import mpsepi as me
from mpsepi.cli.app import main
from mpsepi.machine import one_blas_thread
from mpsepi.model import csgraph
from mpsepi.report.layout import lay_out
from mpsepi.solvers.closures.stiff import KrylovSolver
from tests.inference.oracle import forward_backward
from tests.io.files import edges_of, workbook
from tests.io.tables.test_workbooks import old_workbook
from tests.oracle import Case, marginals_of, sir_case, sis_case

KARATE = nx.Graph(nx.karate_club_graph().edges)
HOUSE = nx.Graph([(0, 3, {"weight": 2}), (3, 1), (1, 4, {"weight": 0.5}), (4, 0), (4, 2), (2, 1)])
TREE = nx.Graph([(0, 3, {"weight": 2}), (3, 1), (3, 4, {"weight": 0.5}), (2, 0)])
SIR = sir_case(HOUSE, 0.8, 0.4, [0], [1, 2])


def sampled_susceptible(graph, tau, gamma, source, time, runs=40_000):
    """SIR as first passage: an edge counts if it transmits before its tail recovers."""
    random, arcs = np.random.default_rng(0), list(graph.to_directed().edges)
    periods = {node: random.exponential(1 / gamma, runs) for node in graph}
    delays = random.exponential(1 / tau, (len(arcs), runs))
    delays[delays > [periods[tail] for tail, _ in arcs]] = np.inf
    arrival = {node: np.full(runs, 0.0 if node == source else np.inf) for node in graph}
    for _ in graph:
        for (tail, head), delay in zip(arcs, delays, strict=True):
            np.minimum(arrival[head], arrival[tail] + delay, out=arrival[head])
    return pd.Series({node: np.mean(when > time) for node, when in arrival.items()})


@pytest.fixture(autouse=True)
def references_on_one_thread():
    """On a busy machine, the threads of a dense eigensolver wait for each other for most of a minute."""
    with one_blas_thread():
        yield


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """The folder that the installed command writes for the karate club."""
    folder = tmp_path_factory.mktemp("karate")
    nx.write_edgelist(KARATE, folder / "karate.csv", delimiter=",", data=False)
    line = "run karate.csv --model SIR --tau 0.3 --gamma 0.5 --infected 0 --times 0.5,1 --method mps --tol 3e-3"
    command = shutil.which("mpsepi", path=sysconfig.get_path("scripts"))
    done = subprocess.run([command, *line.split()], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return folder / "results"


@pytest.fixture(scope="module")
def run():
    return SIR.evolve(method="mps", tol=1e-5)


def test_the_command_agrees_with_sampling_on_the_karate_club(results):
    table = pd.read_csv(results / "marginals.csv").query("time == 1 and compartment == 'S'").set_index("node")
    gaps = table.probability - sampled_susceptible(KARATE, 0.3, 0.5, 0, 1)
    assert len(gaps) == 34 and (gaps.abs() < 3e-3 + 4 * 0.0025).all()  # The tolerance, and four standard errors.
    summary = json.loads((results / "summary.json").read_text("utf-8"))
    assert summary["converged"] and summary["error"] <= 3e-3


def test_the_saved_result_holds_the_tables_numbers(results):
    loaded = me.load(results / "result.nc")
    table = pd.read_csv(results / "marginals.csv").set_index(["time", "node", "compartment"]).probability
    assert loaded.converged and (abs(loaded.marginals.to_series() - table) < 1e-9).all()
    assert loaded.state(1).probability({0: "I"}) == pytest.approx(np.exp(-0.5), abs=3e-3)
    with xr.open_dataset(results / "result.nc", engine="h5netcdf") as plain:
        np.testing.assert_array_equal(plain.marginals, loaded.marginals)


def test_the_report_holds_its_scripts_and_the_picture_is_drawn(results):
    page = (results / "report.html").read_text("utf-8")
    assert "plotly.js v" in page and "Matrix product state" in page and "34 people" in page
    assert image.imread(results / "marginals.png").std() > 0.05


def test_the_command_helps_and_names_a_misspelt_flag(capsys):
    assert main(["run", "--help"]) == 0 and "--infected" in capsys.readouterr().out
    assert main(["run", "net.csv", "--tua", "1"]) == 2 and "Did you mean --tau" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mps", "tol": 1e-5},
        {"method": "mps", "tol": 1e-3, "backend": "numpy"},
        {"method": "exact", "tol": 1e-9},
        {"method": "gillespie", "tol": 2e-2, "seed": 0},
    ],
    ids=["mps", "autoray", "exact", "gillespie"],
)
def test_each_method_solves_the_master_equation(options):
    run = SIR.evolve(**options)
    assert run.converged and abs(run.marginals - SIR.marginals).max() <= options["tol"]


def test_a_posterior_is_that_of_the_forward_backward_sums():
    seen = [(1, 3, "I"), me.Test(2, 2, False, 0.9), me.Count(2, "R", (1, 3)), me.Count(2, "S", (1, 2))]
    post = SIR.infer(seen, method="mps", tol=1e-3)
    assert post.converged and abs(post.marginals - forward_backward(SIR, seen).marginals()).max() <= 1e-3


def test_quimb_gets_the_distribution_and_the_generator(run):
    state, generator = run.state(2), me.compile(SIR.model, HOUSE, order=list(HOUSE))
    expected = SIR.joints[-1].transpose([list(HOUSE).index(node) for node in state.order])
    np.testing.assert_allclose(state.to_quimb().to_dense().ravel(), expected.ravel(), atol=1e-5)
    np.testing.assert_allclose(generator.to_quimb().to_dense(), SIR.generator.toarray(), atol=1e-12)


def test_covariances_are_averaged_by_distance(run):
    infected, weights = (np.indices(SIR.shape) == 1).reshape(len(HOUSE), -1), SIR.joints[-1].ravel()
    covariance = np.cov(infected, aweights=weights.clip(0), ddof=0)
    hops = nx.floyd_warshall_numpy(HOUSE, weight=None)
    found = run.state(2).correlation_by_distance(HOUSE).covariance
    np.testing.assert_allclose(found, [covariance[hops == distance].mean() for distance in range(3)], atol=1e-4)


@pytest.mark.parametrize("graph", [TREE, nx.cycle_graph([0, 3, 1, 4, 2])], ids=["tree", "ring"])
def test_the_closed_forms_and_the_series_solve_the_master_equation(graph):
    case = Case(["S", "I"], [(("I", "S"), ("I", "I"), 1.0)], graph, {"I": {0: 1.0}}, [0.1, 0.2])
    problem = me.SI(1), graph, {"I": [0]}, case.times
    np.testing.assert_allclose(me.theory.closed_form(*problem), case.marginals, atol=1e-12)
    np.testing.assert_allclose(me.theory.subgraph_series(*problem, order=10).marginals, case.marginals, atol=1e-7)


def test_the_pair_closure_is_exact_for_sir_on_a_tree():
    case = sir_case(TREE, 0.8, 0.4, [0], [1, 2])
    np.testing.assert_allclose(case.evolve(method="pair").marginals, case.marginals, atol=1e-6)


def test_stiff_mean_field_reaches_its_endemic_state(monkeypatch):
    solves, solve = [], KrylovSolver.__call__
    monkeypatch.setattr(KrylovSolver, "__call__", lambda *arguments: solves.append(1) or solve(*arguments))
    run = me.evolve(me.SIS(1e4, 5e3), nx.cycle_graph(6), {"I": [0]}, 100, method="mean-field")
    assert solves and abs(run.marginals.sel(compartment="I") - 0.75).max() < 1e-6


@pytest.mark.parametrize("graph", [KARATE, nx.barabasi_albert_graph(500, 3, seed=0)], ids=["elimination", "Arnoldi"])
def test_the_threshold_is_set_by_the_leading_eigenvalue(graph):
    leading = np.linalg.eigvalsh(nx.to_numpy_array(graph))[-1]
    assert me.mean_field_threshold(me.SIS(1, 2), graph).critical == pytest.approx(2 / leading, rel=1e-8)


def leading_pair(matrix):
    values, vectors = np.linalg.eig(matrix.toarray())
    vector = vectors[:, values.real.argmax()]
    return values.real.max(), (vector / vector.sum()).real


def test_the_stationary_state_is_the_generators_null_vector():
    case = sis_case(HOUSE, 1, 1, [], [])
    case.rules.append((("S",), ("I",), 0.1))
    expected = marginals_of(leading_pair(case.generator)[1].reshape(case.shape))
    state = me.stationary(case.model, HOUSE, method="mps", tol=1e-4)
    assert state.converged and abs(state.marginals() - expected).max() <= 1e-4


def test_the_decay_rate_is_the_leading_eigenvalue_among_living_configurations():
    case = sis_case(nx.wheel_graph(9), 0.5, 1, [], [])
    state = me.quasi_stationary(case.model, case.graph, method="exact")
    assert state.decay_rate == pytest.approx(-leading_pair(case.generator[1:, 1:])[0], abs=1e-8)


def test_the_plots_show_the_runs_numbers(run):
    curves, network = Figure().subplots(2)
    run.plot("curves", curves)
    run.state(2).plot("network", network, graph=HOUSE)
    np.testing.assert_allclose(network.collections[-1].get_array(), SIR.marginals[-1, :, 1], atol=1e-5)
    curves.figure.savefig(picture := io.BytesIO(), format="png")
    assert curves.has_data() and image.imread(io.BytesIO(picture.getvalue())).std() > 0.05


def test_a_long_path_is_laid_out_with_neighbours_side_by_side():
    labels = np.random.default_rng(0).permutation(100)
    links = sparse.csr_array((np.ones(99), (labels[:-1], labels[1:])), shape=(100, 100))
    places = lay_out(links + links.T, range(100)).places
    np.testing.assert_allclose(np.linalg.norm(np.diff(places[labels], axis=0), axis=1), 1 / 9)


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_workbook_is_read(suffix, tmp_path):
    rows = [["From", "To", "Weight"], ["Ana María", "Bo", 0.5], ["Bo", "Cy", 2]]
    (path := tmp_path / f"edges.{suffix}").write_bytes(workbook(Edges=rows) if suffix == "xlsx" else old_workbook(rows))
    assert edges_of(me.read_network(path)) == {("Ana María", "Bo"): 0.5, ("Bo", "Cy"): 2}


def test_a_scenario_runs_and_a_misspelt_key_is_named(tmp_path):
    text = """
        times = [1, 3]
        network = { edges = [["ann", "bo", 2]] }
        model = { name = "SI", tau = { schedule = [[0, 0.5], [2, 0.1]] } }
        start = { I = ["ann"] }
    """
    (path := tmp_path / "pair.toml").write_text(text)
    escapes = me.read_scenario(path).run(tol=1e-5).marginals.sel(node="bo", compartment="S")
    np.testing.assert_allclose(escapes, np.exp([-1, -2.2]), atol=1e-5)
    path.write_text(text.replace("edges", "edgse"))
    with pytest.raises(me.InputError, match='Did you mean "edges"'):
        me.read_scenario(path)


def test_a_sweep_on_a_local_cluster_gives_each_points_answer(tmp_path):
    problem = me.SI(1), nx.path_graph(2), {"I": [0]}, 2
    found = me.sweep(*problem, parameters={"tau": [0.5, 1]}, method="exact", workers=1, store=tmp_path)
    np.testing.assert_allclose(found.marginals.sel(time=2, node=1, compartment="S"), np.exp([-1, -2]), atol=1e-9)


def test_narrowing_keeps_a_matrix_and_shares_nothing_with_it():
    unsorted = np.array([1.0, 2.0, 3.0]), np.array([1, 0, 0], np.int64), np.array([0, 2, 3], np.int64)
    narrow = csgraph.with_narrow_indices(wide := sparse.csr_array(unsorted))
    narrow.sort_indices()
    assert narrow.indices.dtype == narrow.indptr.dtype == np.int32
    assert narrow.toarray().tolist() == wide.toarray().tolist() == [[2, 1], [3, 0]]


def test_indices_too_large_for_32_bits_are_kept():
    wide = sparse.csr_array(([1.0], ([0], [2**31])), shape=(1, 2**31 + 1))
    assert csgraph.with_narrow_indices(wide).indices.tolist() == [2**31]


def test_scipys_graph_routines_are_called_only_with_narrowed_indices():
    direct = re.compile(r"sparse\.csgraph|scipy\.sparse import .*\bcsgraph")
    callers = [path for path in Path(me.__file__).parent.rglob("*.py") if direct.search(path.read_text("utf-8"))]
    assert callers == [Path(csgraph.__file__)], "Use mpsepi.model.csgraph: older SciPy refuses 64-bit indices."
