"""Running sums of features' squared products with every draw, and vector comparisons for ranking them.

For sKPCR the features are a seed's components, and the running sums are the scores S_k of Gong et al. (2019), section
2.3.2. With `features` (subject, feature) and `draws` (column, subject, draw), they are

    np.cumsum(((features.T @ draws) ** 2).sum(axis=0), axis=0)    # (feature, draw)
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cwas_dask.numerics.compiled.jit import kernel
from cwas_dask.numerics.compiled.simd import LANES, aligned_zeros, load_row, outer, padded, zeros

# A patch of products that fits in the processor's registers: so many features, by so many vectors of draws.
_ROWS = 5
_VECTORS = 4 if LANES == 16 else 2
_WIDTH = _VECTORS * LANES
WINDOW = 16  # how many int32 values are compared at once
_INTEGERS = ir.VectorType(ir.IntType(32), WINDOW)


class RunningSquares:
    """Over features, the running sum of each one's squared projection on `draws` (column, subject, draw)."""

    def __init__(self, draws: np.ndarray) -> None:
        columns, subjects, self._count = draws.shape
        self._panels = aligned_zeros(-(-self._count // _WIDTH), columns, subjects, _WIDTH)
        for index, panel in enumerate(self._panels):
            part = draws[..., index * _WIDTH : (index + 1) * _WIDTH]
            panel[..., : part.shape[-1]] = part

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """From (subject, feature) to (feature, draw), in float32."""
        count = features.shape[1]
        whole = np.zeros((len(features), padded(count, _ROWS)), np.float32)
        whole[:, :count] = features
        sums = np.empty((count, self._count), np.float32)
        _running_squares(whole, self._panels, np.zeros((whole.shape[1], _WIDTH), np.float32), sums)
        return sums


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any) -> Any:
    """The address of a flat offset in an array, as a pointer to a `vector`."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def _add_squares(_: Any, array: Any, offset: Any, patch: Any) -> Any:
    """``array[rows] += patch ** 2``, where the rows are as wide as the patch, and begin at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = cgutils.unpack_tuple(builder, arguments[2])
        vectors = [vector for row in rows for vector in cgutils.unpack_tuple(builder, row)]
        start = _pointer(context, builder, array, arguments[0], arguments[1], vectors[0].type)
        for index, vector in enumerate(vectors):
            place = builder.gep(start, [ir.IntType(32)(index)])
            square = builder.fmul(vector, vector, flags=["nsz"])  # with a flag of its own, it is rounded, not fused
            builder.store(builder.fadd(builder.load(place, align=4), square, flags=["nsz"]), place, align=4)

    return types.void(array, types.intp, patch), emit


@kernel
def _running_squares(features: np.ndarray, panels: np.ndarray, squares: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums` (feature, draw) with the running sums, one panel of draws at a time.

    `panels` is (panel, column, subject, draw). For each, ``squares = ((features.T @ panel) ** 2).sum(axis=0)``, and
    `_drain` writes ``np.cumsum(squares, axis=0)`` to the panel's columns of `sums`.
    """
    subjects, count = features.shape
    for panel in range(len(panels)):
        for row in range(0, count, _ROWS):
            for column in range(panels.shape[1]):
                patch, start = zeros(_ROWS, _VECTORS), (panel * panels.shape[1] + column) * subjects
                for subject in range(subjects):
                    draws = load_row(panels, (start + subject) * _WIDTH, LANES, _VECTORS)
                    patch = outer(patch, features, subject * count + row, draws)
                _add_squares(squares, row * _WIDTH, patch)
        _drain(squares, sums, panel * _WIDTH, min(_WIDTH, sums.shape[1] - panel * _WIDTH), len(sums), sums.shape[1])


@intrinsic
def _drain(_: Any, squares: Any, sums: Any, offset: Any, width: Any, rows: Any, stride: Any) -> Any:
    """Write the running sums down a panel's `squares` to `width` columns of `sums`, and clear the squares."""
    vector = ir.VectorType(ir.FloatType(), _WIDTH)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target, offset, width, rows, stride = arguments
        zero, total = vector(None), cgutils.alloca_once_value(builder, vector(None))
        last = cgutils.alloca_once(builder, vector)
        with cgutils.for_range(builder, rows) as loop:
            place = _pointer(context, builder, squares, source, builder.mul(loop.index, rows.type(_WIDTH)), vector)
            value = builder.fadd(builder.load(total), builder.load(place, align=4), flags=["nsz"])
            builder.store(value, total)
            builder.store(zero, place, align=4)
            row_start = builder.add(offset, builder.mul(loop.index, stride))
            out = _pointer(context, builder, sums, target, row_start, vector)
            with builder.if_else(builder.icmp_signed("==", width, width.type(_WIDTH))) as (whole, part):
                with whole:
                    builder.store(value, out, align=4)
                with part:
                    builder.store(value, last)
                    cgutils.raw_memcpy(builder, out, last, width, 4)

    return types.void(squares, sums, *[types.intp] * 4), emit


def _window(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.load(_pointer(context, builder, kind, array, offset, _INTEGERS), align=4)


def _bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(WINDOW)), ir.IntType(64))


@intrinsic
def less(_: Any, a: Any, a_offset: Any, b: Any, b_offset: Any) -> Any:
    """``a[a_offset:][:WINDOW] < b[b_offset:][:WINDOW]``, as the bits of an integer. The offsets are flat."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        windows = _window(context, builder, a, *arguments[:2]), _window(context, builder, b, *arguments[2:])
        return _bits(builder, builder.icmp_signed("<", *windows))

    return types.int64(a, types.intp, b, types.intp), emit


@intrinsic
def at_least(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """``np.count_nonzero(array[offset:][:WINDOW] >= value)``. The offset is flat."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        single = builder.insert_element(_INTEGERS(None), arguments[2], ir.IntType(32)(0))
        bound = builder.shuffle_vector(single, single, _INTEGERS(None))
        window = _window(context, builder, array, *arguments[:2])
        return builder.ctpop(_bits(builder, builder.icmp_signed(">=", window, bound)))

    return types.int64(array, types.intp, types.int32), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), emit
