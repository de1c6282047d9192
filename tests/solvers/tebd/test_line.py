import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from tests.oracle import Case


def test_si_on_the_line_has_its_closed_form():
    """A node is susceptible if it starts so and neither side reaches it. Each side does at a Poisson distance."""
    times, start = np.array([0, 0.5, 3]), 0.2
    run = me.evolve_line(me.SI(1), {"I": start}, times, weights=(1, 0.5), tol=1e-6)
    truth = (1 - start) * np.exp(-1.5 * times * start)
    assert run.converged and abs(run.marginals.sel(compartment="S") - truth[:, None]).max() <= run.error
    gap = run.state(3).measure(lambda state: state.probability(dict.fromkeys(range(6), "S")))
    assert abs(gap - truth[-1] * (1 - start) ** 5) <= gap.error < 1e-5


@pytest.mark.parametrize(
    ("names", "rules", "n"),
    [
        ("SI", [(("I", "S"), ("I", "I"), 1.5), (("I",), ("S",), 1), (("I", "S"), ("S", "I"), 0.3)], 14),
        ("SIR", [(("I", "S"), ("I", "I"), 1), (("I",), ("R",), 1), (("R",), ("S",), 0.5)], 9),
        ("SIRE", [(("I", "S"), ("I", "E"), 1), (("E",), ("I",), 2), (("I",), ("R",), 1)], 7),
    ],
)
def test_before_anything_has_gone_round_a_ring_it_is_the_line(names, rules, n):
    case = Case(list(names), rules, nx.cycle_graph(n), {"I": dict.fromkeys(range(n), 0.3)}, [0.4])
    run = me.evolve_line(case.model, {"I": 0.3}, 0.4, window=4, tol=1e-7)
    assert (
        run.converged
        and abs(run.state(0.4).joint([0, 1, 2]) - case.joints[0].sum(axis=tuple(range(3, n)))).max() < 2e-6
    )


def test_the_line_is_the_middle_of_a_long_path():
    model = me.SIS(2, 1)
    line, path = (
        me.evolve_line(model, {"I": 0.2}, 4, tol=1e-4),
        me.evolve(model, nx.path_graph(80), {"I": 0.2}, 4, tol=1e-4),
    )
    assert abs(line.state(4).covariance().values - path.state(4).covariance().values[32:48, 32:48]).max() < 2e-4


@pytest.mark.slow
def test_critical_sis_decays_with_the_published_exponent():
    run = me.evolve_line(me.SIS(1.648925, 1), {"I": 1.0}, [125, 250], window=4, tol=1e-3)
    density = run.marginals.sel(node=0, compartment="I").values
    exponents = -np.diff(np.log2(density))
    print(run, density, exponents, run.diagnostics.max_bond.item(), run.diagnostics.seconds.item())
    assert run.converged and abs(exponents - 0.159464).max() < 0.005


@pytest.mark.parametrize(
    ("model", "initial", "message"),
    [
        (me.SI(1), {"I": [0]}, "infinite line, the chance of I"),
        (me.SI(1), me.one_of("I"), "give chances for all"),
        (me.SI({0: 1}), {"I": 0.5}, "differs between nodes"),
    ],
)
def test_what_is_not_uniform_is_refused(model, initial, message):
    with pytest.raises(me.InputError, match=message):
        me.evolve_line(model, initial, 1)
