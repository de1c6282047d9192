"""States at many output times, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

STATE_MEMORY = 2**28  # Bytes of states that one pass keeps.

_Item = TypeVar("_Item")


class Replay(Generic[_Item]):
    """The items of a repeatable computation. The first few and the last are kept; `again` recomputes the others."""

    def __init__(self, again: Callable[[], Iterator[_Item]]) -> None:
        self._again, self._count, self._size = again, 0, 0
        self._kept: dict[int, _Item] = {}
        self._stream: Iterator[tuple[int, _Item]] = iter(())
        self._reached: float = float("inf")

    def append(self, item: _Item, size: int) -> None:
        self._size += size
        if self._size > STATE_MEMORY:
            self._kept.pop(self._count - 1, None)
        self._kept[self._count] = item
        self._count += 1

    def forget(self) -> None:
        self._kept.clear()

    def __getitem__(self, index: int) -> _Item:
        """Asking in ascending order repeats the computation only once."""
        if index in self._kept:
            return self._kept[index]
        if index <= self._reached:
            self._stream = enumerate(self._again())
        self._reached = float("inf")  # An interruption leaves the stream unusable.
        item = next(item for number, item in self._stream if number == index)
        self._reached = index
        return item
