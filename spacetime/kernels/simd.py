"""One row of lanes as a Numba value, on LLVM's portable vector type.

Plain Numba loops keep their accumulators in memory; these keep them in registers. LLVM splits
the vectors to whatever width the processor has, so nothing here needs AVX-512.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from spacetime.kernels.lanes import LANES

_INDEX = ir.IntType(32)
_FUSABLE = ("contract",)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        scalar = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, LANES))


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, LANES), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INDEX(0)), empty, [0] * LANES)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if array.ndim == 1:
        return builder.gep(data, [row])
    start = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(start, context.get_value_type(Lanes(array.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a C-ordered ``[row, lane]`` array, or an entry of a 1D array in every lane."""
    if array.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_row_pointer(context, builder, signature, arguments), align=4)
        return _splat(builder, value) if array.ndim == 1 else value

    return Lanes(array.dtype)(array, row), build


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    if array.layout != "C" or array.ndim != 2 or value.dtype != array.dtype:
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)

    return types.void(array, row, value), build


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """``number`` in every lane, in the precision of the array ``like``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, context.cast(builder, arguments[1], number, like.dtype))

    return Lanes(like.dtype)(like, number), build


def _delay(distance: int) -> Any:
    @intrinsic
    def delayed(_: Any, value: Any, fill: Any, forward: Any) -> Any:
        """``value`` moved some lanes along the direction of time; ``fill`` enters behind it."""

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lanes, entering, is_forward = arguments
            result = cgutils.alloca_once(builder, lanes.type)
            with builder.if_else(is_forward) as (later, earlier):
                with later:
                    picks = range(LANES - distance, 2 * LANES - distance)
                    builder.store(_shuffle(builder, entering, lanes, picks), result)
                with earlier:
                    picks = range(distance, LANES + distance)
                    builder.store(_shuffle(builder, lanes, entering, picks), result)
            return builder.load(result)

        return value(value, fill, types.boolean), build

    return delayed


delay_1, delay_2, delay_4, delay_8 = (_delay(distance) for distance in (1, 2, 4, 8))


@intrinsic
def leaving(_: Any, value: Any, forward: Any) -> Any:
    """The lane that ``delay_1`` pushes out."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        last, first = (builder.extract_element(arguments[0], _INDEX(i)) for i in (LANES - 1, 0))
        return builder.select(arguments[1], last, first)

    return value.dtype(value, types.boolean), build


@intrinsic
def clip(_: Any, value: Any, lower: Any, upper: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, least, most = arguments
        lanes = builder.select(builder.fcmp_ordered("<", lanes, least), least, lanes)
        return builder.select(builder.fcmp_ordered(">", lanes, most), most, lanes)

    return value(value, value, value), build


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def lanewise(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FUSABLE)

        return left(left, right), build

    def select(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: lanewise(left, right)
        return None

    for symbol in operators:
        overload(symbol, strict=False)(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
