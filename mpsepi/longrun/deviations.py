"""Large deviations of the number K of chosen transitions in a long time t.

    E[exp(s K)] ≈ exp(t θ(s)),        P(K ≈ a t) ≈ exp(−t I(a)),        a = θ'(s),  I(a) = s a − θ(s)

θ is the dominant eigenvalue of the generator in which each such jump is weighted by exp(s). Its slope comes from the
left and right eigenvectors, which also give θ a second time, and to second order.
"""

import functools
import numbers
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from mpsepi.accuracy import Accuracy, Kind
from mpsepi.errors import AccuracyWarning, DivergenceError, InputError, named, show, warn
from mpsepi.generator.matrix import sparse_generator
from mpsepi.generator.mpo import mpo_tensors
from mpsepi.generator.terms import Term, Terms
from mpsepi.longrun.classes import require_stationary
from mpsepi.longrun.dense import perron
from mpsepi.longrun.dominant import Found, Question
from mpsepi.longrun.setup import Setup, eigenvector_table, in_time
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.formulas import spelt
from mpsepi.model.reactions import Reaction, parse_reaction
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.method import Feature
from mpsepi.state.mps import algebra, sums
from mpsepi.state.mps.products import overlap

_LARGEST_TILT, _UNTILTED = 10.0, 1e-6
_COLUMNS = ("scgf", "flow", "rate_function")


@shows_progress
def large_deviations(
    model: Model,
    graph: Any,
    transitions: str | Iterable[str],
    s: float | Iterable[float],
    *,
    tol: float = 1e-3,
    method: str = "auto",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    order: Iterable[Hashable] | None = None,
    progress: Reporter = None,
) -> xr.Dataset:
    """The scaled cumulant generating function `scgf` by `s`, its slope `flow`, and the `rate_function` there.

    Each has an `_error`. They are of the whole network and per unit time, and `tol` bounds the errors of `scgf` and
    `flow` per node, as a share of the fastest node's rate. `converged` says where that holds. A value that no search
    found is NaN. All else is as in `stationary`.

    Args:
        transitions: Those that count. Each is a rate's name such as "tau", a reaction such as "I + S -> I + I", or a
            change such as "S -> I", whatever causes it.
    """
    setup, job = Setup.of(TILTED, locals())
    require_stationary(setup.terms)
    counted, tilts, rows, reasons = _counted_terms(model, setup.terms, transitions), _checked_tilts(s), [], []
    unit = setup.terms.space.n * setup.terms.rate_scale
    with one_blas_thread():
        for tilt in tilts:
            setup.clock.task = f"s={tilt:g}"
            try:
                with in_time(setup.clock):
                    values, errors, reason = job.solve(counted, tilt)
            except DivergenceError as cause:
                values, errors, reason = np.full(2, np.nan), np.full(2, np.inf), str(cause)
            legendre = tilt * values[1] - values[0], errors[0] + (abs(tilt) * errors[1] if tilt else 0.0)
            rows.append([*values, legendre[0], *errors, legendre[1]])
            reasons.append(None if errors.max() <= setup.options.tol * unit else reason or f"Raise {named('tol')}.")
    missed = (f"The run did not converge at s={tilt:g}. {why}" for tilt, why in zip(tilts, reasons, strict=True) if why)
    if (advice := next(missed, None)) is not None:
        warn(advice, AccuracyWarning)
    kind: Kind = "rounding" if TILTED[job.options.method].has(Feature.EXACT) else "estimated"
    accuracy = Accuracy.from_stated(kind, np.array(rows)[:, 3:].max(), advice, np.inf)
    names = [*_COLUMNS, *(f"{name}_error" for name in _COLUMNS), "converged"]
    columns = [*np.transpose(rows), [reason is None for reason in reasons]]
    return xr.Dataset(
        {name: ("s", column) for name, column in zip(names, columns, strict=True)}, {"s": tilts}, accuracy.attrs
    )


def _checked_tilts(given: Any) -> Floats:
    listed = list(given) if isinstance(given, Iterable) and getattr(given, "shape", None) != () else [given]
    if not listed or not all(isinstance(s, numbers.Real) and abs(float(s)) <= _LARGEST_TILT for s in listed):
        raise InputError(f"s is {show(given)}. Give one number or more, from -{_LARGEST_TILT:g} to {_LARGEST_TILT:g}.")
    return np.unique(np.array(listed, dtype=float))


def _counted_terms(model: Model, terms: Terms, given: Any) -> list[bool]:
    """For each of `terms.all`."""

    def matches(text: Any, reaction: Reaction) -> bool:
        if not isinstance(text, str) or not ("->" in text or "→" in text):
            return isinstance(text, str) and spelt(text) == reaction.rate
        wanted = parse_reaction(text if ":" in text else f"{text} : 1")
        if len(wanted.before) == 1:
            return (wanted.before[0], wanted.after[0]) in zip(reaction.before, reaction.after, strict=True)
        return (wanted.before, wanted.after) == (reaction.before, reaction.after)

    chosen: set[Reaction] = set()
    for text in (list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]) or [given]:
        if not (found := {reaction for reaction in model.reactions if matches(text, reaction)}):
            listed = ", ".join(show(str(reaction)) for reaction in model.reactions)
            raise InputError(f"The transition {show(text)} is not in the model. Name a rate or a change of {listed}.")
        chosen |= found
    return [term.reaction in chosen for term in terms.all]


def _changed(terms: Terms, counted: list[bool], change: Callable[[Term], Term], *, others: bool) -> Terms:
    kept = [
        change(term) if counts else term for term, counts in zip(terms.all, counted, strict=True) if counts or others
    ]
    return Terms(terms.space, *(tuple(term for term in kept if len(term.before) == size) for size in (1, 2)))


def _exactly(setup: Setup, counted: list[bool], tilt: float) -> tuple[Floats, Floats, None]:
    jumps = sparse_generator(_changed(setup.terms, counted, lambda term: term, others=False))
    jumps = jumps - sparse.diags_array(jumps.diagonal())
    tilted = sparse.csr_array(sparse_generator(setup.terms) + np.expm1(tilt) * jumps)
    right, left = perron(tilted), perron(sparse.csr_array(tilted.T))
    shared = left.right @ right.right
    flow = np.exp(tilt) * (left.right @ jumps @ right.right) / shared
    spread = (left.error * right.right.max() + right.error * left.right.max()) / shared
    errors = right.value_error + abs(right.value - left.value), spread * np.exp(tilt) * jumps.sum(axis=0).max()
    return np.array([right.value, flow]), np.array(errors), None


def _by_dmrg(setup: Setup, counted: list[bool], tilt: float) -> tuple[Floats, Floats, str | None]:
    terms, unit = setup.terms, setup.terms.space.n * setup.terms.rate_scale

    def operator(gain: float, *, others: bool) -> list[Floats]:
        return mpo_tensors(_changed(terms, counted, lambda term: replace(term, gain=gain), others=others), setup.order)

    tilted, jumps = operator(np.exp(tilt), others=True), [operator(gain, others=False) for gain in (np.exp(tilt), 0.0)]

    def read(values: list[float], found: list[algebra.MPS]) -> Floats:
        right, left = found
        if (shared := overlap(left, right)).sign <= 0 or not shared.marginals.min() > -0.05:
            raise DivergenceError("the two eigenvectors do not belong together")
        value, gained, plain = (
            table[0].sum() * np.exp(log_size - shared.log_size)
            for table, log_size in (sums.sandwich(left, mpo, right) for mpo in (tilted, *jumps))
        )
        return np.array([value, gained - plain, *values]) / unit

    def gives_way(own: Found | None, other: Found) -> bool:
        """Of two phases that are both well solved, the higher is the true one."""
        doubt = sum(np.ptp(each.readings[[0, 2, 3]]) + each.unsettled for each in (own, other) if each is not None)
        return own is not None and bool(other.readings[0] - own.readings[0] > 10 * doubt + setup.options.tol / 10)

    def flaw(readings: Floats) -> float:
        """The flow is of first order in each vector's error, and so is that vector's own eigenvalue."""
        return 4 * float(np.abs(readings[2:] - readings[0]).max())

    question = Question(tilted, False, setup.starts, read, gives_way, two_sided=True, flaw=flaw)
    if abs(tilt) < _UNTILTED:  # Only a tilt sets two phases apart.
        question = replace(question, near_absorbing=functools.partial(setup.near_absorbing, tilted))
    found = setup.solve(question)
    readings = found.best.readings
    errors = found.spread(lambda each: each.readings)[:2] + found.best.unsettled + 1e-13
    errors += np.abs(readings[2:] - readings[0]).min(), found.best.flaw
    if not found.others or readings[0] + errors[0] < -setup.slowest_exit / unit:  # Staying put would do better.
        raise DivergenceError(found.reason or "The searches have missed a quiet phase. Give a network that is smaller.")
    return readings[:2] * unit, errors * unit, found.reason


TILTED = eigenvector_table(_by_dmrg, _exactly)
