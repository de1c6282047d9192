"""The MPS of a run that took another method by default, computed when a state is asked what only an MPS answers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import InputWarning, TooCostly
from mpsepi.generator.matrix import MOST_CONFIGURATIONS
from mpsepi.machine import Floats
from mpsepi.model.network import as_given
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT
from mpsepi.runs.options import Options
from mpsepi.runs.run import Run, States
from mpsepi.solvers.choice import SLOW
from mpsepi.solvers.fallback import diagnostics_without_trials
from mpsepi.solvers.table import Table
from mpsepi.state.base import State
from mpsepi.state.dense import DenseStorage
from mpsepi.state.product import has_samples
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.system.overlap import ignoring

STANDS_IN = "stands in for the MPS"  # A key of a run's extras, so that a loaded run knows.


@dataclass(frozen=True)
class _Later:
    call: Callable[..., Run]
    times: Floats

    @functools.cached_property
    def _run(self) -> Run:
        """One that would be refused gives its best within a minute, and warns that it has not converged."""
        with ignoring(InputWarning):  # The run has given them.
            try:
                return self.call()
            except TooCostly:
                return self.call(time_limit=SLOW)

    def state(self, kind: str, output: int) -> State:
        state: State = getattr(self._run, kind)(self.times[output])
        return state


def offer_mps(run: Run, task: Callable[..., Run]) -> None:
    """`task` is `evolve` or `infer`, whichever made the run."""
    inputs, limit = run._inputs, run._options.time_limit
    seen = () if inputs.observations is None else (inputs.observations,)
    settings = {"tol": run.tol, "method": "mps", "time_limit": None if limit == DEFAULT_TIME_LIMIT else limit}
    call = functools.partial(_repeated, task, run.model, inputs.network, inputs.initial, *seen, run.times, **settings)
    later, changed = _Later(call, run.times), dict[str, Any]()
    for kind in ("state", "filtered_state"):
        if (states := getattr(run._solution, f"{kind}s", None)) is not None:
            changed[f"{kind}s"] = functools.partial(_with_hook, states, functools.partial(later.state, kind))
    if "bonds" not in (own := run._solution.diagnostics):  # A program may read those of the MPS.
        none = np.zeros((len(run.times), run.marginals.sizes["node"] - 1), dtype=np.int8)
        changed["diagnostics"] = diagnostics_without_trials(none) | {"negative_mass": ("time", 0 * run.times)} | own
    run._solution, run._extras[STANDS_IN] = replace(run._solution, **changed), True


def as_start(initial: Any, table: Table, options: Options, *, may_sample: bool = False) -> Any:
    """A state that stood in for the MPS may be too large to be made into one. A call for tensors then gets that MPS,
    with its own error. A call with no method named does if it has an argument of the MPS, or else cannot sample.
    """
    if not isinstance(initial, State) or initial._by_mps is None:
        return initial
    methods, storage = table.candidates(options), initial.storage
    named = options.is_named or not set(methods[0].options).isdisjoint(options.changed)
    if has_samples(storage) and not initial.space.has_at_most(MOST_CONFIGURATIONS):
        is_open = options.method == "auto" or not named
        tensors = not may_sample if is_open else "max_bond" in methods[0].options
        return initial._mps_state if tensors else initial
    if isinstance(storage, TreeStorage) and named and all("order" in each.options for each in methods):
        try:
            storage.as_mps()
        except TooCostly:
            return initial._mps_state
    return initial


def _repeated(task: Callable[..., Run], model: Any, network: Any, *question: Any, **settings: Any) -> Run:
    return task(model, as_given(network), *question, **settings)


def _with_hook(states: States, by_mps: States, output: int) -> State:
    """A dense state is factorised, which costs less."""
    if not isinstance((state := states(output)).storage, DenseStorage):
        state._by_mps = functools.partial(by_mps, output)
    return state
