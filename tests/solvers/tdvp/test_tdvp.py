"""TDVP against dense exponentials, mean field and closed forms."""

import networkx as nx
import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import mpsepi as me
from mpsepi.solvers.tdvp.discretisation import TDVP
from tests.calibration.questions import Settings, findings
from tests.inference.oracle import random_problem
from tests.inference.test_infer import assert_matches
from tests.oracle import random_case, sir_case, sis_case
from tests.shared import seeds
from tests.solvers.varying_oracle import all_marginals, random_evidence, random_varying


@pytest.mark.parametrize("seed", seeds(15, 50))
def test_any_diagram_is_within_its_error_of_the_dense_exponential(seed):
    case, tol = random_case(seed), 10.0 ** -(2 + seed % 5)
    run = case.evolve(method="tdvp", tol=tol)
    assert run.method == "tdvp" and run.converged
    assert abs(run.marginals - case.marginals).max() <= run.error + 1e-13
    assert abs(run.state(case.times[-1]).to_dense() - case.joints[-1]).max() <= tol


@pytest.mark.parametrize("seed", seeds(8, 25))
def test_a_posterior_and_a_likelihood_are_within_tol_of_the_dense_sums(seed):
    (case, seen, truth), tol = random_problem(seed), 10.0 ** -(2 + seed % 4)
    assert_matches(case.infer(seen, method="tdvp", tol=tol), truth, tol)
    assert abs(case.log_likelihood(seen, method="tdvp", tol=tol) - truth.log_likelihood) <= tol


@pytest.mark.parametrize("seed", seeds(6, 25))
def test_schedules_layers_contacts_and_pulses_are_followed_forward_and_back(seed):
    case, tol = random_varying(seed, 81), 10.0 ** -(3 + seed % 3)
    run = case.evolve(method="tdvp", tol=tol)
    assert run.converged and abs(run.marginals - case.marginals).max() <= run.error + 1e-9
    post = case.infer(seen := random_evidence(case, seed), method="tdvp", tol=tol)
    smoothed, *_, log_likelihood = case.posterior(seen)
    assert post.converged and abs(post.marginals - all_marginals(smoothed)).max() <= tol
    assert abs(post.log_likelihood - log_likelihood) <= tol


@pytest.mark.parametrize(("tol", "single"), [(1e-4, True), (1e-5, False)])
def test_a_loose_tolerance_takes_single_precision_and_is_within_its_error(tol, single, monkeypatch):
    rooms, room_for_singles = [], TDVP.room_for_singles
    monkeypatch.setattr(TDVP, "room_for_singles", lambda *given: rooms.append(room_for_singles(*given)) or rooms[-1])
    problem = me.SIS(0.6, 1), nx.gnm_random_graph(14, 30, seed=1), {"I": [0]}, [1, 3]
    run, exact = me.evolve(*problem, method="tdvp", tol=tol), me.evolve(*problem, method="exact")
    assert any(rooms) == single and max(run.state(3).bond_dimensions) > 20
    assert run.converged and abs(run.marginals - exact.marginals).max() <= run.error


@pytest.mark.parametrize("seed", [307, 470, 554, 574, 732, 802])
def test_the_hardest_cases_of_the_calibration_are_within_their_errors(seed):
    """In case 732, subspace expansion takes a bond beyond the full one just before an observation."""
    found, refusal = findings(seed, Settings("tdvp"))
    assert not refusal and max(each.ratio for each in found) <= 1


def test_a_step_of_any_length_is_exact_once_the_bonds_are_whole():
    case = sis_case(nx.wheel_graph(6), 0.8, 0.5, [2], [0.1, 3])
    early = case.evolve(method="exact").state(0.1)
    run = me.evolve(case.model, case.graph, early, 2.9, method="tdvp", dt=1.5, max_bond=8)
    assert run.error is None and abs(run.state(2.9).to_dense() - case.joints[1]).max() < 1e-10


def test_a_rate_that_follows_a_function_is_of_fourth_order():
    model, graph = me.SIS(lambda time: 1 + np.sin(time), 0.5), nx.path_graph(2)
    truth = me.evolve(model, graph, {"I": [0]}, 1, method="exact").marginals
    runs = (me.evolve(model, graph, {"I": [0]}, 1, method="tdvp", dt=dt, max_bond=2) for dt in (1 / 16, 1 / 64))
    coarse, fine = (abs(run.marginals - truth).max() for run in runs)
    assert 4**3.5 < coarse / fine < 4**4.5


def test_bond_one_is_mean_field():
    graph = nx.karate_club_graph()
    rates = 0.1 * nx.to_numpy_array(graph)
    expected = solve_ivp(lambda _, x: (1 - x) * (rates @ x) - x, (0, 2), np.eye(34)[0], rtol=1e-10, atol=1e-12).y[:, -1]
    run = me.evolve(me.SIS(0.1, 1), graph, {"I": [0]}, 2, method="tdvp", dt=0.02, max_bond=1)
    assert abs(run.marginals[0, :, 1] - expected).max() < 2e-4


def test_a_far_edge_is_found_across_nodes_that_take_no_part():
    """No bond between its ends holds either of them, which is where plain one-site TDVP stays a product for ever."""
    graph = nx.path_graph(range(1, 30))
    graph.add_edges_from([(0, 30), (30, 31)])
    order = [31, 0, *range(1, 30), 30]
    run = me.evolve(me.SI(1), graph, {"I": [0]}, 2, method="tdvp", order=order, tol=1e-6)
    assert run.converged and abs(run.marginals.sel(node=31, compartment="I") - special.gammainc(2, 2)) <= run.error


def test_two_short_contacts_pass_an_infection_on_only_in_their_order():
    def reached(first, second):
        contacts = me.Contacts.from_rows([(*first, 0, 1), (*second, 1, 2)], until=4)
        run = me.evolve(me.SI(100), contacts, {"I": [0]}, 4, method="tdvp", tol=1e-6)
        return run.marginals.sel(node=2, compartment="I").item()

    assert reached((1, 1.01), (1.01, 1.02)) == pytest.approx(np.expm1(-1) ** 2, abs=1e-6)
    assert reached((1.01, 1.02), (1, 1.01)) == pytest.approx(0, abs=1e-6)


def test_it_needs_a_smaller_bond_than_swap_gates_do():
    case = sir_case(nx.complete_multipartite_graph(2, 3, 3), 0.4, 0.5, [0], [2])
    truth = case.evolve(method="exact").marginals
    tdvp, tebd = (
        abs(case.evolve(method=name, dt=0.02, max_bond=8).marginals - truth).max() for name in ("tdvp", "tebd")
    )
    assert tdvp < tebd / 2


def test_it_warns_of_the_arguments_that_only_tebd_takes():
    with pytest.warns(me.InputWarning, match="truncation has no effect"):
        me.evolve(me.SI(1), nx.path_graph(3), {"I": [0]}, 1, method="tdvp", truncation="svd")
