"""Faint correlations that every pass drops alike."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import mpsepi as me
from mpsepi.solvers.control import levels
from mpsepi.solvers.mps.light_cone import cone_starts, largest_sum


def star(n):
    return me.SI({node: 0.01 if node else 1 for node in range(n + 1)}), nx.star_graph(n)


def of_hub(n, rho, time):
    return 1 - (1 - rho) * (1 - rho * -np.expm1(-time)) ** n


@pytest.mark.parametrize(("n", "rho", "time"), [(600, 1e-6, 1.2), (300, 1e-5, 2), (200, 1e-7, 3)])
def test_faint_correlations_that_add_up_at_a_hub_are_within_the_error(n, rho, time):
    run = me.evolve(*star(n), {"I": rho}, time)
    assert run.converged and abs(run.marginals[0, 0, 1] - of_hub(n, rho, time)) <= run.error


@pytest.mark.slow
def test_a_busy_group_elsewhere_does_not_hide_them():
    """Its full bonds relax the cutoff, and leave no chance that nobody is infected."""
    graph = nx.disjoint_union(nx.star_graph(400), nx.gnm_random_graph(10, 20, seed=1))
    model = me.SIS({k: 1 if k == 0 or k > 400 else 0.01 for k in graph}, {k: float(k > 400) for k in graph})
    run = me.evolve(model, graph, {"I": {k: 1e-6 if k <= 400 else float(k == 401) for k in graph}}, 1.5, tol=3e-3)
    assert run.converged and abs(run.marginals[0, 0, 1] - of_hub(400, 1e-6, 1.5)) <= run.error


def test_they_add_up_along_the_infinite_line_too():
    run = me.evolve_line(me.SI(1), {"I": 1e-7}, 40, window=4)
    assert run.converged and abs(run.marginals[0, 0, 0] - (1 - 1e-7) * np.exp(-80e-7)) <= run.error


def test_a_plain_pass_shows_what_it_dropped_and_every_backend_agrees():
    passes = [me.evolve(*star(12), {"I": 1e-3}, 1, dt=0.1, max_bond=1, backend=each) for each in (None, "numpy")]
    dropped = [run.diagnostics.dropped_probability.item() for run in passes]
    assert dropped[0] == pytest.approx(dropped[1])
    assert abs(passes[0].marginals[0, 0, 1] - of_hub(12, 1e-3, 1)) < dropped[0]


def test_the_far_parts_of_a_long_path_do_not_add_up():
    paths = [sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) for n in (50, 2000)]
    short, long = (me.evolve(me.SIS(2, 1), path, {"I": 0.3}, 1).error for path in paths)
    assert long < 1.5 * short


def test_a_light_cone_spans_what_a_front_crosses_both_ways():
    assert largest_sum(np.ones(100), cone_starts(np.full(100, 2.0), 4.0)) == 17
    assert largest_sum(np.ones(100), cone_starts(np.zeros(100), 4.0)) == 3


def test_a_checkpoint_that_lacks_what_was_dropped_still_gives_the_right_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "_CHEAP", 0.0)  # Such checkpoints have the usual cutoffs.
    problem, path = (*star(200), {"I": 1e-6}, 3), tmp_path / "run.npz"
    first = me.evolve(*problem, checkpoint=path)
    with np.load(path) as file:
        older = {name: file[name] for name in file.files if "dropped" not in name}
    np.savez(path, **older)
    again = me.evolve(*problem, checkpoint=path)
    assert again.converged and again.marginals.equals(first.marginals)
    assert again.error >= first.error  # A bound stands in for the sum, where that is enough.
