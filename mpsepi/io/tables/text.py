"""From bytes to text, in the encodings that editors and spreadsheets write."""

import codecs
import contextlib
import re

from mpsepi import limits
from mpsepi.errors import InputError, show, warn, worded
from mpsepi.io.tables.layout import count_lines
from mpsepi.io.tables.source import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([-\w]{1,30})""")
_BINARY = {
    b"\x89HDF": "is HDF5 or NetCDF, not a text table. Open a saved run with load, or with `mpsepi report`.",
    b"MATLAB": "is a MATLAB file, not a text table. Save its matrix as CSV.",
    b"PAR1\x15": "is a Parquet file, not a text table. Save it as CSV.",
}


def text_of(source: Source, encoding: str | None = None) -> str:
    for magic, problem in _BINARY.items():
        if source.data.startswith(magic) and b"\0" in source.data[:1000]:
            raise InputError(f"{source.name} {problem}")
    if source.sheet is not None:
        warn(f"{source.name} has no sheets, so the choice of {show(source.sheet)} has no effect.")
    text = _decoded(source.data, source.name, encoding)
    if "\0" in text:
        raise InputError(f"{source.name} is not a text table. Save it as CSV.")
    if len(text) > limits.MOST_LINES:
        limits.within(count_lines(text), limits.MOST_LINES, source.name, "lines")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _decoded(data: bytes, name: str, encoding: str | None) -> str:
    """A mark outranks a code page, which may have been named for another file of the same run."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen = marked or encoding
    if chosen is None and 4 * max(data[:200:2].count(0), data[1:200:2].count(0)) > len(data[:200]):
        chosen = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    remedy = worded("name its encoding", flags="pass --encoding")
    try:
        return data.decode(chosen or "utf-8")
    except UnicodeError as cause:
        if chosen is not None:
            start = getattr(cause, "start", None)
            place = "" if start is None else f", from line {data.count(10, 0, start) + 1} on"
            raise InputError(f"{name} is not valid {chosen}{place}. Save it as UTF-8, or {remedy}.") from None
    except (LookupError, TypeError, ValueError):
        raise InputError(f'The encoding {show(encoding)} is unknown. Try "utf-8" or "cp1252".') from None
    if declared := _DECLARED.match(data):
        with contextlib.suppress(LookupError, ValueError):
            return data.decode(declared[1].decode())
    if 0 not in data:
        warn(f"{name} is not UTF-8, so it was read as Windows-1252. If labels look wrong, {remedy}.")
    return data.decode("cp1252", errors="backslashreplace")
