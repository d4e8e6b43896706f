"""Vector registers for compiled kernels.

Kernels are written for LANES values at a time, and LLVM maps those vectors onto whatever the processor has. A lane is
one of a vector's LANES places. A patch is a small matrix held in registers: a tuple of rows, each a tuple of vectors.
An int32 array holds pairs of 16-bit integers, which some processors multiply twice as fast as float32.

Each `intrinsic` here can be called only from a kernel, and without its first parameter. It receives the types of its
arguments, and returns its signature and a function `emit` that writes its LLVM instructions.
"""

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FEATURES = binding.get_host_cpu_features()
LANES = 16 if _FEATURES.get("avx512f") else 8
MULTIPLIES_PAIRS = bool(_FEATURES.get("avx512bw" if LANES == 16 else "avx2"))
CLIP = np.float32(0.9999)  # of correlations, so that their atanh is finite
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
_BITS = ir.VectorType(_INDEX, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"float32x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType()


def padded(count: int, unit: int = LANES) -> int:
    """`count` rounded up to a multiple of `unit`, which by default is a whole vector."""
    return -(-count // unit) * unit


def aligned_zeros(*shape: int, pairs: bool = False) -> np.ndarray:
    """An array of float32 or of `pairs` that starts on a cache line, so that no vector straddles two."""
    size = math.prod(map(int, shape))
    room = np.zeros(size + 16, np.int32 if pairs else np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]], inbounds=True)


def _is_buffer(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in (types.float32, types.int32) and array.layout == "C"


def _constant(value: float) -> Any:
    """A constant in every lane: of int32 for an int, and otherwise of float32."""
    return ir.Constant(_BITS if isinstance(value, int) else _VECTOR, value)


def _broadcast(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), builder.bitcast(value, ir.FloatType()), _INDEX(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INDEX, LANES), None))


@intrinsic
def holds_pairs(_: Any, array: Any) -> Any:
    """Whether an array is of int32. It is known when compiling, so a kernel keeps only the branch that it needs."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.true_bit if array.dtype == types.int32 else cgutils.false_bit

    return types.boolean(array), emit


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset : offset + LANES]``, of a C-contiguous array. No bounds are checked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_vector(array, types.intp), emit) if _is_buffer(array) else None


@intrinsic(prefer_literal=True)
def load_row(_: Any, array: Any, offset: Any, stride: Any, count: Any) -> Any:
    """A tuple of vectors that lie `stride` apart. `count` is a constant."""
    kind = types.UniTuple(_vector, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, address = [], _address(context, builder, signature, arguments)
        for _ in kind:
            vectors.append(builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4))
            address = builder.gep(address, [arguments[2]])
        return context.make_tuple(builder, kind, vectors)

    return (kind(array, types.intp, types.intp, count), emit) if _is_buffer(array) else None


def _places(builder: Any, address: Any, values: Any) -> list[tuple[Any, Any]]:
    """A vector, or each of a tuple, with its place from `address` on."""
    start = builder.bitcast(address, _VECTOR.as_pointer())
    vectors = [values] if values.type == _VECTOR else cgutils.unpack_tuple(builder, values)
    return [(vector, builder.gep(start, [_INDEX(index)], inbounds=True)) for index, vector in enumerate(vectors)]


@intrinsic
def store(_: Any, array: Any, offset: Any, values: Any) -> Any:
    """Write a vector, or a tuple of them in a row. Indexing a tuple in a loop would cost a jump for each."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for vector, place in _places(builder, _address(context, builder, signature, arguments), arguments[2]):
            builder.store(vector, place, align=4)

    return (types.void(array, types.intp, values), emit) if _is_buffer(array) else None


@intrinsic
def stream(_: Any, array: Any, offset: Any, values: Any) -> Any:
    """`store` past the caches, which spares reading the line first. The address must be a whole vector's."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for vector, place in _places(builder, _address(context, builder, signature, arguments), arguments[2]):
            written = builder.store(vector, place, align=4 * LANES)
            written.set_metadata("nontemporal", builder.module.add_metadata([_INDEX(1)]))

    return (types.void(array, types.intp, values), emit) if _is_buffer(array) else None


@intrinsic
def add_rows(_: Any, array: Any, offset: Any, stride: Any, patch: Any) -> Any:
    """Add a patch to rows that lie `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        for row in cgutils.unpack_tuple(builder, arguments[3]):
            for vector, place in _places(builder, address, row):
                builder.store(builder.fadd(builder.load(place, align=4), vector), place, align=4)
            address = builder.gep(address, [arguments[2]])

    return (types.void(array, types.intp, types.intp, patch), emit) if _is_buffer(array) else None


@intrinsic
def spread(_: Any, array: Any, offset: Any) -> Any:
    """``np.full(LANES, array.flat[offset])``."""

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
    """``a * b + c`` in each lane, as one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder)(*arguments)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """``a + b`` in each lane."""
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    """``a * b`` in each lane."""
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """``np.where(a > b, a, b)``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _vector(_vector, _vector), emit


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, LANES), lanes))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        for bit in range(LANES.bit_length() - 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, sums, [lane ^ 1 << bit for lane in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_vector), emit


@intrinsic(prefer_literal=True)
def zeros(_: Any, rows: Any, vectors: Any) -> Any:
    """A patch of registers: a tuple of rows, each a tuple of vectors. Both counts are constants."""
    kind = types.UniTuple(types.UniTuple(_vector, vectors.literal_value), rows.literal_value)
    return kind(rows, vectors), lambda context, builder, signature, arguments: context.get_constant_null(kind)


def _over_patch(patch: Any, array: Any, vectors: Any, float_step: Any, pair_step: Any) -> Any:
    """Build an intrinsic that replaces each register of a patch by `step(row's value, column's vector, register)`.

    The step is `pair_step` if the array holds pairs, and otherwise `float_step`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors, rows = cgutils.unpack_tuple(builder, arguments[3]), []
        address = builder.gep(context.make_array(array)(context, builder, arguments[1]).data, [arguments[2]])
        step = pair_step if array.dtype == types.int32 else float_step
        for index, row in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            value = _broadcast(builder, builder.load(builder.gep(address, [_INDEX(index)])))
            columns = zip(factors, cgutils.unpack_tuple(builder, row), strict=True)
            rows.append(context.make_tuple(builder, vectors, [step(builder, value, *column) for column in columns]))
        return context.make_tuple(builder, patch, rows)

    return (patch(patch, array, types.intp, vectors), emit) if _is_buffer(array) else None


def _add_pairs(builder: Any, a: Any, b: Any, sums: Any) -> Any:
    """In each lane, multiply the two 16-bit integers of `a` by those of `b`, and add both products to `sums`.

    Any processor can run this form, and LLVM knows it as x86's vpmaddwd or vpdpwssd.
    """
    halves, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    products = builder.mul(*(builder.sext(builder.bitcast(factor, halves), wide) for factor in (a, b)))
    even, odd = (_shuffle(builder, products, products, list(range(first, 2 * LANES, 2))) for first in (0, 1))
    return builder.bitcast(builder.add(builder.bitcast(sums, _BITS), builder.add(even, odd)), _VECTOR)


@intrinsic
def outer(_: Any, patch: Any, array: Any, offset: Any, vectors: Any) -> Any:
    """``patch + np.outer(array.flat[offset : offset + len(patch)], vectors)``: one step of a matrix product.

    If the array holds pairs, so do the vectors, and the patch holds int32 sums until `rescaled`.
    """
    return _over_patch(patch, array, vectors, lambda builder, *operands: _fused(builder)(*operands), _add_pairs)


@intrinsic
def rescaled(_: Any, patch: Any, array: Any, offset: Any, vectors: Any) -> Any:
    """The sums of `outer` as float32. A patch of floats is returned as it is.

    For pairs it is ``patch * np.outer(row_units, vectors)``, where the rows' units are at `offset` in the array.
    """

    def scale(builder: Any, row: Any, column: Any, sums: Any) -> Any:
        return builder.fmul(builder.fmul(builder.sitofp(builder.bitcast(sums, _BITS), _VECTOR), column), row)

    return _over_patch(patch, array, vectors, lambda builder, row, column, sums: sums, scale)


@intrinsic
def rounded_pair(_: Any, a: Any, b: Any, scale: Any) -> Any:
    """Two vectors times `scale`, rounded to 16-bit integers that share their lanes. They must fit."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = _constant(1.5 * 2**23)  # adding it leaves the nearest integer in the lowest bits
        low, high = (builder.bitcast(_fused(builder)(vector, arguments[2], shift), _BITS) for vector in arguments[:2])
        low = builder.and_(low, _constant(0xFFFF))
        return builder.bitcast(builder.or_(low, builder.shl(high, _constant(16))), _VECTOR)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def scale_and_unit(_: Any, squares: Any) -> Any:
    """From columns' squared lengths, the scale that brings each just within 16 bits, and the scale's inverse.

    The scale is ``32_700 / np.sqrt(squares)``, cut to a few digits, so that a column of ones is rounded without error.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least, most, one = _constant(2.0**-80), _constant(32_700.0), _constant(1.0)
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
        )
        scale = builder.bitcast(builder.fdiv(most, builder.call(root, [builder.fadd(arguments[0], least)])), _BITS)
        scale = builder.bitcast(builder.and_(scale, _constant(-1 << 16)), _VECTOR)
        return context.make_tuple(builder, signature.return_type, [scale, builder.fdiv(one, scale)])

    return types.UniTuple(_vector, 2)(_vector), emit


@intrinsic
def transposed(_: Any, square: Any) -> Any:
    """``square.T``, of a tuple of LANES vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, arguments[0])
        # Interleave within each four lanes, which every processor does cheaply; then swap ever larger parts.
        for apart in (2, 1, 4, 8)[: LANES.bit_length() - 1]:
            lanes = np.arange(LANES)
            if apart < 4:
                low = lanes // 4 * 4 + lanes % 4 // 2 + lanes % 2 * LANES
            else:
                low = np.where(lanes & apart, lanes - apart + LANES, lanes)
            for row in (row for row in range(LANES) if not row & apart):
                pair = rows[row], rows[row + apart]
                rows[row], rows[row + apart] = (
                    _shuffle(builder, *pair, (low + shift).tolist()) for shift in (0, max(apart, 2))
                )
        return context.make_tuple(builder, signature.return_type, rows)

    return square(square), emit


@intrinsic
def atanh(_: Any, vectors: Any) -> Any:
    """atanh(clip(r)) of a tuple of vectors, to within 1e-6. Their steps are interleaved, to hide their latency.

    atanh(r) = ½·ln(a/b) with a = 1+r and b = 1−r. Scaling b by the power of two that brings it nearest
    to a leaves |s| ≤ 0.2 in atanh((a−b)/(a+b)), where four terms of the series suffice.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        r = cgutils.unpack_tuple(builder, arguments[0])

        def apply(operation: Any, *operands: Any, **options: Any) -> list[Any]:
            """Apply an operation to every vector in turn. An operand is a list of vectors, or one number for all."""
            results = []
            for index in range(len(r)):
                row = [operand[index] if isinstance(operand, list) else _constant(operand) for operand in operands]
                results.append(operation(*row, **options))
            return results

        def bound(r: Any, limit: Any, side: str) -> Any:
            return builder.select(builder.fcmp_ordered(side, r, limit), r, limit)

        r = apply(bound, apply(bound, r, float(CLIP), side="<"), -float(CLIP), side=">")
        a, b = apply(builder.fadd, 1.0, r), apply(builder.bitcast, apply(builder.fsub, 1.0, r), typ=_BITS)
        exponent = apply(builder.sub, apply(builder.bitcast, a, typ=_BITS), b)
        exponent = apply(builder.and_, apply(builder.add, exponent, 1 << 22), -1 << 23)
        b = apply(builder.bitcast, apply(builder.add, b, exponent), typ=_VECTOR)
        s = apply(builder.fdiv, apply(builder.fsub, a, b), apply(builder.fadd, a, b))
        squares = apply(builder.fmul, s, s)
        fused = _fused(builder)
        series: Any = 1 / 7  # becomes 1 + s²/3 + s⁴/5 + s⁶/7, by Horner's rule
        for term in (5, 3, 1):
            series = apply(fused, series, squares, 1 / term)
        whole = apply(builder.fmul, apply(builder.sitofp, exponent, typ=_VECTOR), float(np.log(2)) / 2**24)
        return context.make_tuple(builder, vectors, apply(fused, series, s, whole))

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
