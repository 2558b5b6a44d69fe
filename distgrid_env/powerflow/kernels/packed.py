"""A phasor in single precision as one vector: the real part of each lane, and then the imaginary parts.

It takes one row of an array of lanes, and half the arithmetic of a `Phasor`. Only changes are held so, never totals.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distgrid_env.lanes import FUSED, LANES, WIDTH, entry_address, indices, row_address

Packed: TypeAlias = Any
"""In a kernel's signature. +, - and * work part by part, also with a scalar on the right."""

_PACKED = type("_PackedType", (types.Type,), {})("Packed")
_SINGLES, _HALF = ir.VectorType(ir.FloatType(), 2 * WIDTH), ir.VectorType(ir.FloatType(), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_ALL, _FIRST, _SECOND = range(2 * WIDTH), range(WIDTH), range(WIDTH, 2 * WIDTH)


@register_model(type(_PACKED))
class _PackedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, packed: Any) -> None:
        super().__init__(manager, packed, _SINGLES)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _PACKED:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    single = builder.insert_element(ir.Constant(_SINGLES, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, indices(*[0] * 2 * WIDTH))


def _define(operation: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        other = _widen(context, builder, args[1], signature.args[1])
        return getattr(builder, instruction)(args[0], other, flags=FUSED)

    type_callable(operation)(lambda context: lambda x, y: _PACKED if x == _PACKED else None)
    lower_builtin(operation, type(_PACKED), types.Any)(generate)


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)


@intrinsic
def nothing(typing_context: Any) -> Any:
    return _PACKED(), lambda context, builder, signature, args: ir.Constant(_SINGLES, None)


@intrinsic
def pack(typing_context: Any, real: Any, imag: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.shuffle_vector(*(builder.fptrunc(part, _HALF) for part in args), indices(*_ALL))

    return _PACKED(LANES, LANES), generate


def _part(places: range) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(builder.shuffle_vector(args[0], args[0], indices(*places)), _DOUBLES)

    def part(typing_context: Any, x: Any) -> Any:
        return LANES(x), generate

    return intrinsic(part)


real_part, imag_part = _part(_FIRST), _part(_SECOND)


def _swap(builder: Any, x: Any) -> Any:
    return builder.shuffle_vector(x, x, indices(*_SECOND, *_FIRST))


@intrinsic
def plus_turned(typing_context: Any, total: Any, x: Any) -> Any:
    """total + j x."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        signs = ir.Constant(_SINGLES, [-1.0] * WIDTH + [1.0] * WIDTH)
        # Given apart, the product would be moved before the swap, where it cannot be fused with the sum.
        kind = ir.FunctionType(_SINGLES, [_SINGLES] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{2 * WIDTH}f32")
        return builder.call(fused, [_swap(builder, args[1]), signs, args[0]])

    return _PACKED(total, x), generate


def _halves(builder: Any, x: Any) -> list[Any]:
    return [builder.shuffle_vector(x, x, indices(*places)) for places in (_FIRST, _SECOND)]


@intrinsic
def dots(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """`dot` of a and b as the real part, and of c and d as the imaginary. Two sums then take the registers of one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def dot(x: Any, y: Any) -> Any:
            parts = zip(_halves(builder, x), _halves(builder, y), strict=True)
            return builder.fadd(*(builder.fmul(*part, flags=FUSED) for part in parts), flags=FUSED)

        return builder.shuffle_vector(dot(*args[:2]), dot(*args[2:]), indices(*_ALL))

    return _PACKED(a, b, c, d), generate


@intrinsic
def widest(typing_context: Any, most: Any, x: Any) -> Any:
    """The larger of `most` and |x|^2, in both halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = builder.fmul(args[1], args[1])
        square = builder.fadd(parts, _swap(builder, parts))
        return builder.select(builder.fcmp_ordered(">", args[0], square), args[0], square)

    return _PACKED(most, x), generate


@intrinsic
def either(typing_context: Any, mask: Any, x: Any, y: Any) -> Any:
    """As `where`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.shuffle_vector(args[0], args[0], indices(*_ALL)), args[1], args[2])

    return _PACKED(mask, x, y), generate


def _access(locate: Any) -> tuple[Any, Any]:
    def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(locate(context, builder, signature, args), _SINGLES.as_pointer())

    def read(typing_context: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, signature, args), align=8)

        return _PACKED(array, types.int64), generate

    def write(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            builder.store(args[2], address(context, builder, signature, args), align=8)

        return types.void(array, types.int64, value), generate

    return intrinsic(read), intrinsic(write)


fetch, keep = _access(row_address)
"""As `load` and `store`."""
fetch_at, keep_at = _access(entry_address)
"""The same by the row times WIDTH, which the processor turns into an address for nothing."""
