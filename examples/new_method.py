"""A method from outside the package: Heun's second-order steps on dense vectors.

It supplies only the steps. Error control, evidence, saving and the command come from mpsepi.
"""

import functools

import networkx as nx
import numpy as np

import mpsepi as me
from mpsepi.generator.matrix import sparse_generator
from mpsepi.solvers.discretisation import Cost, Discretisation
from mpsepi.solvers.engine import Engine, Unresolved
from mpsepi.solvers.table import engine_method, register
from mpsepi.state.dense import DenseStorage


class Heun(Discretisation):
    orders = (2, 3)  # The step is not symmetric, so odd powers remain.

    @functools.cached_property
    def matrix(self):
        return sparse_generator(self.problem.terms)

    def cost(self, bond, busy=1.0):
        return Cost(seconds=1e-8 * self.n * self.d**self.n, memory=100.0 * self.n * self.d**self.n)

    def engine(self, at, clock):
        return HeunEngine(self, at, clock)


class HeunEngine(Engine):
    def __init__(self, heun, at, clock):
        super().__init__(heun.problem, heun.stops, at, clock)
        self.heun, self.shape = heun, (heun.d,) * heun.n

    def start(self, initial, stop=0):
        return initial.state.to_dense().ravel()

    def start_adjoint(self):
        return np.ones(self.shape).ravel()

    def advance(self, vector, stop, *, adjoint=False):
        matrix, steps = self.heun.matrix.T if adjoint else self.heun.matrix, self.at.steps[stop]
        for _ in range(steps):
            self.clock.check()
            dt = self.timeline.intervals[stop] / steps
            vector = vector + dt * (matrix @ (vector + dt / 2 * (matrix @ vector)))
            self.clock.advance(self.heun.work(1, 1))
        return vector

    def observe(self, vector, evidence, place):
        given, log_share = DenseStorage(vector.reshape(self.shape)).condition(evidence, 0.0)
        if given is None:
            raise Unresolved(place)
        return given.array.ravel(), log_share

    def read(self, forward, backward, stop):
        product = forward if backward is None else forward * backward
        return DenseStorage((product / product.sum()).reshape(self.shape))


METHOD = engine_method("heun", "Heun's method on all configurations", Heun)

if __name__ == "__main__":
    register(METHOD)
    problem = me.SIS(1, 0.7), nx.cycle_graph(8), {"I": [0]}
    for result, truth in (
        [me.evolve(*problem, [1, 2], tol=1e-6, method=method) for method in ("heun", "exact")],
        [me.infer(*problem, [(2, 4, "I")], [1, 2], tol=1e-6, method=method) for method in ("heun", "exact")],
    ):
        print(result, f"It is off by {float(abs(result.marginals - truth.marginals).max()):.1e}.")
    result.report("results/new_method.html")
