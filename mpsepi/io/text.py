"""From a path to text: plain or compressed, in the encodings that editors and spreadsheets write."""

import bz2
import codecs
import gzip
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO

from mpsepi.errors import InputError, show, suggestion, warn

MOST_BYTES = 2**30  # After decompression.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_AS_CSV = "Save it as CSV."


def read_text(given: str | os.PathLike[str], encoding: str | None = None) -> str:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The path is {show(given)}. Give a file's name.")
    path = Path(given).expanduser()
    try:
        data = _read_bytes(path)
    except FileNotFoundError:
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path}: there is no such file. Check the path.{suggestion(path.name, nearby)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as cause:
        raise InputError(f"{path} cannot be read ({cause}). Check that it is whole and that you may read it.") from None
    text = _decoded(data, path, encoding)
    if "\0" in text:
        raise InputError(f"{path} is not a text table. {_AS_CSV}")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        magic = file.peek(6)
        if magic.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file) as archive, archive.open(_only_member(archive, path)) as member:
                return _bounded(member, path)
        if magic.startswith(b"\x1f\x8b"):
            return _bounded(gzip.GzipFile(fileobj=file), path)
        if magic.startswith(b"BZh") and magic[4:6] == b"1A":
            return _bounded(bz2.BZ2File(file), path)
        return _bounded(lzma.LZMAFile(file) if magic.startswith(b"\xfd7zXZ") else file, path)


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a spreadsheet or a document, not a text table. {_AS_CSV}")
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} files, {show(names)}. Unpack the one that you mean.")
    return names[0]


def _bounded(file: IO[bytes] | gzip.GzipFile, path: Path) -> bytes:
    data = bytearray()
    while chunk := file.read(2**22):
        data += chunk
        if len(data) > MOST_BYTES:
            raise InputError(f"{path} unpacks to more than {MOST_BYTES / 2**30:g} GiB, the limit. Aggregate it first.")
    return bytes(data)


def _decoded(data: bytes, path: Path, encoding: str | None) -> str:
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and 4 * max(data[:200:2].count(0), data[1:200:2].count(0)) > len(data[:200]):
        chosen = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f'The encoding {show(encoding)} is unknown. Try "utf-8" or "cp1252".') from None
    except UnicodeError as cause:
        if chosen is not None:
            raise InputError(
                f"{path} is not valid {chosen} ({cause}). Save it as UTF-8, or name its encoding."
            ) from None
    if 0 not in data:
        warn(f"{path} is not UTF-8, so it was read as Windows-1252. If labels look wrong, name its encoding.")
    return data.decode("cp1252", errors="backslashreplace")
