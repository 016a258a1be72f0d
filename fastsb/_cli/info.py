"""fastsb info"""

import argparse
import sys

from fastsb._calibration.preparation import sampled_points
from fastsb._calibration.region import region_shape, sampled_centre
from fastsb._io.load import load
from fastsb._types import Shape, collect_warnings


def _sides(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def run(arguments: argparse.Namespace) -> int:
    with collect_warnings() as messages:
        scan = load(
            arguments.file, variable=arguments.variable, axes=arguments.axes, coil_images=arguments.coil_images,
            uncentred=arguments.uncentred,
        )  # fmt: skip
        frame = scan[len(scan) // 2]
    mask = sampled_points(frame.kspace)
    calibration = _sides(region_shape(sampled_centre(mask)))
    if frame.calibration is not None:
        calibration = f"{_sides(region_shape(sampled_centre(sampled_points(frame.calibration))))}, acquired separately"
    counted = ", ".join(f"{name} {length}" for name, length in scan.frame_axes.items())
    lines = [
        f"format: {scan.format}",
        *scan.notes,
        f"coils: {scan.coils}",
        f"grid: {_sides(scan.grid)}" + f", cropped to {_sides(scan.image_grid)}" * (scan.image_grid != scan.grid),
        f"frames: {len(scan)}" + f" ({counted})" * bool(counted),
        f"acceleration: {mask.size / mask.sum():.2f}" if mask.any() else "acceleration: none, the data are all zero",
        f"calibration region: {calibration}",
    ]
    if scan._geometry is not None:
        lines.append(f"voxel (readout, phase, slice): {' x '.join(f'{size:.3g}' for size in scan._geometry.voxel)} mm")
    if frame.noise is not None:
        lines.append(f"noise: {frame.noise:.3g}")
    print("\n".join(lines))
    for message in messages:
        print(f"fastsb: warning: {message}", file=sys.stderr)
    return 0
