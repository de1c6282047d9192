"""Adjacency matrices as a table. The entry in row i and column j is the edge i→j."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpsepi.errors import InputError, setting, show, warn
from mpsepi.io.networks.listing import Listing
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import is_known_header, is_title, used_width
from mpsepi.io.tables.labels import MISSING, label_nodes, plain_label
from mpsepi.io.tables.layout import NUMBER, Row, number_in
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.wording import switched_on

_TRUTH = {"true": "1", "false": "0", "": "0"}
_NOTHING = ("", "0", "0.0")


@dataclass(frozen=True)
class Square:
    """`rows[i][j]` is a cell of the line `lines[i]`. `order` puts the columns into the order of the rows."""

    rows: list[list[str]]
    lines: list[int]
    labels: list[str] | None
    order: Sequence[int]
    certain: bool  # Whether the same labels head the rows and the columns.


def find_square(grid: Grid, *, insist: bool) -> Square | None:
    """The matrix in a grid, if it is more like one than like a list of edges."""
    rows = grid.rows
    while len(rows) > 2 and len(grid.rows) - len(rows) < 10 and is_title(rows[0][1]) and used_width(rows[-1][1]) > 1:
        rows = rows[1:]
    width = max((used_width(cells) for _, cells in rows[:100]), default=0)
    if rows and len(rows) <= max(width, len(rows[0][1])) + 1:
        for top, side in ((True, True), (True, False), (False, True), (False, False)):
            square = _cut(rows, top, side, insist)
            if square and (square.certain or insist or _is_likely(square, grid.name)):
                if (
                    square.certain
                    and len(square.rows) == 3
                    and not insist
                    and not _is_hollow(square.rows, square.order)
                ):
                    _note_three_edges(grid.name)
                return square
    for below in (rows[skipped:] for skipped in range(4) if 2 < len(rows) - skipped <= width + 1):
        margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in below)
        below = [(number, cells[margin:]) for number, cells in below]
        if (square := _cut(below, True, True, False)) and square.certain:
            return square
        _check_labels(below, grid.name)
    if insist:
        raise InputError(
            f"{grid.name} is no adjacency matrix: it has {len(rows):,} rows of up to {width:,} cells. Make it square, "
            "with numbers only, and perhaps the same labels above and beside them."
        )
    return None


def _note_three_edges(name: str) -> None:
    warn(f"{name} is read as an adjacency matrix. If it lists three edges, say {setting('format', 'edges')}.")


def _check_labels(rows: Sequence[Row], name: str) -> None:
    """Most of the same words above and beside show a matrix with a fault."""
    above = dict.fromkeys(filter(None, rows[0][1][1:]))
    beside = dict.fromkeys(cells[0] for _, cells in rows[1:] if cells[0])
    folded = set(map(str.casefold, beside))
    shared = [label for label in above if label.casefold() in folded]
    odd = [label for label in above | beside if not (label in above and label in beside)]
    if odd and 2 < len(shared) >= len(above) / 2 and not any(map(NUMBER.fullmatch, shared)):
        raise InputError(
            f"{name} looks like an adjacency matrix, but {show(odd[0])} heads only a "
            f"{'column' if odd[0] in above else 'row'}. Give it the same labels above and beside, and no totals."
        )


def _is_hollow(rows: list[list[str]], order: Sequence[int]) -> bool:
    return not any(abs(number_in(row[k])) > 0 for k, row in zip(order, rows, strict=True))


def _is_symmetric(rows: list[list[str]]) -> bool:
    return all(row[k] == rows[k][place] for place, row in enumerate(rows) for k in range(place))


def _cut(rows: Sequence[Row], top: bool, side: bool, insist: bool) -> Square | None:
    """With labels above, beside, both or neither."""
    body, size = rows[top:], len(rows) - top
    widths = [used_width(cells) for _, cells in body]
    if size < 2 or max(widths) > size + side or any(len(cells) < size + side for _, cells in body):
        return None
    beside = [cells[0] for _, cells in body] if side else None
    above = rows[0][1][: used_width(rows[0][1])] if top else None
    if above is not None:
        above = above[1:] if side and len(above) == size + 1 else above
        if len(above) != size:
            return None
    if any(labels and ("" in labels or len(set(labels)) < size) for labels in (above, beside)):
        return None
    cells, lines = [cells[side : size + side] for _, cells in body], [number for number, _ in body]
    if above and beside and set(map(plain_label, above)) == set(map(plain_label, beside)):
        place = {plain_label(label): k for k, label in enumerate(above)}
        # A first row "1 2 3" above rows that begin 2 and 3 is as likely a list of edges.
        if not NUMBER.fullmatch(rows[0][1][0]) or used_width(rows[0][1]) == size or size > 3:
            return Square(cells, lines, beside, [place[plain_label(label)] for label in beside], True)
    # R writes V1 or X1 above a number, and Ana.María above Ana María.
    prefixed = (
        above and beside and all(a.endswith((b, re.sub(r"\W", ".", b))) for a, b in zip(above, beside, strict=True))
    )
    evident = insist or (size > 2 and _is_hollow(cells, range(size)) and (size > 3 or _is_symmetric(cells)))
    if above and not (prefixed or evident) and is_known_header(above, set()):
        return None
    if above and beside and not prefixed:
        numbered = beside == [str(k + int(beside[0] == "1")) for k in range(size)] and not rows[0][1][0]
        if not numbered:
            return None
        beside = None
    if not (above or beside) and max(widths) < size - 1 and len(body[0][1]) != size:
        return None
    numeric = all(NUMBER.fullmatch(cell) or cell.casefold() in (*_TRUTH, *MISSING) for cell in set().union(*cells))
    return Square(cells, lines, beside or above, range(size), False) if numeric else None


def _is_likely(square: Square, name: str) -> bool:
    """Zeros on the diagonal show a matrix, and from four columns on, so does symmetry or having only 0 and 1."""
    rows, size = square.rows, len(square.rows)
    hollow, symmetric = _is_hollow(rows, range(size)), _is_symmetric(rows)
    binary = set().union(*rows) <= {"1", "1.0", *_NOTHING}
    if size == 2:
        return hollow and symmetric and square.labels is None and not binary and not rows[0][1].isdigit()
    if hollow and size == 3 and not (symmetric or binary):
        _note_three_edges(name)
    likely = hollow or (size > 3 and (symmetric or binary))
    if not likely and size > 4 and square.labels is None:
        remedy = setting("format", "matrix")
        warn(f"{name} is square, but is read as a list of edges. If it is an adjacency matrix, say {remedy}.")
    return likely


def square_listing(square: Square, grid: Grid, weighted: bool) -> Listing:
    size, tails, heads, cells = len(square.rows), [], [], []
    place = np.argsort(square.order).tolist()
    for tail, row in enumerate(square.rows):
        for column, cell in enumerate(row):
            if cell not in _NOTHING and not (place[column] == tail and cell.casefold() in MISSING):
                tails.append(tail)
                heads.append(place[column])
                cells.append(_TRUTH.get(cell.casefold(), cell))
    entries = Table(grid.name, None, [cells], [square.lines[tail] for tail in tails], grid.separator)
    values = entries.weights(0, "Write 0, or nothing, where there is no edge.")
    labels: Sequence[Hashable] = range(size)
    description = "an adjacency matrix with nodes numbered from 0"
    if square.labels is not None:
        label_of, description = label_nodes(square.labels, grid.name), "an adjacency matrix with labels"
        labels = [label_of[text] for text in square.labels]
        if len(set(labels)) < size:
            raise InputError(f"{grid.name}: two rows have labels that differ only invisibly. Rename one.")
    halves = (
        (cell for k, row in enumerate(square.rows) for cell in row[:k]),
        (cell for k, row in enumerate(square.rows) for cell in row[k + 1 :]),
    )
    half_blank = not all(map(any, halves))
    matrix = sparse.coo_array((values, (tails, heads)), shape=(size, size))
    return matrix_listing(grid.name, labels, matrix, description, weighted, half_blank)


def matrix_listing(
    name: str, labels: Sequence[Hashable], matrix: sparse.coo_array, what: str, weighted: bool, half_blank: bool = False
) -> Listing:
    """A matrix is undirected if it is symmetric or fills one triangle only."""
    matrix = matrix.tocsr()
    matrix.eliminate_zeros()
    if not weighted:
        matrix.data[:] = 1.0
    weighted = bool((matrix.data != 1).any())
    what += ", entries as weights" if weighted else ", no weights"
    # Rounding may differ between the two halves of a matrix that was computed.
    symmetric = bool(((abs(matrix - matrix.T) - 1e-12 * matrix).data <= 0).all())
    entries = sparse.triu(matrix, format="coo") if symmetric else matrix.tocoo()
    edges = list(zip(entries.row.tolist(), entries.col.tolist(), entries.data.astype(float).tolist(), strict=True))
    if symmetric:
        return Listing(name, labels, [], weighted, what, False, edges)
    if (entries.row <= entries.col).all() or (entries.row >= entries.col).all():
        doubt = f"{name} fills one triangle only, and is read as undirected. If not, say {switched_on('directed')}."
        return Listing(name, labels, edges, weighted, f"{what}, in one triangle", doubt="" if half_blank else doubt)
    return Listing(name, labels, edges, weighted, f"{what}, not symmetric: rows act on columns", True)
