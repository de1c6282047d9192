"""Closed forms and the subgraph series of Merbis, *Exact epidemic models from a tensor product formulation*.

A function of a network takes what `evolve` takes, so that one problem serves both:

    problem = me.SI(1), nx.cycle_graph(30), {"I": [0]}, [1, 2, 4]
    me.evolve(*problem).marginals - theory.closed_form(*problem)

Numbers in parentheses, such as (55), are the paper's equations.
"""

from mpsepi.theory.closed import closed_form
from mpsepi.theory.coefficients import cayley_coefficients, ring_coefficients
from mpsepi.theory.diagrams import subgraph_diagrams
from mpsepi.theory.pair import logistic_gate, two_node_peak
from mpsepi.theory.series import subgraph_series
from mpsepi.theory.spectrum import eigenvalues
from mpsepi.theory.totals import cayley_infected, ring_infected

__all__ = [
    "cayley_coefficients",
    "cayley_infected",
    "closed_form",
    "eigenvalues",
    "logistic_gate",
    "ring_coefficients",
    "ring_infected",
    "subgraph_diagrams",
    "subgraph_series",
    "two_node_peak",
]
