"""What lets a compiled loop use vector instructions, and so run about five times as fast.

Numba calls the C library for exp, log and sincos one element at a time: here they are polynomials, good to about
1e-13. Integers that come from floats are 32 bits wide, since AVX2 converts no others.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel

LANES = 128
_LITTLE_ENDIAN = sys.byteorder == "little"
_LN2 = math.log(2.0)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_ATANH = tuple(2 / n for n in range(17, 0, -2))
_SIN = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(17, 0, -2))
_COS = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(18, -1, -2))
# Abramowitz and Stegun 26.2.19, in falling powers
_NORMAL = tuple(map(np.float32, (5.383e-6, 4.88906e-5, 3.80036e-5, 0.0032776263, 0.0211410061, 0.049867347, 1.0)))


def _scaled_tail(t: Array) -> Array:
    """The normal tail beyond x, times exp(x^2 / 2). From x = 0 to 8, t = 12 / (4 + x) - 2 runs from 1 to -1."""
    return np.array([math.erfc(x / math.sqrt(2)) / 2 * math.exp(x * x / 2) for x in 12 / (t + 2) - 4])


_MILLS = tuple(
    np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(_scaled_tail, 13))[::-1].tolist()
)


def _lanes(_: Any) -> Any:
    """An array of LANES numbers on the stack. A loop that reads tables at computed places is vectorized only if
    it writes where no table can be."""
    kind = numba.float64[::1]

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = cgutils.alloca_once(builder, context.get_value_type(numba.float64), size=LANES)
        size, step = (context.get_constant(numba.intp, number) for number in (LANES, 8))
        context.populate_array(array, data=data, shape=[size], strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return kind(), generate


lanes: Callable[[], Array] = cast(Any, intrinsic(_lanes))


def _bits_of_pair(_: Any, table: Any, index: Any) -> Any:
    """The eight bytes that start at one entry of a C-ordered table in single precision."""
    if (table.dtype, table.ndim, table.layout) != (numba.float32, len(index), "C"):
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array, indices = context.make_array(table)(context, builder, arguments[0]), arguments[1]
        entry = cgutils.get_item_pointer(context, builder, table, array, cgutils.unpack_tuple(builder, indices))
        pair = context.get_value_type(numba.uint64)
        return builder.load(builder.bitcast(entry, pair.as_pointer()), align=4)

    return numba.uint64(table, numba.types.UniTuple(numba.intp, table.ndim)), generate


_pair_bits: Callable[[Array, tuple[int, ...]], np.uint64] = cast(Any, intrinsic(_bits_of_pair))


@kernel
def between(table: Array, index: tuple[int, ...], t: float) -> float:
    """t of the way from table[index] to the next entry of its row, in one look-up where a plain loop makes two."""
    bits = _pair_bits(table, index)
    low, high = np.uint32(bits).view(np.float32), np.uint32(bits >> np.uint64(32)).view(np.float32)
    first, second = (low, high) if _LITTLE_ENDIAN else (high, low)
    return float(first + t * (second - first))


@kernel
def clip(x: float, low: float, high: float) -> float:
    """NaN gives `low`."""
    x = x if x > low else low
    return x if x < high else high


@kernel
def cell(position: float, cells: int) -> tuple[int, float]:
    """The index of the table's cell that is nearest to a position, and the position at which that cell starts."""
    start = np.floor(clip(position, 0.0, cells - 1.0))
    return int(np.int64(np.uint32(np.int32(start)))), start  # unsigned: no test for a negative index is compiled


@kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """In falling powers. The odd and the even ones are summed apart, so that the processor works on both at once."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for coefficient in coefficients[2:]:
        odd, even = even, odd * square + coefficient
    return even + x * odd


@kernel
def exp(x: float) -> float:
    """The argument is held within +-700, so the result is never zero or infinite."""
    x = min(max(x, -700.0), 700.0)
    power = np.floor(x * (1 / _LN2) + 0.5)
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return _polynomial(_EXP, x - power * _LN2) * scale


@kernel
def log(x: float) -> float:
    """For a positive, finite argument."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(power) * _LN2 + ratio * _polynomial(_ATANH, ratio * ratio)


@kernel
def sincos(x: float) -> tuple[float, float]:
    half_turns = np.floor(x * (1 / np.pi) + 0.5)
    sign = 1.0 - 2.0 * (half_turns - 2.0 * np.floor(0.5 * half_turns))
    rest = x - half_turns * np.pi
    return sign * rest * _polynomial(_SIN, rest * rest), sign * _polynomial(_COS, rest * rest)


@kernel
def single_normal_cdf(x: np.float32) -> np.float32:
    """In single precision: good to 1e-6, and to 1% of itself down to -4. It levels off at -9."""
    size, total = min(abs(x), np.float32(9)), np.float32(0)
    for coefficient in _NORMAL:
        total = total * size + coefficient
    for _ in range(4):
        total *= total
    tail = np.float32(0.5) / total
    return np.float32(1) - tail if x > 0 else tail


@kernel
def normal_cdfs(x: Array) -> Array:
    """Of a flat array, four times as fast as SciPy's. The lesser tail is good to 1e-10 of itself, down to -8."""
    result = np.empty(len(x))
    for i in range(len(x)):
        size = min(abs(x[i]), 8.0)
        tail = exp(-size * size / 2) * _polynomial(_MILLS, 12 / (4 + size) - 2)
        result[i] = 1 - tail if x[i] > 0 else tail
    return result


@kernel
def cosines(x: Array) -> Array:
    result = np.empty(len(x))
    for i in range(len(x)):
        result[i] = sincos(x[i])[1]
    return result


@kernel
def logarithms(x: Array) -> Array:
    """Of a flat array of positive numbers."""
    result = np.empty(len(x))
    for i in range(len(x)):
        result[i] = log(x[i])
    return result


@kernel
def to_shares(terms: Array) -> Array:
    """Turn logarithms (component, point) into shares of their sum, in place, and return ln of that sum."""
    largest, total = terms[0].copy(), np.zeros(terms.shape[1])
    for k in range(1, len(terms)):
        for m in range(len(total)):
            largest[m] = max(largest[m], terms[k, m])
    for k in range(len(terms)):
        for m in range(len(total)):
            terms[k, m] = exp(max(terms[k, m] - largest[m], -50.0))
            total[m] += terms[k, m]
    for k in range(len(terms)):
        for m in range(len(total)):
            terms[k, m] /= total[m]
    for m in range(len(total)):
        total[m] = largest[m] + log(total[m])
    return total
