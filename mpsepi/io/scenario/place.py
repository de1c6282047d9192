"""A place in a scenario: it checks the table that is there, and puts its key into every message."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mpsepi import limits
from mpsepi.errors import InputError, show, suggestion
from mpsepi.io.scenario.schema import SECTIONS, Keys
from mpsepi.io.tables.source import as_path, open_source
from mpsepi.io.tables.text import text_of

_T = TypeVar("_T")
_Keys = TypeVar("_Keys", bound=Keys)
_QUOTED = re.compile(
    r'''"""(?:[^\\]|\\.)*?(?:"""|\Z)|\'\'\'.*?(?:\'\'\'|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*''', re.DOTALL
)
_SYNONYMS = {
    "initial": "start",
    "graph": "network",
    "path": "file",
    "preset": "name",
    "type": "name",
    "tolerance": "tol",
    "out": "folder",
}
_KINDS = {  # By the type of pydantic's error.
    "string_type": "text in quotes",
    "dict_type": "a table",
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    **{f"{kind}_type": f"a {kind}" for kind in ("list", "date", "datetime", "time")},
}


def read_toml(path: Path) -> dict[str, Any]:
    source = open_source(path)
    limits.within(len(source.data), limits.MOST_SCENARIO_BYTES, source.name, "bytes", "Move its tables into files.")
    text = text_of(source)
    limits.check_brackets(bare := _QUOTED.sub("q", text), source.name)
    limits.check_depth(max(part.count(".") for part in re.split(r"[\n=,]", bare)), source.name)
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except ValueError as cause:
        hint = "Put text in straight quotes, and write a number as 0.5"
        if re.search("Unescaped|hex value", str(cause)):
            hint = "Write a Windows path with / or in single quotes"
        elif re.search("overwrite|twice", str(cause)):
            hint = "Give each key and each table once"
        raise InputError(f"{source.name} is not valid TOML: {cause}. {hint}.") from None


@dataclass(frozen=True)
class Place:
    """`files` gathers those that the scenario reads, and `notes` what was found in them."""

    path: Path
    key: str = ""
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __truediv__(self, part: str | int) -> "Place":
        """Entries of a list count from 1."""
        step = (
            f"[{part + 1}]" if isinstance(part, int) else "." + (part if re.fullmatch(r"[\w-]+", part) else show(part))
        )
        return replace(self, key=(self.key + step).removeprefix("."))

    def __str__(self) -> str:
        return f"{self.path}, {self.key}" if self.key else str(self.path)

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as cause:
            raise (
                cause if str(cause).startswith((f"{self.path},", f"{self.path}:")) else self.error(str(cause))
            ) from None

    def checked(self, check: Callable[..., _T], value: Any, *more: Any) -> _T:
        """By one of the library's checks, such as `as_count`."""
        with self.blamed():
            return check(value, "it", *more)

    def relative(self, name: str) -> Path:
        with self.blamed():
            return self.path.parent / as_path(name)

    def reads(self, name: str) -> Path:
        self.files.append(path := self.relative(name))
        return path

    def unknown(self, key: str, known: Collection[str]) -> InputError:
        homes = [name for name, kinds in SECTIONS.items() if any(key in kind.model_fields for kind in kinds)]
        hint = suggestion(_SYNONYMS.get(key, key), known)
        if homes and key not in SECTIONS["[network]"][0].model_fields | SECTIONS["[network]"][1].model_fields:
            hint = f" It belongs under {homes[0]}.{hint}".replace("under the top", "at the top")
        return (self / key).error(f"the key is unknown here.{hint} The keys here are: {', '.join(known) or 'none'}.")

    def check_keys(self, data: Any, known: Collection[str]) -> None:
        if not isinstance(data, dict):
            raise self.error(f"it is {show(data)}, and should be a table.")
        if strange := [key for key in data if key not in known]:
            raise self.unknown(strange[0], known)

    def table(self, keys: type[_Keys], data: Any) -> _Keys:
        self.check_keys(data, keys.model_fields)
        try:
            return keys.model_validate(data)
        except ValidationError as found:
            key = str((problems := found.errors())[0]["loc"][0])
            if key not in data:
                raise self.error(f"the key {key} is missing. Add it.") from None
            raise (self / key).error(
                _expected([each for each in problems if each["loc"][0] == key], data[key])
            ) from None

    def one_of(self, forms: Mapping[str, type[Keys]], data: Any) -> Any:
        """The table in the first form whose key it has."""
        self.check_keys(data, dict.fromkeys(name for form in forms.values() for name in form.model_fields))
        if (chosen := next((key for key in forms if key in data), None)) is None:
            raise self.error(f"it needs one of the keys {', '.join(forms)}. Add one.")
        if foreign := [key for key in data if key not in forms[chosen].model_fields]:
            partners = [key for key, form in forms.items() if foreign[0] in form.model_fields]
            partner = "file" if "file" in partners else partners[0]
            advice = "Keep one of them." if partner == foreign[0] else f"It goes with {partner}."
            raise (self / foreign[0]).error(
                f"it does not go with {chosen}{' alone' * (partner == 'contacts')}. {advice}"
            )
        return self.table(forms[chosen], data)


def _expected(problems: list[Any], whole: Any) -> str:
    """A fault within a list or a table says more than that the whole is of none of the other kinds."""
    inner = [each for each in problems if each["input"] is not whole]
    value = inner[0]["input"] if inner else whole
    own = [each for each in problems if each["input"] is value]
    listed = " or ".join(dict.fromkeys(map(_kind, own)))
    near = suggestion(value, listed.split('"')[1::2]) if isinstance(value, str) else ""
    return f"{'it holds' if inner else 'it is'} {show(value)}, which should be {listed}.{near}"


def _kind(problem: Any) -> str:
    if problem["type"] == "literal_error":
        return str(problem["ctx"]["expected"]).replace("'", '"')
    return _KINDS.get(problem["type"], f"of another kind ({problem['msg']})")
