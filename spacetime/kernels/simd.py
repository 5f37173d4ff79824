"""One row of lanes as a Numba value, on LLVM's portable vector type.

Plain Numba loops keep their accumulators in memory; these keep them in registers. LLVM splits
the vectors to whatever width the processor has, so nothing here needs AVX-512.

A row of a 1D array is a plain number, which counts for every lane when it meets a row of lanes.
So one kernel serves constant and varying coefficients, and chunks of one lane as scalar code.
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
    """The Numba type of one number for each lane."""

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


def _row_type(array: Any) -> Any:
    return array.dtype if array.ndim == 1 else Lanes(array.dtype)


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if given == wanted:
        return value
    if isinstance(wanted, Lanes):
        return _splat(builder, context.cast(builder, value, given, wanted.dtype))
    return context.cast(builder, value, given, wanted)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a C-ordered ``[row, lane]`` array, or an entry of a 1D array."""
    if array.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _row_type(array)(array, row), build


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set a row of a C-ordered ``[row, lane]`` array, or an entry of a 1D array."""
    if array.layout != "C" or (isinstance(value, Lanes) and value != _row_type(array)):
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _converted(context, builder, arguments[2], value, _row_type(array))
        builder.store(stored, _row_pointer(context, builder, signature, arguments), align=4)

    return types.void(array, row, value), build


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Ask for a row to be brought into the cache. It need not lie within the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, arguments)
        pointer = builder.bitcast(pointer, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, row), build


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """``number`` in every lane, with the precision and the lanes of the array ``like``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _converted(context, builder, arguments[1], number, signature.return_type)

    return _row_type(like)(like, number), build


def _delay(distance: int) -> Any:
    @intrinsic
    def delayed(_: Any, value: Any, fill: Any, forward: Any) -> Any:
        """``value`` moved some lanes along the direction of time; ``fill`` enters behind it."""

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lanes, entering, is_forward = arguments
            entering = _converted(context, builder, entering, fill, value)
            if not isinstance(value, Lanes):
                return entering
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


delay_1 = _delay(1)
delay_2 = _delay(2)
delay_4 = _delay(4)
delay_8 = _delay(8)


@intrinsic
def leaving(_: Any, value: Any, forward: Any) -> Any:
    """The lane that ``delay_1`` pushes out."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(value, Lanes):
            return arguments[0]
        first = builder.extract_element(arguments[0], _INDEX(0))
        last = builder.extract_element(arguments[0], _INDEX(LANES - 1))
        return builder.select(arguments[1], last, first)

    return getattr(value, "dtype", value)(value, types.boolean), build


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The sum of all lanes, in float64."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(value, Lanes):
            return context.cast(builder, arguments[0], value, types.float64)
        total = context.get_constant(types.float64, 0.0)
        for lane in range(LANES):
            term = builder.extract_element(arguments[0], _INDEX(lane))
            term = context.cast(builder, term, value.dtype, types.float64)
            total = builder.fadd(total, term, flags=("reassoc",))
        return total

    return types.float64(value), build


@intrinsic
def clip(_: Any, value: Any, lower: Any, upper: Any) -> Any:
    """``value`` moved to the nearer bound in the lanes where it lies outside them."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least = _converted(context, builder, arguments[1], lower, value)
        most = _converted(context, builder, arguments[2], upper, value)
        lanes = builder.select(builder.fcmp_ordered("<", arguments[0], least), least, arguments[0])
        return builder.select(builder.fcmp_ordered(">", lanes, most), most, lanes)

    return value(value, lower, upper), build


@intrinsic
def flushed(_: Any, value: Any, least: Any) -> Any:
    """``value`` with zero in the lanes where its size is below ``least``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bound = _converted(context, builder, arguments[1], least, value)
        is_small = builder.and_(
            builder.fcmp_ordered("<", arguments[0], bound),
            builder.fcmp_ordered(">", arguments[0], builder.fneg(bound)),
        )
        return builder.select(is_small, ir.Constant(bound.type, None), arguments[0])

    return value(value, least), build


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def lanewise(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = _converted(context, builder, arguments[0], left, result)
            second = _converted(context, builder, arguments[1], right, result)
            return getattr(builder, instruction)(first, second, flags=_FUSABLE)

        return result(left, right), build

    def select(left: Any, right: Any) -> Any:
        if {side for side in (left, right) if not isinstance(side, types.Float)} in _ONE_TYPE:
            return lambda left, right: lanewise(left, right)
        return None

    for symbol in operators:
        overload(symbol, strict=False)(select)


_ONE_TYPE = [{Lanes(types.float32)}, {Lanes(types.float64)}]  # precisions do not mix in lanes
_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
