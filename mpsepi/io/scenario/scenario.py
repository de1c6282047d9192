"""What a scenario file says, in the library's own objects."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpsepi.errors import InputError, as_choice, show, warn
from mpsepi.io.scenario.schema import DECISIONS
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter

_AS_WRITTEN = {"initial": "[start]", "times": "times or until"}
_LACKING = {
    "initial": "no [start]. Add one, as in I = [7]",
    "times": "no times. Add times = [1, 2, 4] or until = 12, above every [table]",
    "observations": "no [observations]. Add them, or in the command give --observations",
    "outcome": "no [outcome]. Add one, as in by = 21",
    "pulse": "no [best_plan]. Add one, with a pulse and a budget",
    "scenarios": "no [compare_scenarios]. Add one, with its scenarios",
}
COMMANDS = {"best_plan": "plan", "compare_scenarios": "compare", "reproduction_number": "reproduction"}


def _call(task: str) -> Callable[..., Any]:
    """A forward run does not wait for the imports of the others."""
    from mpsepi.solvers.evolve import evolve

    if task == evolve.__name__:
        return evolve
    from mpsepi.decisions.plans import best_plan
    from mpsepi.decisions.reproduction import reproduction_number
    from mpsepi.decisions.scenarios import compare_scenarios
    from mpsepi.decisions.sensitivities import sensitivities
    from mpsepi.inference.fit import fit
    from mpsepi.inference.infer import infer
    from mpsepi.inference.likelihood import log_likelihood
    from mpsepi.longrun.extinction import extinction_time
    from mpsepi.longrun.final_size import final_size
    from mpsepi.longrun.steady import quasi_stationary, stationary
    from mpsepi.studies.scan import study
    from mpsepi.sweeps.sweep import sweep

    calls: tuple[Callable[..., Any], ...] = (
        evolve,
        infer,
        log_likelihood,
        fit,
        sweep,
        study,
        stationary,
        quasi_stationary,
        final_size,
        extinction_time,
        best_plan,
        compare_scenarios,
        sensitivities,
        reproduction_number,
    )
    by_name = {call.__name__: call for call in calls}
    return by_name[as_choice(task, "task", by_name)]


def chosen_task(path: Path, tables: list[str], has_evidence: bool) -> str:
    if len(tables) > 1:
        command = COMMANDS.get(tables[0], tables[0])
        raise InputError(f"{path} has the tables {show(tables)}. Keep one, or name the task, as in `mpsepi {command}`.")
    return next(iter(tables), "infer" if has_evidence else "evolve")


@dataclass(frozen=True)
class Scenario:
    """`initial`, `times` and `observations` are None where the file has none.

    Attributes:
        options: The keyword arguments from [solver] and [watch].
        tasks: For each table such as [fit] or [sweep], the keyword arguments of the call of that name.
        output: The table [output], which only the command uses.
        files: The files that were read.
        notes: What was found in them, a sentence each.
        lacking: The rates that have no value, because they are fitted or varied.
        defaults: What the command's flags take from the file's other keys.
        outcome: What a decision is about; None if the file asks for none.
    """

    path: Path
    _model: Model
    network: Any
    initial: Any
    times: list[float] | None
    observations: Any
    options: dict[str, Any]
    tasks: dict[str, dict[str, Any]]
    output: dict[str, Any]
    files: list[Path]
    notes: list[str]
    lacking: list[str]
    defaults: dict[str, Any]
    outcome: Any = None

    @property
    def model(self) -> Model:
        """The diagram with all its rates."""
        return self._model_for(())

    def _model_for(self, open_rates: Collection[str]) -> Model:
        if missing := [name for name in self.lacking if name not in open_rates]:
            raise InputError(
                f"{self.path}, model: the rate {missing[0]} is missing, as it may be only while it is fitted or "
                f"varied. Add it, as in {missing[0]} = 0.5."
            )
        return self._model

    @property
    def task(self) -> str:
        """The call that the file asks for: that of its one table of a task, or else infer or evolve."""
        return chosen_task(self.path, list(self.tasks), self.observations is not None)

    def run(self, task: str | None = None, *, progress: Reporter = None, **changes: Any) -> Any:
        """Make the call and return its result. `changes` replace its arguments, as in `run(tol=1e-5)`."""
        call = _call(task := task or self.task)
        for name in changes:
            as_choice(name, f"An argument of {task}", inspect.signature(call).parameters)
        return call(**self.arguments(task, **changes), progress=progress)

    def arguments(self, task: str, **changes: Any) -> dict[str, Any]:
        """Those of the call `task`. What it has no use for is left out, with a warning."""
        takes = inspect.signature(_call(task)).parameters
        question = {"initial": self.initial, "times": self.times, "observations": self.observations}
        given = {"graph": self.network} | question | self.options | self.tasks.get(task, {}) | changes
        open_rates = given.get("parameters") or given.get("priors") or ()
        given = {"model": given.get("model") or self._model_for(open_rates)} | given
        given = {name: value for name, value in given.items() if value is not None}
        if task in DECISIONS:  # The outcome holds the last time, and each scenario its model and its network.
            given = {"outcome": self.outcome} | given if self.outcome else given
            given = {k: v for k, v in given.items() if k in takes or k not in ("outcome", "times", "model", "graph")}
        for name in (name for name in given if name not in takes):
            if name == "observations":
                raise InputError(f"{self.path} has [observations], which {task} would ignore. Leave them out.")
            warn(f"{self.path}: {_AS_WRITTEN.get(name, name)} has no effect on {task}.")
        for name, remedy in _LACKING.items():
            if name in takes and name not in given and takes[name].default is inspect.Parameter.empty:
                raise InputError(f"{self.path} has {remedy}.")
        return {name: value for name, value in given.items() if name in takes}

    def __repr__(self) -> str:
        return f"<Scenario {self.path.name}: {'/'.join(self._model.compartments)}. {' '.join(self.notes)}>"
