"""A question put to a solver, checked once: what evolves, from where, until when, and within which budgets."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import AccuracyWarning, InputError, as_choice, as_count, as_number, show, warn
from mpsepi.generator.compiled import checked_order
from mpsepi.generator.epochs import Timing, kick_matrices
from mpsepi.generator.terms import Terms, build_terms, check_layers
from mpsepi.generator.timing import build_kicks, build_timing
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.labels import Space
from mpsepi.model.network import Network, as_network
from mpsepi.runs.options import SMALLEST_TOL, Options
from mpsepi.state.base import State
from mpsepi.state.lumping import Lumping
from mpsepi.state.mps.backends import check_backend
from mpsepi.state.starts import Start, mapped, resolve_start

METHODS = ("mps", "exact", "gillespie")
CLOSURES = {
    "mean-field": "individual-based mean field",
    "pair": "the pair closure",
    "homogeneous": "homogeneous mixing",
}
_UNTIL_STEPS = 12


@dataclass(frozen=True)
class Watch:
    """Functions of a State, each to be held to the error `rtol` · its size, or else `atol`."""

    functions: Mapping[str, Callable[[Any], Any]]
    rtol: float
    atol: float | None
    most: float = np.inf  # No error may be above this, however large the value.
    negligible: float = 0.0  # A value need only be shown to lie below this.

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

    @property
    def space(self) -> Space:
        """That of the results."""
        return self.terms.space if self.lumping is None else self.lumping.space

    def lumped(self, array: Any, axis: int = -1) -> Any:
        """From stages to compartments."""
        return array if self.lumping is None else self.lumping.summed(array, axis)

    def lumped_mps(self, mps: Sequence[Floats]) -> Sequence[Floats]:
        return mps if self.lumping is None else [self.lumping.summed(tensor, 1) for tensor in mps]

    def lumped_vector(self, vector: Floats) -> Floats:
        for node in range(self.space.n if self.lumping else 0):
            vector = self.lumped(vector.reshape(self.space.d**node, self.terms.space.d, -1), 1).ravel()
        return vector

    @property
    def lumped_start(self) -> State:
        if self.lumping is None:
            return self.start.state
        matrix = self.lumping.summed(np.eye(self.terms.space.d), 0)
        return mapped(self.start, np.broadcast_to(matrix, (self.space.n, *matrix.shape)), self.space, None).state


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
    start, lumping = resolve_start(initial, space_of(model, network), model.default), Lumping.of(model, network.nodes)
    if lumping is not None:
        start = lumping.entering(start, terms.space, is_state=isinstance(initial, State))
    start = _pulsed(start, model.expanded(), terms.space)
    return Problem(model, terms, start, times, checked_order(order, network.nodes), None, timing, lumping)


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


def claims_error(options: Options) -> bool:
    """A closure does not, and neither does a plain pass."""
    return options.method not in CLOSURES and (options.dt is None or options.method != "mps")


def warn_of_inherited_error(problem: Problem, tol: float, log_likelihood: float = 0.0) -> None:
    """Conditioning can magnify an error by as much as the evidence is unlikely."""
    if (inherited := problem.start.doubt) is None:
        cause = "has no error estimate"
    elif inherited and np.log(inherited / tol) > min(log_likelihood, 0.0):
        magnified = "" if inherited > tol else "which the evidence may magnify to "
        cause = f"has an error of up to {inherited:.1e}, {magnified}above tol={tol:g}"
    else:
        return
    warn(
        f"The initial State {cause}. It is taken as exact, so this run's error leaves that out. Compute the State at a "
        "lower tol, or start from its own start.",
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


def times_until(last: float) -> list[float]:
    """0, and even steps up to `last`."""
    return [float(f"{last * step / _UNTIL_STEPS:.6g}") for step in range(_UNTIL_STEPS)] + [last]


def with_watch(problem: Problem, options: Options, watch: Any, rtol: Any, atol: Any) -> Problem:
    if watch is None or (isinstance(watch, Mapping) and not watch):
        if rtol is not None or atol is not None:
            warn("rtol and atol have no effect without watch. To bound the marginals' error, give tol.")
        return problem
    if not isinstance(watch, Mapping) or not all(map(callable, watch.values())):
        raise InputError(
            f'watch is {show(watch)}. Map names to functions, as in {{"tail": lambda s: s.exceedance("I", 40)}}.'
        )
    if options.method in ("gillespie", *CLOSURES):
        raise InputError(f'watch needs a State, which method="{options.method}" does not give. Use "mps" or "exact".')
    relative = checked_rtol(rtol)
    return replace(problem, watch=Watch(dict(watch), relative, None if atol is None else as_number(atol, "atol")))


def checked_rtol(rtol: Any) -> float:
    if not SMALLEST_TOL <= (relative := 1e-2 if rtol is None else as_number(rtol, "rtol")) < 0.5:
        raise InputError(f"rtol is {show(rtol)}. Give {SMALLEST_TOL:g} to below 0.5.")
    return relative


def checked_method(method: Any, methods: tuple[str, ...], what: str = "method") -> str:
    """One of `methods`. A closure that is not among them is told why."""
    if isinstance(method, str) and method in CLOSURES and method not in methods:
        raise InputError(
            f"{what} is {show(method)}, a closure. It gives only the marginals of a forward run or a sweep, with no "
            f"joint distribution and no error estimate. Here, choose one of {', '.join(map(show, methods))}."
        )
    return as_choice(method, what, methods)


def checked_options(given: Options, methods: tuple[str, ...] = METHODS) -> Options:
    def optional(name: str, check: Callable[..., Any], **bounds: Any) -> Any:
        return None if (value := getattr(given, name)) is None else check(value, name, **bounds)

    options = Options(
        method=checked_method(given.method, methods),
        tol=as_number(given.tol, "tol", positive=True),
        max_bond=optional("max_bond", as_count),
        time_limit=optional("time_limit", as_number, positive=True),
        dt=optional("dt", as_number, positive=True),
        truncation=as_choice(given.truncation, "truncation", ("covariance", "svd")),
        backend=given.backend,
        runs=optional("runs", as_count),
        seed=optional("seed", as_count, least=0),
    )
    if not SMALLEST_TOL <= options.tol < 1:
        raise InputError(
            f"tol is {show(given.tol)}. It bounds the error of a probability: give {SMALLEST_TOL:g} to below 1."
        )
    for method, names in (("mps", ("max_bond", "dt", "truncation", "backend")), ("gillespie", ("runs", "seed"))):
        for name in names:
            if options.method != method and getattr(options, name) != getattr(Options, name):
                warn(f'{name} has no effect on method="{options.method}": it belongs to method="{method}".')
    if options.method == "mps" and options.dt is not None and options.max_bond is None:
        raise InputError(f"dt is {options.dt:g} with no max_bond. Give both for one plain run, or only tol.")
    if options.method == "mps" and options.backend is not None:
        check_backend(options.backend)
    return options
