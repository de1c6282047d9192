"""Products of small matrices, for use inside kernels.

BLAS first copies both factors into its own layout, which at the sizes of an update takes as long as the product.
Here a tile of the result stays in vector registers while the factors are read where they lie. LLVM maps the vectors
to whatever the processor has. No thread is started, and no sum depends on the machine's load.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpsepi.machine import Floats, leaf

_LANES = 4
_VECTOR, _LANE_NUMBERS = ir.VectorType(ir.DoubleType(), _LANES), ir.VectorType(ir.IntType(32), _LANES)
# Of a tile. Only the registers of AVX-512 hold more than 4 × 8 sums. Each sum has the same order of terms either way.
MOST_COLUMNS = 32 if binding.get_host_cpu_features().get("avx512f") else 8


def tile_of(rows: int, vectors: int, lanes: int) -> Any:
    """out[r·width + j] = Σ_k a[r·down + k·across] · b[k·width + j], with each array read from its offset on.

    That is for j below `columns`: the last vector ends there, and may overlap the one before. The sums have the
    precision of a and b, and `out` has doubles.
    """
    doubles, numbers = ir.VectorType(ir.DoubleType(), lanes), ir.VectorType(ir.IntType(32), lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *given, down, across, width, depth, columns = arguments
        a, b, out = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
            for kind, array, offset in zip(signature.args[:6:2], given[::2], given[1::2], strict=True)
        )
        bits = signature.args[0].dtype.bitwidth
        vector = doubles if bits == 64 else ir.VectorType(ir.FloatType(), lanes)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f{bits}"
        )
        starts = [*(width.type(lanes * v) for v in range(vectors - 1)), builder.sub(columns, width.type(lanes))]

        def place_of(base: Any, row: Any, v: int) -> Any:
            place = builder.add(builder.mul(row, width), starts[v])
            return builder.bitcast(builder.gep(base, [place]), (doubles if base is out else vector).as_pointer())

        sums = {(r, v): cgutils.alloca_once_value(builder, vector(None)) for r in range(rows) for v in range(vectors)}
        with cgutils.for_range(builder, depth) as loop:
            row = [builder.load(place_of(b, loop.index, v), align=8) for v in range(vectors)]
            for r in range(rows):
                place = builder.add(builder.mul(down, down.type(r)), builder.mul(across, loop.index))
                factor = builder.insert_element(vector(None), builder.load(builder.gep(a, [place])), ir.IntType(32)(0))
                factor = builder.shuffle_vector(factor, factor, numbers(None))
                for v in range(vectors):
                    builder.store(builder.call(fused, [factor, row[v], builder.load(sums[r, v])]), sums[r, v])
        for (r, v), total in sums.items():
            builder.store(builder.fpext(builder.load(total), doubles), place_of(out, width.type(r), v), align=8)

    def tile(
        _: Any, a: Any, i: Any, b: Any, j: Any, out: Any, k: Any, down: Any, across: Any, width: Any, depth: Any, n: Any
    ) -> Any:
        return types.void(a, types.intp, b, types.intp, out, *[types.intp] * 6), generate

    return intrinsic(tile)


def _transposing(_: Any, a: Any, i: Any, across: Any, out: Any, j: Any, down: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows(first: int) -> list[Any]:
            array, offset, step = arguments[first : first + 3]
            data = context.make_array(signature.args[first])(context, builder, array).data
            places = (builder.add(offset, builder.mul(step, step.type(r))) for r in range(_LANES))
            return [builder.bitcast(builder.gep(data, [place]), _VECTOR.as_pointer()) for place in places]

        block = [builder.load(row, align=8) for row in rows(0)]
        for _ in range(2):  # Interleaving twice transposes.
            block = [
                builder.shuffle_vector(block[r], block[r + 2], _LANE_NUMBERS([low, low + 4, low + 1, low + 5]))
                for r in (0, 1)
                for low in (0, 2)
            ]
        for vector, row in zip(block, rows(3), strict=True):
            builder.store(vector, row, align=8)

    return types.void(a, types.intp, types.intp, out, types.intp, types.intp), generate


_tile_4x4, _tile_4x8 = tile_of(4, 1, 4), tile_of(4, 2, 4)
_tile_4x16, _tile_4x24, _tile_4x32 = (tile_of(4, vectors, 8) for vectors in (2, 3, 4))
_tile_1x8, _tile_1x16, _tile_1x24, _tile_1x32 = tile_of(1, 2, 4), *(tile_of(1, vectors, 8) for vectors in (2, 3, 4))
_transpose_4x4: Any = intrinsic(_transposing)


@leaf
def multiply(
    a: Floats, down: int, across: int, b: Floats, out: Floats, rows: int, depth: int, width: int, lower: bool
) -> None:
    """out = a · b on flat arrays, where entry [r, k] of a is `a[r·down + k·across]`.

    If `lower`, entries above the diagonal may be left out. The last tile of a row or column overlaps the one before.
    """
    if rows < 4 or width < 4:
        for r in range(rows):
            combine_rows(a, r * down, across, b, out, r * width, depth, width)
        return
    done = 0
    while done < width:
        n = max(_share(width - done, min(MOST_COLUMNS, 16) if lower else MOST_COLUMNS), 4)
        j = min(done, width - n)
        for next_row in range(done if lower else 0, rows, 4):
            r = min(next_row, rows - 4)
            if n == 4:
                _tile_4x4(a, r * down, b, j, out, r * width + j, down, across, width, depth, n)
            elif n <= 8:
                _tile_4x8(a, r * down, b, j, out, r * width + j, down, across, width, depth, n)
            elif n <= 16:
                _tile_4x16(a, r * down, b, j, out, r * width + j, down, across, width, depth, n)
            elif n <= 24:
                _tile_4x24(a, r * down, b, j, out, r * width + j, down, across, width, depth, n)
            else:
                _tile_4x32(a, r * down, b, j, out, r * width + j, down, across, width, depth, n)
        done += n


@leaf
def _share(left: int, most: int) -> int:
    """The columns of the next tile. It leaves the last one more than a single vector, if tiles can be that wide."""
    return left if left <= most else most - 8 * (most > 16 and left <= most + 8)


@leaf
def combine_rows(a: Floats, start: int, across: int, b: Floats, out: Floats, to: int, depth: int, width: int) -> None:
    """out[to + j] = Σ_k a[start + k·across] · b[k·width + j]."""
    if width >= 4:
        j = 0
        while j < width:
            n = _share(width - j, 32)
            if n <= 8:
                _tile_1x8(a, start, b, j, out, to + j, 0, across, width, depth, n)
            elif n <= 16:
                _tile_1x16(a, start, b, j, out, to + j, 0, across, width, depth, n)
            elif n <= 24:
                _tile_1x24(a, start, b, j, out, to + j, 0, across, width, depth, n)
            else:
                _tile_1x32(a, start, b, j, out, to + j, 0, across, width, depth, n)
            j += n
    else:
        for j in range(width):
            total = 0.0
            for k in range(depth):
                total += a[start + k * across] * b[k * width + j]
            out[to + j] = total


@leaf
def transpose(matrix: Floats, rows: int, columns: int, out: Floats) -> None:
    if rows < 4 or columns < 4:
        for i in range(rows):
            for j in range(columns):
                out[j * rows + i] = matrix[i * columns + j]
        return
    for next_row in range(0, rows, 4):
        for next_column in range(0, columns, 4):
            i, j = min(next_row, rows - 4), min(next_column, columns - 4)
            _transpose_4x4(matrix, i * columns + j, columns, out, j * rows + i, rows)
