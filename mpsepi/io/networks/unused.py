"""Columns of a list of edges that look meaningful and are not used."""

from collections.abc import Sequence

from mpsepi.errors import show, warn
from mpsepi.io.networks.contact_signs import read_as_contacts
from mpsepi.io.networks.listing import WEIGHT_NAMES
from mpsepi.io.tables.cells import distinct
from mpsepi.io.tables.header import name_key, unitless_key
from mpsepi.io.tables.layout import NUMBER
from mpsepi.io.tables.people import EMPTY, UNKNOWN
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.wording import argument, switched_on

_STRENGTHS = (
    *(
        *WEIGHT_NAMES,
        "rate",
        "tau",
        "beta",
        "lambda",
        "p",
        "prob",
        "probability",
        "chance",
        "risk",
        "frequency",
        "freq",
    ),
    *("intensity", "closeness", "distance", "contacts", "ncontacts", "n", "minutes", "hours", "sign"),
)
_DIRECTIONS = ("directed", "isdirected", "direction", "mutual", "reciprocal", "reciprocated", "bidirectional", "oneway")
_KINDS = ("layer", "type", "kind", "setting", "context", "location", "relation", "relationship", "contacttype")
_PERIODS = ("day", "week", "month", "year", "wave", "round", "period", "step", "timestep", "timeset", "interval")
_NOTHING = ("", *EMPTY, *UNKNOWN)


def note_unused_weights(table: Table, spare: Sequence[int], chosen: int | None) -> None:
    """Any numbers may be the weights. Once a title has named those, only a title of the same sort raises doubt."""
    for column in spare:
        title = table.header[column] if table.header else ""
        if table.is_index(column) or name_key(title) in ("id", "index", *_DIRECTIONS, *_PERIODS):
            continue
        is_named = name_key(title) in _STRENGTHS
        if table.header and chosen is not None and not is_named:
            continue
        filled = (cell for cell in distinct(table.columns[column])[0] if cell.casefold() not in _NOTHING)
        if (first := next(filled, None)) is None:
            continue
        if NUMBER.fullmatch(first) and all(map(NUMBER.fullmatch, filled)):
            other = "" if chosen is None else f", as the weights come from {table.title(chosen)}"
            problem = f"the numbers in {table.title(column)} are not used{other}. If they are weights,"
        elif chosen is None and unitless_key(title) in _STRENGTHS:
            problem = f"{table.title(column)} is not used. If it holds weights, write them as numbers and"
        else:
            continue
        warn(f"{table.name}: {problem} name that column with {argument('weight')}.")
        return


def note_unused_direction(table: Table, spare: Sequence[int]) -> None:
    for column in _called(table, spare, _DIRECTIONS)[:1]:
        warn(
            f"{table.name}: {table.title(column)} is not used, so every edge goes both ways. For edges from the first "
            f"node to the second only, say {switched_on('directed')}."
        )


def note_unused_kinds(table: Table, spare: Sequence[int]) -> None:
    """Rows of several kinds, or from several times, become one network."""
    for names, remedy in ((_KINDS, "save each kind as a layer's own file"), (_PERIODS, read_as_contacts())):
        for column in _called(table, spare, names):
            if len(texts := distinct(table.columns[column])[0]) > 1:
                warn(
                    f"{table.name}: {table.title(column)} is not used, so rows with {show(texts[0])} and "
                    f"{show(texts[1])} count alike. To tell them apart, {remedy}; or else name the two nodes' columns "
                    f"with {argument('columns')}."
                )
                break


def _called(table: Table, spare: Sequence[int], names: Sequence[str]) -> list[int]:
    return [column for column in spare if table.header and name_key(table.header[column]) in names]
