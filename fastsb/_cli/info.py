"""fastsb info"""

import argparse
import sys

import numpy as np

from fastsb._calibration.region import region_shape, sampled_centre
from fastsb._coils import sampled_points
from fastsb._findings import collect_warnings, printable
from fastsb._folders.prepared import load_as_chosen
from fastsb._io.scan import Frame, Scan
from fastsb._method.sampling import acceleration_of
from fastsb._types import Array, Shape


def _sides(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def _calibration_region(kspace: Array) -> str:
    return _sides(region_shape(sampled_centre(sampled_points(kspace))))


def _cartesian_sampling(frame: Frame) -> list[str]:
    mask = sampled_points(frame.kspace)
    acceleration = f"{acceleration_of(mask):.2f}" if mask.any() else "none, the data are all zero"
    if frame.calibration is None:
        region = _calibration_region(frame.kspace)
    else:
        region = f"{_calibration_region(frame.calibration)}, acquired separately"
    return [f"acceleration: {acceleration}", f"calibration region: {region}"]


def _trajectory_sampling(trajectory: Array) -> list[str]:
    samples = trajectory.shape[:-1]
    counted = f"{samples[0]} shots of {samples[1]} samples" if len(samples) == 2 else f"{_sides(samples)} samples"
    reach = np.abs(trajectory).reshape(-1, trajectory.shape[-1]).max(0)
    return [f"trajectory: {counted}", f"reach: {' x '.join(f'{k:.1f}' for k in reach)} cycles per field of view"]


def _voxel(scan: Scan) -> list[str]:
    if scan.geometry is None:
        return []
    order = " (readout, phase, slice)" if scan.readout is not None else ""
    apart = "" if scan.geometry.spacing is None else f", with slices {scan.geometry.spacing:.3g} mm apart"
    return [f"voxel{order}: {' x '.join(f'{size:.3g}' for size in scan.geometry.voxel)} mm{apart}"]


def run(arguments: argparse.Namespace) -> int:
    with collect_warnings() as messages:
        scan = load_as_chosen(arguments.file, arguments)
        frame = scan[len(scan) // 2]
    counted = ", ".join(f"{name} {length}" for name, length in scan.frame_axes.items())
    cropped = "" if scan.image_grid == scan.grid else f", cropped to {_sides(scan.image_grid)}"
    lines = [
        f"format: {scan.format}",
        *scan.notes,
        f"coils: {scan.coils}",
        f"grid: {_sides(scan.grid)}{cropped}",
        f"frames: {len(scan)} ({counted})" if counted else "frames: 1",
        *(_cartesian_sampling(frame) if frame.trajectory is None else _trajectory_sampling(frame.trajectory)),
        *_voxel(scan),
    ]
    if scan.echo_times:
        lines.append(f"echo times: {', '.join(f'{1e3 * time:.3g}' for time in scan.echo_times)} ms")
    lines += [f"from one {name} to the next: {seconds:.3g} s" for name, seconds in (scan.intervals or {}).items()]
    if frame.noise is not None:
        lines.append(f"noise: {frame.noise:.3g}")
    print("\n".join(map(printable, lines)))
    for message in messages:
        print(f"fastsb: warning: {printable(str(message))}", file=sys.stderr)
    return 0
