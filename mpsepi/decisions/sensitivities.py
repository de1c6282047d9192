"""The derivatives of an outcome by every rate and every edge's weight."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mpsepi.decisions.by_engine import ByEngine
from mpsepi.decisions.by_sampler import BySampler, of_paths
from mpsepi.decisions.choice import answered, call_of, excess_of, judged
from mpsepi.decisions.edges import Edges
from mpsepi.decisions.offers import checked_pulse, is_quiet
from mpsepi.decisions.outcome import Outcome, checked_outcome
from mpsepi.decisions.results import Sensitivities
from mpsepi.decisions.situation import Situation
from mpsepi.errors import InputError, InputWarning
from mpsepi.generator.channels import ChannelTable
from mpsepi.inference.fitting.parameters import parts_of
from mpsepi.inference.fitting.variations import varied
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network
from mpsepi.model.pulses import Pulse
from mpsepi.model.reactions import Reaction
from mpsepi.progress import Reporter, shows_progress
from mpsepi.solvers.coupling.rounds import Block, Walker
from mpsepi.solvers.derivatives.wanted import Estimates, Wanted
from mpsepi.system.overlap import ignoring

ADJOINT_RUNS = 5.0  # About what a forward and an adjoint run cost together, in forward runs.


class Slopes(NamedTuple):
    found: Estimates
    excess: float


@shows_progress
def sensitivities(
    model: Model,
    graph: Any,
    initial: Any,
    outcome: Outcome,
    *,
    observations: Iterable[Any] | None = None,
    pulse: Pulse | None = None,
    tol: float | None = None,
    method: str | None = None,
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Reporter = None,
) -> Sensitivities:
    """How fast an outcome changes with every rate and every edge's weight, from one forward and one adjoint run.

    The other arguments are those of `evolve`.

    Args:
        observations: As for `infer`. Rates and weights then change only from the last observation on: what was seen,
            and what it says of the state at that time, stays as it is.
        pulse: One with a single time. The result then also has what it would change on each node alone.
        tol: The bound on every error, as a share of the largest effect of its kind. The effect of a rate or a weight is
            its value times its derivative. By default 0.01; where it is sampled 0.05, or with observations 0.1.
        method: "exact", "mps", "tebd", "tdvp", "tree" or "gillespie". By default an engine if that is forecast to be
            quick, or quicker than sampling to a `tol` that is given.
        time_limit: A budget in seconds, by default ten minutes. Reaching it gives the best answer so far.

    Raises:
        InputError: The input cannot be used, or the model cannot produce the outcome.
    """
    call, network = call_of(locals()), as_network(graph, weight)
    situation = Situation(model, network, graph, initial, observations, checked_outcome(outcome).by)
    counted, edges = outcome.counted(model, network.nodes), Edges.of(network, graph)
    if pulse is not None and len(checked_pulse(pulse, situation).times) > 1:
        raise InputError(f"{pulse.name} has several times. Give it one, or use best_plan, whose ranking takes several.")
    own = situation.dynamics(model, network)
    names = [name for name, part in parts_of(model).items() if part.level is not None]
    with ignoring(InputWarning):
        unit = 1 / (situation.horizon * len(network.nodes))
        others, differences, units = varied(model, names, unit, lambda each: situation.dynamics(each, network))
    table = ChannelTable.of([own, *others], situation.horizon)
    reactions, of_kind = _reactions(model, table)
    groups = np.column_stack([of_kind[table.kinds], edges.numbers(table.nodes)])
    kicks = () if pulse is None else situation.kicks(model, [pulse])
    wanted = Wanted(table, differences, groups, len(reactions), len(edges), kicks)

    def by_engine(engine: ByEngine) -> Slopes:
        found = engine.solve(situation.base, counted, wanted, engine.call.options.tol)
        engine.add_past(found, counted)
        return Slopes(found, excess_of(found, wanted.scales(found.values)))

    def by_sampler(sampler: BySampler) -> Slopes:
        arm, starts = made = sampler.arm(table, situation.base, counted, offered=pulse, edges=edges)
        streams, so_far = sampler.streams(table, [made], groups), sampler.so_far(outcome.ends, counted.nodes)
        (rounds, past), options, quiet = sampler.rounds(0), sampler.call.options, is_quiet(streams, arm)
        nodes = np.flatnonzero(kicks[0].chances) if kicks else np.zeros(0, np.int64)

        def draw(walker: Walker, block: Block) -> tuple[Floats, float]:
            asked: dict[str, Any] = {
                "nodes": nodes,
                "quiet": quiet,
                "differences": differences,
                "reactions": len(reactions),
            }
            own, paths = arm._replace(given=arm.given.copy()), past(block)
            by_path, (slopes, by_node, _) = walker.walk(streams, own, starts(block, paths), block.keys, **asked)
            counts, by_node = (
                by_path[:, 0] + of_paths(so_far, paths),
                by_node if len(nodes) else np.zeros(wanted.sizes[4]),
            )
            return np.concatenate([[counts.sum()], slopes, by_node]), max(walker.largest[0], np.ptp(by_path[:, 0]))

        def excess() -> float:
            return excess_of(Estimates(rounds.means, rounds.errors, "statistical"), wanted.scales(rounds.means))

        remedy = rounds.until(draw, lambda: excess() / options.tol, "sampling derivatives", options.runs)
        found = sampler.estimates(rounds, remedy)
        _without_idle(wanted, found)
        return Slopes(found, excess_of(found, wanted.scales(found.values)))

    (found, excess), call, used, why = answered(situation, call, tol is not None, ADJOINT_RUNS, by_engine, by_sampler)
    scales = np.ones(len(found.values))
    _, of_rates, _, of_edges, _ = wanted.parts(scales)
    of_rates[:], of_edges[:] = units, 1.0 if edges.weights is None else edges.weights
    both = np.array([found.values, found.errors]) / scales
    accuracy = judged(found, float(np.nanmax(both[1])), excess, call)
    value, rates, by_reaction, by_edge, by_node = (
        part.copy() for part in np.split(both, np.cumsum(wanted.sizes)[:-1], 1)
    )
    levels = {name: parts_of(model)[name].level for name in names}
    basis = situation.basis(call, used, accuracy, why)
    return Sensitivities(
        basis, outcome, value[:, 0], levels, rates, reactions, by_reaction, edges, by_edge, pulse, by_node
    )


def _reactions(model: Model, table: ChannelTable) -> tuple[list[str], Ints]:
    """The model's own, and the number of the one that each of the table's is a stage of."""
    names, owners = list(dict.fromkeys(map(str, model.reactions))), dict[Reaction, int]()
    for reaction in model.reactions:
        (alone := copy.copy(model)).reactions = (reaction,)
        owners |= dict.fromkeys(alone.expanded().reactions, names.index(str(reaction)))
    return names, np.array([owners[reaction] for reaction in table.reactions])


def _without_idle(wanted: Wanted, found: Estimates) -> None:
    """The sampler takes attempts away, so it knows nothing of a rate that makes none."""
    heights = wanted.table.heights
    idle = np.flatnonzero((wanted.differences @ heights[:, heights[0] == 0]).any(axis=1))
    found.values[1 + idle] = found.errors[1 + idle] = np.nan
