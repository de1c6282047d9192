"""Products of matrices in single precision, of which a register holds twice as much."""

import numpy as np
from numpy.typing import NDArray

from mpsepi.machine import Floats, leaf
from mpsepi.state.mps.kernels import tiles
from mpsepi.state.mps.kernels.tiles import MOST_COLUMNS, multiply, tile_of

CALLS = (tiles,)
Singles = NDArray[np.float32]

_LEAST_SIDE, _LEAST_ROWS = 20, 8  # For less, rounding the factors takes as long as it saves.
_NEGLIGIBLE = 1e-18  # A product of smaller numbers is subnormal, which some processors take 100 times as long for.
_tile_4x16, _tile_4x32, _tile_4x48, _tile_4x64 = tile_of(4, 2, 8), *(tile_of(4, vectors, 16) for vectors in (2, 3, 4))


@leaf
def multiply_in(
    room: Singles, a: Floats, down: int, across: int, b: Floats, out: Floats, rows: int, depth: int, width: int
) -> None:
    """As `tiles.multiply`. In single precision if both factors fit into `room`, and are large enough to gain by it."""
    span = (rows - 1) * down + (depth - 1) * across + 1
    if rows < _LEAST_ROWS or width < _LEAST_SIDE or depth < _LEAST_ROWS or span + depth * width > len(room):
        multiply(a, down, across, b, out, rows, depth, width, False)
        return
    _round(a, span, room)
    _round(b, depth * width, room[span:])
    done, most = 0, 2 * MOST_COLUMNS
    while done < width:
        left = width - done
        n = max(left if left <= most else most - 16 * (most > 32 and left <= most + 16), 8)
        j = min(done, width - n)
        for next_row in range(0, rows, 4):
            r = min(next_row, rows - 4)
            if n <= 16:
                _tile_4x16(room, r * down, room, span + j, out, r * width + j, down, across, width, depth, n)
            elif n <= 32:
                _tile_4x32(room, r * down, room, span + j, out, r * width + j, down, across, width, depth, n)
            elif n <= 48:
                _tile_4x48(room, r * down, room, span + j, out, r * width + j, down, across, width, depth, n)
            else:
                _tile_4x64(room, r * down, room, span + j, out, r * width + j, down, across, width, depth, n)
        done += n


@leaf
def _round(source: Floats, size: int, target: Singles) -> None:
    for j in range(size):
        target[j] = 0.0 if abs(source[j]) < _NEGLIGIBLE else source[j]
