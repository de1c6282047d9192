"""Textbook TEBD in quimb and in TeNPy: the time of a step, and the error that it reaches."""

import itertools
import warnings

import numpy as np
import quimb.tensor as qtn
from tenpy.algorithms import tebd as tenpy_tebd
from tenpy.linalg import np_conserved as npc
from tenpy.models.lattice import Chain
from tenpy.models.model import NearestNeighborModel
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site

from mpsepi.generator.trotter.circuit import SWAP_AFTER, SWAP_BEFORE
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.tebd.discretisation import TEBD
from mpsepi.state.mps import algebra
from tests.benchmarks.cases import worst
from tests.benchmarks.tables import seconds, timed

DT, STEPS = 0.1, 10
BONDS = (8, 16, 32, 64, 128, 256)


def bond_generators(case):
    """SIS on a path, with each node's recovery shared between its bonds."""
    infect, recover, sick = np.array([[-1.0, 0], [1, 0]]), np.array([[0, 1.0], [0, -1]]), np.diag([0, 1.0])
    shares = [case.gamma / degree for _, degree in case.graph.degree]
    both_ways = case.tau * (np.kron(sick, infect) + np.kron(infect, sick))
    return [
        both_ways + left * np.kron(recover, np.eye(2)) + right * np.kron(np.eye(2), recover)
        for left, right in itertools.pairwise(shares)
    ]


def quimb_step(case, bond):
    """As imaginary-time evolution under −Q, once the bonds are full."""
    n, generators = len(case.graph), bond_generators(case)
    start = qtn.MPS_product_state([np.array([1 - case.infected, case.infected])] * n)
    generator = qtn.LocalHam1D(n, H2={(k, k + 1): -matrix for k, matrix in enumerate(generators)})
    engine = qtn.TEBD(start, generator, dt=DT, imag=True, progbar=False, split_opts={"max_bond": bond, "cutoff": 0.0})

    def steps():
        for step in range(STEPS):
            engine.step(order=2, queue=step < STEPS - 1)  # Queueing merges the half steps of successive steps.

    taken = seconds(steps) / STEPS
    assert engine.pt.max_bond() == bond
    return taken


def tenpy_step(case, bond):
    """The faster of its two engines, in the brick pattern, which has half the updates of its sweeps."""
    taken, rows = [], [np.array([1 - case.infected, case.infected])] * len(case.graph)
    for kind in (tenpy_tebd.TEBDEngine, tenpy_tebd.QRBasedTEBDEngine):
        engine = tenpy_engine(kind, rows, [-matrix for matrix in bond_generators(case)], bond)
        engine.calc_U(2, DT, "imag")
        taken.append(seconds(lambda engine=engine: engine.evolve(STEPS, DT)) / STEPS)
        assert max(engine.psi.chi) == bond
    return min(taken)


def tenpy_engine(kind, rows, generators, bond):
    n, site = len(rows), Site(npc.LegCharge.from_trivial(len(rows[0])))
    model = NearestNeighborModel(Chain(n, site), [None, *map(tenpy_operator, generators)])
    state = MPS.from_product_state([site] * n, [row / np.linalg.norm(row) for row in rows], unit_cell_width=n)
    limits = {"chi_max": bond, "svd_min": 1e-30, "trunc_cut": None}
    options = {"cbe_min_block_increase": 2, "compute_err": False} if kind is not tenpy_tebd.TEBDEngine else {}
    return kind(state, model, {"trunc_params": limits, **options})


def tenpy_operator(matrix):
    d = round(len(matrix) ** 0.5)
    leg = npc.LegCharge.from_trivial(d)
    legs = [leg, leg, leg.conj(), leg.conj()]
    return npc.Array.from_ndarray(matrix.reshape((d,) * 4), legs, labels=["p0", "p1", "p0*", "p1*"])


class Quimb:
    def __init__(self, rows, bond):
        self.state, self.bond, self.operator = qtn.MPS_product_state(rows), bond, np.asarray

    def update(self, site, gate, rightward):
        absorb = "right" if rightward else "left"
        self.state.gate_split_(gate, (site, site + 1), max_bond=self.bond, cutoff=1e-28, absorb=absorb, renorm=False)
        self.state[site + rightward].normalize_()

    def mps(self):
        state = self.state.copy()
        state.permute_arrays("lpr")
        first, *inner, last = state.arrays
        return [first[None], *inner, last[..., None]]


class Tenpy:
    def __init__(self, rows, bond):
        nothing = [np.zeros((len(rows[0]) ** 2,) * 2)] * (len(rows) - 1)
        self.engine, self.operator = tenpy_engine(tenpy_tebd.TEBDEngine, rows, nothing, bond), tenpy_operator

    def update(self, site, gate, _):
        self.engine.update_bond_imag(site + 1, gate)

    def mps(self):
        state = self.engine.psi
        tensors = [state.get_B(site, "B" if site else "Th") for site in range(state.L)]
        return [tensor.transpose(["vL", "p", "vR"]).to_ndarray() for tensor in tensors]


LIBRARIES = {"quimb": Quimb, "TeNPy": Tenpy}


def marginals_by(library, tebd, steps, bond):
    """Their own drivers take neighbours only, so their updates are given our node order, swaps and gates."""
    d, circuit, found = tebd.d, tebd.multirate.circuit(0, 1).tolist(), []
    state = library([tensor.ravel() for tensor in tebd.problem.start.mps(tebd.order)], bond)
    exchange = np.eye(d * d).reshape(d, d, -1).swapaxes(0, 1).reshape(d * d, -1)
    for interval, count in zip(tebd.stops.intervals, steps, strict=True):
        plain, gates = tebd.multirate.exponentials(interval / count, 1), {}
        for kind, swap in {(kind, swap) for _, kind, swap, _ in circuit}:
            swapped = {SWAP_AFTER: exchange @ plain[kind], SWAP_BEFORE: plain[kind] @ exchange}
            gates[kind, swap] = state.operator(swapped.get(swap, plain[kind]))
        for site, kind, swap, rightward in circuit * count:
            state.update(site, gates[kind, swap], rightward)
        tensors = algebra.normalised(state.mps())[0]
        lefts, rights = algebra.partial_sums(tensors)
        rows = np.array([lefts[site] @ (tensor @ rights[site + 1]) for site, tensor in enumerate(tensors)])
        found.append((rows / rows.sum(axis=1, keepdims=True))[np.argsort(tebd.order)])
    return np.array(found)


def error_by_bond(library, case, run, budget):
    """Yields the bond, the seconds and the true error, until that is within `tol` or a pass takes `budget` seconds.

    There is no error control. The steps are those that `run` needed, and the finer pass and the extrapolation are
    added only once the step could be what limits the error.
    """
    tebd = TEBD(Evolution(pose(*case.problem, "weight", None)), Options(dt=DT))
    steps = np.diff(run.diagnostics.steps.values, prepend=0) // 2
    for bond in BONDS:
        with warnings.catch_warnings(action="ignore"):
            found, taken = timed(lambda bond=bond: marginals_by(library, tebd, steps, bond))
            if worst(found, run.marginals) < 30 * case.tol:
                fine, more = timed(lambda bond=bond: marginals_by(library, tebd, 2 * steps, bond))
                found, taken = (4 * fine - found) / 3, taken + more
        yield bond, taken, (error := worst(found, run.marginals))
        if error <= case.tol or taken > budget:
            return
