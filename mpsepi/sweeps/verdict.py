"""The warnings of a sweep: one for each kind of trouble, however many points had it."""

from collections import defaultdict
from collections.abc import Mapping

from mpsepi.errors import AccuracyWarning, counted, warn
from mpsepi.sweeps.grid import Index
from mpsepi.sweeps.notes import Note, category
from mpsepi.sweeps.plan import Plan
from mpsepi.sweeps.point import Answer, Failure


def warn_of_results(plan: Plan, results: Mapping[str, Answer | Failure]) -> None:
    noted: dict[Note, list[Index]] = defaultdict(list)
    short: list[tuple[Index, str]] = []
    failed: list[tuple[Index, str]] = []
    for index, key in plan.keys.items():
        for note in (result := results[key]).notes:
            noted[note].append(index)
        if isinstance(result, Failure):
            failed.append((index, result.message))
        elif result.advice is not None:
            short.append((index, result.advice))
    for (kind, message), indices in noted.items():
        others = f" and {counted(len(indices) - 1, 'other point')}" if len(indices) > 1 else ""
        warn(f"At {plan.grid.name(indices[0])}{others}: {message}", category(kind))
    for points, what, where in ((short, "fell short", "advice"), (failed, "failed, with NaN for a result", "failure")):
        if points:
            index, message = points[0]
            warn(
                f'{len(points):,} of {counted(len(plan.keys), "point")} {what}; "{where}" says why for each. '
                f"At {plan.grid.name(index)}: {message}",
                AccuracyWarning,
            )
