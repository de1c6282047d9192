"""A look at XML before a library parses it. No entity is expanded, and nothing outside the file is read."""

import contextlib
from collections import Counter
from typing import IO, Any
from xml.parsers import expat

from mpsepi import limits
from mpsepi.errors import InputError


class _RootReached(Exception):
    """Entities are declared before the first element."""


def _parser(name: str) -> Any:
    def refuse(*_: Any) -> None:
        raise InputError(f"{name} declares XML entities, which are not expanded. Remove its DOCTYPE.")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    return parser


def refuse_entities(file: IO[bytes], name: str) -> None:
    """What is not XML passes."""

    def stop(*_: Any) -> None:
        raise _RootReached

    parser = _parser(name)
    parser.StartElementHandler = stop
    with contextlib.suppress(_RootReached, expat.ExpatError):
        parser.ParseFile(file)


def survey(text: str, name: str) -> Counter[str]:
    """How often each tag occurs, the root's first, in a file that is well formed and within the limits."""
    tags, depth, parser = Counter[str](), 0, _parser(name)

    def start(tag: str, _: Any) -> None:
        nonlocal depth
        limits.check_depth(depth := depth + 1, name)
        tags[tag.rpartition(":")[2].lower()] += 1

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text, True)
    except expat.ExpatError as cause:
        raise InputError(f"{name} is not well-formed XML ({cause}). Check that it is whole.") from None
    limits.within(tags["node"], limits.MOST_NODES, name, "nodes")
    return tags
