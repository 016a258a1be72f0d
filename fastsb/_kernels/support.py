"""Where the maps are not zero, as the sweeps and the patches of the prior need to know it."""

from fastsb._runtime.compiler import kernel
from fastsb._types import Array


@kernel
def mark_support(
    power: Array, block_rows: int, side: int, inside: Array, extents: Array, blocks: Array
) -> tuple[float, float]:
    """Find where (sets, rows, pitch) is positive. Return its least positive value, and its greatest or else NaN.

    `inside` becomes 1 there and 0 elsewhere. `extents` gets the columns from and to which each row is, or (pitch, 0).
    `blocks` starts as zeros, and gets a 1 and the rows from and to which a block is; the first is a multiple of `side`.
    """
    real = power.dtype.type
    least, most, is_finite = real(1e30), real(0), True
    for at in range(power.shape[1]):
        for which in range(len(power)):
            row, marks = power[which, at], inside[which, at]
            start, stop = len(row), 0
            for x in range(len(row)):
                is_inside = row[x] > 0
                marks[x] = is_inside
                is_finite &= row[x] == row[x]
                start, stop = min(start, x if is_inside else len(row)), max(stop, x + 1 if is_inside else 0)
            for x in range(start, stop):
                least, most = min(least, row[x] if row[x] > 0 else least), max(most, row[x])
            extents[which, at, 0], extents[which, at, 1] = start, stop
            if stop:
                block, line = blocks[at // block_rows], at % block_rows
                block[1] = block[1] if block[0] else line - line % side
                block[0], block[2] = 1, line + 1
    return least, most if is_finite else real(0) / real(0)


@kernel
def patch_spans(plane: tuple[int, int], extents: Array, side: int, bands: int, spans: Array) -> int:
    """The columns of each row, in whole packs, from and to which 3 x 3 patches reach the `extents` of the maps.

    The third number of a span is where its `bands` start, if all of a set's are packed. Returns the room for that.
    """
    (rows, length), room = plane, 0
    for which in range(len(spans)):
        used = 0
        for at in range(spans.shape[1]):
            start, stop = length, 0
            for step in range(-1, 2):
                extent = extents[which, at - at % rows + (at + step) % rows]
                if extent[1]:
                    start, stop = min(start, extent[0] - 1), max(stop, extent[1] + 1)
            if start < 0 or stop > length:  # they wrap around
                start, stop = 0, length
            start -= start % side
            stop = max(stop + -stop % side, start)
            spans[which, at, 0], spans[which, at, 1], spans[which, at, 2] = start, stop, used
            used += bands * (stop - start)
        room = max(room, used)
    return room


@kernel
def fill_holes(lengths: tuple[int, int, int], value: float, margins: Array, is_outside: Array) -> None:
    """Set flat margins to `value` wherever positive ones enclose them. SciPy's routine is too slow to import."""
    planes, rows, columns = lengths
    for at in range(len(margins)):
        is_outside[at] = False
    is_flooding, direction = True, 1
    while is_flooding:  # the outside floods in from the border, in sweeps to and fro
        is_flooding = False
        for line in range(planes * rows):
            z, y = divmod(line if direction > 0 else planes * rows - 1 - line, rows)
            is_border = (planes > 1 and (z == 0 or z == planes - 1)) or (rows > 1 and (y == 0 or y == rows - 1))
            for step in range(columns):
                x = step if direction > 0 else columns - 1 - step
                at = (z * rows + y) * columns + x
                if is_outside[at] or margins[at] > 0:
                    continue
                is_reached = is_border or (columns > 1 and (x == 0 or x == columns - 1))
                for stride in (planes > 1) * rows * columns, (rows > 1) * columns, int(columns > 1):
                    is_reached = is_reached or is_outside[at - stride] or is_outside[at + stride]
                is_outside[at] = is_reached
                is_flooding |= is_reached
        direction = -direction
    for at in range(len(margins)):
        if margins[at] <= 0 and not is_outside[at]:
            margins[at] = value
