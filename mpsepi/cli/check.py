"""`mpsepi check`."""

from pathlib import Path

import networkx as nx
import numpy as np

from mpsepi.cli import inputs
from mpsepi.cli.flags import Flags
from mpsepi.cli.terminal import say
from mpsepi.errors import counted, duration, show
from mpsepi.generator.matrix import MOST_CONFIGURATIONS
from mpsepi.model.presets import SI
from mpsepi.solvers.clock import DEFAULT_TIME_LIMIT
from mpsepi.solvers.exact import exact_seconds
from mpsepi.solvers.forecast import forecast_mps, pilot_sample
from mpsepi.solvers.problem import Options, Problem, checked_options, pose
from mpsepi.solvers.tebd import Stepper


def print_check(path: Path, flags: Flags) -> None:
    graph = inputs.graph_from(path, flags)
    say(inputs.describe(path, graph))
    say(_shape(graph))
    model = inputs.model_from(flags) if flags.model or flags.reaction else None
    times = inputs.times_from(flags) if flags.times is not None or flags.until is not None else None
    initial = inputs.initial_from(flags, graph) if inputs.has_start(flags) else None
    options = checked_options(Options(**inputs.solver_arguments(flags)))
    stand_in = model or SI(1)
    problem = pose(stand_in, graph, initial or {stand_in.compartments[0]: 1.0}, times or 1, "weight", None)
    stepper = Stepper(problem) if len(graph) > 1 else None
    if stepper is not None:
        say(_width(stepper))
    if lacking := [
        flag for flag, given in (("--model", model), ("--infected", initial), ("--times", times)) if not given
    ]:
        say(f"For the cost of a whole run, add {', '.join(lacking)}, as for `mpsepi run`.")
    else:
        say(_costs(problem, stepper, options))


def _shape(graph: nx.Graph) -> str:
    weights = [weight for _, _, weight in graph.edges(data="weight", default=1)]
    components = nx.number_connected_components(graph.to_undirected(as_view=True))
    kind = "integers" if isinstance(next(iter(graph)), int) else "text"
    text = f"Labels are {kind}, such as {', '.join(map(show, list(graph)[:3]))}. "
    text += f"{counted(components, 'component')}; the largest degree is {max(degree for _, degree in graph.degree)}."
    return text + (
        f" Weights run from {min(weights):.3g} to {max(weights):.3g}, and sum to {sum(weights):.7g}." if weights else ""
    )


def _width(stepper: Stepper) -> str:
    costs = ", ".join(f"{duration(stepper.updates * stepper.update_cost(bond))} at bond {bond}" for bond in (8, 32))
    return (
        f"Width: in the chosen order, the widest cut is crossed by {counted(stepper.width, 'edge')}. "
        f"A time step takes {counted(stepper.updates, 'update')}: up to {costs}."
    )


def _costs(problem: Problem, stepper: Stepper | None, options: Options) -> str:
    pilot, space = pilot_sample(problem), problem.terms.space
    lines = [f"Estimated cost for --tol {options.tol:g}, good to an order of magnitude:"]
    if stepper is not None:
        mps = forecast_mps(stepper, options, pilot)
        refused = "; refused unless --time-limit is given" if mps.seconds > DEFAULT_TIME_LIMIT else ""
        lines.append(f"  --method mps        {duration(mps.seconds)}, at a bond near {mps.bond:,}{refused}")
    intervals = np.diff(problem.times, prepend=0)
    exact = duration(exact_seconds(problem.terms, intervals)) if space.has_at_most(MOST_CONFIGURATIONS) else "too large"
    lines.append(f"  --method exact      {exact}, with {space.d}^{space.n} configurations")
    if pilot is not None:
        runs = options.runs or pilot.runs_for(options.tol)
        lines.append(f"  --method gillespie  {duration(runs * pilot.seconds_a_run)}, with {runs:.1e} runs")
    return "\n".join(lines)
