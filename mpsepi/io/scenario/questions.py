"""The tables [start], [observations] and [watch]."""

import datetime
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpsepi.errors import InputError, as_choice, as_count, as_probability, suggestion, warn
from mpsepi.io.networks.parts import parts_of
from mpsepi.io.scenario import schema
from mpsepi.io.scenario.networks import Finder
from mpsepi.io.scenario.place import Place
from mpsepi.io.tables.grid import Grid
from mpsepi.io.timed import line_list
from mpsepi.io.timed.contacts import clock_of
from mpsepi.io.timed.observations import describe, observations_in, read_observations
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Space
from mpsepi.model.network import as_network
from mpsepi.model.start import by_compartment, independent_start, one_of
from mpsepi.state.base import State

_STARTS: dict[str, type[schema.Keys]] = {"one_of": schema.UnknownSource, "saved": schema.SavedStart}
_EVIDENCE: dict[str, type[schema.Keys]] = {
    "events": schema.LineListFile,
    "file": schema.EvidenceFile,
    "rows": schema.EvidenceRows,
}
_WATCHED: dict[str, type[schema.Keys]] = {"count": schema.WatchedCount, "event": schema.WatchedEvent}


def start_from(data: dict[str, Any], place: Place, model: Model, network: Any) -> Any:
    """A key is a compartment or a node, unless the start is an unknown source or a saved state."""
    find, special = Finder(network), [name for form in _STARTS.values() for name in form.model_fields]
    if "infected" in data and "infected" not in model.compartments and "I" in model.compartments:
        raise (place / "infected").error("a key here is a compartment. Write I, as in I = [7].")
    space = Space(find.nodes, model.compartments)
    if _has_nodes_as_keys(data, special, model, find):
        if whole := [key for key in data if key in special and key not in (*model.compartments, *find.nodes.labels)]:
            raise (place / whole[0]).error("an unknown source or a saved state is the whole start. Give it alone.")
        with place.blamed():
            keys_read = {key if key in model.compartments else find.one(key, place / key): x for key, x in data.items()}
            independent_start(initial := by_compartment(keys_read, space), space, model.default)
        return initial
    place.check_keys(data, [*model.compartments, *special])
    if not data:
        raise place.error('it is empty. Say where the epidemic starts, as in I = [7], I = 0.1 or one_of = "I".')
    if all(key in model.compartments for key in data):
        initial = {name: _part(value, place / name, find) for name, value in data.items()}
        with place.blamed():
            independent_start(initial, space, model.default)
        return initial
    if mixed := [key for key in data if key not in special]:
        raise (place / mixed[0]).error("an unknown source or a saved state is the whole start. Leave it out.")
    keys = place.one_of(_STARTS, data)
    with place.blamed():
        if isinstance(keys, schema.SavedStart):
            return _saved(keys, place, model, network)
        weights = dict.fromkeys(map(str, keys.suspects), 1.0) if isinstance(keys.suspects, list) else keys.suspects
        compartment = as_choice(keys.one_of, "one_of", model.compartments)
        return one_of(compartment, None if weights is None else find.keyed(weights, place / "suspects"))


def _has_nodes_as_keys(data: dict[str, Any], special: list[str], model: Model, find: Finder) -> bool:
    """As in ash = "I". A key that is nearly one_of is taken for that, misspelt."""
    labels = set(map(str, find.nodes.labels))
    return any(
        (key in labels and value in model.compartments)
        if key in model.compartments
        else key not in special and (key in labels or (value in model.compartments and not suggestion(key, special)))
        for key, value in data.items()
    )


def _part(value: Any, place: Place, find: Finder) -> Any:
    with place.blamed():
        if isinstance(value, dict):
            return find.keyed(value, place)
        if isinstance(value, list | str):
            return find.listed(value if isinstance(value, list) else [value], place)
        if type(value) is int:
            raise InputError(
                f"it is {value}. For that node, write [{value}]; for everyone's chance, a decimal such as 0.1."
            )
        return as_probability(value, "it")


def _saved(keys: schema.SavedStart, place: Place, model: Model, network: Any) -> State:
    from mpsepi.io.results.loaded import RESULT, load  # It brings inference along, which other scenarios do without.

    found = load(path := place.reads(keys.saved))
    place.files.append(path / RESULT)
    if isinstance(found, State):
        if keys.time is not None:
            raise (place / "time").error(f"{path} holds one State. Leave it out.")
        return found
    time = found.times[-1] if keys.time is None else keys.time
    place.notes.append(f"Starting from the state at time {time:g} of {keys.saved}, which becomes time 0.")
    if time and (model.varies or as_network(network).varies):
        warn(f"{place}: schedules, pulses and contacts begin again at 0. To go on, move them back by {time:g}.")
    return found.state(time)  # type: ignore[no-any-return]


def observations_from(data: Any, place: Place, network: Any, model: Model) -> Any:
    keys = place.one_of(_EVIDENCE, data)
    if isinstance(keys, schema.LineListFile):
        with place.blamed():
            cases = line_list.read_line_list(place.reads(keys.file), network=network, model=model, **keys.arguments())
        line_list.note_absences(keys.file, cases, network)
        place.notes.append(line_list.describe(Path(keys.file).name, cases))
        return cases
    options = clock_of(parts_of(network)) | keys.given()
    with place.blamed():
        if isinstance(keys, schema.EvidenceFile):
            seen = read_observations(place.reads(options.pop("file")), **options)
        else:
            seen = observations_in(_as_grid(options.pop("rows"), place / "rows"), **options)
    # Only the name, because notes end up in reports.
    place.notes.append(describe(Path(keys.file).name if isinstance(keys, schema.EvidenceFile) else place.key, seen))
    return seen


def _as_grid(tables: list[dict[str, Any]], place: Place) -> Grid:
    """Rows are read as those of a file are, with their number as the line."""

    def cell(value: Any) -> str:
        if isinstance(value, datetime.date):
            return value.isoformat()
        return "|".join(map(str, value)) if isinstance(value, list) else str(value)

    rows = [(place / k).table(schema.EvidenceRow, table).given() for k, table in enumerate(tables)]
    header = list(dict.fromkeys(["time", "node", "result", *(name for row in rows for name in row)]))
    cells = [[cell(row.get(name, "")) for name in header] for row in rows]
    return Grid(str(place), list(enumerate([header, *cells])), [], "\t")


def watched_from(data: dict[str, Any], place: Place, model: Model, find: Finder) -> Callable[[State], Any]:
    keys, space = place.one_of(_WATCHED, data), Space(find.nodes, model.compartments)
    if isinstance(keys, schema.WatchedEvent):
        for names in keys.event.values():
            space.chosen(names, str(place / "event"))
        return functools.partial(State.probability, event=find.keyed(keys.event, place / "event"))
    space.chosen(keys.count, str(place / "count"))
    nodes = find.listed(keys.nodes, place / "nodes")
    if keys.at_least is None:
        return functools.partial(State.count_distribution, compartment=keys.count, nodes=nodes)
    least = (place / "at_least").checked(as_count, keys.at_least)
    return functools.partial(State.exceedance, compartment=keys.count, least=least, nodes=nodes)
