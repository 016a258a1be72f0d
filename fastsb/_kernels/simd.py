"""Packs: 64 bytes of complex numbers that kernels handle as one value.

LLVM maps a pack to one AVX-512 register, two of AVX2 or four of NEON, so kernels vectorise by construction. Rows
are padded to whole packs, which spares every loop its scalar tail. `+ - * /` act on the real and imaginary lanes
separately, and take a real number for their right operand too.

An int32 array holds single-precision complex numbers in half the room: each part in 16 bits, from -1 to 1.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastsb._runtime.buffers import PACK_BYTES

Pack: TypeAlias = Any
INT32 = ir.IntType(32)
FUSED = ("contract",)
_FIXED_ONE = 32000.0  # which leaves a margin for rounding
_ROUNDER = 1.5 * 2**23  # adding it leaves a single's nearest integer in its lowest bits


class _PackType(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        self.width = 8 * PACK_BYTES // real.bitwidth  # real lanes
        super().__init__(name=f"Pack({real})")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: _PackType) -> None:
        super().__init__(manager, pack, ir.VectorType(manager.lookup(pack.real).get_value_type(), pack.width))


def _pack_of(array: Any) -> _PackType:
    if array.dtype == types.int32:
        return _PackType(types.float32)
    return _PackType(getattr(array.dtype, "underlying_float", array.dtype))


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(lanes)), lanes))


def _rearrange(builder: Any, pack: Any, source_lane: Callable[[int], int]) -> Any:
    return shuffle(builder, pack, pack, map(source_lane, range(pack.type.count)))


def _repeat(builder: Any, values: list[Any], width: int) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, width), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, INT32(lane))
    return _rearrange(builder, vector, lambda lane: lane % len(values))


def _as_pack(context: Any, builder: Any, value: Any, kind: Any, pack: _PackType) -> Any:
    if isinstance(kind, _PackType):
        return value
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, kind, value)
        return _repeat(builder, [number.real, number.imag], pack.width)
    return _repeat(builder, [context.cast(builder, value, kind, pack.real)], pack.width)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: list[Any], vector: Any) -> Any:
    """The address of the pack at `index`, with both its ends checked under NUMBA_BOUNDSCHECK."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        shape = cgutils.unpack_tuple(builder, array.shape)
        last = builder.add(index[-1], index[-1].type(_pack_of(kind).width // 2 - 1))
        for position, length in [*zip(index, shape, strict=True), (last, shape[-1])]:
            cgutils.do_boundscheck(context, builder, position, length)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, index), vector.as_pointer())


def _lane_numbers(builder: Any, comparison: str, number: Any, width: int) -> Any:
    """Compare each lane's complex number's position in the pack with `number`."""
    positions = ir.Constant(ir.VectorType(INT32, width), [lane // 2 for lane in range(width)])
    return builder.icmp_signed(comparison, positions, _repeat(builder, [builder.trunc(number, INT32)], width))


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's elements make a pack."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _pack_of(array).width // 2)


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    return _pack_of(array)(array), lambda context, *_: context.get_constant_null(_pack_of(array))


@intrinsic
def load(typing: Any, row: Any, start: Any) -> Any:
    """The pack at `start`. A real row's values fill both lanes of each number, ready to scale it."""
    pack = _pack_of(row)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(pack)
        if row.dtype == types.int32:
            stored = ir.VectorType(ir.IntType(16), pack.width)
            whole = builder.load(_pointer(context, builder, row, args[0], [args[1]], stored), align=4)
            return builder.fmul(builder.sitofp(whole, vector), vector([1 / _FIXED_ONE] * pack.width), flags=FUSED)
        is_real = isinstance(row.dtype, types.Float)
        stored = ir.VectorType(vector.element, pack.width // 2) if is_real else vector
        value = builder.load(_pointer(context, builder, row, args[0], [args[1]], stored), align=4)
        return shuffle(builder, value, value, (lane // 2 for lane in range(pack.width))) if is_real else value

    return pack(row, types.intp), generate


@intrinsic
def store(typing: Any, row: Any, start: Any, pack: Any) -> Any:
    """Write a pack at `start`. A real row takes the real parts."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = args[2]
        if row.dtype == types.int32:
            scaled = builder.fmul(value, value.type([_FIXED_ONE] * pack.width), flags=FUSED)
            rounded = builder.fadd(scaled, value.type([_ROUNDER] * pack.width), flags=FUSED)
            bits = builder.bitcast(rounded, ir.VectorType(INT32, pack.width))
            value = builder.trunc(bits, ir.VectorType(ir.IntType(16), pack.width))
        elif isinstance(row.dtype, types.Float):
            value = shuffle(builder, value, value, range(0, pack.width, 2))
        builder.store(value, _pointer(context, builder, row, args[0], [args[1]], value.type), align=4)

    return types.void(row, types.intp, pack), generate


@intrinsic
def prefetch(typing: Any, row: Any, start: Any, ahead: Any) -> Any:
    """Start fetching the line that lies `ahead` bytes after row[start]. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        here = builder.gep(context.make_array(row)(context, builder, args[0]).data, [args[1]])
        there = builder.gep(builder.bitcast(here, cgutils.voidptr_t), [args[2]])
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", [there.type], ir.FunctionType(ir.VoidType(), [there.type, INT32, INT32, INT32])
        )
        builder.call(function, [there, INT32(0), INT32(2), INT32(1)])  # to read, into the second level, as data

    return types.void(row, types.intp, types.intp), generate


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return emit(builder, args[0], _as_pack(context, builder, args[1], right, left))

        return left(left, right), generate

    return apply


def _define_operator(instruction: str, *operators: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack, right = signature.args
        return getattr(builder, instruction)(args[0], _as_pack(context, builder, args[1], right, pack), flags=FUSED)

    for python_operator in operators:
        type_callable(python_operator)(lambda _: lambda left, right: left if isinstance(left, _PackType) else None)
        lower_builtin(python_operator, _PackType, types.Any)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _complex_product(builder: Any, left: Any, right: Any, conjugated: bool) -> Any:
    width = left.type.count
    direct = builder.fmul(_rearrange(builder, left, lambda lane: lane & ~1), right, flags=FUSED)
    crossed = builder.fmul(
        _rearrange(builder, left, lambda lane: lane | 1), _rearrange(builder, right, lambda lane: lane ^ 1)
    )
    signs = ir.Constant(left.type, ([1.0, -1.0] if conjugated else [-1.0, 1.0]) * (width // 2))
    return builder.fadd(direct, builder.fmul(crossed, signs, flags=FUSED), flags=FUSED)


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


product = _lanewise(lambda builder, left, right: _complex_product(builder, left, right, False))
conj_product = _lanewise(lambda builder, left, right: _complex_product(builder, left, right, True))
maximum = _lanewise(_maximum)


@intrinsic
def power(typing: Any, pack: Any) -> Any:
    """Each number's squared magnitude, in both of its lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        squares = builder.fmul(args[0], args[0])
        return builder.fadd(squares, _rearrange(builder, squares, lambda lane: lane ^ 1))

    return pack(pack), generate


@intrinsic
def conjugate(typing: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], ir.Constant(args[0].type, [1.0, -1.0] * (pack.width // 2)))

    return pack(pack), generate


@intrinsic
def times_i(typing: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = _rearrange(builder, args[0], lambda lane: lane ^ 1)
        return builder.fmul(swapped, ir.Constant(swapped.type, [-1.0, 1.0] * (pack.width // 2)), flags=FUSED)

    return pack(pack), generate


@intrinsic
def swapped(typing: Any, pack: Any) -> Any:
    """Each number with its real and imaginary parts exchanged."""
    return pack(pack), lambda context, builder, signature, args: _rearrange(builder, args[0], lambda lane: lane ^ 1)


def _join(builder: Any, straight: Any, crossed: Any) -> Any:
    width = straight.type.count
    firsts = shuffle(builder, straight, crossed, ((lane & ~1) + lane % 2 * width for lane in range(width)))
    seconds = shuffle(builder, straight, crossed, ((lane | 1) + lane % 2 * width for lane in range(width)))
    signs = ir.Constant(straight.type, [1.0, -1.0] * (width // 2))
    return builder.fadd(firsts, builder.fmul(seconds, signs, flags=FUSED), flags=FUSED)


joined_products = _lanewise(_join)
"""From sums of a * b and of a * swapped(b), the sum of conj_product(a, b). Long sums are much faster that way."""


def _sqrt(builder: Any, vector: Any) -> Any:
    name = f"llvm.sqrt.v{vector.type.count}{vector.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector.type, [vector.type]), name)
    return builder.call(function, [vector])


@intrinsic
def sqrt(typing: Any, pack: Any) -> Any:
    return pack(pack), lambda context, builder, signature, args: _sqrt(builder, args[0])


@intrinsic
def remainder(typing: Any, squared: Any, threshold: Any) -> Any:
    """threshold / max(sqrt(squared), threshold): the share of a value that shrinking leaves to the Bregman variable.

    Both lanes of a number hold the same, so the slow root and division run on one of them.
    """
    width = squared.width
    quarter = width // 4
    # The order in which two AVX2 registers merge into one without a move between their 16-byte lanes.
    order = sorted(range(0, width, 2), key=lambda lane: lane // quarter % 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        squares, limits = (shuffle(builder, pack, pack, order) for pack in args)
        shares = builder.fdiv(limits, _maximum(builder, _sqrt(builder, squares), limits))
        return shuffle(builder, shares, shares, (order.index(lane & ~1) for lane in range(width)))

    return squared(squared, threshold), generate


def _folded(builder: Any, vector: Any, count: int) -> list[Any]:
    """Add the vector's halves until `count` lanes are left."""
    while (half := vector.type.count // 2) >= count:
        halves = (shuffle(builder, vector, vector, range(start, start + half)) for start in (0, half))
        vector = builder.fadd(*halves)
    return [builder.extract_element(vector, INT32(lane)) for lane in range(count)]


@intrinsic
def complex_total(typing: Any, pack: Any) -> Any:
    """The sum of the pack's numbers."""
    kind = types.complex64 if pack.real == types.float32 else types.complex128

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = context.make_complex(builder, kind)
        number.real, number.imag = _folded(builder, args[0], 2)
        return number._getvalue()

    return kind(pack), generate


@intrinsic
def total(typing: Any, pack: Any) -> Any:
    """The sum of all lanes as a double, so `total(a * b)` is the real part of an inner product."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, _folded(builder, args[0], 1)[0], pack.real, types.float64)

    return types.float64(pack), generate


@intrinsic
def keep(typing: Any, pack: Any, count: Any) -> Any:
    """Zero all but the first `count` numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_lane_numbers(builder, "<", args[1], pack.width), args[0], args[0].type(None))

    return pack(pack, types.intp), generate


@intrinsic
def roll(typing: Any, pack: Any, step: Any, position: Any, number: Any) -> Any:
    """Move the numbers by a literal `step`, then put the complex `number` at `position`."""
    if not isinstance(step, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rolled = _rearrange(builder, args[0], lambda lane: (lane - 2 * step.literal_value) % pack.width)
        inserted = _as_pack(context, builder, args[3], number, pack)
        return builder.select(_lane_numbers(builder, "==", args[2], pack.width), inserted, rolled)

    return pack(pack, step, types.intp, number), generate


@intrinsic
def transpose(typing: Any, source: Any, source_corner: Any, target: Any, target_corner: Any) -> Any:
    """Transpose a square tile of packs between matrices. A corner is (row, column, step between rows).

    It reads quarter packs and writes halves, so the loads do all the moves that would cross a register's 16-byte
    lanes. With AVX2, that is twice as fast as shuffling whole packs.
    """
    pack = _pack_of(source)
    side = pack.width // 2
    per = side // 4  # numbers in a quarter

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pointer(kind: Any, matrix: Any, corner: Any, line: int, index: int, doubles: int) -> Any:
            row, column, step = cgutils.unpack_tuple(builder, corner)
            at = [builder.add(row, builder.mul(step, step.type(line))), column]
            start = _pointer(context, builder, kind, matrix, at, ir.VectorType(ir.DoubleType(), doubles))
            return builder.gep(start, [INT32(index)])

        for quarter, half in itertools.product(range(4), range(2)):
            lines = range(2 * per * half, 2 * per * (half + 1))
            read = [builder.load(pointer(source, args[0], args[1], line, quarter, 2), align=4) for line in lines]
            rows = [shuffle(builder, read[i], read[i + per], range(4)) for i in range(per)]
            if per == 2:
                rows = [shuffle(builder, rows[0], rows[1], (i, i + 4, i + 2, i + 6)) for i in range(2)]
            for line, row in enumerate(rows, quarter * per):
                builder.store(row, pointer(target, args[2], args[3], line, half, 4), align=4)

    corner = types.UniTuple(types.intp, 3)
    return types.void(source, corner, target, corner), generate
