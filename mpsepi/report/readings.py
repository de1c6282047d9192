"""What the report reads beyond a run's marginals. Each is within a budget, and is kept and saved with the run."""

import copy
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from mpsepi.errors import AccuracyWarning, InputError
from mpsepi.machine import Floats, Ints, free_memory, one_blas_thread
from mpsepi.model.moves import checked_move
from mpsepi.report.focus import error_text, leading_correlations
from mpsepi.runs.run import Run
from mpsepi.runs.transitions import Transitions
from mpsepi.state.base import State
from mpsepi.state.mps import sums
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.system.overlap import ignoring

if TYPE_CHECKING:
    from mpsepi.inference.posterior import Posterior

PRIOR_TOL = 1e-2  # The prior is only drawn.
MOST_RANKED = 3_000  # Nodes. The cost of ranking tests grows with their square.
_TAILS = 0.05, 0.95
_MOST_STATES, _STATE_BYTES, _STATE_NODES = 61, 2**27, 20_000  # The last two are sums over the states that are read.
_LEAST_SECONDS = 2.0  # A budget is this, or a share of the run's own time.
# The errors of a count cost one more trial and a dozen sweeps. A longer run, or a longer chain, goes without.
_CHECKED_SECONDS, _CHECKED_NODES, _CHECKED_RANKS = 20.0, 2_000, 200
_COUNT_WORK = 2e11
_MOST_MASS = 1.1  # Of a count's chances without their signs. Beyond it, truncation has left no distribution.
_SAMPLE_BYTES = 2**22  # A picture needs no more of a state of samples.
_NEGLIGIBLE, _SPREAD = 1e-16, 18  # Standard deviations that hold all above that.

_Found = TypeVar("_Found")


class Count(NamedTuple):
    """The `chances` of each count from `least`. From `low` to `high` has the chance `inside`, which is 90% or more."""

    least: int
    chances: Floats
    errors: Floats
    low: int
    high: int
    inside: float
    inside_error: float
    mean_error: float


def spread_over(count: int, most: int) -> Ints:
    """Up to `most` evenly spaced places among `count`, with the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, max(most, 1))).round().astype(np.int64))


def is_affordable(state_bytes: float) -> bool:
    """Whether to build a state that nobody asked for by name. Building one takes several times its size."""
    return state_bytes <= min(2**30, free_memory() / 8)


def _kept(run: Run, key: str, find: Callable[[], _Found | None]) -> _Found | None:
    """A lack of memory, an overflow or a refusal costs only this reading."""
    kept = run._extras.setdefault("readings", {})
    if key not in kept:
        try:
            with ignoring(AccuracyWarning):  # The page has the errors.
                kept[key] = find()
        except (InputError, MemoryError, FloatingPointError):
            kept[key] = None
    return cast(_Found | None, kept[key])


def _state(run: Run, output: int) -> State | None:
    size = run._state_sizes()[output]
    if run.times[output] not in run.state_times or not is_affordable(size):
        return None
    return run.state(run.times[output])._abridged(_SAMPLE_BYTES)


def why_no_count(run: Run) -> str:
    if run._solution.states is None:
        return f"the method {run.method} gives only averages"
    if len(run.state_times) < len(run.times):
        return "the saved result does not hold it"
    return "the run is too large or too rough for one"


def is_small(run: Run) -> bool:
    return run.seconds <= _CHECKED_SECONDS and run.marginals.sizes["node"] <= _CHECKED_NODES


def count_at(run: Run, members: tuple[str, ...], output: int, *, read: bool = True) -> Count | None:
    """Of the nodes in these compartments. Without `read`, only if it has been read before."""
    key = f"count {' '.join(members)} {output}"
    if not read and key not in run._extras.get("readings", ()):
        return None
    found = _kept(run, key, lambda: _count(run, members, output))
    return Count(**found) if found else None


def _count(run: Run, members: tuple[str, ...], output: int) -> dict[str, Any] | None:
    if run.accuracy.kind == "unchecked" or (state := _state(run, output)) is None:
        return None
    nodes, mask = np.arange(state.space.n), state._mask(members)
    checked = is_small(run) or not isinstance(state.storage, MPSStorage)
    with one_blas_thread(), np.errstate(over="raise", invalid="raise"):
        values = state.storage.counts(nodes, mask) if checked else _count_along_a_long_mps(state, mask)
    if values is None or not np.abs(values).sum() < _MOST_MASS:
        return None
    low, high = np.maximum.accumulate(values.cumsum()).searchsorted(_TAILS).clip(max=len(values) - 1).tolist()
    errors = state.count_distribution(members).error.values if checked else np.full(len(values), np.inf)
    inside_error = mean_error = np.inf
    if np.isfinite(errors).all():
        _, error = state._probabilities(lambda each: each.storage.counts(nodes, mask)[low : high + 1].sum())
        inside_error = max(float(error), 0.0 if run.standard_error is not None else run.error or 0.0)
        mean, error = state._estimate(lambda each: each.storage.counts(nodes, mask) @ np.arange(len(values)))
        # A state may hold only some of the samples that the run's own mean is from.
        mean_error = float(error + abs(mean - (run.marginals.values[output] @ mask).sum()))
    first, last = np.flatnonzero(values >= 1e-4 * values.max())[[0, -1]]
    shown, inside = slice(first, last + 1), float(values[low : high + 1].sum())
    return Count(
        int(first), values[shown].clip(0), errors[shown], low, high, inside, inside_error, mean_error
    )._asdict()


def _count_along_a_long_mps(state: State, mask: Floats) -> Floats | None:
    chances = state.storage.marginals() @ mask
    width = min(len(chances), _SPREAD * (1 + 2 * np.sqrt(np.abs(chances * (1 - chances)).sum())))
    if width * sum(tensor.size for tensor in state._mps()) > _COUNT_WORK:
        return None
    return sums.count_chances(state._mps(), np.arange(len(chances)), mask, _NEGLIGIBLE)


def errors_of_totals(run: Run, output: int, *, read: bool = True) -> Floats | None:
    """Of the expected number in each compartment, in a large run: there the sum of all nodes' errors says too little.

    The first costs one more coarse trial, so a long run goes without.
    """

    def find() -> Floats | None:
        if is_small(run) or run.seconds > _CHECKED_SECONDS:
            return None
        if run.accuracy.kind != "estimated" or not run._solution.states_kept:
            return None
        state = _state(run, output)
        return None if state is None else state._estimate(lambda each: each.storage.marginals().sum(axis=0))[1]

    key = f"totals {output}"
    return _kept(run, key, find) if read or key in run._extras.get("readings", ()) else None


def read_over_time(run: Run, groups: Iterable[tuple[str, ...]]) -> None:
    """Counts and the totals' errors, at ever finer steps, for as long as the budget lasts."""

    def read() -> bool:
        room = min(_STATE_BYTES / max(run._state_sizes().max(), 1), _STATE_NODES / run.marginals.sizes["node"])
        deadline = time.monotonic() + max(_LEAST_SECONDS, run.seconds / 2)
        steps = (int(k) for count in (3, 5, 9, _MOST_STATES) for k in spread_over(len(run.times), count))
        for number, output in enumerate(dict.fromkeys(steps), 1):
            if time.monotonic() > deadline:
                break
            errors_of_totals(run, output)
            for members in chosen if number <= room else ():
                count_at(run, members, output)
        return True

    chosen = list(groups)
    _kept(run, f"over time {chosen}", read)


def correlations_at(run: Run, compartment: str, output: int) -> dict[str, Any] | None:
    """Among the least certain `nodes`, by their numbers. NaN is not resolved."""

    def read() -> dict[str, Any] | None:
        if not is_small(run) or (state := _state(run, output)) is None:
            return None
        table = leading_correlations(state, compartment)
        nodes = state.space.nodes.indices(table.indexes["node"], "")
        return {"nodes": nodes, "values": table.values, "errors": table.error.values}

    return _kept(run, f"correlations {compartment} {output}", read)


def moves_so_far(run: Run, move: str) -> tuple[Floats, Floats] | None:
    """The expected number by each time among all nodes, and its error. Only a very short run is repeated for them."""

    def totals(found: Transitions) -> list[Floats]:
        return [found.values.sum(axis=1), found.errors.sum(axis=1)]

    def count() -> list[Floats] | None:
        is_repeated = run.standard_error is None and run._solution.states is not None
        if run._solution.transitions is None or (is_repeated and run.seconds > _LEAST_SECONDS / 2):
            return None
        found = run._counted(numbers, max(_LEAST_SECONDS, run.seconds), False)
        return None if found.advice not in (None, run.advice) else totals(found)

    numbers = checked_move(run.model, move)
    if move in run._extras.get("transitions", ()):
        found: Any = totals(Transitions(**run._extras["transitions"][move]))
    else:
        implied = run._implied(numbers)
        found = _kept(run, f"moves {move}", count) if implied is None else totals(implied)
    return found and (found[0], found[1])


def present_of(post: "Posterior") -> int:
    """The first output that no observation follows; or the last, if there is none."""
    last = post.observation_times.max(initial=0.0)
    return min(int(post.times.searchsorted(last * (1 - 1e-12))), len(post.times) - 1)


def next_tests(post: "Posterior", compartment: str, sensitivity: float, specificity: float) -> pd.DataFrame | None:
    """The `information` of `State.rank_tests` and its `error`, at the present if no observation follows that."""

    def nats(state: State) -> Floats:
        ranking = state.rank_tests(sensitivity, specificity, compartment)
        return np.asarray(ranking.to_numpy()[ranking.index.get_indexer(labels)])

    def rank() -> Floats | None:
        if len(labels) > MOST_RANKED or now < post.observation_times.max(initial=0.0) * (1 - 1e-12):
            return None
        state = post.filtered_state(now)  # No evidence follows, and this one need not be multiplied out.
        if is_small(post) and len(labels) <= _CHECKED_RANKS:
            return np.column_stack(state._estimate(nats))
        return np.column_stack([nats(state), np.full(len(labels), np.inf)])

    labels, now = post.marginals.indexes["node"], post.times[present_of(post)]
    if (found := _kept(post, f"tests {compartment} {sensitivity} {specificity}", rank)) is None:
        return None
    table = pd.DataFrame(found, labels, ["information", "error"])
    return table.sort_values("information", ascending=False, kind="stable")


def infectors_of(post: "Posterior") -> pd.DataFrame | None:
    """Unless they would take a run of MCMC."""
    if post._solution.infectors is None and "infectors" not in post._extras:
        return None
    with ignoring(AccuracyWarning):  # The page has the errors.
        return post.infectors


def as_posterior(run: Run) -> "Posterior | None":
    """Without importing inference, which a forward run does not need."""
    return cast("Posterior", run) if hasattr(run, "observation_times") else None


def likelihood_text(post: "Posterior") -> str:
    with ignoring(AccuracyWarning):  # The text says so.
        value = post.log_likelihood
    return "unknown" if np.isnan(value) else f"{value:.4f}, {error_text(post.log_likelihood_error)}"


def has_likelihood(post: "Posterior") -> bool:
    """After MCMC, it takes a run of its own."""
    return post._solution.filtering is None or post._solution.saved is not None or "_filtering" in vars(post)


def keep_prior(post: "Posterior", prior: Run) -> None:
    post._extras["prior"] = {"marginals": prior.marginals.values, "verdict": prior.verdict, "error": prior.error}


def prior_of(post: "Posterior") -> dict[str, Any] | None:
    """Its marginals, verdict and error, if it reached the last time with an error, or has none by design."""

    def solve() -> bool:
        hurried = copy.copy(post)
        hurried._options = replace(post._options, time_limit=max(2 * _LEAST_SECONDS, post.seconds))
        keep_prior(post, vars(post).get("prior") or hurried.solve_prior(max(post.tol, PRIOR_TOL), False))
        return True

    if "prior" not in post._extras and not _kept(post, "prior", solve):
        return None
    prior = post._extras["prior"]
    return prior if len(prior["marginals"]) == len(post.times) and (prior["error"] or 0.0) < 1 else None
