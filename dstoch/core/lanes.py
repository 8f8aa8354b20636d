"""Operations on eight neighbouring numbers at once, for kernels. The compiler leaves a loop this short scalar.

Arrays are contiguous, and positions count their elements as if they were flat.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int64, void
from numba.extending import intrinsic

from dstoch.core.vectormath import LANES

_INDEX = ir.IntType(32)


class _Emitter:
    """Writes the instructions of one intrinsic, whose arguments come as an array followed by a position in it."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self._builder, self._types, self._arguments = context, builder, signature.args, arguments

    def load(self, array: int, element: Any, offset: int = 0) -> Any:
        vector = ir.VectorType(element, LANES)
        return self._builder.load(self._address(array, vector, offset), align=8, typ=vector)

    def store(self, array: int, vector: Any) -> None:
        self._builder.store(vector, self._address(array, vector.type, 0), align=8)

    def repeat(self, scalar: Any) -> Any:
        vector = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        for lane in range(LANES):
            vector = self._builder.insert_element(vector, scalar, _INDEX(lane))
        return vector

    def _address(self, array: int, vector: Any, offset: int) -> Any:
        data = self._context.make_array(self._types[array])(self._context, self._builder, self._arguments[array]).data
        position = self._builder.add(self._arguments[array + 1], ir.IntType(64)(offset))
        return self._builder.bitcast(self._builder.gep(data, [position]), vector.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def add_multiple(_typing: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """target[at + k] += factor * source[start + k], for floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit, element = _Emitter(context, builder, signature, arguments), ir.DoubleType()
        product = builder.fmul(emit.repeat(arguments[4]), emit.load(2, element))
        emit.store(0, builder.fadd(emit.load(0, element), product))

    return void(target, int64, source, int64, float64), generate


@intrinsic  # type: ignore[untyped-decorator]
def slide_in(_typing: Any, queue: Any, at: Any, value: Any) -> Any:
    """queue[at + k] = min(max(value, queue[at + k]), queue[at + k + 1]), for integers. It reads 2 * LANES of them.

    Done along an ascending queue, that inserts the value and drops the least.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit, element = _Emitter(context, builder, signature, arguments), ir.IntType(64)
        these, new = emit.load(0, element), emit.repeat(arguments[2])
        # A shuffle, because a load that straddles two recent stores would stall.
        shift = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(1, LANES + 1)))
        following = builder.shuffle_vector(these, emit.load(0, element, LANES), shift)
        later = builder.select(builder.icmp_signed(">", new, these), new, these)
        emit.store(0, builder.select(builder.icmp_signed("<", later, following), later, following))

    return void(queue, int64, int64), generate


def aligned_zeros(length: int, dtype: Any) -> Any:
    """Allocate 8-byte numbers so that no group of LANES straddles two cache lines."""
    spare = np.zeros(length + LANES, dtype)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + length]
