"""The page of a fit: each rate, what it means, and how well the observations determine it."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mpsepi.errors import AccuracyWarning, counted, duration
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.inference.fitting.posterior_fit import PosteriorFit
from mpsepi.model.reactions import Reaction
from mpsepi.report.compartments import Roles
from mpsepi.report.pages import setting
from mpsepi.report.pages.parts import ACCENT, MUTED, Block, Chart, Facts, Finding, Page, Section, Table, Trace, Trust
from mpsepi.report.rates import histogram
from mpsepi.report.words import NO_ERROR, TimeScale, figure, is_known, listed, rounded_up
from mpsepi.system.overlap import ignoring

_PROFILED_SECONDS = 5.0  # The profiles cost about as much as the fit, so a longer one goes without.


def has_estimates(fit: Fit) -> bool:
    return not any(map(math.isnan, fit.estimates.values()))


def scale_of(fit: Fit, time_unit: str | None) -> TimeScale:
    return TimeScale.of(fit._about.get("clock", {}), time_unit)


def trust_in(fit: Fit) -> Trust:
    if fit.accuracy.error is None:
        meaning = f"Nothing has checked the likelihood behind them, so every figure on this page has {NO_ERROR}."
    elif isinstance(fit, PosteriorFit):
        meaning = "Errors of calculation bound the noise of sampling in an estimate and its interval's ends."
    else:
        meaning = (
            f"The log-likelihood behind the estimates has an error of at most {rounded_up(fit.accuracy.error)}. "
            f"The estimates and the intervals' ends have {NO_ERROR} of their own."
        )
    intervals = "An interval shows what the observations leave open, if the model is right." * bool(fit.intervals)
    return Trust.of(fit.converged, fit.accuracy.kind != "none", fit.advice, f"{meaning} {intervals}".strip())


def findings_of(fit: Fit, scale: TimeScale) -> list[Finding]:
    return [_finding(fit, name, scale) for name in fit.estimates] if has_estimates(fit) else []


def _finding(fit: Fit, name: str, scale: TimeScale) -> Finding:
    reactions = [each for each in fit.model.reactions if each.rate == name.partition("[")[0]]
    value, detail = f"{fit.estimates[name]:.3g}", f"{scale.per}. " * bool(reactions)  # One in a formula may be a share.
    if name in fit.intervals:
        low, high = fit.intervals[name]
        ends = f"{low:.3g} to {high:.3g}" if high < math.inf else f"from {low:.3g}, with no upper end"
        detail += f"{100 * (fit.level or 0):g}% interval {ends}."
    else:
        detail += "No interval was asked for."
    if isinstance(fit, PosteriorFit) and (errors := list(filter(is_known, fit.errors[name]))):
        detail += f" Error of calculation: {listed(f'±{error:.2g}' for error in errors)}."
    if name in fit.undetermined:
        return Finding(name, "[not determined]", f"The fit gave {value} {detail}", fit.undetermined[name], MUTED)
    notes = [f"{setting.reaction_text(each, Roles(fit.model))}." for each in reactions[:3]]
    note = " ".join([*notes, *filter(None, [_stay(fit, name, reactions, scale)])])
    return Finding(name, value, detail, note, has_error=fit.accuracy.error is not None)


def _stay(fit: Fit, name: str, reactions: list[Reaction], scale: TimeScale) -> str | None:
    """If the rate is that of the only way out of a compartment."""
    if len(reactions) != 1 or len(left := reactions[0].before) != 1 or not fit.estimates[name]:
        return None
    ways = sum(a == left[0] != b for each in fit.model.reactions for a, b in zip(each.before, each.after, strict=True))
    if ways > 1 or not isinstance(fit.model.parameters.get(name), float):
        return None
    ends = " to ".join(f"{1 / end:.3g}" if end else "no end" for end in fit.intervals.get(name, ())[::-1])
    return f"That takes {1 / fit.estimates[name]:.3g} {scale.plural} on average{f' ({ends})' * bool(ends)}."


def _marks(fit: Fit, name: str) -> dict[str, float]:
    ends = dict(zip(("low", "high"), fit.intervals.get(name, ()), strict=False))
    return {label: at for label, at in (ends | {"estimate": fit.estimates[name]}).items() if 0 < at < math.inf}


def _profile(fit: Fit, name: str, number: int, profile: pd.DataFrame) -> Chart | None:
    if profile.empty:
        return None
    falls = profile.iloc[:, 0].to_numpy() - (0.0 if "log_likelihood_ratio" in profile else fit.log_likelihood)
    own = 0.0 if "log_likelihood_ratio" in profile else fit.log_likelihood_error or 0.0
    rates, errors = profile.index.to_numpy(), profile["error"].to_numpy() + own
    values = np.exp(falls)
    highs = np.where(np.isfinite(errors), np.exp(np.minimum(falls + np.nan_to_num(errors, posinf=0), 50)), np.inf)
    rows = [[f"{x:.4g}", figure(y, high - y)] for x, y, high in zip(rates, values, highs, strict=True)]
    trace = Trace("line", "Relative likelihood", rates, values, ACCENT, values * np.exp(-errors), highs)
    note = "Whiskers are errors of calculation." if np.isfinite(errors).all() else f"Some points have {NO_ERROR}."
    table = Table([name, "Relative likelihood"], rows)
    return Chart(f"rate{number}", name, f"Relative likelihood of {name}", [trace], table, note, _marks(fit, name))


def _posterior(fit: PosteriorFit, name: str, number: int) -> Chart:
    edges, shares, prior, is_logarithmic = histogram(fit, name)
    middles = (edges[1:] + edges[:-1]) / 2
    traces = [
        Trace("bars", "Given the observations", middles, 100 * shares, widths=np.diff(edges)),
        Trace("dashes", "Assumed beforehand", middles, 100 * prior, MUTED),
    ]
    rows = [
        [f"{low:.3g} to {high:.3g}", f"{after:.1%}", f"{before:.1%}"]
        for low, high, after, before in zip(edges, edges[1:], shares, prior, strict=False)
    ]
    table, note = Table([name, *(each.name for each in traces)], rows), f"The bars count draws, and have {NO_ERROR}."
    title = f"Chance of each value of {name} (%)"
    return Chart(f"rate{number}", name, title, traces, table, note, _marks(fit, name), is_logarithmic)


def _evidence(fit: Fit, profiles: Mapping[str, pd.DataFrame] | None) -> list[Block]:
    if isinstance(fit, PosteriorFit):
        opening = "Where the bars are narrower than the dashed line, the observations have taught something."
        charts = [_posterior(fit, name, k) for k, name in enumerate(fit.estimates)] if has_estimates(fit) else []
        return [opening, *charts] if charts else []
    if not fit.has_maximum:
        return []
    if profiles is None and fit.seconds > _PROFILED_SECONDS:
        return [
            "The likelihood's profiles would take about as long as the fit. fit.profile gives them, as mpsepi fit does."
        ]
    with ignoring(AccuracyWarning):  # The charts have the errors.
        profiles = profiles or {name: fit.profile(name) for name in fit.estimates}
    opening = (
        "How well each value explains the observations, beside the best, with the other rates fitted anew. "
        "A narrow peak means that the rate is well determined."
    )
    return [opening, *(_profile(fit, name, k, table) for k, (name, table) in enumerate(profiles.items()))]


def page_of(
    fit: Fit,
    title: str | None,
    time_unit: str | None,
    profiles: Mapping[str, pd.DataFrame] | None = None,
    warnings: tuple[str, ...] = (),
) -> Page:
    scale, about, is_bayesian = scale_of(fit, time_unit), fit._about, isinstance(fit, PosteriorFit)
    data = "the observations"
    if about:
        data += f" of {counted(about['outbreaks'], 'outbreak')}, among {Roles(fit.model).people(about['nodes'])} in all"
    how = "Each is the middle of what the observations and the prior assumptions leave likely."
    how = how if is_bayesian else "They are the values that make the observations likeliest."
    model: list[Block] = [setting.time_text(scale), setting.model_table(fit.model, scale)] if has_estimates(fit) else []
    facts = {"Verdict": [fit.verdict], "Method": [f"{fit.method}, in {duration(fit.seconds)}"]}
    mixing = None
    if isinstance(fit, PosteriorFit) and has_estimates(fit):
        rows = [
            [name, f"{r:.3f}", f"{bulk:,.0f}", f"{tail:,.0f}"] for name, r, bulk, tail in fit.diagnostics.itertuples()
        ]
        mixing = Table(["Rate", "R-hat", "Effective draws", "In the tails"], rows)
    return Page(
        "Fitted rates",
        title or f"Estimates of {listed(fit.estimates, 4)}",
        f"The model's rates were estimated from {data}. {how}",
        trust_in(fit),
        findings_of(fit, scale),
        [
            Section("rates", "How well each rate is determined", _evidence(fit, profiles)),
            Section("setting", "The model at the estimates", model),
        ],
        [Facts(dict(facts)), mixing],
        list(dict.fromkeys([*fit.caveats, *(each for each in warnings if each != fit.advice)])),
    )
