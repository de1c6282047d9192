"""method="mcmc": a posterior from Markov chains over whole paths."""

import functools
import math
from dataclasses import replace

import numpy as np

from mpsepi.accuracy import UNCHECKED, Accuracy
from mpsepi.errors import counted, duration, named, setting, show
from mpsepi.inference.methods.mcmc.chain import Ensemble, dispersed_starts, seconds_of_a_sweep
from mpsepi.inference.methods.mcmc.convergence import LEAST_EFFECTIVE
from mpsepi.inference.methods.mcmc.draws import Draws
from mpsepi.inference.methods.mcmc.record import saved_seed
from mpsepi.inference.methods.mcmc.sampler import Chains, Summary
from mpsepi.inference.methods.mcmc.target import refuse_what_chains_cannot_take
from mpsepi.inference.methods.particles import ParticleFilter
from mpsepi.inference.posterior import Inference
from mpsepi.machine import cores
from mpsepi.runs.clock import DEFAULT_BUDGET
from mpsepi.runs.method import Context, Forecast, Job
from mpsepi.runs.options import Options
from mpsepi.solvers.question import Question
from mpsepi.solvers.sampling.simulation import own_seed
from mpsepi.state.sampled.samples import packed_shape

DEFAULT_CHAINS = 8
FAR_APART = 1.1  # Beyond this R-hat the chains' differences say nothing of the error.
_SWEEPS_A_DRAW, _DEVIATIONS = 100.0, 4.0  # For the forecast.
NO_PATH = (
    "The evidence may be impossible, or need several very unlikely moves in a row. Check it, or give its tests some "
    "chance of error."
)


class MCMCJob(Job):
    def __init__(self, question: Question, options: Options, context: Context) -> None:
        super().__init__(question, options, context)
        refuse_what_chains_cannot_take(question.problem, question.timeline, options.method)

    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        """How fast the chains mix is known only once they have run. The kept paths may never resolve a watch."""
        if self.question.problem.watch is not None:
            return Forecast()
        timeline, options = self.question.timeline, self.options
        draws = max((_DEVIATIONS / 2 / options.tol) ** 2, LEAST_EFFECTIVE)
        sweep = seconds_of_a_sweep(self.question.problem, timeline.times[timeline.last_seen])
        seconds = draws * _SWEEPS_A_DRAW * sweep / (self.context.workers or cores())
        return Forecast(seconds, "by a rule of thumb", ends_by=self._budget)

    @property
    def _budget(self) -> float:
        return DEFAULT_BUDGET * self.context.share if self.options.time_limit is None else math.inf

    def solve(self) -> Inference:
        question, options, earlier = self.question, self.options, saved_seed(self.context.checkpoint)
        seed = own_seed(options.seed) if earlier is None else earlier
        ensemble = Ensemble(question.problem, question.timeline)
        chains = Chains(
            ensemble, dispersed_starts(question.problem, options.chains or DEFAULT_CHAINS, seed), seed, self.context
        )
        with self.clock.within(self._budget):
            summary, late = chains.run(options.tol), self._late()
        self.stopped, self.gave_up = late is not None, summary is None and late is None
        if summary is None:
            reason = late or NO_PATH
            cause = "too few draws" if any(chains.found) else "no path that fits the evidence"
            return question.rough(f"The chains found {cause}. {reason}")  # type: ignore[no-any-return]
        space, means = ensemble.space, summary.means
        shape, accuracy = (chains.outputs, space.n, space.d), self._accuracy(summary, late)
        draws = Draws(ensemble, summary.kept, summary.worth, accuracy, seed)
        marginals = means.values.reshape(shape)
        later = ParticleFilter(question, seed, options.tol, marginals, accuracy, draws.state)
        diagnostics = {"chains": len(summary.kept), "sweeps": chains.sweeps, "draws": means.draws}
        return Inference(
            marginals,
            accuracy,
            draws.state,
            diagnostics | {"kept_paths": draws.count, "effective_draws": means.effective, "rhat": summary.rhat},
            np.sqrt(means.variances).reshape(shape),
            transitions=draws.transitions,
            paths=draws.paths,
            state_bytes=draws.count * (8 + math.prod(packed_shape(space.n, space.d))),
            filtered=np.full(shape, np.nan),
            filtered_states=later.state,
            log_likelihood=math.nan,
            log_accuracy=UNCHECKED,
            filtering=later.filtering,
            infectors=draws.infectors,
            whole_paths=draws.whole,
        )

    def _late(self) -> str | None:
        if self.clock.left >= 0:
            return None
        if self.clock.limit < self._budget:
            return self.clock.late
        return f"The default budget of {duration(self._budget)} has passed. Raise {named('time_limit')}."

    def _accuracy(self, summary: Summary, late: str | None) -> Accuracy:
        error, tol = summary.means.error, self.options.tol
        if (shortfall := summary.shortfall(tol)) <= 1:
            return Accuracy("statistical", error)
        opening = functools.partial("The run did not converge: {} {}".format)
        if summary.rhat > FAR_APART or error <= tol:
            return replace(UNCHECKED, advice=opening(self._disagreement(summary), late))
        need = (
            f"its error is {error:.2g}, and {setting('tol', tol)} needs about {max(shortfall, 1.1):,.1f} times as long."
        )
        return Accuracy.from_stated("statistical", error, opening(need, late))

    def _disagreement(self, summary: Summary) -> str:
        space, timeline, rhats = self.question.problem.space, self.question.timeline, summary.means.rhats
        if lost := int(np.isnan(summary.by_chain[:, 0]).sum()):
            return f"{lost} of {counted(len(summary.kept), 'chain')} stayed among paths that do not fit the evidence."
        if summary.means.effective < LEAST_EFFECTIVE and rhats.max() < FAR_APART:
            return f"the chains' draws are worth only {summary.means.effective:.0f} independent ones, too few to judge."
        if rhats.max() < summary.rhat:
            return f"the chains disagree on how many moves there were, or when (R-hat {summary.rhat:.3g})."
        worst = int(np.ptp(summary.by_chain, axis=0).argmax())
        output, node, compartment = np.unravel_index(worst, (len(timeline.outputs), space.n, space.d))
        return (
            f"the chains disagree (R-hat {summary.rhat:.3g}). They put the chance that node "
            f"{show(space.nodes.labels[node])} is in {space.compartments[compartment]} at time "
            f"{timeline.times[timeline.outputs[output]]:g} between {summary.by_chain[:, worst].min():.2f} and "
            f"{summary.by_chain[:, worst].max():.2f}, so the evidence has explanations that they rarely pass between."
        )
