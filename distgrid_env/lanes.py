"""A vector of eight floats as a numba type.

numba's own vectoriser gives up on indexed loops, so the kernels state their vectors. LLVM maps them on to whatever
registers the machine has. Lanes never mix, except in `any_of` and `largest`, so no scenario's result depends on its
neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distgrid_env.arrays import FloatArray

WIDTH = 8

Lanes: TypeAlias = Any
"""In a kernel's signature: eight floats. Arithmetic and comparisons work, also with scalars."""
Mask: TypeAlias = Any
"""In a kernel's signature: eight booleans, with &, | and ~."""


class _VectorType(types.Type):
    def __init__(self, name: str, bits: int) -> None:
        super().__init__(name)
        self.bits = bits


LANES, _MASK = _VectorType("Lanes", 64), _VectorType("Mask", 1)
_DOUBLES, _INT32, _INT64 = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32), ir.IntType(64)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, _DOUBLES if vector.bits == 64 else ir.VectorType(ir.IntType(1), WIDTH))


def lane_arrays(*lengths: int) -> list[FloatArray]:
    """Zeroed arrays of shape (length, WIDTH), each aligned to a cache line."""
    size = sum(lengths) * WIDTH
    raw = np.zeros(size + WIDTH)
    skip = -raw.ctypes.data % 64 // 8
    return np.split(raw[skip : skip + size].reshape(-1, WIDTH), np.cumsum(lengths)[:-1])


def indices(*values: int) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(values)), list(values))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(single, single, indices(*[0] * WIDTH))


def _call(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), args)


def _unary(emit: Callable[[Any, Any], Any]) -> Any:
    def typer(typing_context: Any, x: Any) -> Any:
        return LANES(x), lambda context, builder, _, args: emit(builder, _widen(context, builder, args[0], x))

    return intrinsic(typer)


def _generator(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if signature.args[0] == _MASK:
            return emit(builder, *args)
        return emit(builder, *(_widen(context, builder, *each) for each in zip(args, signature.args, strict=True)))

    return generate


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(typing_context: Any, x: Any, y: Any) -> Any:
        return LANES(x, y), _generator(emit)

    return intrinsic(typer)


def _define(operators: tuple[Any, ...], emit: Callable[[Any, Any, Any], Any], result: Any = LANES) -> None:
    """These are lowered in place. numba's `overload` would compile a function for each pair of types."""

    def typer(x: Any, y: Any) -> Any:
        return result if isinstance(x, _VectorType) or isinstance(y, _VectorType) else None

    for operation in operators:
        type_callable(operation)(lambda context: typer)
        for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(operation, *kinds)(_generator(emit))


FUSED = ("contract",)
_define((operator.add, operator.iadd), lambda b, x, y: b.fadd(x, y, flags=FUSED))
_define((operator.sub, operator.isub), lambda b, x, y: b.fsub(x, y, flags=FUSED))
_define((operator.mul, operator.imul), lambda b, x, y: b.fmul(x, y, flags=FUSED))
_define((operator.truediv,), lambda b, x, y: b.fdiv(x, y))
_define((operator.lt,), lambda b, x, y: b.fcmp_ordered("<", x, y), _MASK)
_define((operator.le,), lambda b, x, y: b.fcmp_ordered("<=", x, y), _MASK)
_define((operator.gt,), lambda b, x, y: b.fcmp_ordered(">", x, y), _MASK)
_define((operator.ge,), lambda b, x, y: b.fcmp_ordered(">=", x, y), _MASK)
_define((operator.and_, operator.iand), lambda b, x, y: b.and_(x, y), _MASK)
_define((operator.or_, operator.ior), lambda b, x, y: b.or_(x, y), _MASK)
for _operation in (operator.neg, operator.invert):
    type_callable(_operation)(lambda context: lambda x: x if isinstance(x, _VectorType) else None)
lower_builtin(operator.neg, _VectorType)(lambda context, builder, signature, args: builder.fneg(args[0]))
lower_builtin(operator.invert, _VectorType)(lambda context, builder, signature, args: builder.not_(args[0]))

spread = _unary(lambda b, x: x)
sqrt = _unary(lambda b, x: _call(b, "sqrt", x))
absolute = _unary(lambda b, x: _call(b, "fabs", x))
nearest = _unary(lambda b, x: _call(b, "rint", x))
truncate = _unary(lambda b, x: _call(b, "trunc", x))
# Where either is NaN these return the second, as the machine's own instructions do.
minimum = _binary(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def where(typing_context: Any, mask: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], _widen(context, builder, args[1], x), _widen(context, builder, args[2], y))

    return LANES(mask, x, y), generate


@intrinsic
def any_of(typing_context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), generate


@intrinsic
def rarely(typing_context: Any, condition: Any) -> Any:
    """The condition itself. The code that it guards gets no registers from the loop around it, and never runs ahead."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bit = ir.IntType(1)
        expect = cgutils.get_or_insert_function(builder.module, ir.FunctionType(bit, [bit, bit]), "llvm.expect.i1")
        return builder.call(expect, [args[0], bit(0)])

    return types.boolean(types.boolean), generate


@intrinsic
def largest(typing_context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [_DOUBLES])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fmax.v{WIDTH}f64")
        return builder.call(reduce, args)

    return types.float64(LANES), generate


def row_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [args[1]])


def entry_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


@intrinsic
def run_of(typing_context: Any, table: Any, row: Any, length: Any) -> Any:
    """table[row] of a contiguous table whose rows have a constant `length`, so that no stride is read from memory."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return entry_address(context, builder, signature, [args[0], builder.mul(args[1], args[2])])

    return types.CPointer(table.dtype)(table, types.int64, types.int64), generate


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Row `index` of a contiguous (n, WIDTH) array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(row_address(context, builder, signature, args), align=8)

    return LANES(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = row_address(context, builder, signature, args)
        builder.store(_widen(context, builder, args[2], value), address, align=8)

    return types.void(array, types.int64, value), generate


def _part_of(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, str]:
    """The address of eight entries of an array, which of them come before the end, and their type's name in LLVM."""
    kind, places = signature.args[0].dtype, ir.VectorType(_INT64, WIDTH)
    left = builder.insert_element(ir.Constant(places, ir.Undefined), builder.sub(args[2], args[1]), _INT32(0))
    inside = builder.icmp_signed(
        "<", places(list(range(WIDTH))), builder.shuffle_vector(left, left, indices(*[0] * WIDTH))
    )
    vector = ir.VectorType(context.get_data_type(kind), WIDTH)
    name = f"v{WIDTH}{'f' if kind == types.float64 else 'i'}{kind.bitwidth}.p0"
    return builder.bitcast(entry_address(context, builder, signature, args), vector.as_pointer()), inside, name


def _call_masked(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}"), args)


@intrinsic
def load_part(typing_context: Any, array: Any, first: Any, end: Any) -> Any:
    """Eight entries of a contiguous array of floats or integers, from the flat index `first`, with zeros from `end`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, inside, name = _part_of(context, builder, signature, args)
        vector = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        values = _call_masked(builder, f"load.{name}", vector, address, _INT32(4), inside, vector(None))
        return values if array.dtype == types.float64 else builder.sitofp(values, _DOUBLES)

    return LANES(array, types.int64, types.int64), generate


@intrinsic
def store_part(typing_context: Any, array: Any, first: Any, end: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, inside, name = _part_of(context, builder, signature, args)
        vector = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        values = args[3] if array.dtype == types.float64 else builder.fptosi(args[3], vector)
        whole = builder.icmp_signed(">=", builder.sub(args[2], args[1]), _INT64(WIDTH))
        with builder.if_else(whole, likely=True) as (plain, masked):  # a masked store is slow on some processors
            with plain:
                builder.store(values, address, align=4)
            with masked:
                _call_masked(builder, f"store.{name}", ir.VoidType(), values, address, _INT32(4), inside)

    return types.void(array, types.int64, types.int64, LANES), generate


def _column_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Rows past the end repeat the last one. That pads the last block, and lets one row stand for all."""
    table = context.make_array(signature.args[0])(context, builder, args[0])
    rows, columns = cgutils.unpack_tuple(builder, table.shape)
    last = builder.sub(rows, _INT64(1))
    addresses = []
    for lane in range(WIDTH):
        row = builder.add(args[1], _INT64(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        addresses.append(builder.gep(builder.gep(table.data, [builder.mul(row, columns)]), [args[2]]))
    return addresses


@intrinsic
def read_column(typing_context: Any, table: Any, row: Any, column: Any) -> Any:
    """table[row : row + WIDTH, column] of a contiguous table of floats."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_DOUBLES, ir.Undefined)
        for lane, address in enumerate(_column_addresses(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(address), _INT32(lane))
        return vector

    return LANES(table, types.int64, types.int64), generate


@intrinsic
def write_column(typing_context: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, address in enumerate(_column_addresses(context, builder, signature, args)):
            builder.store(builder.extract_element(args[3], _INT32(lane)), address)

    return types.void(table, types.int64, types.int64, value), generate


@intrinsic
def write_complex_column(typing_context: Any, table: Any, row: Any, column: Any, real: Any, imag: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, address in enumerate(_column_addresses(context, builder, signature, args)):
            pair = builder.shuffle_vector(args[3], args[4], indices(lane, lane + WIDTH))
            builder.store(pair, builder.bitcast(address, pair.type.as_pointer()), align=8)

    return types.void(table, types.int64, types.int64, real, imag), generate
