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
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT, Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, pose
from mpsepi.solvers.auto import checked_for_evolve, weigh
from mpsepi.solvers.tebd.engine import TEBD

_TRIAL = 20.0  # Seconds.


def print_check(path: Path, flags: Flags) -> None:
    job = Job(path, flags, "evolve")
    job.say_what_was_read()
    say(_shape(graph := job.graph))
    is_whole = not job.scenario.lacking if job.scenario else flags.model or flags.reaction
    model = job.model if is_whole else None
    times, initial = job.times(needed=False), job.initial if job.has_start else None
    options = checked_for_evolve(Options(**inputs.solver_arguments(job.flags)), None)
    # Without times, a recording or a schedule may be too short for any that stand in.
    stand_in, network = (
        (model or SI(1), job.network) if times else (model if model and not job.scenario else SI(1), graph)
    )
    start = initial if initial is not None and stand_in is model else {stand_in.compartments[0]: 1.0}
    problem = pose(stand_in, network, start, times or 1, "weight", None)
    if len(graph) > 1:
        say(_width(TEBD(problem)))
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
    costs = ", ".join(f"{duration(tebd.updates * tebd.update_cost(bond))} at bond {bond}" for bond in (8, 32))
    return (
        f"Width: in the chosen order, the widest cut is crossed by {counted(tebd.width, 'edge')}. "
        f"A time step takes {counted(tebd.updates, 'update')}: up to {costs}."
    )


def _costs(problem: Problem, options: Options, wanted: Reporter) -> str:
    with showing(wanted) as progress, one_blas_thread():
        costs, space = weigh(problem, options, Clock(None, progress), Checkpoint(), _TRIAL), problem.terms.space
    lines = [f"Estimated cost for --tol {options.tol:g}:"]
    if (mps := costs.mps) is not None:
        basis = "from a short trial" if mps.tried else "by a rule of thumb, good to an order of magnitude"
        limit = "; more than an hour needs --time-limit" if mps.seconds > DEFAULT_TIME_LIMIT else ""
        lines.append(f"  --method mps        {duration(mps.seconds)}, at a bond near {mps.bond:,}, {basis}{limit}")
    exact = duration(costs.seconds["exact"]) if costs.seconds["exact"] < np.inf else "too large"
    lines.append(f"  --method exact      {exact}, with {space.d}^{space.n} configurations")
    if costs.pilot is not None:
        runs = options.runs or costs.pilot.runs_for(options.tol)
        lines.append(f"  --method gillespie  {duration(costs.seconds['gillespie'])}, with {runs:.1e} runs")
    return "\n".join([*lines, f"The cheapest is {costs.cheapest}."])
