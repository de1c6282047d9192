"""The stationary state, and the quasi-stationary one: the long run given that the outbreak has not died out."""

import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mpsepi.accuracy import Accuracy
from mpsepi.errors import AccuracyWarning, DivergenceError, named, setting, warn
from mpsepi.generator.matrix import sparse_generator
from mpsepi.generator.mpo import mpo_tensors
from mpsepi.longrun.classes import require_quasi_stationary, require_stationary
from mpsepi.longrun.dense import perron
from mpsepi.longrun.dominant import Found, Question
from mpsepi.longrun.setup import Setup, eigenvector_table, in_time
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import inactive_compartments
from mpsepi.progress import Reporter, shows_progress
from mpsepi.state.base import State
from mpsepi.state.core import Measured
from mpsepi.state.mps import algebra, sums
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation
from mpsepi.state.mps.working import ROUNDING_CUTOFF, compressed


class SteadyState(State):
    """A State, with how it was found.

    Attributes:
        converged: Whether `error <= tol`. If not, `advice` says what to change.
        residual: The largest rate at which any node's probability still changes, from the MPO.
        decay_rate: Of a quasi-stationary state: the rate at which the outbreak dies out, with an `error`. It is NaN if
            it is too small to resolve, and its error then bounds it.
    """

    converged: bool
    advice: str | None
    method: str
    residual: float
    decay_rate: Measured


@shows_progress
def stationary(
    model: Model,
    graph: Any,
    *,
    tol: float = 1e-3,
    method: str = "auto",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    order: Iterable[Hashable] | None = None,
    progress: Reporter = None,
) -> SteadyState:
    """The distribution that the chain settles in, with every node's probabilities within `tol`.

    The arguments are those of `evolve`. "auto" takes "exact" up to 1,024 configurations, and else "mps".

    Raises:
        InputError: The state is absorbing or not unique.
        DivergenceError: A budget ended before there was any answer.
    """
    setup, job = Setup.of(STEADY, locals())
    require_stationary(setup.terms)
    return _steady(setup, job, None)


@shows_progress
def quasi_stationary(
    model: Model,
    graph: Any,
    *,
    tol: float = 1e-3,
    active: Compartments | None = None,
    method: str = "auto",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    order: Iterable[Hashable] | None = None,
    progress: Reporter = None,
) -> SteadyState:
    """The distribution in the long run, given that some node is still in an `active` compartment.

    By default those are the compartments that infect or may come to. `tol` also bounds the error of `decay_rate`,
    as a share of the fastest node's rate. All else is as in `stationary`.
    """
    setup, job = Setup.of(STEADY, locals())
    inactive = np.isin(model.compartments, inactive_compartments(model, active)).astype(float)
    require_quasi_stationary(setup.terms, inactive)
    return _steady(setup, job, inactive)


def _steady(setup: Setup, job: Any, inactive: Floats | None) -> SteadyState:
    terms, tol = setup.terms, setup.options.tol
    with one_blas_thread():
        with in_time(setup.clock):
            mpo = mpo_tensors(terms, setup.order)
        state, reason = job.solve(mpo, inactive)
        change, log_size = sums.sandwich(setup.product(np.ones(terms.space.d)), mpo, state._mps())
        change *= np.exp(log_size)
        if inactive is not None:  # What dies out comes back, in proportion.
            lost, log_size = sums.sandwich(setup.product(inactive), mpo, state._mps())
            change += np.exp(log_size) * (lost[0].sum() * state.storage.marginals()[setup.order] - lost)
            if not state.decay_rate.resolved:
                state.decay_rate = Measured.of(np.nan, abs(state.decay_rate) + (state.decay_rate.error or np.inf))
    state.residual, state.method = float(np.abs(change).max()), job.options.method
    error = max(state.error or 0.0, state.residual / terms.rate_scale / 2)
    state.converged, state.advice = error <= tol, None
    if not state.converged:
        size, remedy = f"about {error:.1e}" if error < 1 else "unknown", reason or f"Raise {named('tol')}."
        state.advice = f"The state did not converge: its error is {size}, for {setting('tol', tol)}. {remedy}"
        warn(state.advice, AccuracyWarning)
    state.accuracy = Accuracy.from_stated(state.accuracy.kind, error, state.advice)
    return state


def _exactly(setup: Setup, mpo: list[Floats], inactive: Floats | None) -> tuple[SteadyState, None]:
    space, generator = setup.terms.space, sparse_generator(setup.terms)
    alive = np.arange(generator.shape[0])
    if inactive is not None:
        alive = np.flatnonzero(algebra.contracted(setup.product(inactive)) == 0)
    with in_time(setup.clock):
        found, vector = perron(sparse.csr_array(generator[alive][:, alive])), np.zeros(generator.shape[0])
    vector[alive] = found.right
    mps = algebra.factored(vector.reshape((space.d,) * space.n).transpose(setup.order.tolist()))

    def checks(function: Callable[[Any], Floats], _: bool) -> tuple[Floats, Floats]:
        value = function(State(space, MPSStorage(setup.order, mps)))
        return value, found.error * np.maximum(np.abs(value), 1.0)

    state = SteadyState(space, MPSStorage(setup.order, mps), Accuracy("rounding", found.error), checks)
    state.decay_rate = Measured.of(*((0.0, 0.0) if inactive is None else (-found.value, found.value_error)), "rounding")
    return state, None


def _by_dmrg(setup: Setup, mpo: list[Floats], inactive: Floats | None) -> tuple[SteadyState, str | None]:
    """A quasi-stationary state is the living part of the dominant eigenvector once inactivity, too, drains quickly."""
    terms, space = setup.terms, setup.terms.space

    def living(mps: algebra.MPS) -> algebra.MPS:
        if inactive is None:
            return mps
        alive, sign, _ = algebra.normalised(algebra.weighted_sum([1, -1], [mps, [t * inactive[:, None] for t in mps]]))
        if sign <= 0:
            raise DivergenceError("no probability is left")
        return alive

    def read(values: list[float], found: list[algebra.MPS]) -> Floats:
        return np.append(setup.readings(living(found[0])), values[0] / terms.rate_scale)

    if inactive is not None:
        # The decay is slower than the exit from any one configuration, such as one active node among the rest.
        drain = 2 * float((terms.own_rates + terms.coupling.sum(axis=1)).min())
        mpo = _with_product(mpo, -drain, np.diag(inactive))

    def gives_way(own: Found | None, _: Found) -> bool:
        return own is None and inactive is not None  # The quiet phase is drained, so a search may well fail there.

    question = Question(mpo, inactive is None, setup.starts, read, gives_way)
    found = setup.solve(
        replace(question, near_absorbing=functools.partial(setup.near_absorbing, mpo)) if inactive is None else question
    )

    def checks(function: Callable[[Any], Floats], _: bool) -> tuple[Floats, Floats]:
        def of(each: Found) -> Floats:
            return function(State(space, MPSStorage(setup.order, living(each.vectors[0]))))

        return of(found.best), found.spread(of) + found.best.unsettled + 1e-13

    mps = compressed(living(found.best.vectors[0]), Truncation(setup.options.max_bond or NO_LIMIT, ROUNDING_CUTOFF))
    state = SteadyState(space, MPSStorage(setup.order, mps), Accuracy.from_stated("estimated", found.error), checks)
    state.decay_rate = Measured.of(0.0, 0.0)
    if inactive is not None:
        error = found.spread(lambda each: each.readings[-1]) + found.best.unsettled + 1e-13
        state.decay_rate = Measured.of(-found.best.readings[-1] * terms.rate_scale, error * terms.rate_scale)
    return state, found.reason


def _with_product(mpo: list[Floats], factor: float, matrix: Floats) -> list[Floats]:
    """The MPO plus `factor` times the same matrix on every site."""
    d = len(matrix)
    flat = [tensor.transpose(0, 2, 3, 1).reshape(len(tensor), d * d, -1) for tensor in mpo]
    both = algebra.weighted_sum([1.0, factor], [flat, [matrix.reshape(1, -1, 1)] * len(mpo)])
    return [tensor.reshape(len(tensor), d, d, -1).transpose(0, 3, 1, 2) for tensor in both]


STEADY = eigenvector_table(_by_dmrg, _exactly)
