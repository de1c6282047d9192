"""XML as a tree of elements that know their lines. No entity is expanded, and nothing outside the file is read."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any
from xml.parsers import expat

from mpsepi import limits
from mpsepi.errors import InputError, show

_CUT_SHORT = "it ends too early. Check that it is whole"
_FAULTS = {
    expat.errors.XML_ERROR_NO_ELEMENTS: _CUT_SHORT,
    expat.errors.XML_ERROR_UNCLOSED_TOKEN: _CUT_SHORT,
    expat.errors.XML_ERROR_TAG_MISMATCH: "a tag is closed that is not the one last opened. Correct it",
    expat.errors.XML_ERROR_DUPLICATE_ATTRIBUTE: "a tag has an attribute twice. Remove one",
    expat.errors.XML_ERROR_JUNK_AFTER_DOC_ELEMENT: "text follows the last closing tag. Remove it",
}
_OTHER_FAULT = "a character is out of place. Put values in quotes, and write & as &amp; and < as &lt;"
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


@dataclass(slots=True)
class Element:
    """`tag` is in lower case, and without its namespace. `text` is what stands before its first child."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def below(self, *tags: str) -> list["Element"]:
        """Its children with the first tag, or their children with the second, and so on."""
        found = [self]
        for tag in tags:
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def descendants(self) -> Iterator["Element"]:
        for child in self.children:
            yield child
            yield from child.descendants()

    def needed(self, attribute: str, name: str) -> str:
        if attribute not in self.attributes:
            raise InputError(f"{name}, line {self.line}: <{self.tag}> has no {attribute}. Add it.")
        return self.attributes[attribute]

    def chosen(self, attribute: str, meanings: dict[str, bool], default: bool, name: str) -> bool:
        if (word := self.attributes.get(attribute)) is None:
            return default
        if word.strip().lower() not in meanings:
            choices = ", ".join(map(show, meanings))
            raise InputError(f"{name}, line {self.line}: {attribute} is {show(word)}. Write one of {choices}.")
        return meanings[word.strip().lower()]


def typed(text: str, kind: str) -> Any:
    """A value of one of the types of GraphML or GEXF. What does not fit its type, such as NA, stays text."""
    with contextlib.suppress(ValueError, KeyError, OverflowError):
        if kind in ("int", "integer", "long", "short", "byte", "biginteger"):
            return int(text)
        if kind in ("float", "double", "bigdecimal"):
            return float.fromhex(text) if "0x" in text else float(text)  # graph-tool writes the first.
        if kind == "boolean":
            return _TRUTH[text.strip().lower()]
    return text


def only_graph(root: Element, name: str) -> Element:
    if len(graphs := root.below("graph")) != 1:
        remedy = "Save the one that you mean." if graphs else "Check that it is the right file."
        raise InputError(f"{name} holds {len(graphs)} graphs. {remedy}")
    return graphs[0]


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


def root_of(text: str, name: str) -> Element:
    opened, texts, parser = [Element("", {}, 0)], list[str](), _parser(name)

    def keep_text() -> None:
        if not opened[-1].children:
            opened[-1].text = "".join(texts)
        texts.clear()

    def start(tag: str, attributes: dict[str, str]) -> None:
        limits.check_depth(len(opened), name)
        keep_text()
        element = Element(tag.rpartition(":")[2].lower(), attributes, parser.CurrentLineNumber)
        opened[-1].children.append(element)
        opened.append(element)

    def end(_: str) -> None:
        keep_text()
        opened.pop()

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, texts.append
    # It is decoded already, whatever it declares.
    text = re.sub(r"^\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as cause:
        fault = _FAULTS.get(expat.errors.messages[cause.code], _OTHER_FAULT)
        raise InputError(f"{name}, line {cause.lineno}: the XML is not well-formed, as {fault}.") from None
    return opened[0].children[0]
