"""Finding the fully sampled block at the centre of k-space."""

from fastsb._findings import Code
from fastsb._runtime.centred import sampled_block
from fastsb._types import Array, Shape

Region = tuple[slice, ...]

SMALLEST_SIDE = 6
_LONGEST_SIDE = {2: 24, 3: 16}  # by dimension; more adds time and nothing else


class NoMapsError(ValueError):
    """Nothing is wrong with a frame but that it has no calibration region. The rest of its scan can go on."""


def dimensions_of(grid: Shape) -> int:
    return max(sum(length > 1 for length in grid), 2)


def longest_side(grid: Shape) -> int:
    return _LONGEST_SIDE[dimensions_of(grid)]


def region_shape(region: Region) -> Shape:
    return tuple(side.stop - side.start for side in region)


def sampled_centre(mask: Array, longest: float = float("inf")) -> Region:
    return sampled_block(mask, tuple(length // 2 for length in mask.shape), longest)


def _is_usable(region: Region, grid: Shape) -> bool:
    return all(side >= min(SMALLEST_SIDE, length) for side, length in zip(region_shape(region), grid, strict=True))


def usable_centre(mask: Array, grid: Shape, longest: int, echo: Shape | None = None) -> tuple[Region, Shape]:
    """The block around the `echo` if it will do, or else around the centre; and the point that it grew from."""
    centre = tuple(length // 2 for length in mask.shape)
    for middle in dict.fromkeys([echo or centre, centre]):
        region = sampled_block(mask, middle, longest)
        if _is_usable(region, grid):
            return region, middle
    found = " x ".join(map(str, region_shape(region)))
    raise NoMapsError(str(Code.NO_CALIBRATION_REGION(found=found, least=SMALLEST_SIDE)))
