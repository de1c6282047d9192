"""An engine from outside the package gets error control, evidence, saving and the command with no other edit."""

import inspect
import json
import os
import pickle
import subprocess
import sys
from dataclasses import fields, replace

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from examples.new_method import METHOD, Heun, HeunEngine
from mpsepi.cli.app import main
from mpsepi.runs.options import Options
from mpsepi.solvers import table
from mpsepi.solvers.engine import Tally
from tests.inference.oracle import forward_backward
from tests.oracle import random_case, sir_case, sis_case
from tests.shared import ROOT, seeds

RING = sis_case(nx.cycle_graph(6), 1.0, 0.7, [0], [0.5, 1, 2])
SEEN = [(0.8, 2, "I"), me.Test(1.5, 4, False, 0.9, 0.95), me.Count(1.7, "I", (2, 4))]
COMMAND = "ring.csv --model SIS --tau 1 --gamma 0.7 --infected 0 --times 0.5,1,2 --method heun --tol 1e-5"


@pytest.fixture
def heun():
    table.register(METHOD)
    yield {"method": "heun"}
    del table.ENGINES["heun"]


class Euler(Heun):
    orders = (1, 2)

    def engine(self, at, clock):
        return EulerEngine(self, at, clock)


class EulerEngine(HeunEngine):
    def advance(self, vector, stop, *, adjoint=False):
        for _ in range(steps := self.at.steps[stop]):
            vector = vector + self.timeline.intervals[stop] / steps * (self.heun.matrix @ vector)
        return vector


@pytest.mark.parametrize("seed", seeds(6, 25))
@pytest.mark.parametrize(("kind", "tol"), [(Heun, 1e-3), (Heun, 1e-6), (Euler, 1e-4)])
def test_error_control_holds_for_an_engine_of_any_order(monkeypatch, seed, kind, tol):
    monkeypatch.setitem(table.ENGINES, "outside", table.engine_method("outside", "", kind))
    case = random_case(seed, 256)
    run = case.evolve(method="outside", tol=tol)
    assert run.converged and run.accuracy.kind == ("estimated" if len(case.graph) > 1 else "rounding")
    assert abs(run.marginals - case.marginals).max() <= run.error <= tol


@pytest.mark.parametrize("kind", [Euler, Heun])
@pytest.mark.parametrize("time", range(4, 28, 2))  # Below 1e-12, the trials differ by no more than rounding could.
def test_explicit_steps_that_damp_a_decay_too_much_are_not_trusted(monkeypatch, kind, time):
    monkeypatch.setitem(table.ENGINES, "outside", table.engine_method("outside", "", kind))
    run = me.evolve(me.SI(1), nx.path_graph(2), {"I": [0]}, time, method="outside", tol=1e-4)
    assert run.converged and abs(run.marginals.values[0, 1, 0] - np.exp(-time)) <= run.error


class Truncating(Heun):
    truncates = True

    def engine(self, at, clock):
        return TruncatingEngine(self, at, clock)


class TruncatingEngine(HeunEngine):
    """It reads its vector as an MPS, of which it never has to cut anything."""

    def read(self, forward, backward, stop):
        return super().read(forward, backward, stop).as_mps()

    def tally(self, vector):
        return Tally(bonds=np.full(self.heun.n - 1, 4))

    def reading(self, vector, stop):
        return super().reading(vector, stop)._replace(joints=vector, total=vector.sum())


def test_a_step_that_is_too_long_is_not_blamed_on_the_bond(monkeypatch):
    monkeypatch.setitem(table.ENGINES, "outside", table.engine_method("outside", "", Truncating))
    case = sir_case(nx.path_graph(4), 1.0, 0.5, [0], [1, 2])
    run = case.evolve(method="outside")
    assert run.diagnostics.diverged_passes > 0 and run.diagnostics.max_bond == 8
    assert abs(run.marginals - case.marginals).max() <= run.error <= run.tol
    assert max(RING.evolve(method="outside", max_bond=6).state(2).bond_dimensions) == 6
    assert me.evolve(case.model, nx.path_graph(1), case.start, 2, method="outside").accuracy.kind == "rounding"


def test_an_engine_that_truncates_must_say_what_that_costs(monkeypatch):
    monkeypatch.setattr(Heun, "truncates", True)
    monkeypatch.setitem(table.ENGINES, "heun", METHOD)
    with pytest.raises(TypeError, match="tally"):
        RING.evolve(method="heun")


def test_its_states_have_errors_and_can_be_watched(heun):
    watch = {"all": lambda state: state.exceedance("I", 6)}
    run, truth = RING.evolve(**heun, watch=watch, rtol=1e-3), RING.evolve(method="exact", watch=watch)
    counts = run.state(1).count_distribution()
    assert (abs(counts - truth.state(1).count_distribution()) <= counts.error).all() and counts.error.max() < 1e-2
    assert run.converged and np.allclose(run.watched["all"], truth.watched["all"], rtol=1e-3)


def test_it_gives_posteriors_likelihoods_fits_and_final_sizes(heun):
    truth = forward_backward(RING, SEEN)
    post = me.infer(RING.model, RING.graph, RING.start, SEEN, RING.times, tol=1e-5, **heun)
    exact = me.infer(RING.model, RING.graph, RING.start, SEEN, RING.times, method="exact")
    assert post.converged and post.method == "heun"
    assert max(abs(post.marginals - exact.marginals).max(), abs(post.filtered - exact.filtered).max()) <= post.error
    assert abs(post.log_likelihood - truth.log_likelihood) <= post.log_likelihood_error
    assert abs(post.prior.marginals - RING.marginals).max() <= post.prior.error
    seen = [(k, {node: "I" if (node + k) % 3 else "S" for node in RING.graph}) for k in (1, 2, 3)] + [(3.5, 0, "I")]
    found = RING.log_likelihood(seen, tol=1e-4, **heun)
    assert found.method == "heun" and abs(found - forward_backward(RING, seen).log_likelihood) <= found.error <= 1e-4
    ours, theirs = (me.fit(RING.model, RING.graph, RING.start, seen, ["k1"], method=m) for m in ("heun", "exact"))
    assert ours.converged and ours.intervals["k1"] == pytest.approx(theirs.intervals["k1"], rel=0.05)
    path = sir_case(nx.path_graph(4), 1.0, 1.0, [0], [1])
    assert np.allclose(
        me.final_size(path.model, path.graph, path.start, **heun), [0, 1 / 2, 1 / 4, 1 / 8, 1 / 8], atol=1e-3
    )


def test_its_results_pickle_and_open_where_it_is_not_installed(heun, tmp_path, monkeypatch):
    post = me.infer(RING.model, RING.graph, RING.start, SEEN, **heun)
    post.save(tmp_path / "post.nc")
    copies = [pickle.loads(pickle.dumps(post))]
    with monkeypatch.context() as without:
        without.delitem(table.ENGINES, "heun")
        copies.append(me.load(tmp_path / "post.nc"))
        copies[-1].report(tmp_path / "report.html")
    for copy in copies:
        assert copy.accuracy == post.accuracy and copy.marginals.equals(post.marginals)
        assert np.array_equal(copy.state(1.5).to_dense(), post.state(1.5).to_dense())
    assert copies[-1].state(1.5).count_distribution().error.min() == np.inf  # And not that of an exact vector.


def test_what_it_lacks_is_refused_by_feature(heun, tmp_path):
    with pytest.raises(
        me.InputError, match=r'method="heun" needs rates .* Use method="mps" or method="tree" or method="exact"'
    ):
        me.evolve(me.SI(me.Schedule({0: 1, 1: 2})), RING.graph, RING.start, 2, **heun)
    with pytest.raises(me.InputError, match="keeps no checkpoint"):
        RING.evolve(**heun, checkpoint=tmp_path / "run.npz")
    with pytest.warns(me.InputWarning, match="max_bond has no effect"):
        RING.evolve(**heun, max_bond=4)
    assert RING.evolve(**heun, dt=0.01).accuracy.kind == "none" and RING.evolve(method="auto").method == "exact"
    with pytest.raises(me.InputError, match="already"):
        table.register(replace(METHOD, name="gillespie"))


def test_the_command_takes_it(heun, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nx.write_edgelist(RING.graph, "ring.csv", delimiter=",", data=False)
    (tmp_path / "seen.csv").write_text("time,node,result\n1,2,I\n")
    assert main(f"infer {COMMAND} --observations seen.csv".split()) == 0
    assert me.load("results").method == "heun" and "Heun" in (tmp_path / "results" / "report.html").read_text("utf-8")


def test_an_entry_point_brings_it_to_the_installed_command(tmp_path):
    (package := tmp_path / "outside-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1.0\n")
    points = "[mpsepi.methods]\nheun = examples.new_method:METHOD\nbroken = absent_module:METHOD\n"
    (package / "entry_points.txt").write_text(points)
    nx.write_edgelist(RING.graph, tmp_path / "ring.csv", delimiter=",", data=False)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tmp_path, ROOT)))}
    command = [sys.executable, "-m", "mpsepi", "run", *COMMAND.split()]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and "The method broken of another package is left out" in done.stderr
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    assert summary["method"] == "heun"
    assert np.allclose(summary["expected_counts"]["I"], RING.marginals[:, :, 1].sum(axis=1), atol=6e-5)


ALL = [field.name for field in fields(Options) if field.metadata["task"] is None]
SOME = ["method", "tol", "max_bond", "time_limit"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, ALL) for name in ("evolve", "log_likelihood", "sweep")),
        ("infer", [*ALL, "chains"]),
        ("fit", [*(name for name in ALL if name != "runs"), "chains"]),
        ("final_size", [*SOME, *table.GILLESPIE.options]),
        *((name, SOME) for name in ("stationary", "quasi_stationary", "large_deviations")),
    ],
)
def test_a_signature_has_every_option_of_its_methods(name, options):
    parameters = inspect.signature(getattr(me, name)).parameters
    assert set(options) == parameters.keys() & {field.name for field in fields(Options)}
    for option in set(options) - {"method", "tol"}:
        assert parameters[option].default == getattr(Options, option)
