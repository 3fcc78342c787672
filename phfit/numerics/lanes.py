"""Eight numbers that a kernel handles as one, in the processor's vector registers.

The compiler's own vectoriser pays only on long loops, and a likelihood on nodes has short ones.
Each function here is first defined on NumPy arrays, which is its meaning and what runs under
NUMBA_DISABLE_JIT=1, and then taught to numba. LLVM splits the vectors on narrower processors.
Lanes also take ``+``, ``-``, ``*`` and ``/``, with each other and with numbers.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from phfit._types import Array
from phfit.numerics.jit import inlined

LANES = 8
Lanes = Array


def padded(count: int) -> int:
    """The least multiple of ``LANES`` that holds so many numbers."""
    return -(-count // LANES) * LANES


def aligned_zeros(*shape: int) -> Array:
    """Zeros that begin on a cache line, so that no vector lies across two."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    first = -memory.ctypes.data % (8 * LANES) // 8
    return memory[first : first + size].reshape(shape)


def load(array: Array, *index: int) -> Lanes:
    """The entries from ``array[index]`` on, along the last axis."""
    return array[index[:-1]][index[-1] : index[-1] + LANES].copy()


def store(lanes: Lanes, array: Array, *index: int) -> None:
    """Write the entries from ``array[index]`` on, along the last axis."""
    array[index[:-1]][index[-1] : index[-1] + LANES] = lanes


def broadcast(number: float) -> Lanes:
    """One number in every lane."""
    return np.full(LANES, number)


def lane_sum(lanes: Lanes) -> float:
    """The sum of the lanes."""
    return lanes.sum()


def floor(lanes: Lanes) -> Lanes:
    """Each lane, rounded down."""
    return np.floor(lanes)


def where_less(
    left: Lanes | float, right: Lanes | float, chosen: Lanes | float, otherwise: Lanes | float
) -> Lanes:
    """``chosen`` in the lanes where left < right, and ``otherwise`` in the rest."""
    return np.where(left < right, chosen, otherwise)


def short_loops() -> None:
    """Tell the compiler not to unroll the calling kernel's loops. ``load`` and ``store`` do too.

    It unrolls up to 16 times, which on loops of a few turns costs more than their work.
    """


def _exponent(lanes: Lanes) -> Lanes:
    """floor(log2(x)) of normal positive numbers."""
    return np.frexp(lanes)[1] - 1.0


def _power_of_two(lanes: Lanes) -> Lanes:
    """2**n for whole numbers from -1022 to 1023."""
    return np.exp2(lanes)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES_TYPE = _LanesType()
_VECTOR, _BITS = (ir.VectorType(element, LANES) for element in (ir.DoubleType(), ir.IntType(64)))
_INDEX = ir.IntType(32)
_SHIFTER = 2.0**52  # adding it leaves a small whole number in the lowest bits


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: _LanesType) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: Sequence[int]) -> ir.Value:
    mask = ir.VectorType(_INDEX, len(order))([_INDEX(i) for i in order])
    return builder.shuffle_vector(vector, vector, mask)


def _teach(
    function: Callable[..., object], arity: int, result: types.Type, emit: Callable[..., ir.Value]
) -> None:
    """Compile calls of ``function`` to ``emit(builder, *vectors)``; numbers are broadcast."""

    def result_type(*kinds: types.Type) -> types.Type | None:
        return result if function is broadcast or _LANES_TYPE in kinds else None

    typers: dict[int, Callable[..., object]] = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        4: lambda a, b, c, d: result_type(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[arity])

    def lower(
        context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def vector(value: ir.Value, kind: types.Type) -> ir.Value:
            if kind == _LANES_TYPE:
                return value
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
            return _shuffled(builder, first, [0] * LANES)

        return emit(builder, *map(vector, values, call.args))

    if arity == 2:  # an operator, whose other uses are not ours
        for kinds in ((_LanesType, types.Number), (types.Number, _LanesType), (_LanesType,) * 2):
            lower_builtin(function, *kinds)(lower)
    else:
        lower_builtin(function, *[types.Any] * arity)(lower)


def _emit_sum(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    while half := vector.type.count // 2:
        low, high = (_shuffled(builder, vector, range(at, at + half)) for at in (0, half))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INDEX(0))


def _emit_floor(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.floor.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])


def _emit_where(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", *vectors[:2]), *vectors[2:])


def _emit_exponent(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    biased = builder.lshr(builder.bitcast(vector, _BITS), _BITS([52] * LANES))
    shifted = builder.or_(biased, builder.bitcast(_VECTOR([_SHIFTER] * LANES), _BITS))
    return builder.fsub(builder.bitcast(shifted, _VECTOR), _VECTOR([_SHIFTER + 1023] * LANES))


def _emit_power_of_two(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    biased = builder.bitcast(builder.fadd(vector, _VECTOR([_SHIFTER + 1023] * LANES)), _BITS)
    return builder.bitcast(builder.shl(biased, _BITS([52] * LANES)), _VECTOR)


for _operator, _method in (
    (operator.add, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
    (operator.truediv, ir.IRBuilder.fdiv),
):
    _teach(_operator, 2, _LANES_TYPE, partial(_method, flags=("contract",)))
_teach(broadcast, 1, _LANES_TYPE, lambda builder, vector: vector)
_teach(lane_sum, 1, types.float64, _emit_sum)
_teach(floor, 1, _LANES_TYPE, _emit_floor)
_teach(where_less, 4, _LANES_TYPE, _emit_where)
_teach(_exponent, 1, _LANES_TYPE, _emit_exponent)
_teach(_power_of_two, 1, _LANES_TYPE, _emit_power_of_two)


def _pointer(
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: Sequence[types.Type],
    values: Sequence[ir.Value],
) -> ir.Value:
    """The address of an array's entry, as that of a vector."""
    kind, array = kinds[0], context.make_array(kinds[0])(context, builder, values[0])
    assert isinstance(kind, types.Array)
    if kind.layout != "C" or kind.dtype != types.float64 or kind.ndim != len(values) - 1:
        raise TypeError("Lanes need a contiguous array of floats, and an index for each axis.")
    builder.function.attributes.add("optsize")
    pairs = zip(values[1:], kinds[1:], strict=True)
    index = [context.cast(builder, value, given, types.intp) for value, given in pairs]
    entry = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(entry, _VECTOR.as_pointer())


type_callable(short_loops)(lambda context: lambda: types.none)
type_callable(load)(lambda context: lambda array, i, j=None, k=None, n=None: _LANES_TYPE)
type_callable(store)(lambda context: lambda lanes, array, i, j=None, k=None, n=None: types.none)


@lower_builtin(short_loops)
def _lower_short_loops(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


@lower_builtin(load, types.Array, types.VarArg(types.Integer))
def _lower_load(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return builder.load(_pointer(context, builder, call.args, values), align=8)


@lower_builtin(store, _LanesType, types.Array, types.VarArg(types.Integer))
def _lower_store(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    builder.store(values[0], _pointer(context, builder, call.args[1:], values[1:]), align=8)
    return context.get_dummy_value()


_LOG_TWO = math.log(2)


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithms of numbers from 1e-300 to 1e300, by the series of artanh."""
    power = _exponent(x * math.sqrt(2))
    fraction = x * _power_of_two(0.0 - power)
    ratio, series = (fraction - 1.0) / (fraction + 1.0), broadcast(0.0)
    for k in range(10):
        series = series * (ratio * ratio) + 2 / (19 - 2 * k)
    return power * _LOG_TWO + ratio * series


@inlined
def clip(x: Lanes, low: float, high: float) -> Lanes:
    """Each lane, kept within two numbers. NaN stays NaN."""
    above = where_less(x, low, low, x)
    return where_less(high, above, high, above)


@inlined
def normal_exp(x: Lanes) -> Lanes:
    """The exponentials of numbers from -708 to 709."""
    power = floor(x * (1 / _LOG_TWO) + 0.5)
    rest = x - power * _LOG_TWO
    # Taylor's series in three parts, which the processor can sum side by side.
    square = rest * rest
    fourth = square * square
    low = (1 / 2 + rest * (1 / 6)) + square * (1 / 24 + rest * (1 / 120))
    middle = (1 / 720 + rest * (1 / 5040)) + square * (1 / 40320 + rest * (1 / 362880))
    high = (1 / 3628800 + rest * (1 / 39916800)) + square * (1 / 479001600)
    series = 1.0 + (rest + square * (low + fourth * (middle + fourth * high)))
    return series * _power_of_two(power)


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponentials, as exact as x itself allows. They stop growing at x = 709."""
    return where_less(x, -708.0, 0.0, normal_exp(clip(x, -708.0, 709.0)))
