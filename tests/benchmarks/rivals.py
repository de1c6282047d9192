"""`make bench`: speed as ratios beside a rival, in one run. Run it on an idle machine."""

import time

import EoN
import networkx as nx
import numpy as np
import quimb.tensor as qtn
from threadpoolctl import threadpool_limits

import mpsepi as me
from tests.shared import VILLAGE

REPEATS = 3


def seconds(call):
    """The best of a few calls, after one that may compile."""
    call()
    timings = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        call()
        timings.append(time.perf_counter() - began)
    return min(timings)


def quimb_chain(n, tau, gamma, infected):
    """SIS on a path as imaginary-time evolution under −Q, with each node's recovery shared between its bonds."""
    infect, recover, sick = np.array([[-1.0, 0], [1, 0]]), np.array([[0, 1.0], [0, -1]]), np.diag([0, 1.0])
    generator = qtn.LocalHam1D(n, H2=-tau * (np.kron(sick, infect) + np.kron(infect, sick)), H1=-gamma * recover)
    return qtn.MPS_product_state([np.array([1 - infected, infected])] * n), generator


def step_against_quimb(bond, dt=0.1, steps=100):
    """Ours is a whole `evolve` call, set-up included. quimb's is timed once its bonds are full, without set-up."""
    start, generator = quimb_chain(200, 2.5, 1, 0.1)
    tebd = qtn.TEBD(start, generator, dt=dt, imag=True, progbar=False, split_opts={"max_bond": bond, "cutoff": 0.0})

    def ten_steps():
        for step in range(10):
            tebd.step(order=2, queue=step < 9)  # Queueing lets quimb merge the half steps of successive steps.

    theirs = seconds(ten_steps) / 10
    assert tebd.pt.max_bond() == bond
    problem = me.SIS(2.5, 1), nx.path_graph(200), {"I": 0.1}, steps * dt
    return seconds(lambda: me.evolve(*problem, dt=dt, max_bond=bond)) / steps, theirs


def run_against_eon(tau, gamma, graph, infected, until, runs):
    """Both must agree on the final number infected."""
    start = {"rho": infected} if isinstance(infected, float) else {"initial_infecteds": infected}
    weight, ours, theirs = "weight" if nx.is_weighted(graph) else None, [], []

    def sample():
        options = {"method": "gillespie", "runs": 100 * runs, "seed": 0, "tol": 0.5, "weight": weight}
        ours.append(me.evolve(me.SIS(tau, gamma), graph, {"I": infected}, until, **options))

    def sample_with_eon():
        for _ in range(runs):
            theirs.append(EoN.fast_SIS(graph, tau, gamma, tmax=until, transmission_weight=weight, **start)[2][-1])

    timings = seconds(sample) / (100 * runs), seconds(sample_with_eon) / runs
    gap = abs(float(ours[-1].marginals.sel(compartment="I").sum()) - np.mean(theirs))
    assert gap < 5 * np.std(theirs) / np.sqrt(len(theirs)), "the two samplers disagree"
    return timings


def answer_against_sampler(problem, tol):
    """From `tol` alone, on all cores, beside the time in which the sampler's largest standard error reaches `tol`."""
    run = me.evolve(*problem, tol=tol)
    sampled = me.evolve(*problem, method="gillespie", tol=0.5, seed=0, runs=20_000)
    assert run.converged and abs(run.marginals - sampled.marginals).max() <= run.error + sampled.error
    runs_over_batch = float(sampled.standard_error.max() / tol) ** 2
    return float(run.diagnostics.seconds), float(sampled.diagnostics.seconds) * runs_over_batch


def report(name, rival, timings):
    ours, theirs = timings
    cells = [
        f"{value:,.0f} s" if value >= 10 else f"{value:.2g} s" if value >= 1 else f"{value * 1e3:.3g} ms"
        for value in timings
    ]
    ratio = f"{theirs / ours:,.0f}" if theirs > 10 * ours else f"{theirs / ours:.2g}"
    print(f"| {name} | {cells[0]} | {rival} | {cells[1]} | {ratio}× |", flush=True)


def main():
    print("| case | mpsepi | rival | its time | ratio |\n|---|---|---|---|---|")
    for bond in (8, 16, 32):
        report(f"a step on the chain at bond {bond}", "quimb `TEBD`", step_against_quimb(bond))
    cases = {
        "chain": (2.5, 1, nx.path_graph(200), 0.1, [10], 1e-4, 30),
        "club": (0.4, 1, nx.Graph(nx.karate_club_graph().edges), [0], [1, 2, 4], 1e-4, 1500),
    }
    if VILLAGE.exists():
        cases["village"] = (24, 0.2, me.read_contacts(VILLAGE).aggregate(), [70], [4, 8, 12], 1e-3, 1000)
    for name, (tau, gamma, graph, infected, times, _, runs) in cases.items():
        timings = run_against_eon(tau, gamma, graph, infected, times[-1], runs)
        report(f"a sampled run on the {name}", "EoN `fast_SIS`", timings)
    for name, (tau, gamma, graph, infected, times, tol, _) in cases.items():
        timings = answer_against_sampler((me.SIS(tau, gamma), graph, {"I": infected}, times), tol)
        report(f"the {name} to {tol:g}", "our sampler", timings)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
