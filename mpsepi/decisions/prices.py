"""What candidates and whole plans avert, by an engine and by the sampler."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from mpsepi.decisions.by_engine import ByEngine
from mpsepi.decisions.by_sampler import BySampler, of_paths
from mpsepi.decisions.offers import Offer, is_quiet
from mpsepi.decisions.outcome import Outcome
from mpsepi.generator.channels import ChannelTable
from mpsepi.machine import Floats, Ints
from mpsepi.solvers.coupling.path import Arm
from mpsepi.solvers.coupling.rounds import Block, Draw, Rounds, Walker
from mpsepi.solvers.derivatives.wanted import Estimates, Wanted, least_scale

Plan = Sequence[int]
_SEARCH, _CHECK, _OTHERS = range(3)  # Each has random numbers of its own.
_SURE = float(special.ndtri(0.99))  # Standard errors, for a choice that is checked afterwards.
_FEWEST_RUNS, _RANDOM_PLANS = 1000, 16
_REGRET = 0.2  # Of tol. Each choice may lose so large a share of what the plan averts.


def scale_of(values: Floats) -> float:
    """Of a count, and then what is averted of it."""
    return max(float(np.abs(values[1:]).max(initial=0)), least_scale(values[0]))


class EnginePrices:
    """One adjoint run prices a pulse on every node. A cut is no derivative, so each edge takes a forward run."""

    def __init__(self, engine: ByEngine, offer: Offer, outcome: Outcome) -> None:
        self._engine, self._offer, self._situation = engine, offer, engine.situation
        self._counted, self._tol = outcome.counted(self._situation.model, offer.edges.nodes), engine.call.options.tol
        self._count = functools.cache(self._counted_with)
        self._tol_of_count = self._tol / 20

    def _counted_with(self, plan: frozenset[int], tol: float, rough: bool) -> Estimates:
        return self._engine.count(
            self._offer.applied(self._situation.base, sorted(plan)), self._counted, tol, rough=rough
        )

    def _differences(self, first: Plan, plans: Sequence[Plan], rough: bool) -> Estimates:
        """The count with the `first` plan, and what each other takes off that."""
        while True:
            found = [self._count(frozenset(plan), self._tol_of_count, rough) for plan in (first, *plans)]
            values, errors = np.array([(each.values[0], each.errors[0]) for each in found]).T.copy()
            values[1:], errors[1:] = values[0] - values[1:], errors[0] + errors[1:]
            met = errors[0] <= 2 * self._tol_of_count * max(values[0], least_scale(values[0]))
            if rough or not met or (excess := errors.max() / scale_of(values) / self._tol) <= 1:
                return Estimates(values, errors, "estimated", max(found, key=lambda each: each.errors[0]).remedy)
            self._tol_of_count /= 2 * excess

    def _effects(self, chosen: Plan, allowed: Ints, rough: bool) -> Estimates:
        situation, offer = self._situation, self._offer
        if offer.pulse is None or len(offer.pulse.times) > 1:
            return self._differences(chosen, [[*chosen, each] for each in allowed.tolist()], rough)
        wanted = Wanted(self._table, kicks=situation.kicks(situation.model, [offer.pulse_on(allowed.tolist())]))
        found = self._engine.solve(offer.applied(situation.base, chosen), self._counted, wanted, self._tol, rough)
        rows = np.append(0, 1 + offer.numbers[allowed])
        return found._replace(values=found.values[rows] * np.where(rows, -1, 1), errors=found.errors[rows])

    @functools.cached_property
    def _table(self) -> ChannelTable:
        return ChannelTable.of([self._situation.dynamics(*self._situation.base[:2])], self._situation.horizon)

    def ranking(self) -> Estimates:
        """The count from now on, and what each candidate averts alone."""
        return self._effects((), np.arange(len(self._offer)), False)

    def gains(self, chosen: Plan, allowed: Ints, costs: Floats) -> Floats:
        values = self._effects(chosen, allowed, True).values
        return np.where(values[1:] > 1e-6 * values[0], values[1:], np.minimum(values[1:], 0))

    def is_better(self, plan: Plan, other: Plan) -> bool:
        found = self._differences(other, [plan], True)
        return bool(found.values[1] > found.errors[1])

    def averted(self, plans: Sequence[Plan]) -> Estimates:
        """The whole count, and what each plan averts, from forward runs alone."""
        found = self._differences((), plans, False)
        self._engine.add_past(found, self._counted)
        return found


class SampledPrices:
    """The search sees the same paths again and again. What is reported of its plan comes from others."""

    def __init__(self, sampler: BySampler, offer: Offer, outcome: Outcome) -> None:
        self._sampler, self._offer, self._options = sampler, offer, sampler.call.options
        situation, edges = sampler.situation, None if offer.pulse else offer.edges
        counted = outcome.counted(situation.model, offer.edges.nodes)
        table = ChannelTable.of([situation.dynamics(*situation.base[:2])], situation.horizon)
        self._arm, self._starts = made = sampler.arm(table, situation.base, counted, offered=offer.pulse, edges=edges)
        groups = None if edges is None else np.column_stack([table.kinds, edges.numbers(table.nodes)])
        self._streams = sampler.streams(table, [made], groups)
        self._so_far, self._quiet = sampler.so_far(outcome.ends, counted.nodes), is_quiet(self._streams, self._arm)
        self._scale, self._count = 0.0, np.nan

    def _with(self, plan: Plan) -> Arm:
        arm = self._arm._replace(given=self._arm.given.copy(), cut=self._arm.cut.copy())
        (arm.given if self._offer.pulse else arm.cut)[self._offer.numbers[list(plan)]] = 1
        return arm

    def _effects(self, chosen: Plan, candidates: Ints, racing: Ints) -> tuple[Rounds, Draw]:
        """The count, and what each candidate averts of it. Only those that are `racing` at the time are sampled."""
        (rounds, past), numbers = self._sampler.rounds(_SEARCH, 0), self._offer.numbers[candidates]

        def draw(walker: Walker, block: Block) -> tuple[Floats, float]:
            paths = self._streams, self._with(chosen), self._starts(block, past(block)), block.keys
            if self._offer.pulse:
                by_path, (_, changes, _) = walker.walk(*paths, nodes=numbers[racing], quiet=self._quiet)
            else:
                by_path, (_, _, changes) = walker.walk(*paths, edges=numbers[racing])
            return np.append(by_path[:, 0].sum(), -changes[numbers]), walker.largest[0]

        return rounds, draw

    def ranking(self) -> Estimates:
        rounds, draw = self._effects((), np.arange(len(self._offer)), np.ones(len(self._offer), bool))

        def excess() -> float:
            return float(rounds.errors[1:].max() / scale_of(rounds.means) / self._options.tol)

        found = self._sampler.estimates(rounds, rounds.until(draw, excess, "ranking", self._options.runs))
        self._scale, self._count = scale_of(found.values), found.values[0]
        return found

    def _slack(self, count: float) -> float:
        """What a choice may lose, if the plan will leave this count."""
        return _REGRET * self._options.tol * max(self._scale, self._count - count)

    def gains(self, chosen: Plan, allowed: Ints, costs: Floats) -> Floats:
        """A race: a candidate is dropped once it is unlikely to beat the leader by more than the slack."""
        gains, racing, clock = np.zeros(len(allowed)), np.ones(len(allowed), bool), self._sampler.call.clock
        rounds, draw = self._effects(chosen, allowed, racing)

        def excess() -> float:
            gains[racing] = rounds.means[1:][racing]
            leader, sums = np.where(racing, gains / costs, -np.inf).argmax(), rounds.sums[:, 1:] / costs
            lead = (
                gains[leader] / costs[leader]
                - gains / costs
                + self._slack(rounds.means[0] - gains[leader]) / costs[leader]
            )
            doubt = _SURE * rounds.standard_errors(sums - sums[:, [leader]]) + rounds.unseen / 4 / costs
            racing[(lead > doubt) & (np.arange(len(gains)) != leader) & (rounds.runs >= _FEWEST_RUNS)] = False
            return 0.0 if racing.sum() == 1 and rounds.runs >= _FEWEST_RUNS else 1.5

        clock.check()
        passes = 2 * self._offer.budget / self._offer.costs.mean()
        with clock.within(2 * clock.left / max(passes - len(chosen), 4)):
            rounds.until(draw, excess, f"choosing number {len(chosen) + 1}", self._options.runs)
        excess()
        best = (gains / costs)[racing].max()
        return np.where(racing, gains, np.minimum(gains, np.nextafter(best, -np.inf) * costs * (1 - 1e-12)))

    def _of_plans(self, plans: Sequence[Plan], budgets: Sequence[float], purpose: int) -> tuple[Rounds, Draw]:
        """The count with the first plan, and what the others and a random plan for each budget take off that."""
        offer, (rounds, past) = self._offer, self._sampler.rounds(purpose, int(purpose != _SEARCH))
        most = min(len(offer), 2 * int(offer.budget / offer.costs.min()) + 8)

        def draw(walker: Walker, block: Block) -> tuple[Floats, float]:
            starts, random = self._starts(block, paths := past(block)), block.random(1)

            def counts(plan: Plan, part: slice = slice(None)) -> Floats:
                own = starts[part].copy() if len(starts) > 1 else starts
                return walker.walk(self._streams, self._with(plan), own, block.keys[part].copy())[0][:, 0]

            table = np.array([*map(counts, plans), *np.zeros((len(budgets), len(block.keys)))])
            parts = min(_RANDOM_PLANS, 1 + len(block.keys) // 16) if budgets else 0
            for part in (slice(first, None, parts) for first in range(parts)):
                order = random.choice(len(offer), most, replace=False)
                table[len(plans) :, part] = [counts(offer.within(order, budget), part) for budget in budgets]
            table[1:] = table[0] - table[1:]
            table[0] += of_paths(self._so_far, paths) * (purpose != _SEARCH)
            return table.sum(axis=1), max(1.0, np.abs(table[1:]).max())

        return rounds, draw

    def is_better(self, plan: Plan, other: Plan) -> bool:
        (rounds, draw), clock = self._of_plans([other, plan], (), _SEARCH), self._sampler.call.clock

        def doubt() -> float:
            return float(_SURE * rounds.standard_errors(rounds.sums)[1] + rounds.unseen.max() / 4)

        def excess() -> float:
            lead = max(rounds.means[1], self._slack(rounds.means[0]) - rounds.means[1])
            return max(doubt() / lead, _FEWEST_RUNS / rounds.runs)

        clock.check()
        with clock.within(clock.left / 4):
            rounds.until(draw, excess, "trying an exchange", self._options.runs)
        return bool(rounds.means[1] > doubt())

    def averted(self, plans: Sequence[Plan], budgets: Sequence[float] = (), allowed: float | None = None) -> Estimates:
        """The whole count, and what each plan averts, and then a random one for each budget.

        The errors are held to `tol`, or to the absolute error that is `allowed`.
        """
        rounds, draw = self._of_plans([(), *plans], budgets, _CHECK if allowed is None else _OTHERS)

        def excess() -> float:
            return float(rounds.errors[1:].max() / (allowed or self._options.tol * scale_of(rounds.means)))

        stage = "checking the plan" if allowed is None else "trying other plans"
        return self._sampler.estimates(rounds, rounds.until(draw, excess, stage, self._options.runs))
