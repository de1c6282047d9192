"""The next-generation matrix of mean field, after Diekmann, Heesterbeek and Metz.

Near the disease-free state the active probabilities obey dx/dt = (F − V) x. F holds the new infections, which are all
moves from an inactive compartment to an active one. V holds the moves of nodes that are active already, so it has a
block for each node. The reproduction number is the spectral radius of F V⁻¹. An entry of x is `node · d + compartment`.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpsepi.errors import InputError, show
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats
from mpsepi.model.csgraph import connected_components
from mpsepi.solvers.closures.equations import induced_moves
from mpsepi.solvers.closures.perron import spectral_radius, within_components

Mask = NDArray[np.bool_]
_SQUARINGS = 200


def reproduction_number(terms: Terms, active: Mask, default: int) -> float:
    """It is inf if some node that is part of a cycle of infections never stops infecting."""
    n, d = terms.space.n, terms.space.d
    moves, infections = _linearised(terms, active, _disease_free(terms, active, default))
    labels = connected_components((infections + _as_sparse(moves)) > 0, connection="strong")[1]
    infections = within_components(infections, labels)
    # Only the components in which infection comes full circle count, and a move out of one is as good as recovery.
    counted, labels = np.isin(labels, labels[infections.nonzero()[0]]).reshape(n, d), labels.reshape(n, d)
    inside = (labels[:, :, None] == labels[:, None, :]) & counted[:, None, :]
    staying, leaving = moves * inside, np.where(counted, (moves * ~inside).sum(axis=1), 1.0)
    ends = leaving > 0
    for _ in range(d):
        ends |= ((staying > 0) & ends[:, :, None]).any(axis=1)
    if not ends.all():
        return np.inf
    stays = np.linalg.inv(np.eye(d) * (leaving + staying.sum(axis=1))[:, None, :] - staying)
    return spectral_radius(infections @ _as_sparse(np.maximum(stays, 0) * inside))


def _own_moves(terms: Terms, chosen: Mask) -> Floats:
    """`[node, after, before]`: the spontaneous rates out of the chosen compartments."""
    moves = np.zeros((terms.space.n, terms.space.d, terms.space.d))
    for term in terms.own:
        np.add.at(moves[:, term.after[0], term.before[0]], term.nodes[:, 0], term.rates * chosen[term.before[0]])
    return moves


def _disease_free(terms: Terms, active: Mask, default: int) -> Floats:
    """`[node, compartment]`: where nodes end up from the default compartment if nobody is ever infected."""
    moves = _own_moves(terms, ~active)
    step = moves / (2 * np.maximum(moves.sum(axis=1).max(axis=1), 1e-300))[:, None, None]
    step += np.eye(terms.space.d) * (1 - step.sum(axis=1))[:, None, :]
    for _ in range(_SQUARINGS if moves[:, :, default].any() else 0):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    shares = step[:, :, default]
    for term in terms.pairs:
        if (shares[term.nodes[:, 0], term.before[0]] * shares[term.nodes[:, 1], term.before[1]]).any():
            raise InputError(
                f"The reaction {show(str(term.reaction))} goes on between neighbours without any disease, so the "
                "disease-free state is not that of each node on its own. Leave the reaction out for the threshold."
            )
    return shares


def _linearised(terms: Terms, active: Mask, shares: Floats) -> tuple[Floats, sparse.csr_array]:
    """The moves of active nodes, `[node, after, before]`, and F."""
    d, size = terms.space.d, shares.size
    moves, infections = _own_moves(terms, active), sparse.csr_array((size, size))
    for (before, after), by, nodes, neighbours, rates in induced_moves(terms):
        if active[before]:
            np.add.at(moves[:, after, before], nodes, rates * shares[neighbours, by])
        elif active[after] and active[by]:
            places = nodes * d + after, neighbours * d + by
            infections += sparse.csr_array((rates * shares[nodes, before], places), shape=(size, size))
    infections.eliminate_zeros()
    return moves, infections


def _as_sparse(blocks: Floats) -> sparse.csr_array:
    (nodes, rows, columns), (n, d, _) = blocks.nonzero(), blocks.shape
    return sparse.csr_array((blocks[nodes, rows, columns], (nodes * d + rows, nodes * d + columns)), shape=(n * d,) * 2)
