"""Finding the fully sampled block at the centre of k-space."""

from fastsb._types import Array, Shape

Region = tuple[slice, ...]

SMALLEST_SIDE = 6


def region_shape(region: Region) -> Shape:
    return tuple(side.stop - side.start for side in region)


def sampled_centre(mask: Array, longest: float = float("inf")) -> Region:
    """Grow a box from the centre, a face at a time, for as long as the face is sampled and the side not too long."""
    box = [slice(length // 2, length // 2 + 1) for length in mask.shape]
    if not mask[*box].all():
        return tuple(slice(side.start, side.start) for side in box)
    faces = [(axis, step) for step in (-1, 1) for axis in range(mask.ndim)]
    while faces:
        axis, step = faces.pop(0)
        side = box[axis]
        index = side.start - 1 if step < 0 else side.stop
        fits = 0 <= index < mask.shape[axis] and side.stop - side.start < longest
        if fits and mask[*box[:axis], index, *box[axis + 1 :]].all():
            box[axis] = slice(min(side.start, index), max(side.stop, index + 1))
            faces.append((axis, step))
    return tuple(box)


def usable_centre(mask: Array, grid: Shape, longest: int) -> Region:
    region = sampled_centre(mask, longest)
    shape = region_shape(region)
    if any(side < min(SMALLEST_SIDE, length) for side, length in zip(shape, grid, strict=True)):
        raise ValueError(
            f"kspace has no usable calibration region: its fully sampled centre is {' x '.join(map(str, shape))}, "
            f"and coil maps need at least {SMALLEST_SIDE} samples along each axis. Check that k-space is centred; "
            "pass maps (--maps); or estimate them from a separate scan with espirit(kspace, calibration=...) "
            "(--calibration)"
        )
    return region
