"""A grid with every point checked and named, before anything is computed."""

import math
import secrets
from dataclasses import dataclass, replace

from mpsepi.errors import warn
from mpsepi.machine import Floats, require_memory
from mpsepi.model.labels import Nodes
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.method import Feature
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, warn_of_inherited_error
from mpsepi.solvers.table import EVOLVE
from mpsepi.sweeps.grid import Grid, Index
from mpsepi.sweeps.notes import category, noting

_SEED_BITS = 48  # A spreadsheet keeps 15 digits.
_BYTES_A_POINT = 2000


@dataclass(frozen=True)
class Plan:
    """`keys` holds each point's fingerprint, and `nodes` each network's. Points with the same inputs share a key."""

    grid: Grid
    options: Options
    keys: dict[Index, str]
    nodes: list[Nodes]
    times: Floats

    def nodes_at(self, index: Index) -> Nodes:
        return self.nodes[self.grid.position(index, "network")]

    def shape_at(self, index: Index) -> tuple[int, int, int]:
        return len(self.times), len(self.nodes_at(index)), len(self.grid.model.compartments)

    def all_nodes(self) -> Nodes:
        """Those of all networks, in the order in which they first appear."""
        return Nodes(dict.fromkeys(label for nodes in self.nodes for label in nodes.labels))

    def question(self, index: Index) -> tuple[Problem, Options]:
        """Posed afresh, because a large grid's problems would not fit into memory together."""
        with noting():  # Its warnings were given when the plan was made.
            problem = self.grid.problem(index)
        if fingerprint(problem, self.options) != self.keys[index]:
            raise RuntimeError("The inputs have changed since the sweep began.")
        if not self.options.is_named:  # In case the point is sampled.
            return problem, replace(self.options, seed=_seed(problem, self.options.seed or 0))
        if not is_sampled(self.options):
            return problem, replace(self.options, seed=None)
        return problem, replace(self.options, seed=_seed(problem, self.options.seed))


def is_sampled(options: Options) -> bool:
    return EVOLVE[options.method].has(Feature.SAMPLED)


def _seed(problem: Problem, seed: int | None) -> int:
    """It depends on the point and not on its place, so it is the same in any grid, and differs between points."""
    return secrets.randbits(_SEED_BITS) if seed is None else int(fingerprint(problem, seed)[: _SEED_BITS // 4], 16)


def make_plan(grid: Grid, options: Options) -> Plan:
    """Each warning about the input is given once, however many points it applies to."""
    keys: dict[Index, str] = {}
    nodes: dict[int, Nodes] = {}
    with noting() as notes:
        for index in grid.indices():
            problem = grid.problem(index)
            warn_of_inherited_error(problem, options.tol)
            if not keys:
                _require_room(grid, options, len(problem.times), 1)
            keys[index] = fingerprint(problem, options)
            nodes.setdefault(grid.position(index, "network"), problem.terms.space.nodes)
    plan = Plan(grid, options, keys, list(nodes.values()), problem.times)
    _require_room(grid, options, len(plan.times), len(plan.all_nodes()))
    for kind, message in notes:
        warn(message, category(kind))
    return plan


def _require_room(grid: Grid, options: Options, times: int, nodes: int) -> None:
    """For the answers and the dataset, which holds them again."""
    points, arrays = math.prod(grid.shape), 2 if is_sampled(options) else 1
    size = points * (_BYTES_A_POINT + 16.0 * arrays * times * nodes * len(grid.model.compartments))
    require_memory(size, f"The result of {points:,} points", "Ask for fewer points or times.")
