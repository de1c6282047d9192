"""The State that users hold: a distribution over all configurations, whichever way it is stored."""

import bisect
import functools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.accuracy import NO_CLAIM, Accuracy
from mpsepi.errors import AccuracyWarning, InputError, as_count, named, show, warn
from mpsepi.generator.mpo import mpo_tensors
from mpsepi.generator.order import positions
from mpsepi.generator.terms import Terms, build_terms
from mpsepi.machine import Floats, Ints, one_blas_thread, require_memory
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments, Observation, Test
from mpsepi.model.factors import Evidence, Factor, combined, resolve
from mpsepi.model.labels import Space
from mpsepi.model.network import as_network
from mpsepi.shown import Shown
from mpsepi.state.core import Measured, as_rows, from_the_mps, or_from_the_mps
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps import conversion, sums
from mpsepi.state.mps.algebra import bonds_of
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.weighing import counting_mps, scaled_nodes
from mpsepi.state.observables.correlations import Correlations
from mpsepi.state.observables.counts import Counts
from mpsepi.state.observables.entropies import Entropies
from mpsepi.state.observables.fluxes import fluxes
from mpsepi.state.observables.information import information_of_tests
from mpsepi.state.sampled.errors import frequency_errors
from mpsepi.state.sampled.rates import net_rates, sampled_rates
from mpsepi.state.sampled.storage import MOST_BYTES, SampledStorage
from mpsepi.state.storage import Storage
from mpsepi.state.tree.conversion import to_quimb_network
from mpsepi.state.tree.storage import TreeStorage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from quimb.tensor import MatrixProductState, TensorNetwork

Event = Mapping[Hashable, Any] | Observation | Iterable[Any]
_MOST_PAIRS = 10**9


class State(Correlations, Counts, Entropies, Shown):
    """The joint distribution of all nodes. No call changes it.

    An event maps nodes to a compartment, to several that are allowed, or to the likelihood of each:
    `{3: "I", 5: ["S", "R"], 7: {"I": 0.9, "S": 0.1}}`. It may also be a `Test`, `PooledTest` or `Count`, or a list of
    observations at one time.

    `error` estimates the worst absolute error in the probabilities of one node or two. It is None where nothing
    has checked them, and `accuracy` says what kind of error it is. Truncation can leave a probability slightly below 0,
    and it is returned as it is.
    """

    def __setstate__(self, held: dict[str, Any]) -> None:
        if "storage" not in held:  # Earlier releases had a subclass for each storage.
            dense = "_array" in held
            held = {
                name: value for name, value in held.items() if name not in ("_twins", "_factors", "_sums", "_table")
            }
            held["accuracy"] = Accuracy.from_stated(
                "rounding" if dense else "estimated", held.pop("error"), held.get("advice")
            )
            held["storage"] = (
                DenseStorage(held.pop("_array"), held.get("_floor", 0.0))
                if dense
                else MPSStorage(held.pop("_order"), held.pop("_tensors"))
            )
        vars(self).update({"_checks": None} | held)

    @property
    @from_the_mps
    def order(self) -> list[Hashable]:
        """The node at each site of the MPS."""
        return self.space.nodes.named(self._sites())

    @property
    @from_the_mps
    def bond_dimensions(self) -> list[int]:
        """The N − 1 bonds of the MPS; bond k lies between `order[k]` and `order[k + 1]`."""
        return bonds_of(self._mps())[1:-1]

    def marginals(self) -> xr.DataArray:
        """Every node's probabilities, `(node, compartment)`."""
        return xr.DataArray(self.storage.marginals(), self.space.coordinates(), ("node", "compartment"), "probability")

    def probability(self, event: Event) -> float:
        """From samples it has an `error`, which bounds it also if no sample shows the event."""
        sign, log_size, log_scale = self._chance(event)
        chance = sign * _exp(log_size + log_scale)
        if self.error and isinstance(self.storage, SampledStorage):
            error = frequency_errors(np.array(math.exp(log_size)), self.storage.worth)
            return self._measured(chance, error * _exp(log_scale))
        return chance

    def log_probability(self, event: Event) -> float:
        """The natural logarithm, which does not underflow; −inf where the state gives the event no weight."""
        sign, log_size, log_scale = self._chance(event)
        log_size += log_scale
        if not sign and self.error and isinstance(self.storage, SampledStorage):
            warn(
                f"No sample shows the event, so its logarithm is given as -inf. Its probability may be up to "
                f"{frequency_errors(np.zeros(1), self.storage.worth)[0] * _exp(log_scale):.1e}. Lower {named('tol')} "
                "if the event is possible.",
                AccuracyWarning,
            )
        if sign < 0:
            warn(
                f"The event is rarer than this state resolves: its probability came out as {-math.exp(log_size):.1e}, "
                f"so its logarithm is given as -inf. Lower {named('tol')} if the event is possible.",
                AccuracyWarning,
            )
        return log_size if sign > 0 else -math.inf

    def condition(self, event: Event) -> "State":
        """The distribution given `event`. Dividing by its probability magnifies errors, so it has no `error`.

        Only from samples it has one, which is that of the samples that agree with the event.
        """
        return self._given(self._factors_of(event))

    @or_from_the_mps
    def _given(self, factors: list[Factor]) -> "State":
        with one_blas_thread():
            storage, log_size = self._conditioned(factors)
            if storage is None:
                first = bisect.bisect(
                    range(len(factors)), False, key=lambda k: not self._conditioned(factors[: k + 1])[0]
                )
                raise InputError(
                    f"{factors[first].name} has probability 0{', given those before it' if first else ''}, or too "
                    "little for this state to resolve. Check it; if it is possible but rare, use infer, which raises "
                    "the bond as far as the evidence needs."
                )
        accuracy, doubt = NO_CLAIM, self._doubt
        if self.error and isinstance(storage, SampledStorage):
            accuracy, doubt = Accuracy.from_stated("statistical", storage.error), self._magnified
        if self.error is not None and math.exp(log_size) < self.error:
            warn(
                f"The event's probability, {math.exp(log_size):.1e}, is below the state's error of {self.error:.1e}, "
                "so the conditioned state may be far off. Use infer, which controls the error of the posterior.",
                AccuracyWarning,
            )
        state = State(self.space, storage, accuracy)
        if self._by_mps is not None:
            state._by_mps = functools.partial(_conditioned_mps, self._by_mps, factors)
        if doubt is not None:
            state._magnified = min(doubt / max(math.exp(log_size), 1e-300), 1.0)
        return state

    def rank_tests(
        self,
        sensitivity: float = 1.0,
        specificity: float = 1.0,
        compartment: Compartments = "I",
        candidates: Iterable[Hashable] | None = None,
    ) -> pd.Series:
        """Whom to test next: nodes by the expected information that one test gives about the others, best first.

        The figure, in nats, is the mutual information between the result and another node's compartment, summed over
        the other nodes: the expected fall in the sum of their entropies. It has no error estimate of its own.
        """
        test = Test(None, self.space.nodes.labels[0], True, sensitivity, specificity, compartment)
        detected = self._mask(test.compartment)
        if isinstance(candidates, str) or not isinstance(candidates, Iterable | None):
            raise InputError(f"candidates is {show(candidates)}. Give a list of nodes, or leave it out.")
        nodes = np.unique(self.space.nodes.indices(self.nodes if candidates is None else candidates, "candidates"))
        if len(nodes) * self.space.n > _MOST_PAIRS:
            raise InputError(
                f"Ranking {len(nodes):,} tests among {self.space.n:,} nodes would take too long. "
                f"List up to {_MOST_PAIRS // self.space.n:,} candidates."
            )
        chances = np.where(detected, test.sensitivity, 1 - test.specificity)
        with one_blas_thread():
            nats = information_of_tests(self.storage, nodes, chances)
        ranking = pd.Series(nats, self.space.nodes.index[nodes], name="information")
        return ranking.sort_values(ascending=False, kind="stable")

    @or_from_the_mps
    def rate_of_change(
        self, model: Model, graph: Any, event: Event | None = None, *, weight: str | None = "weight"
    ) -> xr.DataArray | Measured:
        """d/dt of the marginals, or of an event's probability, under a model: exact for this state.

        It has an `error`, which comes from the state's own.
        """
        terms, d = build_terms(model, as_network(graph, weight)), self.space.d
        if terms.space.compartments != self.compartments or terms.space.n != self.space.n:
            raise InputError(f"The model and network have {terms.space}, but the State has {self.space}. Give its own.")
        numbers = terms.space.nodes.indices(self.nodes, "The State")
        evidence = combined([] if event is None else self._factors_of(event), d)
        rates = self._rates(terms, numbers, None if event is None else evidence)

        # Errors are those of probabilities, so a node's rates are read as shares of the most that it can have.
        most = (terms.own_rates + terms.coupling.sum(axis=1))[numbers, None]
        most = np.maximum(most, 1e-6 * most.max() or 1.0)
        unit = most if event is None else float(most.max())
        values, errors = (each * unit for each in self._estimate(lambda state: rates(state) / unit, event is None))
        if event is not None:
            return self._measured(values, errors)
        return self.marginals().copy(data=values).assign_coords(error=(("node", "compartment"), errors)).rename("rate")

    def _rates(self, terms: Terms, numbers: Ints, event: Evidence | None) -> Callable[[Any], Floats]:
        """As a function of a state that is stored as this one is. Its node k is the node `numbers[k]` of the terms."""
        d, evidence = self.space.d, combined([], self.space.d) if event is None else event
        own = [replace(term, nodes=positions(numbers)[term.nodes]) for term in terms.all]
        if isinstance(self.storage, TreeStorage) and event is None:
            return lambda state: net_rates(own, fluxes(own, state.storage, None), self.space.n, d)
        if isinstance(self.storage, SampledStorage):
            return lambda state: sampled_rates(state.storage, own, event) * np.exp(evidence.log_scale)
        mpo, site_of = mpo_tensors(terms, numbers[self._sites()]), positions(self._sites())
        bra = scaled_nodes([np.ones((1, d, 1))] * self.space.n, site_of, evidence)
        for group in evidence.groups:
            pairs = zip(bra, counting_mps(group, site_of), strict=True)
            bra = [np.stack([np.kron(a[:, s], b[:, s]) for s in range(d)], axis=1) for a, b in pairs]

        def rates(state: State) -> Floats:
            table, log_size = sums.sandwich(bra, mpo, state._mps())
            found = table[site_of] if event is None else table[0].sum()
            return np.asarray(found * np.exp(log_size + evidence.log_scale))

        return rates

    def sample(self, count: int, seed: int | None = None) -> pd.DataFrame:
        """Independent configurations, a column a node. What truncation made negative is never drawn."""
        count = as_count(count, "The number of samples")
        require_memory(24.0 * count * self.space.n, f"A table of {count:,} samples", "Draw fewer at a time.")
        codes = self.storage.sample(
            count, np.random.default_rng(None if seed is None else as_count(seed, "seed", least=0))
        )
        return pd.DataFrame(np.array(self.compartments, dtype=object)[codes], columns=self.space.nodes.index)

    def negative_mass(self) -> float:
        """The total size of the entries that truncation has made negative. For a large MPS it is a seeded estimate."""
        return self.storage.negative_mass()

    def to_dense(self) -> Floats:
        """All d^N probabilities, with one axis a node in the order of `list(graph)`."""
        n, d = self.space.n, self.space.d
        remedy = "Ask for marginals(), probability() or to_quimb() instead."
        if not self.space.has_at_most(2**32):
            raise InputError(f"The dense form of {n:,} nodes has {d}^{n} entries, too many for memory. {remedy}")
        require_memory(24.0 * d**n, f"The dense form of {n} nodes", remedy)
        return self.storage.dense()

    @from_the_mps
    def to_quimb(self) -> "MatrixProductState":
        """A copy, with its sites in `order`. Its entries are probabilities: their sum is 1, not their squares'."""
        return conversion.to_quimb(self.storage.as_mps(), self.space)

    def to_quimb_network(self) -> "TensorNetwork":
        """A copy of the tree of tensors, or else of the MPS. The i-th of `nodes` has the open index `k{i}`."""
        held = self if self._by_mps is None or isinstance(self.storage, TreeStorage) else self._mps_state
        return to_quimb_network(TreeStorage.of(held.storage).tree, self.space)

    @staticmethod
    def from_quimb(mps: "MatrixProductState", nodes: Iterable[Hashable], compartments: Iterable[str]) -> "State":
        """A copy of an MPS of probabilities, with `nodes` on its sites and `compartments` on each physical index."""
        space = Space(as_network(nx.empty_graph(list(nodes))).nodes, tuple(compartments))
        return state_of_quimb(mps, space, np.arange(space.n))

    def to_dataframe(self) -> pd.DataFrame:
        """The marginals, with the columns node, compartment and probability."""
        return as_rows(self.marginals())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a NetCDF file, which `load` and xarray open."""
        from mpsepi.io.results.saved import save_state

        if (held := self._abridged(MOST_BYTES)).error != self.error:
            warn(f"The file holds the first {held.storage} only, with an error of {held.error:.1e}.", AccuracyWarning)
        save_state(held, path)

    def _abridged(self, size: float) -> "State":
        """A state of samples with as many as take `size` bytes, and their error. Any other is left as it is."""
        if not isinstance(self.storage, SampledStorage):
            return self
        storage, accuracy = self.storage.first(size), self.accuracy
        if self.error and storage.worth < self.storage.worth * (1 - 1e-9):
            accuracy = Accuracy.from_stated("statistical", max(storage.error, self.error), accuracy.advice)
        state = State(self.space, storage, accuracy)
        state._by_mps = self._by_mps
        state._magnified = None if self._magnified is None else max(self._magnified, state.error or 0.0)
        return state

    def plot(self, kind: str = "nodes", ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw with the function of this name in `plots`: nodes, network, counts, correlations or bonds."""
        from mpsepi.report.plots import by_name

        return by_name(kind, self, ax, options)

    def __repr__(self) -> str:
        error = "no error estimate" if self.error is None else f"error {self.error:.1e}"
        return f"<State: {self.space}, {self.storage}, {error}>"

    def _factors_of(self, event: Event) -> list[Factor]:
        if isinstance(event, str) or not isinstance(event, Iterable | Observation) or _lists_labels(event):
            raise InputError(
                f'The event is {show(event)}. Map nodes to compartments, as in {{3: "I", 5: ["S", "R"]}}, or give '
                "observations such as a Test."
            )
        factors = resolve(event, self.space, timed=False)
        if len(times := sorted({factor.time for factor in factors if factor.time is not None})) > 1:
            raise InputError(
                f"The observations are at several times, such as {times[0]:g} and {times[1]:g}, and a State is at "
                "one. Use infer."
            )
        return factors

    def _chance(self, event: Event) -> tuple[float, float, float]:
        """The sign, the logarithm of the size without the event's own scale, and that of the scale."""
        evidence = combined(self._factors_of(event), self.space.d)
        with one_blas_thread():
            sign, log_size = self.storage.chance(evidence, self.error or 0.0)
        return sign, log_size, evidence.log_scale

    def _conditioned(self, factors: list[Factor]) -> tuple[Storage | None, float]:
        return self.storage.condition(combined(factors, self.space.d), self.error or 0.0)


def state_of_quimb(mps: Any, space: Space, order: Ints | None) -> State:
    """It is taken as exact, but for its negative entries."""
    state = State(space, conversion.from_quimb(mps, space, order))
    state._magnified = state.negative_mass()
    return state


def _exp(logarithm: float) -> float:
    """A likelihood may be of any size."""
    return math.exp(logarithm) if logarithm < 709 else math.inf


def _conditioned_mps(by_mps: Callable[[], State], factors: list[Factor]) -> State:
    return by_mps()._given(factors)


def _lists_labels(event: Any) -> bool:
    return isinstance(event, list | tuple) and len(event) > 0 and isinstance(event[0], str)
