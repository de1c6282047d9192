"""Several models and networks side by side, with an error on each difference."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpsepi.decisions.by_engine import ByEngine
from mpsepi.decisions.by_sampler import BySampler, of_paths, peaks_of, with_enough_starts
from mpsepi.decisions.choice import answered, call_of, judged
from mpsepi.decisions.outcome import Outcome, checked_outcome
from mpsepi.decisions.results import Comparison
from mpsepi.decisions.situation import Scenario, Situation
from mpsepi.errors import InputError, as_count, named, show, warn
from mpsepi.generator.channels import ChannelTable
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.model.labels import Nodes, Space
from mpsepi.model.moves import infectious_of
from mpsepi.model.network import Network, as_network, on_nodes
from mpsepi.model.start import OneOf, one_of
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.inputs import own_copy
from mpsepi.solvers.coupling.rounds import Block, Walker
from mpsepi.solvers.derivatives.tilt import Counted
from mpsepi.solvers.derivatives.wanted import Estimates, least_scale

_SHARE_FOR_LARGE, _SHARE_OF_LEVEL = 0.1, 0.2


class Compared(NamedTuple):
    """The estimates are `[count, peak or large outbreak; level or fall from the first; scenario]`, end to end."""

    found: Estimates
    excess: float


def _excess(values: Floats, errors: Floats) -> float:
    """A level is held to a share of the highest, and a difference to one of the largest, unless that is tiny."""
    sizes = np.abs(values).max(axis=2)
    levels = np.maximum(sizes[:, 0], [*map(least_scale, sizes[:2, 0]), *[0.2] * (len(sizes) - 2)][: len(sizes)])
    scales = np.column_stack([levels, np.maximum(sizes[:, 1], _SHARE_OF_LEVEL * levels)])
    return float((errors.max(axis=2) / scales).max())


@shows_progress
def compare_scenarios(
    scenarios: Mapping[Hashable, tuple[Model, Any]],
    initial: Any,
    outcome: Outcome,
    *,
    peak: Compartments | None = None,
    large: int | None = None,
    observations: Iterable[Any] | None = None,
    tol: float | None = None,
    method: str | None = None,
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Reporter = None,
) -> Comparison:
    """The outcome, the peak and the chance of a large outbreak in each scenario, and how far they fall from the first.

    The last two belong to whole paths, so they are always sampled, with the same random numbers in every scenario. The
    other arguments are those of `sensitivities`.

    Args:
        scenarios: By name, `(model, graph)`. A node that a scenario's graph lacks takes no part in it.
        peak: The compartments whose highest number at once is the peak, among the outcome's nodes and until its time.
            By default those that infect.
        large: An outbreak is large if the outcome's move is made so many times or more. By default a tenth of the
            outcome's nodes, and 2 at least.
        observations: As for `infer`. The first scenario holds until the last of them, and the others differ from then.
        tol: The bound on a difference's error, as a share of the largest difference or of a fifth of the top value.
    """
    call, given = call_of(locals()), _checked(scenarios, weight)
    nodes = Nodes(dict.fromkeys(label for _, network in given for label in network.nodes.labels))
    present = [np.array([label in network.nodes for label in nodes.labels]) for _, network in given]
    networks, first = [on_nodes(network, nodes) for _, network in given], next(iter(scenarios.values()))
    initial, outcome = own_copy(initial), checked_outcome(outcome)
    starts = [_among(initial, network.nodes, nodes) for _, network in given]
    situation = Situation(first[0], networks[0], first[1], starts[0], observations, outcome.by)
    among = outcome.among(nodes)
    threshold = (
        max(2, int(np.ceil(_SHARE_FOR_LARGE * among.sum()))) if large is None else as_count(large, named("large"))
    )
    arms, dynamics, watched = [], [], []
    for name, (model, _), network, start, has in zip(scenarios, given, networks, starts, present, strict=True):
        with _in_scenario(name):
            outcome.counted(model, nodes)
            arms.append(situation.scenario(model, network)._replace(initial=start))
            _note_absences(name, situation, arms[-1], has, present[0])
            dynamics.append(situation.dynamics(model, network))
            watched.append(_watched(model, peak, outcome))
    table, shape = ChannelTable.of(dynamics, situation.horizon), (3, 2, len(arms))

    for number in range(1, len(arms)) if situation.has_evidence else ():
        has_same_rates = len(table.shapes) == 1 and np.allclose(table.heights[0], table.heights[number], 1e-12, 0)
        if has_same_rates and list(map(repr, arms[0].pulses)) == list(map(repr, arms[number].pulses)):
            warn(
                f"From the last observation on, the scenario {show(list(scenarios)[number])} has the first one's rates."
            )

    def counted(number: int, stages: tuple[str, ...] | None = None) -> Counted:
        return outcome.counted(arms[number].model, nodes, stages)._replace(nodes=among & present[number])

    def sampled(sampler: BySampler, allowed: float, judged_from: int = 0) -> Compared:
        made = [
            sampler.arm(table, arm, counted(k, table.stages), generator=k, watched=_stages(arm, watched[k]))
            for k, arm in enumerate(arms)
        ]
        streams, (rounds, past) = [sampler.streams(table, made, arm=k) for k in range(len(arms))], sampler.rounds(0)
        so_far, highest = sampler.so_far(outcome.ends, among), np.zeros(1)
        if sampler.past is not None:
            marks = np.isin(situation.model.compartments, watched[0]).astype(np.int64)
            highest = peaks_of(sampler.past.whole.paths, marks, among & present[0])

        def draw(walker: Walker, block: Block) -> tuple[Floats, Floats]:
            paths = past(block)
            walks = zip(streams, made, strict=True)
            found = np.array([walker.walk(own, arm, rows(block, paths), block.keys)[0].T for own, (arm, rows) in walks])
            counts, peaks = found[:, 0] + of_paths(so_far, paths), np.maximum(found[:, 1], of_paths(highest, paths))
            levels = np.array([counts, peaks, counts >= threshold])
            both = np.stack([levels, levels[:, :1] - levels], axis=1)
            sizes = np.maximum(np.abs(both).max(axis=3), 1.0)
            sizes[:, 1, 0] = 0.0
            return both.sum(axis=3).ravel(), sizes.ravel()

        def excess(found: Estimates) -> float:
            values, errors = (np.reshape(each, shape).copy() for each in found[:2])
            errors[:judged_from] = 0.0
            return _excess(values, errors)

        def over() -> float:
            return excess(Estimates(rounds.means, rounds.errors, "statistical")) / allowed

        found = sampler.estimates(rounds, rounds.until(draw, over, "sampling the scenarios", sampler.call.options.runs))
        return Compared(found, excess(found))

    def by_engine(engine: ByEngine) -> Compared:
        own, past = engine.call.options.tol, engine.so_far(counted(0))
        counts = [engine.count(arm, counted(k), _SHARE_OF_LEVEL * own / 2) for k, arm in enumerate(arms)]
        levels = np.array([[each.values[0], each.errors[0]] for each in counts]).T
        falls = np.array([levels[0, 0] - levels[0], (levels[1, 0] + levels[1]) * (np.arange(len(arms)) > 0)])
        both = np.stack([levels + past[:, None], falls], axis=1)
        loose = max(own, situation.sampled_tol)
        found, excess = with_enough_starts(situation, engine.call.at(loose), lambda each: sampled(each, loose, 1))
        found.values[: both[0].size], found.errors[: both[0].size] = both[0].ravel(), both[1].ravel()
        of_counts, excess = _excess(both[:1], both[1:]), excess * own / loose
        remedy = max(counts, key=lambda each: each.errors[0]).remedy if of_counts > excess else found.remedy
        return Compared(found._replace(kind="estimated", remedy=remedy), max(of_counts, excess))

    (found, excess), call, used, why = answered(
        situation, call, tol is not None, 3.0 * len(arms), by_engine, lambda each: sampled(each, each.call.options.tol)
    )
    both = np.array(found[:2]).reshape(2, *shape)
    basis = situation.basis(call, used, judged(found, float(both[1, 0].max()), excess, call), why)
    return Comparison(basis, outcome, list(scenarios), [arm.model for arm in arms], watched[0], threshold, both)


@contextlib.contextmanager
def _in_scenario(name: Hashable) -> Iterator[None]:
    try:
        yield
    except InputError as cause:
        raise type(cause)(f"In the scenario {show(name)}: {cause}") from None


def _checked(scenarios: Any, weight: str | None) -> list[tuple[Model, Network]]:
    form = '{"none": (model, graph), "closed": (model, other)}'
    if not isinstance(scenarios, Mapping) or len(scenarios) < 2:
        raise InputError(f"The scenarios are {show(scenarios)}. Name two or more, as in {form}.")
    checked = []
    for name, pair in scenarios.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], Model):
            raise InputError(f"The scenario {show(name)} is {show(pair)}. Give a model and a network, as in {form}.")
        with _in_scenario(name):
            checked.append((pair[0], as_network(pair[1], weight)))
    return checked


def _among(initial: Any, own: Nodes, nodes: Nodes) -> Any:
    """An unknown source is one of the nodes that a scenario has."""
    if not isinstance(initial, OneOf) or len(own) == len(nodes):
        return initial
    suspects = dict.fromkeys(own.labels, 1.0) if initial.weights is None else initial.weights
    return one_of(initial.compartment, {x: weight for x, weight in suspects.items() if x in own or x not in nodes})


def _note_absences(name: Hashable, situation: Situation, arm: Scenario, has: Any, of_the_first: Any) -> None:
    labels, start = situation.network.nodes.labels, situation.start_of(arm).state
    if not (has & of_the_first).any():
        own, other = (show(labels[each.argmax()]) for each in (has, of_the_first))
        raise InputError(
            f"Its network shares no node with the first: one has {own}, and the other {other}. Label them alike."
        )
    table, default = start.storage.marginals(), arm.model.expanded().default
    sure = (table.max(axis=1) == 1) & (np.array(start.compartments)[table.argmax(axis=1)] != default)
    if len(lost := np.flatnonzero(sure & ~has)):
        warn(f"The scenario {show(name)} lacks node {show(labels[lost[0]])}, which the start names. It takes no part.")


def _watched(model: Model, peak: Compartments | None, outcome: Outcome) -> list[str]:
    if peak is None:
        return [model.compartments[each] for each in infectious_of(model)] or outcome.ends[1:]
    return [model.compartments[each] for each in Space(Nodes([]), model.compartments).chosen(peak, named("peak"))]


def _stages(scenario: Scenario, compartments: list[str]) -> list[str]:
    return [stage for name in compartments for stage in scenario.model.stages[name]]
