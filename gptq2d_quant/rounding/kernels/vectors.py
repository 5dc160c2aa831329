"""Vector instructions for the Numba kernels, spelled out where the compiler would not find them.

Memory is reached through bare pointers, and a place is an index from one. Nothing is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_WIDE = torch.backends.cpu.get_cpu_capability() == "AVX512"
# Rows, and vectors in each, that a product sums at once: as many as the registers have room for.
BLOCK = (4, 4) if _WIDE else (4, 1)
NARROW_BLOCK = (8, 1) if _WIDE else (4, 1)
_FUSED = ["contract"]


class Vector(numba.types.Type):
    """LANES numbers, with the operators +, − and *."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, LANES))


def _emitted(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(builder, *values)


def _run(builder: Any, pointer: Any, place: Any) -> Any:
    vector = ir.VectorType(pointer.type.pointee, LANES)
    return builder.bitcast(builder.gep(pointer, [place]), vector.as_pointer())


def _load(builder: Any, pointer: Any, place: Any) -> Any:
    return builder.load(_run(builder, pointer, place), align=4)


def _store(builder: Any, pointer: Any, place: Any, vector: Any) -> None:
    builder.store(vector, _run(builder, pointer, place), align=4)


def _spread(builder: Any, number: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))


def _overload(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, a), _emitted(lambda to, *pair: getattr(to, instruction)(*pair, flags=_FUSED))

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares this with the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) else None


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")


@intrinsic
def bare(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array's first entry."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return numba.types.CPointer(array.dtype)(array), generate


@intrinsic(prefer_literal=True)
def scratch(typing: Any, like: Any, count: Any) -> Any:
    """A pointer to a constant `count` of zeros on the stack, at the start of a cache line."""

    def emit(builder: Any, pointer: Any, size: Any) -> Any:
        room = cgutils.alloca_once(builder, pointer.type.pointee, count.literal_value)
        room.align = 64
        length = size.type(count.literal_value * like.dtype.bitwidth // 8)
        cgutils.memset(builder, room, length, 0)
        return room

    return like(like, count), _emitted(emit)


@intrinsic
def load(typing: Any, pointer: Any, place: Any) -> Any:
    return Vector(pointer.dtype)(pointer, numba.int64), _emitted(_load)


@intrinsic
def store(typing: Any, pointer: Any, place: Any, vector: Any) -> Any:
    return numba.void(pointer, numba.int64, vector), _emitted(_store)


@intrinsic
def quotient(typing: Any, a: Any, b: Any) -> Any:
    """`a / b`, or zero where `b` is."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", b, b.type(None)), b, builder.fdiv(a, b))

    return a(a, a), _emitted(emit)


@intrinsic
def rint(typing: Any, vector: Any) -> Any:
    """The nearest integers, with ties to even."""

    def emit(builder: Any, values: Any) -> Any:
        name = f"llvm.rint.v{LANES}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(values.type, [values.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [values])

    return vector(vector), _emitted(emit)


@intrinsic
def clamp(typing: Any, vector: Any, low: Any, high: Any) -> Any:
    def emit(builder: Any, values: Any, *limits: Any) -> Any:
        for beyond, limit in zip("<>", limits, strict=True):
            limit = _spread(builder, limit)
            values = builder.select(builder.fcmp_ordered(beyond, values, limit), limit, values)
        return values

    return vector(vector, vector.dtype, vector.dtype), _emitted(emit)


def _blend(builder: Any, chosen: Callable[[int], Any], a: Any, b: Any) -> Any:
    """`a` in the chosen lanes, and `b` in the rest."""
    lanes = [v if chosen(v) else LANES + v for v in range(LANES)]
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(lanes))


def _rotated(builder: Any, rows: list[Any], sign: int) -> list[Any]:
    """Lane v moves `sign · v` rows down, and around, by one bit of v at a time."""
    for bit in (1 << k for k in range(LANES.bit_length() - 1)):
        rows = [
            _blend(builder, bit.__and__, rows[(u - sign * bit) % LANES], rows[u])
            for u in range(LANES)
        ]
    return rows


def _places(builder: Any, place: Any, stride: Any) -> list[Any]:
    return [builder.add(place, builder.mul(stride, stride.type(u))) for u in range(LANES)]


@intrinsic
def skew(typing: Any, diagonals: Any, square: Any, place: Any, stride: Any) -> Any:
    """Put entry (u, v) of a square in lane v of vector u + v, and zeros in the other lanes."""

    def emit(builder: Any, diagonals: Any, square: Any, place: Any, stride: Any) -> None:
        rows = [_load(builder, square, at) for at in _places(builder, place, stride)]
        for s, both in enumerate(_rotated(builder, rows, 1)):
            for k, part in ((s, s.__ge__), (s + LANES, s.__lt__)):
                vector = _blend(builder, part, both, both.type(None))
                _store(builder, diagonals, place.type(k * LANES), vector)

    return numba.void(diagonals, square, numba.int64, numba.int64), _emitted(emit)


@intrinsic
def unskew(typing: Any, diagonals: Any, square: Any, place: Any, stride: Any) -> Any:
    def emit(builder: Any, diagonals: Any, square: Any, place: Any, stride: Any) -> None:
        parts = [_load(builder, diagonals, place.type(k * LANES)) for k in range(2 * LANES)]
        both = [_blend(builder, s.__ge__, parts[s], parts[s + LANES]) for s in range(LANES)]
        rows = _rotated(builder, both, -1)
        for at, row in zip(_places(builder, place, stride), rows, strict=True):
            _store(builder, square, at, row)

    return numba.void(diagonals, square, numba.int64, numba.int64), _emitted(emit)


@intrinsic
def ahead(typing: Any, pointer: Any, place: Any) -> Any:
    return pointer(pointer, numba.int64), _emitted(lambda builder, at, k: builder.gep(at, [k]))


def block_product(rows: int, vectors: int) -> Any:
    """`add(total, a, b, depth)` adds `a @ b` to a block of `rows` × `vectors · LANES`.

    Each matrix is (pointer, place, row stride), and `a` also has a column stride.
    """
    cells = [(i, j) for i in range(rows) for j in range(vectors)]

    def emit(builder: Any, *values: Any) -> None:
        total, a, b = (cgutils.unpack_tuple(builder, matrix) for matrix in values[:3])
        depth, whole = values[3], values[3].type

        def place(matrix: Any, row: Any, column: Any) -> Any:
            offset = builder.mul(matrix[3], column) if len(matrix) > 3 else column
            return builder.add(matrix[1], builder.add(builder.mul(matrix[2], row), offset))

        zero = ir.VectorType(total[0].type.pointee, LANES)(None)
        sums = {cell: cgutils.alloca_once_value(builder, zero) for cell in cells}
        with cgutils.for_range(builder, depth) as loop:
            k = loop.index
            row = [_load(builder, b[0], place(b, k, whole(j * LANES))) for j in range(vectors)]
            for i, j in cells:
                number = _spread(builder, builder.load(builder.gep(a[0], [place(a, whole(i), k)])))
                term = builder.fmul(number, row[j], flags=_FUSED)
                builder.store(
                    builder.fadd(builder.load(sums[i, j]), term, flags=_FUSED), sums[i, j]
                )
        for i, j in cells:
            to = total[0], place(total, whole(i), whole(j * LANES))
            _store(builder, *to, builder.fadd(_load(builder, *to), builder.load(sums[i, j])))

    @intrinsic
    def add(typing: Any, total: Any, a: Any, b: Any, depth: Any) -> Any:
        plain, strided = (numba.types.Tuple([total[0], *[numba.int64] * k]) for k in (2, 3))
        return numba.void(plain, strided, plain, numba.int64), _emitted(emit)

    return add
