"""What the report computes beyond a run's marginals, within a budget, so that it stays cheap beside the run."""

import time
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

from mpsepi.errors import AccuracyWarning, InputError
from mpsepi.machine import Ints, free_memory, one_blas_thread
from mpsepi.report.focus import error_text, leading_correlations
from mpsepi.runs.run import Run
from mpsepi.state.base import State
from mpsepi.state.mps import sums
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.system.overlap import ignoring

if TYPE_CHECKING:
    from mpsepi.inference.posterior import Posterior

PRIOR_TOL = 1e-2  # The prior is only drawn.
_MOST_STATES, _STATE_BYTES, _STATE_NODES = 13, 2**27, 10_000  # The last two are sums over the states that are read.
_LEAST_SECONDS = 2.0  # No further state is begun after these, or after half of the run's own.
# The errors of a count cost one more trial and a dozen sweeps. A longer run, or a longer chain, goes without.
_CHECKED_SECONDS, _CHECKED_NODES = 20.0, 2_000
_COUNT_WORK = 2e11
_SAMPLE_BYTES = 2**22  # A picture needs no more of a state of samples.
_NEGLIGIBLE, _SPREAD = 1e-16, 18  # Standard deviations that hold all above that.


def spread_over(count: int, most: int) -> Ints:
    """Up to `most` evenly spaced places among `count`, with the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, max(most, 1))).round().astype(np.int64))


def is_affordable(state_bytes: float) -> bool:
    """Whether to build a state that nobody asked for by name. Building one takes several times its size."""
    return state_bytes <= min(2**30, free_memory() / 8)


def joint_findings(run: Run, compartment: str) -> list[dict[str, Any]]:
    """The count distribution and the correlations at some output times. They are kept and saved with the run."""
    kept = run._extras.setdefault("joint", {})
    if compartment not in kept:
        size = run._state_sizes().max()
        most = int(min(_MOST_STATES, _STATE_BYTES / max(size, 1), _STATE_NODES / run.marginals.sizes["node"]))
        checked = run.seconds <= _CHECKED_SECONDS and run.marginals.sizes["node"] <= _CHECKED_NODES
        deadline, found = time.monotonic() + max(_LEAST_SECONDS, run.seconds / 2), []
        for moment in _by_interest(run, compartment, most) if is_affordable(size) else ():
            found.append(
                {
                    "time": moment,
                    **_of_state(run.state(moment)._abridged(min(size, _SAMPLE_BYTES)), compartment, checked),
                }
            )
            if time.monotonic() > deadline:
                break
        kept[compartment] = sorted(found, key=lambda each: each["time"])
    return list(kept[compartment])


def _by_interest(run: Run, compartment: str, most: int) -> list[float]:
    """The last time, that of the highest count, and then ever finer steps."""
    if not len(times := run.state_times):
        return []
    peak = int(run.marginals.sel(time=times, compartment=compartment).sum("node").argmax("time"))  # type: ignore[arg-type]
    finer = (int(k) for count in (3, 5, 9, most) for k in spread_over(len(times), count)[::-1])
    return [float(times[k]) for k in list(dict.fromkeys([len(times) - 1, peak, *finer]))[: max(most, 1)]]


def _of_state(state: State, compartment: str, checked: bool) -> dict[str, Any]:
    table = leading_correlations(state, compartment)
    nodes = state.space.nodes.indices(table.indexes["node"], "")
    found = {"nodes": nodes, "correlations": table.values, "correlation_errors": table.error.values}
    if checked or not isinstance(state.storage, MPSStorage):
        counts = state.count_distribution(compartment)
        values, errors = counts.values, counts.error.values
    else:
        chances = state.marginals().sel(compartment=compartment).values
        width = min(len(chances), _SPREAD * (1 + 2 * np.sqrt(np.abs(chances * (1 - chances)).sum())))
        if width * sum(tensor.size for tensor in state._mps()) > _COUNT_WORK:
            return found
        with one_blas_thread():
            values = sums.count_chances(state._mps(), np.arange(len(chances)), state._mask(compartment), _NEGLIGIBLE)
        errors = np.full(len(values), np.inf)
    first, last = np.flatnonzero(np.abs(values) >= 1e-6 * np.abs(values).max())[[0, -1]]
    return found | {"least": int(first), "counts": values[first : last + 1], "count_errors": errors[first : last + 1]}


def as_posterior(run: Run) -> "Posterior | None":
    """Without importing inference, which a forward run does not need."""
    return cast("Posterior", run) if hasattr(run, "observation_times") else None


def likelihood_text(post: "Posterior") -> str:
    with ignoring(AccuracyWarning):  # The text says so.
        value = post.log_likelihood
    return "unknown" if np.isnan(value) else f"{value:.4f}, {error_text(post.log_likelihood_error)}"


def filtered_of(post: "Posterior") -> xr.DataArray:
    """To be drawn beside the posterior, so NaN if only this has no error estimate."""
    with ignoring(AccuracyWarning):
        return post.filtered.where(post.filtered_accuracy.error is not None or post.accuracy.error is None)


def keep_prior(post: "Posterior", prior: Run) -> None:
    post._extras["prior"] = {"marginals": prior.marginals.values, "verdict": prior.verdict, "error": prior.error}


def prior_of(post: "Posterior") -> dict[str, Any]:
    """Its marginals and its verdict, or only the reason that there are none."""
    if "prior" not in post._extras:
        try:
            with ignoring(AccuracyWarning):  # Its verdict is shown.
                keep_prior(post, vars(post).get("prior") or post.solve_prior(max(post.tol, PRIOR_TOL)))
        except InputError as cause:
            return {"verdict": f"It could not be computed. {cause}"}
    return dict(post._extras["prior"])
