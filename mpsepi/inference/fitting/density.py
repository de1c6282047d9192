"""The posterior density of the rates' normal scores, from a likelihood that a solver computes.

Error control would make the density jump, so it is computed at fixed resolutions, those of `like`. `audit` compares
that with the likelihood under error control, where the draws have fallen.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from mpsepi.accuracy import Accuracy
from mpsepi.errors import named
from mpsepi.inference.fitting.objective import Checked, Objective
from mpsepi.inference.fitting.priors import SCORES, Prior
from mpsepi.inference.fitting.search import Unsettled
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock

_LOOSE_TOL, _MOST_BOXES, _BOX = 0.5, 40, 1.5
_FARTHEST_START = 4.0
_CEILING_SCORE, _MOST_BEYOND = 3.5, 30.0  # Rates are computed up to this score, or this many times `highest`.
_LEAST_CURVATURE = 0.5  # The prior's own is 1.
_ENDS = (0.01, 0.5, 0.99)


class Density:
    """`tol` is that of the log-likelihood. A rate beyond its floor or its ceiling has the likelihood there."""

    like: Checked

    def __init__(self, objective: Objective, priors: Sequence[Prior], tol: float) -> None:
        self.objective, self.priors, self.tol = objective, priors, tol
        highest = np.array(list(objective.rates(objective.highest).values()))
        self._ceilings = self.rates(np.full(len(priors), _CEILING_SCORE)).clip(highest, _MOST_BEYOND * highest)
        self._floors, highest = objective.open_ends()
        self._ceilings[list(objective.ends)] = highest[list(objective.ends)]

    def rates(self, scores: Floats) -> Floats:
        """Along the last axis."""
        return np.stack([prior.rate(scores[..., index]) for index, prior in enumerate(self.priors)], axis=-1)

    def _point(self, scores: Floats) -> Floats:
        rates = self.rates(scores).clip(self._floors, self._ceilings)
        return np.array(list(itertools.starmap(self.objective.coordinate, enumerate(rates))))

    def log(self, scores: Floats, clock: Clock) -> float:
        """Up to a constant."""
        if np.abs(scores).max() > SCORES[-1]:
            return -np.inf
        value = self.objective.fixed(self._point(scores), self.like, clock)
        return float(value - scores @ scores / 2) if np.isfinite(value) else -np.inf

    def _checked(self, scores: Floats, tol: float, clock: Clock) -> Checked:
        checked = self.objective.checked(self._point(scores), tol, clock)
        if checked.accuracy.advice is not None:
            clock.check()
        return checked

    def resolve_at(self, scores: Floats, tol: float, clock: Clock) -> None:
        """Take the resolutions that this point needs."""
        checked = self._checked(scores, tol, clock)
        if any(each.recipe is None for each in checked.scores):
            raise Unsettled(f"No method could compute the likelihood. {checked.accuracy.advice or ''}".strip())
        self.like = checked

    def _scales(self, scores: Floats) -> Floats:
        """The change in each score that multiplies its rate by about e, or 1 if that is less."""
        slopes = np.log(self.rates(scores + 0.01) / self.rates(scores - 0.01)) / 0.02
        return np.asarray(1 / np.maximum(slopes, 1.0))

    def mode(self, clock: Clock) -> Floats:
        """Sought from the model's rates, box by box."""
        given = self.objective.rates(self.objective.start).values()
        scores = np.array([prior.score(rate) for prior, rate in zip(self.priors, given, strict=True)])
        scores = scores.clip(-_FARTHEST_START, _FARTHEST_START)
        for box in range(_MOST_BOXES):
            if not box or self.like.accuracy.kind != "rounding":
                self.resolve_at(scores, max(self.tol, _LOOSE_TOL), clock)
            scores, inside = self._best_in_box(scores, clock)
            if inside:
                break
        self.resolve_at(scores, self.tol, clock)
        return scores

    def _best_in_box(self, centre: Floats, clock: Clock) -> tuple[Floats, bool]:
        scales, losses = self._scales(centre), [float(centre @ centre) / 2 - self.like.value]

        def loss(steps: Floats) -> float:
            if np.isinf(value := self.log(centre + scales * steps, clock)):
                return float(max(losses) + 10)  # An infinite value would wreck the optimiser's model.
            losses.append(-value)
            return -value

        radii = {"initial_tr_radius": 0.5, "final_tr_radius": 0.2 / np.sqrt(16 + abs(self.like.value))}
        box = [(-_BOX, _BOX)] * len(centre)
        best = optimize.minimize(loss, np.zeros(len(centre)), method="COBYQA", bounds=box, options=radii).x
        return centre + scales * best, bool(np.abs(best).max() < 0.99 * _BOX)

    def covariance(self, mode: Floats, clock: Clock) -> Floats:
        """Of Laplace's approximation, by differences over about half a standard deviation."""
        top = self.log(mode, clock)

        def fall(step: Floats) -> float:
            """step · Hessian · step, but within bounds."""
            both = self.log(mode + step, clock) + self.log(mode - step, clock)
            return float(np.clip(2 * top - both, step @ step * _LEAST_CURVATURE, 1e6))

        if np.isinf(top):
            raise Unsettled("The likelihood cannot be resolved near the model's rates. Start from other rates.")
        steps = np.diag(0.3 * self._scales(mode))
        steps = np.array([step * 0.5 / np.sqrt(fall(step)) for step in steps])
        falls = np.diag(list(map(fall, steps)))
        for i, j in itertools.combinations(range(len(mode)), 2):
            falls[i, j] = falls[j, i] = (fall(steps[i] + steps[j]) - falls[i, i] - falls[j, j]) / 2
        curvatures, axes = np.linalg.eigh(falls / np.outer(steps.diagonal(), steps.diagonal()))
        return np.asarray(axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T)

    def audit(self, scores: Floats, clock: Clock) -> tuple[Accuracy, Floats]:
        """The bias of a probability, judged at the centre and ends of the draws `[draw, rate]`; and the worst draw.

        If the log-likelihood's errors span a range w, no probability moves by more than tanh(w / 4).
        """
        if (accuracy := self.like.accuracy).kind in ("rounding", "none"):
            return accuracy, scores[0]
        ranks = (np.array(_ENDS) * (len(scores) - 1)).round().astype(int)
        places = np.unique(scores[np.argsort(scores, axis=0, kind="stable")[ranks].ravel()], axis=0)
        checks = [self._checked(place, self.tol, clock) for place in places]
        gaps = np.array([self.objective.fixed(each.point, self.like, clock) - each.value for each in checks])
        errors = np.array([each.accuracy.error or 0.0 for each in checks])
        bias = float(np.tanh(((gaps + errors).max() - (gaps - errors).min()) / 4))
        accuracy = Accuracy.of_sum([each.accuracy for each in checks], bias)
        remedy = accuracy.advice or f"Give narrower priors, or try another {named('method')}."
        size = "an unknown amount" if accuracy.error is None else f"{bias:.2g}"
        advice = f"The likelihood's own error may move a probability by {size}. {remedy}"
        return Accuracy(accuracy.kind, accuracy.error, advice), places[np.abs(gaps).argmax()]

    def beyond_ceilings(self, scores: Floats) -> Accuracy:
        """The share of the draws `[draw, rate]` whose likelihood was not their own."""
        names = self.objective.names
        rates = self.rates(scores)
        beyond = (rates != rates.clip(self._floors, self._ceilings)) & ~np.isin(names, self.objective.idle)
        worst, share = int(beyond.sum(axis=0).argmax()), float(beyond.any(axis=1).mean())
        is_low = rates[:, worst].min() < self._floors[worst]
        where = f"below {self._floors[worst]:.3g}" if is_low else f"above {self._ceilings[worst]:.3g}"
        advice = (
            f"{share:.1%} of the draws have a rate that is too high to compute, such as {names[worst]} {where}. "
            "Give it a prior with a lighter tail."
        )
        return Accuracy("rounding", share, advice)
