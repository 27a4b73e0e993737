"""Moves 8 x 8 blocks of float32 between scattered rows and consecutive SIMD vectors."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastcrf.jit.compiler.access import item_pointer

_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), 8)

# Three rounds of shuffles, each of which AVX does in one instruction: (distance, low, high).
_ROUNDS = (
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)
_RESULTS = (0, 2, 1, 3, 4, 6, 5, 7)  # where the rounds leave each column


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    for distance, *picks in _ROUNDS:
        for k in (k for k in range(8) if not k & distance):
            pair = vectors[k], vectors[k + distance]
            vectors[k], vectors[k + distance] = (
                builder.shuffle_vector(*pair, ir.VectorType(_INT32, 8)(list(order)))
                for order in picks
            )
    return [vectors[k] for k in _RESULTS]


def _mover(to_vectors: bool) -> Any:
    @intrinsic
    def move(_: Any, rows: Any, picks: Any, vectors: Any, corner: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def pointer(which: int, reach: int, *index: Any) -> Any:
                array = signature.args[which], args[which]
                return item_pointer(context, builder, *array, list(index), reach)

            label, lane = (builder.extract_value(args[3], side) for side in range(2))
            in_rows, in_vectors = [], []
            for k in map(label.type, range(8)):
                row = builder.sext(builder.load(pointer(1, 1, builder.add(lane, k))), label.type)
                in_rows.append(builder.bitcast(pointer(0, 8, row, label), _VECTOR.as_pointer()))
                vector = pointer(2, 8, builder.add(label, k), lane)
                in_vectors.append(builder.bitcast(vector, _VECTOR.as_pointer()))
            sources, targets = (in_rows, in_vectors) if to_vectors else (in_vectors, in_rows)
            vectors = _transposed(builder, [builder.load(source, align=4) for source in sources])
            for vector, target in zip(vectors, targets, strict=True):
                builder.store(vector, target, align=4)

        fits = rows.dtype == vectors.dtype == types.float32 and picks.dtype == types.int32
        return (
            (types.none(rows, picks, vectors, types.UniTuple(types.intp, 2)), emit)
            if fits
            else None
        )

    return move


# With (rows, picks, vectors, corner), these copy between rows[picks[lane], label] and
# vectors[label, lane], for the 8 labels and 8 lanes from corner = (label, lane) on.
rows_to_vectors = _mover(to_vectors=True)
vectors_to_rows = _mover(to_vectors=False)
