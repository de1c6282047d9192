"""Matrix Market, through SciPy, after the checks that it does not make."""

import io
import re

import numpy as np
from scipy import sparse

from mpsepi import limits
from mpsepi.errors import InputError, show, warn
from mpsepi.io.networks.listing import Listing
from mpsepi.io.networks.matrices import matrix_listing
from mpsepi.io.tables.wording import no_weights
from mpsepi.system.overlap import ignoring


def market_listing(text: str, name: str, weighted: bool) -> Listing:
    """Nodes are numbered from 1, as the file numbers them."""
    from scipy.io import mminfo, mmread

    # Some collections open with a single %, and the library expects every line to end.
    text = re.sub(r"^\s*%+matrixmarket", "%%MatrixMarket", text, count=1, flags=re.IGNORECASE)
    data = re.sub(r"\r\n?", "\n", text).rstrip().encode() + b"\n"
    try:
        rows, columns, count, layout, kind, symmetry = mminfo(io.BytesIO(data))
        if rows != columns or kind == "complex" or rows < 1:
            raise InputError(f"{name} holds a {kind} matrix of {rows:,} × {columns:,}. A network's is square and real.")
        limits.within(rows, limits.MOST_NODES, name, "nodes")
        if (count if layout == "coordinate" else rows * (rows - 1) // 2) > data.count(b"\n"):
            raise InputError(f"{name} has fewer entries than its header says. Check that it is whole.")
        if bad := re.search(rb"^(?!%)[^\n]*?[^-+.0-9eE\s]", data, re.MULTILINE):  # The library would read 0,5 as 0.
            line = data.count(b"\n", 0, bad.end()) + 1
            raise InputError(
                f"{name}, line {line}: {show(bad[0].decode(errors='replace'))} is not a number. Correct it."
            )
        real = re.sub(rb"(?i)\binteger\b", b"real", data, count=int(kind == "integer") or -1)
        if mirrored := layout == "coordinate" and symmetry == "symmetric":  # Both halves, if listed, would be added.
            real = re.sub(rb"(?i)symmetric", b"general", real, count=1)
        with ignoring(DeprecationWarning):  # Either return type will do.
            matrix = sparse.coo_array(mmread(io.BytesIO(real))).astype(float)
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as cause:
        named = re.match(r"Line (\d+)", str(cause))
        raise InputError(
            f"{name}{f', line {named[1]}' if named else ''}: this is not valid Matrix Market. It needs a line such as "
            '"%%MatrixMarket matrix coordinate real general"; one with the numbers of rows, columns and entries; and '
            "just that many entries, with rows and columns counted from 1. Correct it."
        ) from None
    if weighted and kind == "pattern" and len(data.rstrip().rpartition(b"\n")[2].split()) > 2 and count:
        warn(f'{name}: its third column is not used. If it holds weights, write "real" for "pattern" on line 1.')
    if weighted and len(wrong := np.flatnonzero(~np.isfinite(matrix.data) | (matrix.data < 0))):
        raise InputError(
            f"{name}: the entry in row {matrix.row[wrong[0]] + 1} and column {matrix.col[wrong[0]] + 1} is "
            f"{matrix.data[wrong[0]]:g}, and no weight. Correct it, or ignore weights with {no_weights()}."
        )
    matrix = abs(matrix.tocsr()).maximum(abs(matrix.T)).tocoo() if mirrored else matrix
    return matrix_listing(name, range(1, rows + 1), matrix, "Matrix Market with nodes numbered from 1", weighted)
