"""The commands' names, help and exit status. Each imports its work only when it runs."""

import contextvars
import difflib
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter, UnknownOptionError, UnusedCliTokensError

from mpsepi import __version__
from mpsepi.cli import flags as kinds
from mpsepi.cli.flags import (
    CompareFlags,
    DecisionFlags,
    FitFlags,
    InferFlags,
    PlanFlags,
    RunFlags,
    SensitivityFlags,
    StudyFlags,
    SweepFlags,
)
from mpsepi.cli.startup import load_libraries
from mpsepi.cli.terminal import WARNINGS, complain
from mpsepi.errors import SPELLING, AccuracyWarning, DivergenceError, InputError, InputWarning
from mpsepi.system.resources import explaining_memory
from mpsepi.system.signals import Terminated, unwinding_on_termination
from mpsepi.system.streams import even_if_closed

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_NO_FLAGS, _NO_INFER_FLAGS, _NO_FIT_FLAGS = RunFlags(), InferFlags(), FitFlags()
_NO_STUDY_FLAGS, _NO_SWEEP_FLAGS = StudyFlags(), SweepFlags()
_NO_PLAN_FLAGS, _NO_COMPARE_FLAGS = PlanFlags(), CompareFlags()
_NO_SENSITIVITY_FLAGS, _NO_DECISION_FLAGS = SensitivityFlags(), DecisionFlags()
_DECISIONS = {
    "plan": PlanFlags,
    "compare": CompareFlags,
    "sensitivities": SensitivityFlags,
    "reproduction": DecisionFlags,
}
_FLAGS_OF = {"infer": InferFlags, "fit": FitFlags, "study": StudyFlags, "sweep": SweepFlags, "run": RunFlags}
_Network = Annotated[
    Path, Parameter(help="A network file, with --contacts a list of timed contacts, or a scenario that ends in .toml.")
]
_HELP = """Stochastic epidemics on networks: every node's probabilities, with a controlled error.

For example:
  mpsepi check network.csv
  mpsepi run network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --times 4
  mpsepi run scenario.toml
  mpsepi infer scenario.toml --observations tests.csv
  mpsepi fit scenario.toml --observations tests.csv --parameters tau
  mpsepi plan scenario.toml --by 21 --give "0 : S -> R" --budget 5
  mpsepi compare scenario.toml --by 21 --versus "masks: tau=0.1"
  mpsepi sensitivities scenario.toml --by 21
  mpsepi reproduction scenario.toml
  mpsepi study scenario.toml --bonds 2,4,8
  mpsepi sweep scenario.toml --vary tau=0.1,0.2,0.4
  mpsepi report results

mpsepi COMMAND --help lists the flags of a command.
Exit status: 0 done, 2 bad input, 3 results written but --tol not reached or a point of a sweep failed."""

app = App(
    name="mpsepi",
    help=_HELP,
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=(), show_default=False),
)


@app.command
def run(network: _Network, /, *, flags: RunFlags = _NO_FLAGS) -> int:
    """Compute every node's probabilities over time, or do what a scenario asks.

    Example: mpsepi run network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --times 1,2,4 --out results
    """
    from mpsepi.cli.run import run_and_write

    if kinds.is_scenario(network) and (status := _other_task(network, flags)) is not None:
        return status
    return NOT_CONVERGED if run_and_write(network, flags).advice else 0


@app.command
def infer(network: _Network, /, *, flags: InferFlags = _NO_INFER_FLAGS) -> int:
    """Compute every node's probabilities given observations, rank the sources, and say whom to test next.

    Example: mpsepi infer network.csv --model SIR --tau 0.3 --gamma 0.1 --unknown-source --observations tests.csv
    """
    from mpsepi.cli.infer import infer_and_write

    return NOT_CONVERGED if infer_and_write(network, flags).advice else 0


@app.command
def fit(network: _Network, /, *, flags: FitFlags = _NO_FIT_FLAGS) -> int:
    """Estimate rates from the observations of one outbreak or several, with intervals; given priors, with draws.

    Example: mpsepi fit network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --observations tests.csv
    """
    from mpsepi.cli.fit import fit_and_write

    return NOT_CONVERGED if fit_and_write(network, flags).advice else 0


@app.command
def plan(network: _Network, /, *, flags: PlanFlags = _NO_PLAN_FLAGS) -> int:
    """Choose whom to vaccinate or isolate, or which edges to cut, and say how many cases that averts.

    Example: mpsepi plan network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --by 21 --cut --budget 5
    """
    return _decided(network, flags, "plan")


@app.command
def compare(network: _Network, /, *, flags: CompareFlags = _NO_COMPARE_FLAGS) -> int:
    """Compare scenarios: cases averted, the peak and the chance of a large outbreak.

    Example: mpsepi compare network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --by 21 --versus "b: tau=0.2"
    """
    return _decided(network, flags, "compare")


@app.command
def sensitivities(network: _Network, /, *, flags: SensitivityFlags = _NO_SENSITIVITY_FLAGS) -> int:
    """Differentiate the expected number of cases by every rate and every edge's weight.

    Example: mpsepi sensitivities network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --by 21
    """
    return _decided(network, flags, "sensitivities")


@app.command
def reproduction(network: _Network, /, *, flags: DecisionFlags = _NO_DECISION_FLAGS) -> int:
    """Say how many the first cases infect, and how many those who are infected later.

    Example: mpsepi reproduction network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7
    """
    return _decided(network, flags, "reproduction")


@app.command
def study(network: _Network, /, *, flags: StudyFlags = _NO_STUDY_FLAGS) -> int:
    """Measure the error against bond, step, node order and truncation rule, and the bond needed against size and tau.

    Example: mpsepi study network.csv --model SIS --tau 0.4 --gamma 1 --infected 7 --times 2 --taus 0.2,0.4,0.8
    """
    from mpsepi.cli.study import study_and_write

    return 0 if study_and_write(network, flags) else NOT_CONVERGED


@app.command
def sweep(networks: list[Path], /, *, flags: SweepFlags = _NO_SWEEP_FLAGS) -> int:
    """Run every combination of networks, sources and rates on Dask. Points finished earlier in --out are reused.

    Example: mpsepi sweep network.csv --model SIR --vary tau=0.1,0.2,0.4 --gamma 0.1 --sources 7,12 --times 1,2,4

    Args:
        networks: One network file or more, with --contacts lists of timed contacts, or a scenario that ends in .toml.
    """
    from mpsepi.cli.sweep import sweep_and_write

    return 0 if sweep_and_write(networks, flags) else NOT_CONVERGED


@app.command
def check(network: _Network, /, *, flags: RunFlags = _NO_FLAGS) -> int:
    """Say what a file holds, how wide its network is and, given the flags of a run, what that will cost.

    Example: mpsepi check network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --times 1,2,4
    """
    from mpsepi.cli.check import print_check

    print_check(network, flags)
    return 0


@app.command
def report(
    result: Path,
    /,
    *,
    out: Path | None = None,
    compartment: str | None = None,
    title: str | None = None,
    time_unit: str | None = None,
) -> int:
    """Write the report of a saved run, without running it again.

    Example: mpsepi report results --compartment R --out recovered.html

    Args:
        result: The folder of run, infer, plan or compare, or a file that such a result saved.
        out: The page to write (default: beside the saved run).
        compartment: The one whose peak is given (default: I, or else the last).
        title: The page's title.
        time_unit: The unit of the times, such as day, if the files did not say it.
    """
    from mpsepi.cli.report import report_and_write

    report_and_write(result, out, compartment, title, time_unit)
    return 0


def _decided(path: Path, flags: Any, command: str) -> int:
    from mpsepi.cli.decisions import decide_and_write

    return NOT_CONVERGED if decide_and_write(path, flags, command).advice else 0


def _other_task(path: Path, flags: RunFlags) -> int | None:
    """The exit status, if the scenario asks for something other than a forward run."""
    from mpsepi.io.scenario.read import task_of
    from mpsepi.io.scenario.scenario import COMMANDS

    if (task := task_of(path)) == "evolve":
        return None
    if (name := COMMANDS.get(task, task)) in _DECISIONS:
        return _decided(path, kinds.as_flags_of(_DECISIONS[name], flags), name)
    if task in _FLAGS_OF:
        command: Any = {"infer": infer, "fit": fit, "study": study, "sweep": sweep}[task]
        return int(command([path] if task == "sweep" else path, flags=kinds.as_flags_of(_FLAGS_OF[task], flags)))
    from mpsepi.cli.outcomes import outcome_and_write

    return 0 if outcome_and_write(path, flags, task) else NOT_CONVERGED


def _perform(arguments: Sequence[str] | None) -> int:
    command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
    if command.__module__ != __name__:  # The help or the version.
        with even_if_closed(sys.stdout):
            command(*bound.args, **bound.kwargs)
        return 0
    subject, options = bound.args[0], dict(bound.kwargs)
    if "flags" in options:
        options["flags"] = replace(
            options["flags"], given=kinds.named_in(sys.argv[1:] if arguments is None else arguments)
        )
    if any(map(kinds.is_scenario, subject if isinstance(subject, list) else [subject])):
        SPELLING.set("keys")
    if arguments is None:
        load_libraries(for_plots=command not in (check, sweep))
    return int(command(subject, **options))


def _in_other_words(problem: CycloptsError) -> str:
    """The parser's message, or a better one for an unknown flag and for a list with spaces."""
    if isinstance(problem, UnusedCliTokensError):
        return f"{problem} Separate a list by commas, as in 7,12, and put text with spaces in quotes. See --help."
    if not isinstance(problem, UnknownOptionError):
        return f"{problem} See --help."
    flag = (problem.token.keyword or problem.token.value).partition("=")[0]
    name = flag.removeprefix("--").replace("-", "_")
    owners = ([command for command, kind in table.items() if hasattr(kind, name)] for table in (_FLAGS_OF, _DECISIONS))
    if commands := next(filter(None, owners), None):
        return f"{flag} goes with `mpsepi {'` or `mpsepi '.join(commands)}`, and not with this command."
    known = [name for argument in problem.argument_collection if argument.show for name in argument.names]
    hint = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(flag, known, n=1))
    return f"Unknown option: {flag}.{hint} See --help."


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status. A program that calls this keeps its own spelling of arguments in messages."""
    return contextvars.copy_context().run(_exit_status, arguments)


def _exit_status(arguments: Sequence[str] | None) -> int:
    SPELLING.set("flags")
    WARNINGS.clear()
    with unwinding_on_termination(), warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.simplefilter("default", AccuracyWarning)
        warnings.showwarning = lambda message, *_, **__: complain("Warning", str(message))
        try:
            with explaining_memory():
                return _perform(arguments)
        except CycloptsError as problem:
            complain("Error", _in_other_words(problem))
        except (InputError, DivergenceError) as problem:
            complain("Error", str(problem))
        except OSError as problem:
            complain("Error", f"{problem.filename or 'A file'} could not be used: {problem.strerror or problem}.")
        except KeyboardInterrupt as stop:
            complain("Stopped", "no result was left half written.")
            return 128 + stop.number if isinstance(stop, Terminated) else INTERRUPTED
    return BAD_INPUT
