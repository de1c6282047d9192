"""Pajek's format. networkx reads neither its lists of neighbours nor a file with both edges and arcs."""

import io
import re
from collections.abc import Iterator

from mpsepi import limits
from mpsepi.errors import InputError, show, warn
from mpsepi.io.networks.listing import Edge, Listing, checked_weight
from mpsepi.io.tables.labels import label_nodes, plain_label
from mpsepi.io.tables.layout import number_in

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LINKS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
_OF_A_PROJECT = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_Line = tuple[str, list[str]]  # Its place, and its words.


def pajek_listing(text: str, name: str, weighted: bool, by_number: bool) -> Listing:
    """Nodes go by their names, unless those repeat or `by_number` is asked for."""
    sections = _sections(text, name)
    if not sections or sections[0][0][1][0].lower() != "*vertices":
        raise InputError(f"{name} does not open with *Vertices, as a Pajek file does. Check that it is one.")
    names = _vertices(*sections[0])
    places = {text: k for k, text in enumerate(names)} | {str(k + 1): k for k in range(len(names))}
    arcs, mutual = list[Edge](), list[Edge]()
    relations = set()
    for (place, (title, *rest)), lines in sections[1:]:
        if (kind := title.lower()).startswith(_OF_A_PROJECT):
            break
        if kind not in _LINKS and lines:
            problem = (
                f"{place}: the section {show(title)} is not read. List links under *Edges, *Arcs, *Edgeslist, "
                "*Arcslist or *Matrix."
            )
            if not (arcs or mutual):
                raise InputError(problem)
            warn(problem)
            continue
        relations |= {word.strip(":") for word in rest[:1] if lines and word.startswith(":")}
        relations |= {words[0].strip(":") for _, words in lines if words[0].endswith(":")}
        if kind == "*matrix":
            edges, both_ways = _matrix(lines, len(names), sections[0][0][1])
        else:
            edges, both_ways = _links(lines, places, kind.endswith("list")), kind.startswith("*edges")
        (mutual if both_ways else arcs).extend(_checked(edges, weighted))
    if len(relations) > 1:
        warn(f"{name}: its {len(relations)} relations are read as one network. To use one, save it alone.")
    if re.search(r"\s\[[0-9][-0-9,* ]{0,99}\]\s*$", text, re.MULTILINE):
        warn(f"{name}: its intervals of time are ignored. For timed contacts, give a table of them.")
    texts = (
        names
        if not by_number and len(set(map(plain_label, names))) == len(names)
        else [str(k + 1) for k in range(len(names))]
    )
    label_of = label_nodes(texts, name)
    weighted = any(edge[2] != 1 for edge in (*arcs, *mutual))
    description = (
        f"Pajek with nodes by {'name' if texts is names else 'number'}, {'with' if weighted else 'no'} weights"
    )
    return Listing(name, [label_of[text] for text in texts], arcs, weighted, description, bool(arcs), mutual)


def _sections(text: str, name: str) -> list[tuple[_Line, list[_Line]]]:
    sections: list[tuple[_Line, list[_Line]]] = []
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        words = [quoted.strip() or bare for quoted, bare in _WORD.findall(line)]
        if not words or line.lstrip().startswith(("%", "#")):
            continue
        if not line.lstrip().startswith("*"):
            if sections:
                sections[-1][1].append((f"{name}, line {number}", words))
        elif words[0].lower() != "*network":
            sections.append(((f"{name}, line {number}", words), []))
        elif sections:
            raise InputError(f"{name}, line {number}: a second network begins. Save the one that you mean.")
    return sections


def _vertices(heading: _Line, lines: list[_Line]) -> list[str]:
    place, words = heading
    if len(words) < 2 or not re.fullmatch("[1-9][0-9]{0,17}", words[1]):
        raise InputError(f"{place}: *Vertices needs the number of nodes. Add it.")
    limits.within(int(words[1]), limits.MOST_NODES, place, "nodes")
    names = [str(k + 1) for k in range(int(words[1]))]
    for place, (number, *rest) in lines:
        if not (re.fullmatch("[1-9][0-9]{0,17}", number) and int(number) <= len(names)):
            raise InputError(f"{place}: the vertex {show(number)} is not one of 1 to {len(names):,}. Correct it.")
        names[int(number) - 1] = rest[0] if rest and rest[0] else number
    return names


def _links(lines: list[_Line], places: dict[str, int], listed: bool) -> Iterator[tuple[str, int, int, str]]:
    for place, words in lines:
        words = words[1:] if re.fullmatch("[0-9]+:", words[0]) else words  # The number of a relation.
        ends = words if listed else words[:2]
        if len(ends) < 2 - listed or any(end not in places for end in ends):
            raise InputError(f"{place}: {show(' '.join(words))} does not join two of the vertices. Correct it.")
        # What follows the ends may also be a drawing hint, such as c Blue.
        weight = (
            words[2] if not listed and len(words) > 2 and not re.fullmatch(r"[a-zA-Z]{1,2}\d?|\[.*", words[2]) else "1"
        )
        weight = words[2] if not listed and len(words) == 3 and words[2][0] != "[" else weight
        yield from ((place, places[ends[0]], places[end], weight) for end in ends[1:])


def _matrix(lines: list[_Line], size: int, heading: list[str]) -> tuple[Iterator[tuple[str, int, int, str]], bool]:
    """Also whether it has two modes, as after "*Vertices 5 2": then 2 rows meet 3 columns, without a direction."""
    cells = [(place, word) for place, words in lines for word in words]
    first = int(heading[2]) if len(heading) > 2 and re.fullmatch("[0-9]{1,18}", heading[2]) else 0
    first = first if first < size and len(cells) != size * size else 0
    rows, columns = first or size, size - first
    if cells and len(cells) != rows * columns:
        raise InputError(
            f"{cells[0][0]}: the matrix has {len(cells):,} entries, and *Vertices calls for {rows:,} × {columns:,}. "
            "Correct either."
        )
    entries = ((place, k // columns, first + k % columns, word) for k, (place, word) in enumerate(cells))
    return (entry for entry in entries if number_in(entry[3]) != 0), first > 0


def _checked(edges: Iterator[tuple[str, int, int, str]], weighted: bool) -> Iterator[Edge]:
    for place, tail, head, word in edges:
        yield tail, head, checked_weight(word, place) if weighted else 1.0
