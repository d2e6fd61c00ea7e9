"""Two building blocks that numba does not vectorise by itself: a small matrix product, and exp.

BLAS spends as long packing operands of this size as multiplying them, so the product is written out as
register tiles in portable LLVM vector code.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel

LANES = 16
"""Columns in a tile. The right-hand operand of `add_product` has a multiple of this many."""

_intrinsic: Any = intrinsic  # its callers leave out the first argument, which mypy cannot know
_TILE_ROWS = 6  # 6 x 16 sums fill 12 of AVX2's 16 registers


def _emit_tile(builder: Any, height: int, depth: Any, left: Any, right: Any, out: Any) -> None:
    """out[:height, :LANES] += left[:height, :depth] @ right[:depth, :LANES]; each is (pointer, row length)."""

    def at(operand: Any, row: Any, vector: bool) -> Any:
        pointer, stride = operand
        row = stride.type(row) if isinstance(row, int) else row
        cell = builder.gep(pointer, [builder.mul(row, stride)])
        return (
            builder.bitcast(cell, ir.VectorType(pointer.type.pointee, LANES).as_pointer()) if vector else cell
        )

    lanes = ir.VectorType(left[0].type.pointee, LANES)
    first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    sums = [cgutils.alloca_once_value(builder, ir.Constant(lanes, None)) for _ in range(height)]
    with cgutils.for_range(builder, depth) as loop:
        columns = builder.load(at(right, loop.index, True), align=4)
        for row, total in enumerate(sums):
            factor = builder.load(builder.gep(at(left, row, False), [loop.index]))
            spread = builder.insert_element(ir.Constant(lanes, None), factor, ir.IntType(32)(0))
            term = builder.fmul(builder.shuffle_vector(spread, spread, first), columns, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for row, total in enumerate(sums):
        target = at(out, row, True)
        value = builder.load(total)
        if target.type.pointee != lanes:
            value = builder.fpext(value, target.type.pointee)
        builder.store(builder.fadd(builder.load(target, align=4), value), target, align=4)


@_intrinsic
def _add_tile(_: Any, left: Any, right: Any, out: Any, row: Any, column: Any, height: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3))
        top, side, rows = arguments[3:]
        depth, width = builder.extract_value(a.shape, 1), builder.extract_value(b.shape, 1)
        operands = (
            (builder.gep(a.data, [builder.mul(top, depth)]), depth),
            (builder.gep(b.data, [side]), width),
            (builder.gep(c.data, [builder.add(builder.mul(top, width), side)]), width),
        )
        for count in range(1, _TILE_ROWS + 1):
            with builder.if_then(builder.icmp_signed("==", rows, rows.type(count))):
                _emit_tile(builder, count, depth, *operands)

    if (
        all(array.layout == "C" and array.ndim == 2 for array in (left, right, out))
        and left.dtype == right.dtype
    ):
        return types.void(left, right, out, types.intp, types.intp, types.intp), generate
    return None


@kernel()
def add_product(left: NDArray, right: NDArray, out: NDArray) -> None:
    """out (rows, columns) += left (rows, depth) @ right (depth or more, columns).

    All are C-contiguous. `out` may be float64 where the others are float32.
    """
    rows = left.shape[0]
    tiles = (rows + _TILE_ROWS - 1) // _TILE_ROWS
    row = 0
    for tile in range(tiles):
        height = (rows - row) // (tiles - tile)  # even heights: a thin last tile would leave the units idle
        for column in range(0, right.shape[1], LANES):
            _add_tile(left, right, out, row, column, height)
        row += height


@kernel()
def transpose_into(maps: NDArray, out: NDArray) -> None:
    """out (voxels, padded rows)[:, :rows] = maps (rows, voxels)'."""
    for row in range(maps.shape[0]):
        for voxel in range(maps.shape[1]):
            out[voxel, row] = maps[row, voxel]


@_intrinsic
def _as_float(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return types.float32(types.int32), generate


def exp_negative(x: Any) -> Any:
    """exp(x) for x <= 0. In float32 it is a polynomial, good to 1e-6, and never below exp(-60)."""
    return math.exp(x)


@overload(exp_negative, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _compile_exp_negative(x: Any) -> Any:
    single = np.float32
    c1, c2, c3, c4, c5, c6 = (single(math.log(2) ** n / math.factorial(n)) for n in range(1, 7))

    def by_polynomial(x: Any) -> Any:
        # The floor keeps products of the result clear of subnormal numbers, which are very slow.
        power = (x if x > single(-60) else single(-60)) * single(1 / math.log(2))
        whole = np.int32(power - single(0.5))
        f = power - single(whole)
        series = single(1) + f * (c1 + f * (c2 + f * (c3 + f * (c4 + f * (c5 + f * c6)))))
        return series * _as_float(np.int32((whole + 127) << 23))

    return by_polynomial if x == types.float32 else exp_negative
