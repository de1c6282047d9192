"""Named rates from observations: the likeliest, or with priors their posterior."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.errors import AccuracyWarning, InputError, show, warn
from mpsepi.inference.fitting import draws
from mpsepi.inference.fitting.choice import LIKELIHOOD_TOL, RATIO_TOL, takes_mcmc
from mpsepi.inference.fitting.fitted import Fit, checked_level
from mpsepi.inference.fitting.formulas import lively
from mpsepi.inference.fitting.metropolis import Metropolis
from mpsepi.inference.fitting.multipliers import NoMultiplier, with_multipliers
from mpsepi.inference.fitting.objective import Objective, Observed
from mpsepi.inference.fitting.parameters import checked_names
from mpsepi.inference.fitting.posterior_fit import PosteriorFit
from mpsepi.inference.fitting.priors import Prior, checked_priors
from mpsepi.inference.methods.scoring import Scoring
from mpsepi.inference.methods.table import FIT, MCMC
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.factors import is_one_observation
from mpsepi.model.network import Network, as_network
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock
from mpsepi.runs.inputs import clock_in, own_copy
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import warn_of_inherited_error
from mpsepi.runs.timeline import pose_with
from mpsepi.solvers.later_mps import as_start
from mpsepi.system.dask import checked_workers


@dataclass(frozen=True)
class Outbreak:
    """One of several independent outbreaks. Its `initial` and `graph`, if given, replace those of the call."""

    observations: Iterable[Any]
    initial: Any = None
    graph: Any = None


@shows_progress
def fit(
    model: Model,
    graph: Any,
    initial: Any,
    observations: Iterable[Any] | Mapping[Hashable, Any],
    parameters: Iterable[str] | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    level: float | None = 0.95,
    tol: float | None = None,
    method: str = "auto",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    dt: float | None = None,
    truncation: str = "covariance",
    order: Iterable[Hashable] | None = None,
    backend: str | None = None,
    progress: Reporter = None,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> Fit:
    """The likeliest rates, with intervals from the likelihood profile; or with `priors`, draws from their posterior.

    The other arguments are those of `log_likelihood` and `infer`.

    Args:
        model: Its rates are where the search starts, and those that are not fitted stay as they are.
        observations: Those of one outbreak; or, for several, a list or a dict of such lists or of `Outbreak`s.
        parameters: The names of the rates to fit; by default those with priors, or else all numbers and mappings that
            are above 0. "tau[10]" is the piece of a Schedule from time 10, "gamma[child]" a value of `by_attribute`,
            and "tau" stands for all its pieces, values and layers. A mapping from nodes keeps its proportions, and its
            estimate is its mean.
        priors: From such names to distributions, such as `scipy.stats.gamma(2, scale=5)`. The result is then a
            `PosteriorFit`. Without a `time_limit` it is the best that ten minutes give.
        level: The intervals' confidence, or their posterior probability. None leaves them out, which without priors
            saves most of the time.
        tol: The bound on the error of the log-likelihood, 0.01 by default; or of MCMC's differences of those, 0.2 by
            default. With priors, that of the posterior probability below each estimate and each end of an interval,
            0.03 by default.
        method: Also "mcmc", for a network that is too wide for tensors. "auto" takes it where the others would need
            too long. Without a `time_limit` it gives the best that ten minutes do.

    Raises:
        InputError: The input cannot be used, or the evidence is impossible at any rates.
    """
    options = _checked_options(locals())
    level, clock = None if level is None else checked_level(level), Clock(options.time_limit, progress)
    context = Context(clock, **checked_workers(workers, scheduler, MCMC in FIT.candidates(options, order), MCMC.name))
    tables = None if priors is None else checked_priors(model, priors, parameters)
    names = checked_names(model, parameters) if tables is None else list(tables)
    possible = lively(model, names)
    with one_blas_thread():
        whole = Outbreak(observations, own_copy(as_start(initial, FIT, options)), graph)  # Each reads the start anew.
        observed = _observed(possible, whole, weight, order, clock)
        if _may_take_mcmc(possible, names, options, observed):
            options = _with_method(options, tol, order, None if tables else len(names), observed, clock)
        if options.time_limit is None and (tables or options.method == MCMC.name):
            clock.limit = draws.DEFAULT_TIME_LIMIT
        result = _fitted(model, Objective(model, names, observed, options), tables, level, context, progress)
    nodes = sum(len(each.network.nodes) for each in observed)
    result._about = {"outbreaks": len(observed), "nodes": nodes, "clock": clock_in(graph)}
    _warn_of(result, observed)
    return result


def _may_take_mcmc(model: Model, names: list[str], options: Options, observed: list[Observed]) -> bool:
    """Where a formula rules it out, "auto" takes another method, if any can take the evidence."""
    try:
        with_multipliers(model, names)
    except NoMultiplier:
        if options.method == MCMC.name or (
            options.method == "auto" and any(x.scoring.timeline.moves for x in observed)
        ):
            raise
        return False
    return True


def _with_method(
    options: Options, tol: float | None, order: Any, rates: int | None, observed: list[Observed], clock: Clock
) -> Options:
    """They name MCMC if that is to be taken. `rates` is their number, or None with priors."""
    usual = draws.DEFAULT_TOL if rates is None else RATIO_TOL
    by_mcmc = replace(options, method=MCMC.name, tol=usual if tol is None else options.tol)
    scorings, effort = [each.scoring for each in observed], (usual / by_mcmc.tol) ** 2
    weighed = replace(options, chains=None) if rates is None else options
    return by_mcmc if takes_mcmc(scorings, weighed, order, rates, effort, clock) else options


def _fitted(
    model: Model,
    objective: Objective,
    priors: Mapping[str, Prior] | None,
    level: float | None,
    context: Context,
    progress: Reporter,
) -> Fit:
    options, clock = objective.options, context.clock
    if priors is not None:
        objective.refuse_priors_beyond_formulas(list(priors.values()))
    if options.method != MCMC.name:
        objective.options = replace(options, seed=None, chains=None)
        if priors is None:
            return Fit(model, objective, level, clock, progress)
        sampler = Metropolis(objective, list(priors.values()), options.seed, options.chains)
        return PosteriorFit(model, sampler, priors, level, options.tol, clock, objective.tied)
    from mpsepi.inference.fitting.gibbs import Gibbs  # Other fits need not load the kernels.
    from mpsepi.inference.fitting.mixture_fit import MixtureFit

    if priors is None:
        return MixtureFit(model, objective, level, context, progress)
    with Gibbs(objective, list(priors.values()), context) as gibbs:
        return PosteriorFit(model, gibbs, priors, level, options.tol, clock, objective.tied)


def _checked_options(arguments: Mapping[str, Any]) -> Options:
    """With priors, every method takes a seed and chains."""
    has_priors, tol = arguments["priors"] is not None, arguments["tol"]
    usual = draws.DEFAULT_TOL if has_priors else LIKELIHOOD_TOL
    options = Options.among({**arguments, "tol": usual if tol is None else tol})
    if not has_priors:
        return FIT.checked(options, arguments["order"])
    checked = FIT.checked(replace(options, seed=None, chains=None), arguments["order"])
    return replace(checked, seed=options.seed, chains=options.chains)


def _observed(model: Model, whole: Outbreak, weight: str | None, order: Any, clock: Clock) -> list[Observed]:
    """`whole` has the call's own observations, start and network."""
    order = list(order) if isinstance(order, Iterable) and not isinstance(order, str) else order
    networks, observed = dict[int, Network](), []
    for title, outbreak in _outbreaks(whole.observations).items():
        own = whole.graph if outbreak.graph is None else outbreak.graph
        try:
            network = networks[id(own)] = networks.get(id(own)) or as_network(own, weight)
            start = whole.initial if outbreak.initial is None else outbreak.initial
            given = order if own is whole.graph else None
            problem, factors = pose_with(outbreak.observations, model, network, start, np.zeros(1), given)
            observed.append(Observed(network, Scoring.of(problem, factors, clock)))
        except InputError as cause:
            raise InputError(f"{title}{cause}") from None
    if not any(each.scoring.timeline.last_seen for each in observed):
        raise InputError("No observation is later than time 0, so none says anything about rates. Add some.")
    return observed


def _warn_of(result: Fit, observed: list[Observed]) -> None:
    """Where the likelihood is not known, the evidence may magnify the error of a start by any factor."""
    values = [each.value for each in result._top.scores] if type(result) is Fit else [-np.inf] * len(observed)
    for each, value in zip(observed, values, strict=True):
        warn_of_inherited_error(each.scoring.problem, result.tol, value - each.scoring.timeline.log_scale)
    for message in filter(None, (result.advice, *result.caveats)):
        warn(message, AccuracyWarning)


def _outbreaks(given: Any) -> dict[str, Outbreak]:
    """By the words that open a message about each."""
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping | pd.DataFrame | tuple):
        given = list(given)
    if isinstance(given, list | tuple) and len(given) and all(map(_is_outbreak, given)):
        given = dict(enumerate(given, 1))
    if not (isinstance(given, Mapping) and all(map(_is_outbreak, given.values()))):
        return {"": given if isinstance(given, Outbreak) else Outbreak(given)}
    return {
        f"Outbreak {show(name)}: ": each if isinstance(each, Outbreak) else Outbreak(each)
        for name, each in given.items()
    }


def _is_outbreak(given: Any) -> bool:
    return isinstance(given, Outbreak | pd.DataFrame | Iterator | list | tuple) and not is_one_observation(given)
