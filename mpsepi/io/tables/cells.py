"""A column of a large table, left in the file's bytes, so that a million cells need no million strings.

The functions here take any column, and give the same for `Cells` as for a list of the same texts.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mpsepi.machine import Floats, Ints

WIDEST = 64  # Bytes. Longer cells are taken one at a time.
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], dtype="<u8")
_POWERS = np.array([float(10**power) for power in range(16)])


class Cells(Sequence[str]):
    """Cell r is the `sizes[r]` bytes from `data[starts[r]]`, in UTF-8, and holds no NUL or line break.

    At least `WIDEST` bytes follow every start.
    """

    def __init__(self, data: bytes, starts: Ints, sizes: Ints) -> None:
        self.data, self.starts, self.sizes = data, starts, sizes

    def __len__(self) -> int:
        return len(self.starts)

    @overload
    def __getitem__(self, row: int) -> str: ...
    @overload
    def __getitem__(self, row: slice) -> list[str]: ...
    def __getitem__(self, row: Any) -> str | list[str]:
        if isinstance(row, slice):
            return self.part(row)._texts()
        start = self.starts.item(row)
        return self.data[start : start + self.sizes.item(row)].decode()

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self[k : k + 4096] for k in range(0, len(self), 4096))

    def __contains__(self, text: object) -> bool:
        return isinstance(text, str) and len(self.rows_with(text)) > 0

    def part(self, rows: slice | Ints) -> "Cells":
        return Cells(self.data, self.starts[rows], self.sizes[rows])

    def rows_with(self, text: str) -> Ints:
        wanted, data = text.encode(errors="surrogatepass"), np.frombuffer(self.data, np.uint8)
        rows = np.flatnonzero(self.sizes == len(wanted))
        for place, byte in enumerate(wanted):
            rows = rows[data[self.starts[rows] + place] == byte]
        return rows

    @functools.cached_property
    def width(self) -> int:
        return int(self.sizes.max(initial=0))

    def matrix(self) -> NDArray[np.uint8]:
        """[row, byte], filled up with zeros. Only for a `width` up to `WIDEST`."""
        return np.column_stack(list(self._words())).view(np.uint8)[:, : self.width]

    @functools.cached_property
    def distinct(self) -> tuple[list[str], Ints]:
        if self.width > WIDEST:
            return distinct(self._texts())
        words = self._words()
        codes = pd.factorize(next(words))[0]
        for word in words:
            own, values = pd.factorize(word)
            codes = pd.factorize(codes * len(values) + own)[0]
        return self.part(first_rows(codes))._texts(), codes

    def _words(self) -> Iterator[NDArray[np.uint64]]:
        """Eight bytes of every cell at a time."""
        for place in range(0, max(self.width, 1), 8):
            words = np.ndarray(len(self.data) - place - 7, "<u8", self.data, place, (1,))
            yield words[self.starts] & _MASKS[np.clip(self.sizes - place, 0, 8) if self.width > 8 else self.sizes]

    def _texts(self) -> list[str]:
        if self.width > WIDEST:
            return [self[row] for row in range(len(self))]
        lines = np.column_stack([self.matrix(), np.full(len(self), ord("\n"), np.uint8)])
        return lines.tobytes().translate(None, b"\0").decode().split("\n")[:-1]


def distinct(cells: Sequence[Any]) -> tuple[list[Any], Ints]:
    """The different texts as they are first met, and each row's place among them. Neither may be changed."""
    if isinstance(cells, Cells):
        return cells.distinct
    place = {text: k for k, text in enumerate(dict.fromkeys(cells))}
    return list(place), np.fromiter(map(place.__getitem__, cells), np.int64, len(cells))


def texts_in(cells: Sequence[str]) -> set[str]:
    return set(cells.distinct[0] if isinstance(cells, Cells) else cells)


def starting_with(cells: Sequence[str], sign: str) -> list[str]:
    """The different texts that begin with this character, as they are first met."""
    if isinstance(cells, Cells):
        cells = cells.part(np.flatnonzero(np.frombuffer(cells.data, np.uint8)[cells.starts] == sign.encode()[0]))
    return [text for text in dict.fromkeys(cells) if text.startswith(sign)]


def first_rows(codes: Ints) -> Ints:
    """The row in which each of the `distinct` texts is first met."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def taken(cells: Sequence[str], rows: Sequence[int] | Ints) -> Sequence[str]:
    return cells.part(np.asarray(rows, dtype=np.int64)) if isinstance(cells, Cells) else [cells[row] for row in rows]


def end_to_end(columns: Sequence[Sequence[str]]) -> Sequence[str]:
    parts = [cells for cells in columns if isinstance(cells, Cells)]
    if len(parts) < len(columns) or any(part.data is not parts[0].data for part in parts):
        return [cell for cells in columns for cell in cells]
    starts, sizes = np.concatenate([part.starts for part in parts]), np.concatenate([part.sizes for part in parts])
    return Cells(parts[0].data, starts, sizes)


def plain_integers(cells: Sequence[str]) -> Ints | None:
    """A short cut, for a large column of integers without a plus or leading zeros. None says nothing of the column."""
    if not isinstance(cells, Cells) or not 0 < cells.width <= 18 or not cells[0].lstrip("-").isdigit():
        return None
    if (found := _decimals(matrix := cells.matrix(), cells.sizes, ".")) is None:
        return None
    digits, places, negative = found
    padded = (matrix[:, 0] == ord("0")) & (cells.sizes > 1)
    if places.any() or padded.any() or (matrix[negative, 1:2] == ord("0")).any():
        return None
    return np.where(negative, -digits, digits)


def plain_numbers(cells: Sequence[str], mark: str) -> Floats | None:
    """Likewise for finite numbers with no other decimal `mark`."""
    if not isinstance(cells, Cells) or not 0 < cells.width <= WIDEST:
        return None
    matrix = cells.matrix()
    if cells.width <= 15 and (found := _decimals(matrix, cells.sizes, mark)) is not None:
        digits, places, negative = found
        values = digits / _POWERS[places]  # Both are exact, so the quotient is rounded as float() rounds.
        return np.negative(values, out=values, where=negative)
    if mark != "." or (data := matrix.tobytes()).translate(None, b"\0+-.0123456789eE"):
        return None
    try:
        with np.errstate(all="ignore"):
            values = np.frombuffer(data, f"S{cells.width}").astype(float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _decimals(matrix: NDArray[np.uint8], sizes: Ints, mark: str) -> tuple[Ints, Ints, NDArray[np.bool_]] | None:
    """If all are written as 12 or -1.25: the digits as an integer, how many follow the mark, and which are negative."""
    negative, digits = matrix[:, 0] == ord("-"), np.zeros(len(matrix), np.int64)
    count, places, marks = np.zeros((3, len(matrix)), np.uint8)
    for byte in np.ascontiguousarray(matrix.T):
        is_digit = (digit := byte - np.uint8(ord("0"))) < 10
        digits *= is_digit * np.uint8(9) + np.uint8(1)
        digits += digit * is_digit
        count += is_digit
        places += is_digit & (marks > 0)
        marks += byte == ord(mark)
    sound = (count + marks + negative == sizes) & (marks == (places > 0)) & (count > places)
    return (digits, places, negative) if sound.all() else None
