"""What the long-run calls share: their checked arguments, their starts, and what they compare."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import DivergenceError, InputError, named, setting
from mpsepi.generator.compiled import checked_order
from mpsepi.generator.order import choose_order
from mpsepi.generator.terms import Terms, build_terms
from mpsepi.longrun.classes import DECIDED
from mpsepi.longrun.dominant import Dominant, Question, find_dominant
from mpsepi.machine import Floats, Ints
from mpsepi.model.network import as_network
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context, Feature, Forecast, Job, Method
from mpsepi.runs.options import Options
from mpsepi.solvers.choice import choose
from mpsepi.solvers.mps.absorbing_sets import absorbing_sets
from mpsepi.solvers.mps.engine import WHOLE_JOINT
from mpsepi.solvers.table import Table
from mpsepi.state.mps import algebra, sums
from mpsepi.state.mps.products import overlap
from mpsepi.system.deadline import check_deadline

_AUTO_EXACT = 2**10
_ANCHORS = 12
_MARGIN = 0.05
_TAKE_OFF = 0.1  # Roughly the least share of departures from an absorbing set that reach a long-lived phase.


@contextlib.contextmanager
def in_time(clock: Clock) -> Iterator[None]:
    """For work without which there is no answer at all."""
    try:
        with clock.finishing():
            check_deadline()
            yield
    except OutOfTime:
        raise DivergenceError(f"No answer was found. {clock.late}") from None


class _Search(Job):
    """Its `solve` takes the task's own arguments."""

    def __init__(self, function: Callable[..., Any], setup: "Setup", options: Options, context: Context) -> None:
        super().__init__(setup, options, context)
        self._function = function

    def solve(self, *arguments: Any) -> Any:
        return self._function(self.question, *arguments)


class _DenseSearch(_Search):
    def __init__(self, function: Callable[..., Any], setup: "Setup", options: Options, context: Context) -> None:
        super().__init__(function, setup, options, context)
        if not setup.terms.space.has_at_most(DECIDED):
            method = setting("method", options.method)
            raise InputError(f"{method} takes up to {DECIDED:,} configurations here. Use {setting('method', 'mps')}.")

    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        """Beyond this size the time depends on the spectrum, and "auto" takes DMRG."""
        return Forecast(0.0) if self.question.terms.space.has_at_most(_AUTO_EXACT) else Forecast()


def eigenvector_table(by_dmrg: Callable[..., Any], exactly: Callable[..., Any]) -> Table:
    """The methods of a task, from its two functions of a Setup."""
    return Table(
        Method("mps", "DMRG", functools.partial(_Search, by_dmrg), Feature.AUTOMATIC, ("max_bond",)),
        Method("exact", "Exact", functools.partial(_DenseSearch, exactly), Feature.AUTOMATIC | Feature.EXACT),
        engines=False,
    )


@dataclass(frozen=True)
class Setup:
    """The checked arguments that all long-run calls share."""

    terms: Terms
    order: Ints
    options: Options
    clock: Clock
    default: int
    needs = Feature.NONE
    quick, share_for_trial = 1.0, 0.0

    @classmethod
    def of(cls, table: Table, arguments: dict[str, Any]) -> tuple["Setup", Any]:
        """From those of the call. With the job of the method that they mean."""
        options, model, order = table.checked(Options.among(arguments)), arguments["model"], arguments["order"]
        clock = Clock(options.time_limit, arguments["progress"])
        terms = build_terms(model, as_network(arguments["graph"], arguments["weight"]))
        if (sites := checked_order(order, terms.space.nodes)) is None:
            sites = np.arange(terms.space.n)
            with contextlib.suppress(OutOfTime), clock.enforced():
                sites = choose_order(terms.coupling)
        default = model.compartments.index(model.default or model.compartments[0])
        setup, context = cls(terms, sites, options, clock, default), Context(clock)
        if terms.space.n == 1:  # There is no bond to sweep.
            options = replace(options, method=table.having(Feature.EXACT)[0].name)
        name = choose(table, setup, options, context).ranked[0] if options.method == "auto" else options.method
        return setup, table[name].prepare(setup, replace(options, method=name), context)

    def product(self, row: Floats) -> list[Floats]:
        return [row[None, :, None]] * self.terms.space.n

    @property
    def starts(self) -> tuple[algebra.MPS, algebra.MPS]:
        """A busy one, and a quiet one."""
        n, d = self.terms.space.n, self.terms.space.d
        quiet = np.eye(d)[self.default] * (1 - 0.5 / n) + 0.5 / n / d
        return self.product(np.full(d, 1 / d)), self.product(quiet)

    def readings(self, mps: algebra.MPS) -> Floats:
        """Marginals and pairs, as error control compares them in time."""
        space = self.terms.space
        anchors = np.unique(np.linspace(0, space.n - 2, _ANCHORS).astype(np.int64))
        read = overlap(mps, self.product(np.ones(space.d)), anchors)
        if read.sign <= 0 or not read.marginals.min() > -_MARGIN:
            raise DivergenceError("the probabilities left the range from 0 to 1")
        whole = algebra.contracted(mps) if space.has_at_most(WHOLE_JOINT) else np.zeros(0)
        return np.concatenate([read.marginals.ravel(), read.pairs.ravel(), np.ravel(whole)])

    def near_absorbing(self, mpo: list[Floats], mps: algebra.MPS) -> tuple[float, float]:
        """A set such as "nobody infected", left at a tiny rate λ, holds its inflow over λ, however small both are.

        Searches can miss it alike, so errors count rate scale/λ times over, and so does any imbalance of its flows.
        """
        magnified, hidden, rate_scale = 1.0, 0.0, self.terms.rate_scale
        for mask, rate in zip(*self._sets, strict=True):
            held = algebra.normalised([tensor * mask[:, None] for tensor in mps])
            if held[1] * np.exp(held[2]) < 1 - self.options.tol / 10:
                table, log_size = sums.sandwich(self.product(mask), mpo, mps)
                magnified = max(magnified, _TAKE_OFF * rate_scale / max(rate, 1e-30 * rate_scale))
                hidden += abs(table[0].sum()) * np.exp(log_size) / _TAKE_OFF / max(rate, 1e-30 * rate_scale)
        return magnified, hidden

    @functools.cached_property
    def _sets(self) -> tuple[Floats, Floats]:
        return absorbing_sets(self.terms)

    @property
    def slowest_exit(self) -> float:
        """The least rate at which a configuration with all nodes alike is left."""
        rates = np.zeros(self.terms.space.d)
        for term in self.terms.all:
            rates[term.before[0]] += term.rates.sum() * (len(set(term.before)) == 1)
        return float(rates.min())

    def solve(self, question: Question) -> Dominant:
        found = find_dominant(question, self.options.tol, self.options.max_bond, self.clock)
        if found is None:
            raise DivergenceError(f"No search settled within the budgets. Raise {named('time_limit', 'max_bond')}.")
        return found
