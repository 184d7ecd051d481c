"""As `vector_math`, in single precision, of which a vector instruction takes twice as many."""

import math

import numpy as np

from siren_dist.numerics.accelerate import kernel

ZERO, ONE = np.float32(0), np.float32(1)
_LN2, _HALF, _LARGEST_EXPONENT = np.float32(math.log(2.0)), np.float32(0.5), np.float32(80)
_EXP = tuple(np.float32(1 / math.factorial(n)) for n in range(6, -1, -1))


@kernel
def single_exp(x: np.float32) -> np.float32:
    """Good to 1e-5 of itself. The argument is held within +-80, so the result is a normal number."""
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    power = np.floor(x / _LN2 + _HALF)
    rest, total = x - power * _LN2, ZERO
    for coefficient in _EXP:
        total = total * rest + coefficient
    return total * np.int32((np.int32(power) + 127) << 23).view(np.float32)


@kernel
def single_cell(position: np.float32, cells: int) -> tuple[int, np.float32]:
    """The cell of a table that holds a position, and the way across it. Beyond its ends, or at NaN, it is at an end."""
    position = position if position > ZERO else ZERO
    position = position if position < np.float32(cells) else np.float32(cells)
    start = min(np.floor(position), np.float32(cells - 1))
    return int(np.int64(np.uint32(np.int32(start)))), position - start
