"""The commands' names, help and exit status. Each imports its work only when it runs."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from cyclopts import App, CycloptsError, Parameter

from mpsepi import __version__
from mpsepi.cli.flags import EvidenceFlags, FitFlags, RunFlags, StudyFlags, SweepFlags
from mpsepi.cli.startup import load_quickly
from mpsepi.cli.terminal import complain
from mpsepi.errors import AccuracyWarning, DivergenceError, InputError, InputWarning

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_NO_FLAGS, _NO_STUDY_FLAGS, _NO_SWEEP_FLAGS = RunFlags(), StudyFlags(), SweepFlags()

app = App(
    name="mpsepi",
    help="Stochastic epidemics on networks: every node's probabilities, with a controlled error.\n\n"
    "Exit status: 0 done, 2 bad input, 3 results written but --tol not reached or a point of a sweep failed.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=(), show_default=False),
)


@app.command
def run(network: Path, /, *, flags: RunFlags = _NO_FLAGS) -> int:
    """Compute every node's probabilities over time.

    Example: mpsepi run network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --times 1,2,4 --out results

    Args:
        network: A list of edges, or with --contacts of timed contacts. It may be compressed.
    """
    from mpsepi.cli.run import run_and_write

    return NOT_CONVERGED if run_and_write(network, flags).advice else 0


@app.command
def infer(network: Path, /, *, flags: EvidenceFlags) -> int:
    """Compute every node's probabilities given observations, rank the sources, and say whom to test next.

    Example: mpsepi infer network.csv --model SIR --tau 0.3 --gamma 0.1 --unknown-source --observations tests.csv

    Args:
        network: A list of edges, or with --contacts of timed contacts. It may be compressed.
    """
    from mpsepi.cli.infer import infer_and_write

    return NOT_CONVERGED if infer_and_write(network, flags).advice else 0


@app.command
def fit(network: Path, /, *, flags: FitFlags) -> int:
    """Estimate rates from the observations of one outbreak or several, with confidence intervals.

    Example: mpsepi fit network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --observations tests.csv

    Args:
        network: A list of edges, or with --contacts of timed contacts. It may be compressed.
    """
    from mpsepi.cli.fit import fit_and_write

    return NOT_CONVERGED if fit_and_write(network, flags).advice else 0


@app.command
def study(network: Path, /, *, flags: StudyFlags = _NO_STUDY_FLAGS) -> int:
    """Measure the error against bond, step, node order and truncation rule, and the bond needed against size and tau.

    Example: mpsepi study network.csv --model SIS --tau 0.4 --gamma 1 --infected 7 --times 2 --taus 0.2,0.4,0.8

    Args:
        network: A list of edges, or with --contacts of timed contacts. It may be compressed.
    """
    from mpsepi.cli.study import study_and_write

    return 0 if study_and_write(network, flags) else NOT_CONVERGED


@app.command
def sweep(networks: list[Path], /, *, flags: SweepFlags = _NO_SWEEP_FLAGS) -> int:
    """Run every combination of networks, sources and rates on Dask. Points finished earlier in --out are reused.

    Example: mpsepi sweep network.csv --model SIR --vary tau=0.1,0.2,0.4 --gamma 0.1 --sources 7,12 --times 1,2,4

    Args:
        networks: One file or more, each a list of edges, or with --contacts of timed contacts.
    """
    from mpsepi.cli.sweep import sweep_and_write

    return 0 if sweep_and_write(networks, flags) else NOT_CONVERGED


@app.command
def check(network: Path, /, *, flags: RunFlags = _NO_FLAGS) -> int:
    """Say what a file holds, how wide its network is and, given the flags of a run, what that will cost.

    Example: mpsepi check network.csv --model SIR --tau 0.3 --gamma 0.1 --infected 7 --times 1,2,4

    Args:
        network: A list of edges, or with --contacts of timed contacts. It may be compressed.
    """
    from mpsepi.cli.check import print_check

    print_check(network, flags)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.simplefilter("default", AccuracyWarning)
        warnings.showwarning = lambda message, *_, **__: complain("Warning", str(message))
        try:
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            if arguments is None and command.__module__ == __name__:
                load_quickly(command.__name__)
            return int(command(*bound.args, **bound.kwargs) or 0)
        except CycloptsError as problem:
            complain("Error", f"{problem} See --help.")
        except (InputError, DivergenceError) as problem:
            complain("Error", str(problem))
        except KeyboardInterrupt:
            complain("Stopped", "no result was left half written.")
            return INTERRUPTED
    return BAD_INPUT
