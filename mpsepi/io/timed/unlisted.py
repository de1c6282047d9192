"""Which nodes of a network a line list has, and what is known of the others."""

from collections.abc import Hashable, Mapping, Sequence

from mpsepi.errors import InputError, counted, setting, show, warn
from mpsepi.io.tables.table import Table
from mpsepi.model.labels import Nodes


def matched(places: Mapping[Hashable, str], labels: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """The node of each person, who is found as written."""
    nodes, by_text = Nodes(labels), {str(label): label for label in labels}
    return {x: labels[nodes.number(x if x in nodes else by_text.get(str(x), x), place)] for x, place in places.items()}


def healthy_others(
    places: Mapping[Hashable, str], labels: Sequence[Hashable] | None, unlisted: str | None, name: str
) -> list[Hashable]:
    """The nodes without a row that count as healthy."""
    healthy, unobserved = (setting("unlisted", each) for each in ("healthy", "unobserved"))
    if labels is None:
        if unlisted == "healthy":
            raise InputError(f"{healthy} needs to know who else there is. Give network=, as a graph or its nodes.")
        if unlisted is None:
            warn(f"{name}: anyone without a row is taken as unobserved. Say {unobserved}, or {healthy} with network=.")
        return []
    listed = set(matched(places, labels).values())
    if (others := [label for label in labels if label not in listed]) and unlisted is None:
        raise InputError(
            f"{name} has no row for {counted(len(others), 'node')} of the network, such as {show(others[0])}. Say "
            f"{healthy} if they made none of these moves, or {unobserved} if nobody knows."
        )
    return others if unlisted == "healthy" else []


def place_of_unlisted(table: Table, person: Hashable) -> str:
    return f"{table.name}, by which the unlisted {show(person)} was healthy"
