"""`mpsepi check`."""

from pathlib import Path

import networkx as nx
import numpy as np

from mpsepi.cli import inputs
from mpsepi.cli.flags import Flags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import counted, duration, show
from mpsepi.machine import one_blas_thread
from mpsepi.model.presets import SI
from mpsepi.progress import Reporter, showing
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT, Clock
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, pose
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.survey import surveyed
from mpsepi.solvers.table import EVOLVE, WITH_ERROR
from mpsepi.solvers.tebd.discretisation import TEBD


def print_check(path: Path, flags: Flags) -> None:
    job = Job(path, flags, "evolve")
    job.say_what_was_read()
    say(_shape(graph := job.graph))
    is_whole = not job.scenario.lacking if job.scenario else flags.model or flags.reaction
    model = job.model if is_whole else None
    times, initial = job.times(needed=False), job.initial if job.has_start else None
    options = WITH_ERROR.checked(Options.among(inputs.solver_arguments(job.flags)))
    # Without times, a recording or a schedule may be too short for any that stand in.
    stand_in, network = (
        (model or SI(1), job.network) if times else (model if model and not job.scenario else SI(1), graph)
    )
    start = initial if initial is not None and stand_in is model else {stand_in.compartments[0]: 1.0}
    problem = pose(stand_in, network, start, times or 1, "weight", None)
    if len(graph) > 1:
        say(_width(TEBD(Evolution(problem), Options(dt=1.0))))
    if job.scenario and (job.scenario.tasks or job.scenario.observations is not None):
        say("The scenario's keys are valid. Its evidence and its task are checked when it runs, and are not forecast.")
    if lacking := [
        flag
        for flag, given in (
            ("all rates" if job.scenario else "--model", model),
            ("--infected", initial),
            ("--times", times),
        )
        if given is None
    ]:
        say(f"For the cost of a whole run, add {', '.join(lacking)}, as for `mpsepi run`.")
    else:
        say(_costs(problem, options, flags.progress))


def _shape(graph: nx.Graph) -> str:
    weights = [weight for _, _, weight in graph.edges(data="weight", default=1)]
    components = nx.number_connected_components(graph.to_undirected(as_view=True))
    kind = "integers" if isinstance(next(iter(graph)), int) else "text"
    text = f"Labels are {kind}, such as {', '.join(map(show, list(graph)[:3]))}. "
    text += f"{counted(components, 'component')}; the largest degree is {max(degree for _, degree in graph.degree)}."
    return text + (
        f" Weights run from {min(weights):.3g} to {max(weights):.3g}, and sum to {sum(weights):.7g}." if weights else ""
    )


def _width(tebd: TEBD) -> str:
    costs = ", ".join(f"{duration(tebd.cost(bond).seconds)} at bond {bond}" for bond in (8, 32))
    return (
        f"Width: in the chosen order, the widest cut is crossed by {counted(tebd.width, 'edge')}. "
        f"A time step takes {counted(tebd.updates, 'update')}: up to {costs}."
    )


def _costs(problem: Problem, options: Options, wanted: Reporter) -> str:
    with showing(wanted) as progress, one_blas_thread():
        survey = surveyed(EVOLVE, Evolution(problem), options, Context(Clock(None, progress)))
    lines = [f"Estimated cost for --tol {options.tol:g}:"]
    for name, forecast in survey.forecasts.items():
        seconds, basis = float(forecast.seconds), forecast.basis
        limit = "; more than an hour needs --time-limit" * (DEFAULT_TIME_LIMIT < seconds < np.inf)
        lines.append(f"  --method {name:<10} {f'{duration(seconds)}, ' * (seconds < np.inf)}{basis}{limit}")
    return "\n".join([*lines, f"The cheapest is {survey.cheapest}. Without --method, a run takes {survey.default}."])
