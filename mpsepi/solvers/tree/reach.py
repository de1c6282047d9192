"""How much of what truncation dropped can harm one node, and yet not show between two bond dimensions.

A faint correlation may be dropped in every step before it has grown, at two bonds alike. In a tree one node's light
cone holds nearly all the others, so every such loss counts that influence can carry to it. The other losses shrink as
the bond grows, and count for one neighbourhood only.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints
from mpsepi.model import csgraph
from mpsepi.state.tree.kernels.sweep import ALL, FAINT

_NEIGHBOURHOOD, _FEW_NEIGHBOURS, _MANY = 20, 3, 256  # Nodes.
_MOST_MARGIN = 4.0


class Reach:
    """Only where the tensors `follow_edges`, of a network without loops, does a loss stay with its update's nodes."""

    def __init__(self, terms: Terms, follow_edges: bool) -> None:
        n, degree = terms.space.n, int(np.diff(terms.coupling.indptr).max())
        self._nearby = min(1.0, (_NEIGHBOURHOOD + degree) / n)
        # A length adds a hub's covariances with k neighbours in quadrature, and their harm is up to √k times that.
        self._at_a_hub = float(np.sqrt(max(1.0, degree - _FEW_NEIGHBOURS)))
        self._margin = min(_MOST_MARGIN, max(1.0, degree / _NEIGHBOURHOOD))  # Faint losses grow on their way to a hub.
        arcs: list[Ints] = [np.zeros((0, 2), dtype=np.int64)]
        for term in terms.pairs if follow_edges else ():
            arcs += [term.nodes[:, ::way] for way in (1, -1) if term.before[::way][1] != term.after[::way][1]]
        tails, heads = np.unique(np.vstack(arcs), axis=0).T
        influence = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (n, n))
        count, groups = csgraph.connected_components(influence, connection="strong")
        self._groups = groups if follow_edges else np.zeros(n, dtype=np.int64)  # Of nodes that all act on each other.
        across = groups[tails] != groups[heads]
        flows = sparse.csr_array(
            (np.ones(across.sum()), (groups[heads[across]], groups[tails[across]])), (count, count)
        )
        self._passing_on = csgraph.with_narrow_indices(sparse.eye_array(count) - flows)
        self.tightening = self._at_a_hub * max(1.0, self._upstream(np.ones(n)) / _MANY)  # Of the cutoff.

    def _upstream(self, values: Floats) -> float:
        """Their largest sum over the nodes that can act on one."""
        own = np.bincount(self._groups, values, self._passing_on.shape[0])
        return float(np.max(linalg.spsolve(self._passing_on, own) if self._groups.any() else own))

    def harm(self, dropped: Floats) -> float:
        """From a working tree's `dropped`, in which an update's two nodes each hold half."""
        faint = min(dropped[FAINT].sum(), 2 * self._upstream(dropped[FAINT]))
        return self._margin * self._at_a_hub * float(max(faint, self._nearby * dropped[ALL].sum()))
