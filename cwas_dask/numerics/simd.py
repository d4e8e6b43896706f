"""Vector registers for compiled kernels.

The tile kernels give each lane of a register to a different seed. Every step, from correlation to Gram
matrix, is then the same arithmetic on whole registers, with no transpose and no gather. LLVM maps the
vectors onto whatever the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
CLIP = np.float32(0.9999)  # of correlations, so that their atanh is finite
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"float32x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType()


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    room = np.zeros(size + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]], inbounds=True)


def _is_buffer(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _broadcast(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INDEX, LANES), None))


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector at a flat offset of a C-contiguous float32 array. No bounds are checked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_vector(array, types.intp), emit) if _is_buffer(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (types.void(array, types.intp, _vector), emit) if _is_buffer(array) else None


@intrinsic
def spread(_: Any, array: Any, offset: Any) -> Any:
    """The one value at a flat offset, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, builder.load(_address(context, builder, signature, arguments)))

    return (_vector(array, types.intp), emit) if _is_buffer(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float32), lambda context, builder, signature, arguments: _broadcast(builder, arguments[0])


def _fused(builder: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
    return lambda *operands: builder.call(function, operands)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _vector(_vector, _vector, _vector), lambda context, builder, signature, arguments: _fused(builder)(
        *arguments
    )


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _vector(_vector, _vector), emit


@intrinsic
def atanh(_: Any, vectors: Any) -> Any:
    """atanh(clip(r)) of a tuple of vectors, to within 1e-6. Their steps are interleaved, to hide their latency.

    atanh(r) = ½·ln(a/b) with a = 1+r and b = 1−r. Scaling b by the power of two that brings it nearest
    to a leaves |s| ≤ 0.2 in atanh((a−b)/(a+b)), where four terms of the series suffice.
    """
    bits = ir.VectorType(_INDEX, LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def each(operation: Any, *operands: Any, **options: Any) -> list[Any]:
            columns = [one if isinstance(one, list) else [constant(one)] * len(vectors) for one in operands]
            return [operation(*row, **options) for row in zip(*columns, strict=True)]

        def constant(value: float) -> Any:
            return ir.Constant(bits if isinstance(value, int) else _VECTOR, [value] * LANES)

        def bound(r: Any, limit: Any, side: str) -> Any:
            return builder.select(builder.fcmp_ordered(side, r, limit), r, limit)

        r = cgutils.unpack_tuple(builder, arguments[0])
        r = each(bound, each(bound, r, float(CLIP), side="<"), -float(CLIP), side=">")
        a, b = each(builder.fadd, 1.0, r), each(builder.bitcast, each(builder.fsub, 1.0, r), typ=bits)
        exponent = each(builder.sub, each(builder.bitcast, a, typ=bits), b)
        exponent = each(builder.and_, each(builder.add, exponent, 1 << 22), -1 << 23)
        b = each(builder.bitcast, each(builder.add, b, exponent), typ=_VECTOR)
        s = each(builder.fdiv, each(builder.fsub, a, b), each(builder.fadd, a, b))
        squares, fused, series = each(builder.fmul, s, s), _fused(builder), [constant(1 / 7)] * len(vectors)
        for term in (5, 3, 1):
            series = each(fused, series, squares, 1 / term)
        whole = each(builder.fmul, each(builder.sitofp, exponent, typ=_VECTOR), float(np.log(2)) / 2**24)
        return context.make_tuple(builder, vectors, each(fused, series, s, whole))

    return vectors(vectors), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start bringing a cache line nearer. The offset may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return (types.void(array, types.intp), emit) if _is_buffer(array) else None
