"""From a path to the bytes of one file, out of any compression or archive. Nothing is unpacked to the disk."""

import bz2
import errno
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from mpsepi import limits
from mpsepi.errors import InputError, as_choice, show, suggestion
from mpsepi.io.tables.wording import choose_sheet

PathLike = str | os.PathLike[str]

_ZIP = b"PK\x03\x04"
_STREAMS = ((rb"\x1f\x8b", gzip.open), (rb"BZh[1-9]1A", bz2.open), (rb"\xfd7zXZ", lzma.open))
_LITTER = re.compile(r"(^|/)(__MACOSX|\._|\.DS_Store$|Thumbs\.db$)")
_NOTES = re.compile(r"(readme|licen[cs]e|citation)\b|(meta|ent)\.(?!csv$|tsv$|txt$|xlsx?$)", re.IGNORECASE)
_NETWORKS = re.compile(r"^out\.|\.(graphml|gexf|gml|net|paj|mtx|edges)$", re.IGNORECASE)
_OF_THE_PATH = {
    errno.ENOTDIR: "a part of it is a file, and no folder",
    errno.ENAMETOOLONG: "the name is too long",
    errno.ELOOP: "its links lead in a circle",
}
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


@dataclass(frozen=True)
class Source:
    """`suffix` is that of the innermost file. `sheet` is the user's choice, unless an archive has used it up."""

    name: str
    suffix: str
    data: bytes
    sheet: str | int | None

    @property
    def is_workbook(self) -> bool:
        return self.data.startswith((_ZIP, b"\xd0\xcf\x11\xe0"))


def as_path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"The path is {show(given)}. Give a file's name.")
    return Path(os.path.expanduser(given))  # noqa: PTH111  Path's own fails on a name such as ~$book.xlsx.


def unreadable(path: Path, cause: Exception) -> InputError:
    if isinstance(cause, FileNotFoundError):
        if re.match(r"(https?|ftp):/", path.as_posix()):
            return InputError(f"{path} is an address, and only files are read. Download it first.")
        nearby = [entry.name for entry in path.parent.glob("*")]
        return InputError(f"{path}: there is no such file. Check the path.{suggestion(path.name, nearby)}")
    if isinstance(cause, IsADirectoryError):
        return InputError(f"{path} is a folder. Name a file in it.")
    if isinstance(cause, PermissionError):
        return InputError(f"{path} may not be read. Check its permissions, and close any program that has it open.")
    if isinstance(cause, OSError) and cause.errno in _OF_THE_PATH:
        return InputError(f"{path}: {_OF_THE_PATH[cause.errno]}. Check the path.")
    if isinstance(cause, RuntimeError):  # From zipfile.
        return InputError(f"{path} has a password, or a compression that is not read. Unpack it first.")
    return InputError(f"{path} cannot be read, as it is damaged or cut short. Check that it is whole.")


def open_source(given: PathLike, sheet: str | int | None = None, usual: Collection[str] = ()) -> Source:
    """`usual` are names, without a suffix, of the file that is sought in an archive."""
    path = as_path(given)
    inner = path.name
    try:
        with path.open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, path)
            data = _bounded(file, path)
        for _ in range(limits.MOST_WRAPPINGS + 1):
            if opener := next((opener for magic, opener in _STREAMS if re.match(magic, data)), None):
                inner, data = re.sub(r"\.(gz|bz2|xz)$", "", inner), _bounded(opener(io.BytesIO(data)), path)  # type: ignore[operator]
            elif member := _from_archive(data, path, sheet, usual):
                inner, data, sheet = member
            else:
                return Source(str(given), PurePosixPath(inner).suffix.lower(), data, sheet)
    except InputError:
        raise
    except _DAMAGE as cause:
        raise unreadable(path, cause) from None
    raise InputError(f"{path} is packed more than {limits.MOST_WRAPPINGS} times over, which is the limit. Unpack it.")


def check_size(size: int, name: object) -> None:
    if size > limits.MOST_BYTES:
        raise InputError(
            f"{name} unpacks to more than {limits.MOST_BYTES / 2**30:g} GiB, the limit. Aggregate it first."
        )


def _bounded(file: Any, path: Path) -> bytes:
    data = io.BytesIO()
    while chunk := file.read(2**22):
        check_size(data.tell() + data.write(chunk), path)
    return data.getvalue()


def _from_archive(
    data: bytes, path: Path, sheet: str | int | None, usual: Collection[str]
) -> tuple[str, bytes, str | int | None] | None:
    """None for what is no archive, and for a workbook."""
    if data.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in (names := archive.namelist()):
                return None
            if "mimetype" in names:
                raise InputError(f"{path} is an OpenDocument spreadsheet or text. Save it as CSV or .xlsx.")
            name, sheet = _member([name for name in names if not name.endswith("/")], path, sheet, usual)
            check_size(archive.getinfo(name).file_size, path)
            return name, _bounded(archive.open(name), path), sheet
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tape:
            name, sheet = _member([each.name for each in tape if each.isfile()], path, sheet, usual)
            return name, _bounded(tape.extractfile(name), path), sheet
    return None


def _member(
    names: list[str], path: Path, sheet: str | int | None, usual: Collection[str]
) -> tuple[str, str | int | None]:
    """Public collections pack a network with its notes."""
    short = {name: PurePosixPath(name).name for name in names if not _LITTER.search(name)}
    if sheet is not None and len(short) > 1:
        matching = [name for name in short if sheet in (name, short[name])]
        return matching[0] if len(matching) == 1 else as_choice(sheet, f"The file in {path}", short), None
    tables = [name for name in short if not _NOTES.match(short[name])]
    named = [name for name in tables if short[name].partition(".")[0].casefold() in usual]
    networks = [name for name in tables if "edges" in usual and _NETWORKS.search(short[name])]
    for candidates in (list(short), tables, named + [name for name in networks if name not in named]):
        if len(candidates) == 1:
            return candidates[0], None if sheet in (candidates[0], short[candidates[0]]) else sheet
    raise InputError(f"{path} holds {len(short)} files, {show(list(short), 200)}. {choose_sheet()}")
