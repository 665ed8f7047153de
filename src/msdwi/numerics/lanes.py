"""A Numba type for one SIMD register of float32, holding the same number of `LANES` different images.

The solver's arrays end in an axis of length `LANES`, one image a lane. A kernel is written as for one image,
with `load` and `store` for indexing, and runs on all of them. Lanes never mix, so an image's result does not
depend on its neighbours in the batch. Numba's own vectoriser cannot keep a block of sums in registers; this can.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from msdwi.numerics.jit import inline

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_CONTRACT = ("contract",)  # allows fused multiply-add, and no reordering

intrinsic: Callable[..., Any] = extending.intrinsic  # its functions are called without their first parameter
Lanes = Any  # for annotations: a value of the type below, which exists only in compiled code


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"lanes{LANES}")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape) * LANES
    spare = allocate(size + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + size].reshape(*shape, LANES)


def zeros(*shape: int) -> np.ndarray:
    """A float32 array (*shape, LANES) whose registers do not straddle cache lines."""
    return _aligned(np.zeros, shape)


def empty(*shape: int) -> np.ndarray:
    return _aligned(np.empty, shape)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    given = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, [*index, cgutils.intp_t(0)])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _indexes(array: Any, index: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C" and len(index) == array.ndim - 1


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[*index, :], unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=4)

    return (_lanes(array, index), build) if _indexes(array, index) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array[*index, :] = value, unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _widen(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature.args, values), align=4)

    return (types.none(array, index, value), build) if _indexes(array, index) else None


@intrinsic
def transpose(typing: Any, square: Any) -> Any:
    """square[:] = square.T, for a contiguous (LANES, LANES)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = builder.bitcast(context.make_array(square)(context, builder, values[0]).data, _VECTOR.as_pointer())
        places = [builder.gep(first, [cgutils.intp_t(row)]) for row in range(LANES)]
        rows = [builder.load(place, align=4) for place in places]
        half = LANES // 2
        zipped = [lane // 2 + lane % 2 * LANES for lane in range(LANES)]
        masks = [ir.VectorType(ir.IntType(32), LANES)([start + lane for lane in zipped]) for start in (0, half)]
        for _ in range(LANES.bit_length() - 1):
            rows = [builder.shuffle_vector(rows[row], rows[row + half], mask) for row in range(half) for mask in masks]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)

    return (types.none(square), build) if _indexes(square, (0,)) else None


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(number), lambda context, builder, _, values: _widen(context, builder, values[0], number)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), values)

    return _lanes(_lanes), build


@intrinsic
def where_above(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """np.where(value > limit, then, otherwise)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (_widen(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return builder.select(builder.fcmp_ordered(">", a, b), c, d)

    return _lanes(value, limit, then, otherwise), build


@intrinsic
def any_above(typing: Any, value: Any, limit: Any) -> Any:
    """np.any(value > limit)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _widen(context, builder, values[1], limit))
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(_lanes, limit), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    @lower_builtin(operation, _LanesType, _LanesType)
    @lower_builtin(operation, _LanesType, types.Number)
    @lower_builtin(operation, types.Number, _LanesType)
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_widen(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return getattr(builder, instruction)(left, right, flags=_CONTRACT)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


@inline
def local(shape: tuple[int, ...]) -> np.ndarray:
    """`empty`, for use inside a kernel."""
    size = LANES
    for length in shape:
        size *= length
    spare = np.empty(size + 16, np.float32)
    skip = -np.intp(spare.ctypes.data) % 64 // 4
    return spare[skip : skip + size].reshape((*shape, LANES))
