"""Provide fast vectorised code for two operations that numba does not vectorise: small matrix products, and exp.

For matrices this small, BLAS spends as long copying its operands as multiplying them. So the product is written in
portable LLVM vector code, in tiles that are small enough to stay in the CPU's registers.
"""

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel

LANES = 16
"""The number of columns in a tile of the matrix product. Its right-hand matrix must have a multiple of this many."""

_intrinsic: Any = intrinsic  # its callers leave out the first argument, which mypy cannot know
_overload: Any = overload  # it takes more options than it declares
_TILE_ROWS = 6  # 6 x 16 sums fill 12 of AVX2's 16 registers
# AVX-512's registers are twice as wide, so it needs wider tiles to keep busy. The sums are the same in either case.
_TILE_WIDTHS = (2 * LANES, LANES) if binding.get_host_cpu_features().get("avx512f") else (LANES,)


def _emit_tile(
    builder: Any, height: int, n_lanes: int, depth: Any, operands: Any, add: Any, ahead: Any
) -> None:
    """Generate the LLVM code for one tile of a matrix product: `height` rows by `n_lanes` columns.

    `operands` holds a (pointer, row length) pair for each of the left, right and output matrices.
    """
    left, right, out = operands
    word = ir.IntType(32)

    def at(operand: Any, row: Any) -> Any:
        pointer, stride = operand
        return builder.gep(pointer, [builder.mul(stride.type(row) if isinstance(row, int) else row, stride)])

    def as_vector(cell: Any) -> Any:
        return builder.bitcast(cell, ir.VectorType(cell.type.pointee, n_lanes).as_pointer())

    lanes = ir.VectorType(left[0].type.pointee, n_lanes)
    first = ir.Constant(ir.VectorType(word, n_lanes), None)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    prefetch = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    left_ahead, right_ahead = cgutils.unpack_tuple(builder, ahead)

    def fetch(cell: Any, offset: Any) -> None:
        coming = builder.bitcast(builder.gep(cell, [offset]), cgutils.voidptr_t)
        builder.call(prefetch, [coming, word(0), word(2), word(1)])

    sums = [cgutils.alloca_once_value(builder, ir.Constant(lanes, None)) for _ in range(height)]
    with cgutils.for_range(builder, depth) as loop:
        cell = at(right, loop.index)
        for first_lane in range(0, n_lanes, LANES):  # LANES values in float32 fill one cache line
            fetch(builder.gep(cell, [word(first_lane)]), right_ahead)
        # Over the whole loop, this prefetches as many values as the tile's rows hold.
        fetch(at((left[0], loop.index), height), left_ahead)
        columns = builder.load(as_vector(cell), align=4)
        for row, total in enumerate(sums):
            factor = builder.load(builder.gep(at(left, row), [loop.index]))
            broadcast = builder.insert_element(ir.Constant(lanes, None), factor, word(0))
            term = builder.fmul(
                builder.shuffle_vector(broadcast, broadcast, first), columns, flags=["contract"]
            )
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    targets = [as_vector(at(out, row)) for row in range(height)]
    values = [builder.fpext(builder.load(total), targets[0].type.pointee) for total in sums]
    with builder.if_else(add) as (adding, replacing):
        with adding:
            for target, value in zip(targets, values, strict=True):
                builder.store(builder.fadd(builder.load(target, align=4), value), target, align=4)
        with replacing:
            for target, value in zip(targets, values, strict=True):
                builder.store(value, target, align=4)


@_intrinsic
def _band(_: Any, left: Any, right: Any, out: Any, place: Any, add: Any, ahead: Any) -> Any:
    """Compute one row of tiles of the matrix product. `place` holds the index of its first row and its height."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3))
        top, rows = cgutils.unpack_tuple(builder, arguments[3])
        depth = builder.extract_value(a.shape, 1)
        width = builder.extract_value(b.shape, 1)
        left_rows = builder.gep(a.data, [builder.mul(top, depth)])
        out_rows = builder.gep(c.data, [builder.mul(top, width)])
        start = width.type(0)
        for n_lanes in _TILE_WIDTHS:  # The widest tiles cover what they can, and narrower ones the rest.
            step = width.type(n_lanes)
            stop = builder.sub(width, builder.srem(width, step))
            for count in range(1, _TILE_ROWS + 1):
                with (
                    builder.if_then(builder.icmp_signed("==", rows, rows.type(count))),
                    cgutils.for_range_slice(builder, start, stop, step) as (side, _),
                ):
                    columns = [(builder.gep(pointer, [side]), width) for pointer in (b.data, out_rows)]
                    operands = [(left_rows, depth), *columns]
                    _emit_tile(builder, count, n_lanes, depth, operands, *arguments[4:])
            start = stop

    matrices = all(array.layout == "C" and array.ndim == 2 for array in (left, right, out))
    if matrices and left.dtype == right.dtype:
        pair = types.UniTuple(types.intp, 2)
        return types.void(left, right, out, pair, types.boolean, pair), generate
    return None


def product(left: Any, right: Any, out: Any, add: Any, ahead: Any) -> Any:
    """Write the matrix product ``left @ right`` into `out`, or add it if `add`. Only numba code can call this.

    `left` is (rows, depth), `right` is (depth or more, columns) and `out` is (rows, columns). All are C-contiguous, and
    `out` may be float64 when the others are float32. `ahead` holds two offsets, in elements, from `left` and from
    `right`. The data there are prefetched into the CPU cache for the next call.
    """
    rows = left.shape[0]
    tiles = (rows + _TILE_ROWS - 1) // _TILE_ROWS
    row = 0
    for tile in range(tiles):
        height = (rows - row) // (tiles - tile)  # even heights: a thin last tile would leave the units idle
        _band(left, right, out, (row, height), add, ahead)
        row += height


@_overload(product, jit_options={"_nrt": False, "error_model": "numpy"})
def _compile_product(left: Any, right: Any, out: Any, add: Any, ahead: Any) -> Any:
    """Make `product` callable in numba code. As an overload, it is not compiled again for each constant argument."""
    return product


@kernel(inline=True, allocates=False)
def add_product(left: NDArray, right: NDArray, out: NDArray) -> None:
    """Add ``left @ right`` to `out`, without prefetching. Use it for matrices that are already in the CPU cache."""
    product(left, right, out, True, (0, 0))


@kernel(inline=True, allocates=False)
def transpose_into(maps: NDArray, out: NDArray) -> None:
    """Write the transpose of `maps` (rows, voxels) into the first columns of `out` (voxels, padded rows)."""
    for row in range(maps.shape[0]):
        for voxel in range(maps.shape[1]):
            out[voxel, row] = maps[row, voxel]


@_intrinsic
def _as_float(_: Any, bits: Any) -> Any:
    """Reinterpret the bits of an int32 as a float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return types.float32(types.int32), generate


def exp_negative(x: Any) -> Any:
    """Return exp(x) for x <= 0.

    In numba code, float32 values use a fast polynomial, with a relative error of 5e-6 and a floor of exp(-60).
    """
    return math.exp(x)


@_overload(exp_negative, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _compile_exp_negative(x: Any) -> Any:
    """Choose the compiled form of `exp_negative`: a polynomial for float32, and the exact function otherwise."""
    single = np.float32
    c1, c2, c3, c4, c5, c6 = (single(math.log(2) ** n / math.factorial(n)) for n in range(1, 7))

    def by_polynomial(x: Any) -> Any:
        # The floor keeps products of the result clear of subnormal numbers, which are very slow.
        power = (x if x > single(-60) else single(-60)) * single(1 / math.log(2))
        # exp(x) = 2^whole × 2^f. The first factor is built from its exponent bits, and the second is a Taylor series.
        whole = np.int32(power - single(0.5))
        f = power - single(whole)
        series = single(1) + f * (c1 + f * (c2 + f * (c3 + f * (c4 + f * (c5 + f * c6)))))
        return series * _as_float(np.int32((whole + 127) << 23))

    return by_polynomial if x == types.float32 else exp_negative
