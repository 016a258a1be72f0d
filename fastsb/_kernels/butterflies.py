"""The passes of a Fourier transform of several lines at once, with a line in each lane of a vector.

`work` is (2 * length, lanes) of reals: each sample's real parts, and then its imaginary ones. So no pass moves a number
between lanes. The code is emitted directly, since Numba would take seconds to compile it.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastsb._kernels.simd import FUSED, INT32, shuffle
from fastsb._runtime.buffers import PACK_BYTES

RADICES = (4, 2, 3, 5, 7)  # larger ones would not fit in the registers of AVX2
MIDDLE_RADIX = 4
_WORD = ir.IntType(64)


class _Number(NamedTuple):
    real: Any
    imag: Any


class _Arithmetic:
    """Emits complex arithmetic on vectors of one type."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self._builder, self.vector = builder, vector

    def _times(self, value: Any, factor: Any) -> Any:
        factor = self.vector([factor] * self.vector.count) if isinstance(factor, float) else factor
        return self._builder.fmul(value, factor, flags=FUSED)

    def plus(self, first: _Number, second: _Number) -> _Number:
        return _Number(*(self._builder.fadd(*parts, flags=FUSED) for parts in zip(first, second, strict=True)))

    def minus(self, first: _Number, second: _Number) -> _Number:
        return _Number(*(self._builder.fsub(*parts, flags=FUSED) for parts in zip(first, second, strict=True)))

    def scaled(self, number: _Number, factor: Any) -> _Number:
        return _Number(self._times(number.real, factor), self._times(number.imag, factor))

    def turned(self, number: _Number, sign: int) -> _Number:
        """The number times i, or for a negative `sign` times -i."""
        negated = self._builder.fneg
        return _Number(negated(number.imag), number.real) if sign > 0 else _Number(number.imag, negated(number.real))

    def twiddled(self, number: _Number, twiddle: _Number, sign: int) -> _Number:
        """The number times the twiddle, or for a negative `sign` times its conjugate."""
        return self.plus(self.scaled(number, twiddle.real), self.turned(self.scaled(number, twiddle.imag), sign))

    def transform(self, numbers: list[_Number], sign: int) -> list[_Number]:
        """The Fourier transform of 2, 4 or an odd count of numbers, with this sign in its exponent."""
        count, (first, *rest) = len(numbers), numbers
        if count == 2:
            return [self.plus(*numbers), self.minus(*numbers)]
        if count == 4:
            even, (total, difference) = self.transform(numbers[::2], sign), self.transform(numbers[1::2], sign)
            odd = total, self.turned(difference, sign)
            return [*map(self.plus, even, odd), *map(self.minus, even, odd)]
        pairs = [self.transform([rest[j], rest[-1 - j]], sign) for j in range(count // 2)]
        out = [first] * count
        for total, _ in pairs:
            out[0] = self.plus(out[0], total)
        for k in range(1, count // 2 + 1):
            cosines, sines = first, None
            for j, (total, difference) in enumerate(pairs, 1):
                wave = cmath.rect(1, 2 * math.pi * j * k / count)
                cosines, term = self.plus(cosines, self.scaled(total, wave.real)), self.scaled(difference, wave.imag)
                sines = term if sines is None else self.plus(sines, term)
            assert sines is not None
            out[k], out[-k] = self.transform([cosines, self.turned(sines, sign)], sign)
        return out


def _vector_of(context: Any, array: Any) -> Any:
    real = getattr(array.dtype, "underlying_float", array.dtype)
    return ir.VectorType(context.get_value_type(real), 4 * PACK_BYTES // real.bitwidth)


def _start(context: Any, builder: Any, kind: Any, array: Any, unit: Any, count: Any) -> Any:
    """A pointer to an array's values in `unit`s, of which NUMBA_BOUNDSCHECK checks that it holds `count`."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        needed = builder.mul(count, _WORD(context.get_abi_sizeof(unit)))
        held = builder.mul(array.nitems, array.itemsize)
        cgutils.do_boundscheck(context, builder, needed, builder.add(held, _WORD(1)))
    return builder.bitcast(array.data, unit.as_pointer())


class _Work:
    """Emits loads and stores of the samples."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, length: Any) -> None:
        self._builder, self.arithmetic = builder, _Arithmetic(builder, _vector_of(context, kind))
        self._samples = _start(context, builder, kind, array, ir.ArrayType(self.arithmetic.vector, 2), length)

    def _parts(self, at: Any) -> list[Any]:
        return [self._builder.gep(self._samples, [at, INT32(part)]) for part in (0, 1)]

    def load(self, at: Any) -> _Number:
        return _Number(*(self._builder.load(pointer, align=4) for pointer in self._parts(at)))

    def store(self, places: list[Any], numbers: list[_Number]) -> None:
        for at, number in zip(places, numbers, strict=True):
            for pointer, value in zip(self._parts(at), number, strict=True):
                self._builder.store(value, pointer, align=4)


def _outer_pass(sign: int) -> Any:
    @intrinsic
    def outer_pass(typing: Any, work: Any, twiddles: Any, length: Any, span: Any, radix: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            length, span, radix = args[2:]
            samples = _Work(context, builder, work, args[0], length)
            arithmetic, vector = samples.arithmetic, samples.arithmetic.vector
            table = _start(context, builder, twiddles, args[1], ir.ArrayType(vector.element, 2), length)
            stride, step = builder.udiv(span, radix), builder.udiv(length, span)

            def twiddled(numbers: list[_Number], j: Any) -> list[_Number]:
                for q in range(1, len(numbers)):
                    at = builder.mul(builder.mul(j, step), _WORD(q))
                    parts = (builder.load(builder.gep(table, [at, INT32(part)])) for part in (0, 1))
                    alone = (builder.insert_element(vector(ir.Undefined), part, INT32(0)) for part in parts)
                    twiddle = _Number(*(shuffle(builder, part, part, [0] * vector.count) for part in alone))
                    numbers[q] = arithmetic.twiddled(numbers[q], twiddle, sign)
                return numbers

            for count in RADICES:
                with (
                    builder.if_then(builder.icmp_signed("==", radix, _WORD(count))),
                    cgutils.for_range_slice(builder, _WORD(0), length, span) as (first, _),
                    cgutils.for_range(builder, stride) as loop,
                ):
                    origin = builder.add(first, loop.index)
                    places = [builder.add(origin, builder.mul(stride, _WORD(q))) for q in range(count)]
                    numbers = list(map(samples.load, places))
                    if sign < 0:
                        samples.store(places, twiddled(arithmetic.transform(numbers, sign), loop.index))
                    else:
                        samples.store(places, arithmetic.transform(twiddled(numbers, loop.index), sign))

        return types.void(work, twiddles, *[types.intp] * 3), generate

    return outer_pass


split_pass = _outer_pass(-1)
"""Split each transform of `span` samples into `radix` shorter ones, in place. `twiddles` is exp(2πi k / length)."""

join_pass = _outer_pass(1)
"""The adjoint of `split_pass`."""


def _innermost(builder: Any, samples: _Work, length: Any, emit: Callable[..., list[_Number]]) -> None:
    """Replace each `MIDDLE_RADIX` samples with emit(those, their places)."""
    with cgutils.for_range_slice(builder, _WORD(0), length, _WORD(MIDDLE_RADIX)) as (first, _):
        places = [builder.add(first, _WORD(q)) for q in range(MIDDLE_RADIX)]
        samples.store(places, emit(list(map(samples.load, places)), places))


def _inner_pass(sign: int) -> Any:
    @intrinsic
    def inner_pass(typing: Any, work: Any, length: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            samples = _Work(context, builder, work, *args)
            _innermost(builder, samples, args[1], lambda numbers, _: samples.arithmetic.transform(numbers, sign))

        return types.void(work, types.intp), generate

    return inner_pass


last_pass = _inner_pass(-1)
"""Finish the transforms that `split_pass` has left."""

first_pass_back = _inner_pass(1)
"""The adjoint of `last_pass`."""


@intrinsic
def middle_pass(typing: Any, work: Any, gains: Any, order: Any, length: Any) -> Any:
    """Do `last_pass`, multiply the sample at place p by the vector gains[order[p]], and do `first_pass_back`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        length = args[3]
        samples = _Work(context, builder, work, args[0], length)
        arithmetic = samples.arithmetic
        factors = _start(context, builder, gains, args[1], arithmetic.vector, length)
        frequencies = _start(context, builder, order, args[2], _WORD, length)

        def gain(at: Any) -> Any:
            return builder.load(builder.gep(factors, [builder.load(builder.gep(frequencies, [at]))]), align=4)

        def filtered(numbers: list[_Number], places: list[Any]) -> list[_Number]:
            weighted = map(arithmetic.scaled, arithmetic.transform(numbers, -1), map(gain, places))
            return arithmetic.transform(list(weighted), 1)

        _innermost(builder, samples, length, filtered)

    return types.void(work, gains, order, types.intp), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the square tiles that lie side by side in the halves of these vectors."""
    width, half = rows[0].type.count, len(rows)
    for _ in range(half.bit_length() - 1):
        zips = [
            [side + start + lane // 2 + lane % 2 * width for side in (0, half) for lane in range(half)]
            for start in (0, half // 2)
        ]
        rows = [shuffle(builder, rows[i], rows[i + half // 2], lanes) for i in range(half // 2) for lanes in zips]
    return rows


@intrinsic
def transpose_reals(typing: Any, source: Any, source_corner: Any, target: Any, target_corner: Any) -> Any:
    """Transpose a square tile of as many reals as a vector holds. A corner is (offset, step between rows), in reals.

    A corner may have a third number: the offset of the middle row, if the rows jump there.
    It reads half vectors, so the loads do all the moves that would cross a register's 16-byte lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _vector_of(context, source)
        side, half = vector.count, ir.VectorType(vector.element, vector.count // 2)

        def row_starts(kind: Any, array: Any, corner: Any) -> list[Any]:
            offset, step, *jump = cgutils.unpack_tuple(builder, corner)
            halves = offset, jump[0] if jump else builder.add(offset, builder.mul(step, _WORD(half.count)))
            offsets = [builder.add(own, builder.mul(step, _WORD(row))) for own in halves for row in range(half.count)]
            reals = _start(context, builder, kind, array, vector.element, builder.add(offsets[-1], _WORD(side)))
            return [builder.gep(reals, [own]) for own in offsets]

        sources, targets = row_starts(source, *args[:2]), row_starts(target, *args[2:])
        for column in (0, half.count):
            pointers = (builder.bitcast(builder.gep(row, [_WORD(column)]), half.as_pointer()) for row in sources)
            read = [builder.load(pointer, align=4) for pointer in pointers]
            joined = [shuffle(builder, read[i], read[i + half.count], list(range(side))) for i in range(half.count)]
            for row, values in zip(targets[column:], _transposed(builder, joined), strict=False):
                builder.store(values, builder.bitcast(row, vector.as_pointer()), align=4)

    corners = [types.UniTuple(types.intp, len(corner)) for corner in (source_corner, target_corner)]
    return types.void(source, corners[0], target, corners[1]), generate
