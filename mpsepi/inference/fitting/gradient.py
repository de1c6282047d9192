"""The log-likelihood with its gradient, by an adjoint run at the resolutions that gave an earlier value."""

from typing import Any, NoReturn

import numpy as np

from mpsepi.generator.channels import ChannelTable, Dynamics
from mpsepi.inference.fitting.variations import varied
from mpsepi.inference.methods.scoring import Score, Scoring, Trials
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.network import Network
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import generator_of
from mpsepi.runs.timeline import build_timeline
from mpsepi.solvers.derivatives.grid import changes_of
from mpsepi.solvers.derivatives.integration import Integration
from mpsepi.solvers.derivatives.solve import ExactInSteps
from mpsepi.solvers.derivatives.wanted import Wanted
from mpsepi.solvers.discretisation import whole_steps
from mpsepi.solvers.exact.engine import Exact
from mpsepi.solvers.question import Question

_FEWEST_STEPS, _FEWEST_EXACT_STEPS = 3, 6


class _Gradient(Question):
    """Only laid out: the search holds its resolutions fixed."""

    directions, stops_at_every_step = 2, True

    def _unasked(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("A gradient has no error control of its own.")

    trial = answer = rough = _unasked


def has_gradient(scoring: Scoring, like: Score) -> bool:
    """Not where the value is put together from components, or from the stretches between complete snapshots."""
    return isinstance(like.recipe, Trials) and scoring.is_one_pass


def with_gradient(scoring: Scoring, like: Score, network: Network, names: list[str], clock: Clock) -> Floats:
    """The value, and each parameter times the derivative by it. The parameters must be above 0."""
    problem, timeline, recipe = scoring.problem, scoring.timeline, like.recipe
    assert isinstance(recipe, Trials)
    horizon = float(timeline.times[timeline.last_seen])

    def dynamics(model: Model) -> Dynamics:
        return Dynamics(
            model.expanded(), *generator_of(model, network, problem.timing.horizon if problem.timing else 0)
        )

    others, differences, _ = varied(problem.model, names, 1.0, dynamics, roughly=True)
    own = Dynamics(problem.model.expanded(), problem.terms, problem.timing)
    wanted = Wanted(table := ChannelTable.of([own, *others], horizon), differences)
    question = _Gradient(problem, build_timeline(timeline.factors, changes_of(problem).clip(0, horizon), timeline.d))
    is_exact, intervals, found = issubclass(recipe.kind, Exact), question.timeline.intervals, np.zeros(1 + len(names))
    coarse = recipe.trials[0][1].steps.sum()
    steps = np.maximum(np.ceil(intervals * coarse / horizon), _FEWEST_STEPS)
    steps = _FEWEST_EXACT_STEPS + np.ceil(intervals * problem.terms.rate_scale) if is_exact else steps
    with clock.enforced():
        made = (ExactInSteps if is_exact else recipe.kind).like(recipe.plan, question, recipe.options)
        for weight, at in recipe.trials:
            finer = at._replace(steps=whole_steps(steps * round(at.steps.sum() / coarse)), margin=1.0)
            run = Integration(made, finer, wanted, np.zeros(len(table.kinds), np.int64), clock)
            found += weight * np.append(run.log_likelihood + timeline.log_scale, run.values[1:])
    return found
