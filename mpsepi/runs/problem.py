"""A question put to a solver, checked once: what evolves, from where, until when, and within which budgets."""

import functools
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpsepi.errors import AccuracyWarning, InputError, as_number, named, setting, show, warn
from mpsepi.generator.compiled import checked_order
from mpsepi.generator.epochs import Timing, kick_matrices
from mpsepi.generator.order import choose_order
from mpsepi.generator.terms import Terms, build_terms, check_layers
from mpsepi.generator.timing import build_kicks, build_timing
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.labels import Space
from mpsepi.model.network import Network, as_network
from mpsepi.model.start import by_compartment
from mpsepi.runs.options import SMALLEST_TOL
from mpsepi.state.base import State, state_of_quimb
from mpsepi.state.lumping import Lumping
from mpsepi.state.mps.conversion import is_from_quimb
from mpsepi.state.starts import Start, mapped, resolve_start
from mpsepi.state.storage import Storage

_UNTIL_STEPS, _MOST_STEPS = 12, 1_000_000


@dataclass(frozen=True)
class Watch:
    """Functions of a State, each to be held to the error `rtol` · its size, or else `atol`."""

    functions: Mapping[str, Callable[[Any], Any]]
    rtol: float
    atol: float | None
    most: float = np.inf  # No error may be above this, however large the value.
    negligible: float = 0.0  # A value need only be shown to lie below this.

    def __getstate__(self) -> dict[str, Any]:
        """A finished run needs the functions no more, and a lambda would not pickle."""
        return vars(self) | {"functions": dict.fromkeys(self.functions)}

    def allowed(self, values: Floats, default: float) -> Floats:
        floor = np.maximum(default if self.atol is None else self.atol, (self.negligible - np.abs(values)) / 3)
        return np.maximum(self.rtol * np.abs(values), floor).clip(max=self.most)


@dataclass(frozen=True)
class Problem:
    """`terms` and `start` are on the model's stages, and results are on its compartments.

    With a `timing`, solvers follow that. `terms` are then its average, which only serves to plan.
    """

    model: Model
    terms: Terms
    start: Start
    times: Floats
    order: Ints | None
    watch: Watch | None = None
    timing: Timing | None = None
    lumping: Lumping | None = None
    given: Any = field(default=None, compare=False)  # The start in a usual form, if it was a quimb MPS or by node.

    @property
    def space(self) -> Space:
        """That of the results."""
        return self.terms.space if self.lumping is None else self.lumping.space

    @functools.cached_property
    def best_order(self) -> Ints:
        """Of the nodes along an MPS. Every engine that is weighed asks for it."""
        return choose_order(self.terms.coupling)

    def lumped(self, array: Any, axis: int = -1) -> Any:
        """From stages to compartments."""
        return array if self.lumping is None else self.lumping.summed(array, axis)

    def lumped_storage(self, storage: Storage) -> Storage:
        if self.lumping is None:
            return storage
        matrix = self.lumping.summed(np.eye(self.terms.space.d), 0)
        return storage.mapped(np.broadcast_to(matrix, (self.space.n, *matrix.shape)))

    @property
    def lumped_start(self) -> State:
        """Taken as exact."""
        return State(self.space, self.lumped_storage(self.start.state.storage))


def pose(model: Model, graph: Any, initial: Any, times: Any, weight: str | None, order: Any) -> Problem:
    checked = checked_times(times)
    return pose_on(model, as_network(graph, weight), initial, checked, order, float(checked[-1]))


def pose_steady(
    model: Model, graph: Any, initial: Any, times: Any, weight: str | None, order: Any, *, stages: bool = False
) -> Problem:
    """For a call that needs one generator for all time, and that takes `stages` or not."""
    checked, network = checked_times(times), as_network(graph, weight)
    if checked_model(model).varies or network.varies or not (stages or model.expanded() is model):
        build_terms(model, network)  # It says what to change.
    return pose_on(model, network, initial, checked, order, 0.0)


def pose_on(model: Model, network: Network, initial: Any, times: Floats, order: Any, horizon: float) -> Problem:
    """`horizon` is the last time that a solver will need."""
    terms, timing = generator_of(model, network, horizon)
    size = 80.0 * len(times) * terms.space.n * terms.space.d
    require_memory(size, f"The result at {len(times):,} times", "Ask for fewer times.")
    space, sites, lumping = (
        space_of(model, network),
        checked_order(order, network.nodes),
        Lumping.of(model, network.nodes),
    )
    own = state_of_quimb(initial, space, sites) if is_from_quimb(initial) else by_compartment(initial, space)
    start = resolve_start(own, space, model.default)
    if lumping is not None:
        start = lumping.entering(start, terms.space, is_state=isinstance(own, State))
    start = _pulsed(start, model.expanded(), terms.space)
    return Problem(model, terms, start, times, sites, None, timing, lumping, None if own is initial else own)


def space_of(model: Model, network: Network) -> Space:
    return Space(network.nodes, checked_model(model).compartments)


def generator_of(model: Model, network: Network, horizon: float) -> tuple[Terms, Timing | None]:
    if not (checked_model(model).varies or network.varies):
        return build_terms(model.expanded(), network), None
    check_layers(model, network)
    return build_timing(model.expanded(), network, horizon)


def _pulsed(start: Start, model: Model, space: Space) -> Start:
    """After the pulses at time 0."""
    if not (kicks := tuple(kick for kick in build_kicks(model, space) if not kick.times[0])):
        return start
    if any(start.source in (kick.before, kick.after) for kick in kicks):
        raise InputError("A pulse at time 0 would hide or add to the one unknown source. Give it a later time.")
    return mapped(start, kick_matrices(kicks, space.d), space, start.source)


def warn_of_inherited_error(problem: Problem, tol: float, log_likelihood: float = 0.0) -> None:
    """Conditioning can magnify an error by as much as the evidence is unlikely."""
    if (inherited := problem.start.doubt) is None:
        cause = "has no error estimate"
    elif inherited and np.log(inherited / tol) > min(log_likelihood, 0.0):
        magnified = "" if inherited > tol else "which the evidence may magnify to "
        cause = f"has an error of up to {inherited:.1e}, {magnified}above {setting('tol', tol)}"
    else:
        return
    warn(
        f"The initial State {cause}. It is taken as exact, so this run's error leaves that out. Compute the State at a "
        f"lower {named('tol')}, or start from its own start.",
        AccuracyWarning,
    )


def checked_times(times: Any) -> Floats:
    if isinstance(times, numbers.Number) or getattr(times, "shape", None) == ():
        times = [times]
    if isinstance(times, str) or not isinstance(times, Iterable) or not len(times := list(times)):
        raise InputError(f"times is {show(times)}. Give one time or more, such as [1, 2, 4].")
    checked = np.unique([as_number(value, "One of the times") for value in times])
    if checked[-1] > 1e100:
        raise InputError(f"One of the times is {checked[-1]:g}. Use a longer unit of time.")
    return checked


def times_until(last: float, every: Any = None) -> list[float]:
    """0, and even steps up to `last`: twelve, or as many as are `every` so long."""
    if every is not None:
        if (count := np.ceil(last / as_number(every, named("every"), positive=True) * (1 - 1e-12))) > _MOST_STEPS:
            raise InputError(f"{setting('every', every)} would give {count:.3g} times. Raise it.")
        return [float(f"{every * step:.12g}") for step in range(int(count))] + [last]
    return [float(f"{last * step / _UNTIL_STEPS:.6g}") for step in range(_UNTIL_STEPS)] + [last]


def with_watch(problem: Problem, watch: Any, rtol: Any, atol: Any) -> Problem:
    if watch is None or (isinstance(watch, Mapping) and not watch):
        if rtol is not None or atol is not None:
            warn(f"rtol and atol have no effect without watch. To bound the marginals' error, give {named('tol')}.")
        return problem
    if not isinstance(watch, Mapping) or not all(map(callable, watch.values())):
        raise InputError(
            f'watch is {show(watch)}. Map names to functions, as in {{"tail": lambda s: s.exceedance("I", 40)}}.'
        )
    relative = checked_rtol(rtol)
    return replace(problem, watch=Watch(dict(watch), relative, None if atol is None else as_number(atol, "atol")))


def checked_rtol(rtol: Any) -> float:
    if not SMALLEST_TOL <= (relative := 1e-2 if rtol is None else as_number(rtol, "rtol")) < 0.5:
        raise InputError(f"rtol is {show(rtol)}. Give {SMALLEST_TOL:g} to below 0.5.")
    return relative
