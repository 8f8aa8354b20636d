"""These SIMD operations let kernels work on eight numbers (lanes) in one vector register.

They are written as LLVM instructions, because the compiler does not vectorise a loop this short.
Arrays are contiguous and hold 8-byte numbers. Positions count their elements as if they were flat.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import float64, int64, types, void
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from dstoch.core.vectormath import LANES

Values: TypeAlias = Sequence[ir.Value]
_Intrinsic: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value | None]]
_Scalar = TypeVar("_Scalar", bound=np.generic)

SCRATCH = 16 * LANES
MIN_QUEUED, MAX_QUEUED = 1 << 52, 2046 << 52  # the bits of normal floats
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    """This is numba's type for a vector of `LANES` numbers."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """This tells numba to keep a `_Lanes` in an LLVM vector."""

    def __init__(self, manager: DataModelManager, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    """Return a pointer to the vector that starts in the array `arguments[0]` at position `arguments[1]`."""
    array = signature.args[0]
    element = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(element, context.get_value_type(_Lanes(array.dtype)).as_pointer())


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    vector = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, scalar, _INDEX(lane))
    return vector


@intrinsic
def load(_typing: Context, array: types.Array, at: types.Integer) -> _Intrinsic:
    """Return the vector `array[at : at + LANES]`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=vector)

    return _Lanes(array.dtype)(array, int64), generate


@intrinsic
def store(_typing: Context, array: types.Array, at: types.Integer, lanes: _Lanes) -> _Intrinsic:
    """Write a vector to `array[at : at + LANES]`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return void(array, int64, lanes), generate


@intrinsic
def first(_typing: Context, lanes: _Lanes) -> _Intrinsic:
    """Return a vector's first number."""

    def generate(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        return builder.extract_element(arguments[0], _INDEX(0))

    return lanes.dtype(lanes), generate


@intrinsic
def add_multiple(_typing: Context, total: _Lanes, factor: types.Float, lanes: _Lanes) -> _Intrinsic:
    """Return total + factor * lanes, for floats. The products must be exact, as some processors skip rounding them."""

    def generate(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        vector = arguments[0].type
        name, shape = f"llvm.fmuladd.v{LANES}f64", ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, shape, name)
        return builder.call(fused, [_broadcast(builder, arguments[1]), arguments[2], arguments[0]])

    return total(total, float64, lanes), generate


@intrinsic
def slide_in(_typing: Context, these: _Lanes, later: _Lanes, value: types.Integer) -> _Intrinsic:
    """Return min(max(value, q[k]), q[k + 1]), where the integers q are `these` and then the `later` ones.

    Done along an ascending queue, that inserts the value and drops the smallest. The integers lie from `MIN_QUEUED` to
    `MAX_QUEUED`, where they sort as the floats with their bits do. Without AVX-512, only floats have a min and a max.
    """

    def generate(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        shift = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(1, LANES + 1)))
        floats = ir.VectorType(ir.DoubleType(), LANES)
        here, after, new = (builder.bitcast(x, floats) for x in (*arguments[:2], _broadcast(builder, arguments[2])))
        following = builder.shuffle_vector(here, after, shift)
        greater = builder.select(builder.fcmp_ordered(">", new, here), new, here)
        least = builder.select(builder.fcmp_ordered("<", greater, following), greater, following)
        return builder.bitcast(least, arguments[0].type)

    return these(these, later, int64), generate


@intrinsic
def first_half(_typing: Context, these: _Lanes, others: _Lanes) -> _Intrinsic:
    """Take the first half from `these` and the second from `others`. The compiler drops the work on what is left."""

    def generate(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, arguments: Values) -> ir.Value:
        taken = [lane if lane < LANES // 2 else LANES + lane for lane in range(LANES)]
        return builder.shuffle_vector(*arguments, ir.Constant(ir.VectorType(_INDEX, LANES), taken))

    return these(these, others), generate


@intrinsic
def scratch(_typing: Context) -> _Intrinsic:
    """Return a pointer to room for `SCRATCH` floats on the stack, which lasts until the calling function returns."""

    def generate(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, _arguments: Values) -> ir.Value:
        return cgutils.alloca_once(builder, ir.DoubleType(), SCRATCH)

    return types.CPointer(float64)(), generate


def aligned_zeros(length: int, dtype: type[_Scalar]) -> NDArray[_Scalar]:
    """Allocate an array in which no vector straddles two cache lines."""
    spare = np.zeros(length + LANES, dtype)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + length]
