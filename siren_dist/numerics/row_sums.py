"""A weighted sum of rows of a table, kept in the processor's vector registers.

LLVM leaves the running sum of a plain loop in memory, which takes about three times as long.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import lean_kernel

WIDTH = 32


def _sum_columns(_: Any, table: Any, width: Any, row: Any, lower: Any, upper: Any, count: Any, weights: Any) -> Any:
    """`sum_rows` over the first WIDTH columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(place: int) -> Any:
            return context.make_array(signature.args[place])(context, builder, arguments[place]).data

        vector, lanes, fast = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH), ["contract"]

        def load(pointer: Any, offset: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer()), align=4)

        def repeated(pointer: Any, index: Any) -> Any:
            first = builder.insert_element(vector(None), builder.load(builder.gep(pointer, [index])), ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, lanes(None))

        width, totals = arguments[1], [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]
        with cgutils.for_range(builder, arguments[5]) as loop:
            start = builder.mul(builder.zext(builder.load(builder.gep(data(2), [loop.index])), width.type), width)
            for total, offset, place in zip(totals, (start, builder.add(start, width)), (3, 4), strict=True):
                term = builder.fmul(load(data(0), offset), repeated(data(place), loop.index), flags=fast)
                builder.store(builder.fadd(builder.load(total), term, flags=fast), total)
        result = builder.fmul(builder.fadd(*map(builder.load, totals)), load(data(6), width.type(0)))
        for half in (16, 8, 4, 2, 1):
            turned = lanes([(lane + half) % WIDTH for lane in range(WIDTH)])
            result = builder.fadd(result, builder.shuffle_vector(result, result, turned))
        return builder.extract_element(result, ir.IntType(32)(0))

    return numba.float32(table, numba.intp, row, lower, upper, numba.intp, weights), generate


_columns: Callable[..., float] = cast(Any, intrinsic(_sum_columns))


@lean_kernel
def sum_rows(table: Array, row: np.ndarray, lower: Array, upper: Array, count: int, weights: Array) -> float:
    """The sum over i < count of (lower[i] table[row[i]] + upper[i] table[row[i] + 1]) . weights.

    `table` is flattened, and its width, that of `weights`, is a multiple of WIDTH. Arrays are contiguous float32,
    and `row` is uint32.
    """
    total = 0.0
    for start in range(0, len(weights), WIDTH):
        total += _columns(table[start:], len(weights), row, lower, upper, count, weights[start:])
    return total
