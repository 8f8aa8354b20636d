"""Eight numbers in one vector register, for kernels. The compiler leaves a loop this short scalar.

Arrays are contiguous and hold 8-byte numbers. Positions count their elements as if they were flat.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int64, types, void
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from dstoch.core.vectormath import LANES

SCRATCH = 16 * LANES
LEAST_QUEUED, MAX_QUEUED = 1 << 52, 2046 << 52  # the bits of normal floats
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Point to the lanes that the first two arguments, an array and a position, name."""
    array = signature.args[0]
    element = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(element, context.get_value_type(_Lanes(array.dtype)).as_pointer())


def _repeated(builder: Any, scalar: Any) -> Any:
    vector = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, scalar, _INDEX(lane))
    return vector


@intrinsic
def load(_typing: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=vector)

    return _Lanes(array.dtype)(array, int64), generate


@intrinsic
def store(_typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return void(array, int64, lanes), generate


@intrinsic
def first(_typing: Any, lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.extract_element(arguments[0], _INDEX(0))

    return lanes.dtype(lanes), generate


@intrinsic
def add_multiple(_typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """Return total + factor * lanes, for floats. The products must be exact, as some processors skip rounding them."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        name, shape = f"llvm.fmuladd.v{LANES}f64", ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, shape, name)
        return builder.call(fused, [_repeated(builder, arguments[1]), arguments[2], arguments[0]])

    return total(total, float64, lanes), generate


@intrinsic
def slide_in(_typing: Any, these: Any, later: Any, value: Any) -> Any:
    """Return min(max(value, q[k]), q[k + 1]), where the integers q are `these` and then the `later` ones.

    Done along an ascending queue, that inserts the value and drops the least. The integers lie from `LEAST_QUEUED` to
    `MAX_QUEUED`, where they sort as the floats with their bits do. Without AVX-512, only floats have a min and a max.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        shift = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(1, LANES + 1)))
        floats = ir.VectorType(ir.DoubleType(), LANES)
        here, after, new = (builder.bitcast(x, floats) for x in (*arguments[:2], _repeated(builder, arguments[2])))
        following = builder.shuffle_vector(here, after, shift)
        greater = builder.select(builder.fcmp_ordered(">", new, here), new, here)
        least = builder.select(builder.fcmp_ordered("<", greater, following), greater, following)
        return builder.bitcast(least, arguments[0].type)

    return these(these, later, int64), generate


@intrinsic
def first_half(_typing: Any, these: Any, others: Any) -> Any:
    """Take the first half from `these` and the second from `others`. The compiler drops the work on what is left."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        taken = [lane if lane < LANES // 2 else LANES + lane for lane in range(LANES)]
        return builder.shuffle_vector(*arguments, ir.Constant(ir.VectorType(_INDEX, LANES), taken))

    return these(these, others), generate


@intrinsic
def scratch(_typing: Any) -> Any:
    """Point to room for `SCRATCH` floats on the stack, which lasts until the calling function returns."""

    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), SCRATCH)

    return types.CPointer(float64)(), generate


def aligned_zeros(length: int, dtype: Any) -> Any:
    """Allocate an array in which no group of lanes straddles two cache lines."""
    spare = np.zeros(length + LANES, dtype)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + length]
