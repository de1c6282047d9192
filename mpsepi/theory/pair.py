"""SI, SIS and SIR on two nodes that are alike, from any start: (28), (33), (55) and (63) to (65).

The expected number infected is a difference of two exponentials. Their rates are γ and τ + γ for SIR, and the roots
of λ² − (τ + 3γ) λ + 2γ² for SIS. Probabilities are written as sums of convolutions with no negative term, so that a
small one keeps its relative accuracy.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mpsepi.errors import InputError, counted, show
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.runs.problem import Problem
from mpsepi.theory.decays import convolved
from mpsepi.theory.inputs import SIMULATE, infection_rates, is_infection, posed, scaled_times


class Peak(NamedTuple):
    time: float
    height: float


@dataclass(frozen=True)
class _Pair:
    tau: float
    gamma: float
    recovered: str  # The compartment that recovery leads to.

    @property
    def gap(self) -> float:
        """The fast rate less the slow one."""
        if self.recovered == "R":
            return self.tau
        return math.hypot(self.tau + self.gamma, 2 * math.sqrt(self.tau) * math.sqrt(self.gamma))

    @property
    def fast(self) -> float:
        return self.tau + self.gamma if self.recovered == "R" else (self.tau + 3 * self.gamma + self.gap) / 2

    @property
    def slow(self) -> float:
        return self.gamma if self.recovered == "R" else 2 * self.gamma * (self.gamma / self.fast)


def logistic_gate(tau: float, times: float | Iterable[float]) -> xr.DataArray:
    """The matrix exp(Q t) of SI on one undirected edge (28), as `(time, after, before)` over SS, SI, IS and II.

    An infected node infects the other with the transmissibility 1 − exp(−τ t). Columns sum to 1.
    """
    checked, scaled = scaled_times(tau, times)
    gate = np.zeros((len(checked), 4, 4))
    gate[:, [0, 3], [0, 3]] = 1.0
    gate[:, [1, 2], [1, 2]] = np.exp(-scaled)[:, None]
    gate[:, 3, [1, 2]] = -np.expm1(-scaled)[:, None]
    states = ["SS", "SI", "IS", "II"]
    coordinates = {"time": checked, "after": states, "before": states}
    return xr.DataArray(gate, coordinates, tuple(coordinates), "probability")


def two_node_peak(model: Model, graph: Any, initial: Any, *, weight: str | None = "weight") -> Peak:
    """The `time` and `height` of the largest expected number infected, for SIS or SIR on two nodes.

    From one infected and one susceptible, SIR peaks at ln((1 + r)/2)/τ if r = τ/γ is above 1: (64) and (65). If the
    number never rises, the time is 0. Without recovery it never falls, and the time is infinite.
    """
    problem = posed(model, graph, initial, 0, weight)
    pair, start = _as_pair(problem.terms), problem.start.state.to_dense()
    s, i = map(model.compartments.index, "SI")
    infected, mixed = float(start[i].sum() + start[:, i].sum()), float(start[s, i] + start[i, s])
    if (slope := pair.tau * mixed - pair.gamma * infected) <= 0:
        return Peak(0.0, infected)
    if not pair.gamma:
        return Peak(math.inf, infected + mixed)
    amplitude = (slope + pair.fast * infected) / pair.gap  # Of the slow exponential.
    # The slow rate of SIS is about 2γ²/τ, which can underflow.
    log_slow = math.log(pair.gamma) + (0 if pair.recovered == "R" else math.log(2 * pair.gamma) - math.log(pair.fast))
    time = float(np.logaddexp(0, math.log(slope / amplitude) - log_slow)) / pair.gap
    return Peak(time, amplitude * pair.gap / pair.fast * math.exp(-pair.slow * time))


def pair_marginals(problem: Problem) -> dict[str, Floats]:
    """`[time, node]` for each compartment."""
    pair, names = _as_pair(problem.terms), problem.terms.space.compartments
    transitions = (_sir_transitions if pair.recovered == "R" else _sis_transitions)(pair, problem.times)
    start = problem.start.state.to_dense()
    marginals = {name: np.zeros((len(problem.times), 2)) for name in names}
    for own, other in np.ndindex(start.shape):
        # A neighbour that is neither S nor I does nothing, as one in R does.
        key = names[own], names[other] if names[other] in ("S", "I") else "R"
        for name, chance in transitions.get(key, {names[own]: np.ones(len(problem.times))}).items():
            if name in marginals:  # SI has no R.
                marginals[name] += np.outer(chance, [start[own, other], start[other, own]])
    return marginals


def _sir_transitions(pair: _Pair, times: Floats) -> dict[tuple[str, str], dict[str, Floats]]:
    """Where a node is at each time, by where it and its neighbour start. A node that stays put is left out."""
    tau, gamma, either = pair.tau, pair.gamma, pair.tau + pair.gamma
    chance = functools.partial(convolved, times=times)
    exposed = {
        "S": chance([either], []) + chance([either, 0], [gamma]),
        "I": chance([either, gamma], [tau]),
        "R": chance([either, gamma, 0], [tau, gamma]),
    }
    ill = {"I": chance([gamma], []), "R": chance([gamma, 0], [gamma])}
    return {("S", "I"): exposed, **{("I", other): ill for other in "SIR"}}


def _sis_transitions(pair: _Pair, times: Floats) -> dict[tuple[str, str], dict[str, Floats]]:
    """Likewise. The names below are of joint states, reached from one node infected and then from both."""
    tau, gamma, slow, fast, either = pair.tau, pair.gamma, pair.slow, pair.fast, pair.tau + pair.gamma
    chance = functools.partial(convolved, times=times)
    both = chance([slow, fast], [tau])
    swapped = chance([slow, fast, either], [tau, gamma])
    same = chance([either], []) + swapped
    none = chance([fast, 0], [gamma]) + chance([slow, fast, 0], [gamma, 2 * gamma - slow])
    still_both = chance([fast], []) + chance([slow, fast], [max(either - slow, 0.0)])
    first_only = chance([slow, fast], [gamma])
    then_none = chance([slow, fast, 0], [gamma, 2 * gamma])
    return {
        ("I", "S"): {"S": none + swapped, "I": same + both},
        ("S", "I"): {"S": none + same, "I": swapped + both},
        ("I", "I"): {"S": then_none + first_only, "I": still_both + first_only},
        ("I", "R"): {"S": chance([gamma, 0], [gamma]), "I": chance([gamma], [])},
    }


def _as_pair(terms: Terms) -> _Pair:
    if terms.space.n != 2:
        raise InputError(f"The network has {counted(terms.space.n, 'node')}, and the formula is for two. {SIMULATE}")
    gammas, recovered = np.zeros(2), None
    for term in terms.all:
        if is_infection(term):
            continue
        before, after = term.reaction.before, term.reaction.after
        if before != ("I",) or after[0] not in ("S", "R") or recovered not in (None, after[0]):
            raise InputError(
                f"The closed forms on two nodes are for SI, SIS and SIR, and the model also has "
                f"{show(str(term.reaction))}. {SIMULATE}"
            )
        recovered = after[0]
        gammas[term.nodes[:, 0]] += term.rates
    taus = infection_rates(terms).toarray()[[1, 0], [0, 1]]
    for name, (first, second) in (("infection", taus), ("recovery", gammas)):
        if not math.isclose(first, second, rel_tol=1e-15):
            a, b = map(show, terms.space.nodes.labels)
            raise InputError(
                f"The rate of {name} is {first} for node {a} and {second} for node {b}, and the closed forms on two "
                f"nodes need them equal. {SIMULATE}"
            )
    return _Pair(float(taus[0]), float(gammas[0]), recovered or "R")
