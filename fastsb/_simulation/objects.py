"""Simulated objects, coil arrays and scans, at any 2D or 3D size."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._checks.trajectory import coordinates_last
from fastsb._checks.trajectory_units import standard_trajectory
from fastsb._coils import with_unit_norm
from fastsb._runtime.centred import to_kspace
from fastsb._runtime.nonuniform import to_samples
from fastsb._types import Array, Shape

ANATOMIES = ("head", "spine", "heart")
GEOMETRIES = ("ring", "one-sided")
_TOLERANCE = 1e-10  # of the transform along a trajectory


def _coordinates(shape: Shape) -> list[Array]:
    """Open z, y and x grids from -1 to 1; z is 0 for a 2D shape."""
    axes = np.ix_(*((np.arange(n, dtype=np.float32) - n // 2) * (2 / n) for n in shape))
    return [np.zeros((), np.float32), *axes][-3:]


class _Canvas:
    """Paints shapes whose edges are about a pixel wide, as partial volumes make them."""

    def __init__(self, shape: Shape) -> None:
        self.image = np.zeros(shape, np.float32)
        self.z, self.y, self.x = _coordinates(shape)
        self._pixel = 2 / max(shape)

    def paint(self, depth: Array, value: Array | float) -> None:
        """Cover the region where `depth`, a distance to its edge, is positive."""
        self.image += np.clip(0.5 + depth / self._pixel, 0, 1) * (value - self.image)

    def ellipsoid(self, y: float, x: float, radii: tuple[float, float, float], exponent: int = 2) -> Array:
        offsets = (self.z, self.y - y, self.x - x)
        radius = sum(abs(offset / r) ** exponent for offset, r in zip(offsets, radii, strict=True)) ** (1 / exponent)
        return np.asarray(1 - radius) * min(radii)

    def waves(self, frequency: float, seed: int) -> Array:
        """A smooth pattern of unit variance that does not depend on the grid."""
        count, pattern = 12, np.zeros_like(self.image)
        for k in range(count):
            angle, tilt, phase = 2.4 * k + seed, np.cos(1.7 * k + seed), 1.3 * k * k
            direction = float(np.cos(angle)) * self.y + float(np.sin(angle)) * self.x + 0.6 * float(tilt) * self.z
            pattern += np.cos(frequency * (0.7 + 0.05 * k) * direction + phase)
        return pattern * (2 / count) ** 0.5


def _head(canvas: _Canvas) -> None:
    outline = canvas.ellipsoid(0, 0, (0.88, 0.88, 0.72))
    folds, texture = canvas.waves(26, 0), canvas.waves(60, 1)
    canvas.paint(outline, 0.9 + 0.04 * texture)
    canvas.paint(outline - 0.045, 0.12)
    canvas.paint(outline - 0.095, 0.5 + 0.015 * texture)
    canvas.paint(outline - 0.21 + 0.07 * folds, 0.75 + 0.015 * texture)
    canvas.paint(np.minimum(np.minimum(outline - 0.095, 0.2 - outline), -0.02 * (folds + 0.9)), 0.2)
    for side in (-1, 1):
        canvas.paint(canvas.ellipsoid(0.1, 0.25 * side, (0.2, 0.14, 0.07)), 0.58)
        canvas.paint(canvas.ellipsoid(-0.05, 0.09 * side, (0.3, 0.27, 0.06)), 0.15)
    for index, radius in enumerate((0.035, 0.024, 0.015)):
        canvas.paint(canvas.ellipsoid(0.42, 0.1 * (index - 1), (3 * radius, radius, radius)), 1.0)


def _spine(canvas: _Canvas) -> None:
    outline = canvas.ellipsoid(0, 0.22, (0.9, 0.94, 0.56), exponent=6)
    texture = canvas.waves(55, 2)
    canvas.paint(outline, 0.95 + 0.03 * texture)
    canvas.paint(outline - 0.07, 0.35 + 0.05 * canvas.waves(14, 3) + 0.02 * texture)
    canal = np.minimum(0.05 - np.hypot(canvas.x - 0.38 - 0.07 * np.sin(2.5 * canvas.y), canvas.z / 4), outline - 0.07)
    canvas.paint(canal, 0.12)
    canvas.paint(canal - 0.025, 0.55)
    for y in np.linspace(-0.72, 0.72, 8).tolist():
        x = 0.19 + 0.07 * float(np.sin(2.5 * y))
        body = canvas.ellipsoid(y, x, (0.4, 0.085, 0.13), exponent=6)
        canvas.paint(body, 0.1)
        canvas.paint(body - 0.01, 0.7 + 0.04 * texture)
        canvas.paint(canvas.ellipsoid(y + 0.04, x + 0.34, (0.15, 0.03, 0.07)), 0.65)


def _chest(canvas: _Canvas) -> None:
    outline = canvas.ellipsoid(0, 0, (0.95, 0.72, 0.9), exponent=3)
    texture = canvas.waves(50, 4)
    canvas.paint(outline, 0.8 + 0.03 * texture)
    canvas.paint(outline - 0.05, 0.3 + 0.03 * canvas.waves(12, 5) + 0.015 * texture)
    for side in (-1, 1):
        canvas.paint(canvas.ellipsoid(0.03, 0.47 * side, (0.8, 0.48, 0.27)), 0.06 + 0.01 * texture)
    canvas.paint(canvas.ellipsoid(0.48, 0, (0.9, 0.1, 0.11)), 0.5 + 0.04 * texture)


def _heart(canvas: _Canvas, beat: float) -> None:
    """Two ventricles and the aorta, at a share `beat` of the cycle. Systole is short, and thickens the wall."""
    angle = 2 * math.pi * beat
    squeeze = (1 - math.cos(angle + 0.4 * (1 - math.cos(angle)))) / 2
    y, x = -0.14 + 0.02 * squeeze, 0.12 - 0.02 * squeeze
    right = canvas.ellipsoid(y - 0.04, x - 0.22, (0.5, 0.27 - 0.05 * squeeze, 0.24 - 0.07 * squeeze))
    canvas.paint(right, 0.28)
    canvas.paint(right - 0.025, 0.85)
    wall, blood = 0.25 - 0.035 * squeeze, 0.185 - 0.08 * squeeze
    canvas.paint(canvas.ellipsoid(y, x, (2.2 * wall, wall, wall)), 0.25)
    canvas.paint(canvas.ellipsoid(y, x, (2.2 * blood, blood, blood)), 1.0)
    for side in (-1, 1):  # the papillary muscles
        canvas.paint(canvas.ellipsoid(y + 0.5 * blood * side, x + 0.5 * blood, (0.2, 0.026, 0.026)), 0.25)
    aorta = 0.055 + 0.008 * squeeze
    canvas.paint(canvas.ellipsoid(0.29, 0.12, (0.9, aorta, aorta)), 0.8 + 0.15 * squeeze)


def simulate_object(shape: Shape, *, anatomy: str = "head", frames: int | None = None) -> Array:
    """Draw a complex64 "head", "spine" or "heart" with edges, texture, a smooth phase and a peak of about 1.

    With `frames`, a series `(frames, *shape)`: the heart beats once, so that its first frame follows its last, and the
    others keep still.

    Returns
    -------
    ndarray
        `shape`, or `(frames, *shape)`.

    Examples
    --------
    >>> fastsb.simulate_object((64, 48), anatomy="heart", frames=10).shape
    (10, 64, 48)
    """
    canvas = _Canvas(arguments.grid_shape("shape", shape))
    count = 1 if frames is None else arguments.integer("frames", frames, 1)
    {"head": _head, "spine": _spine, "heart": _chest}[arguments.choice("anatomy", anatomy, ANATOMIES)](canvas)
    phase = 0.6 * canvas.x + 0.8 * canvas.y**2 - 0.4 * canvas.x * canvas.y + 0.5 * canvas.z
    still, turn = canvas.image, np.exp(1j * phase)
    series = np.empty((count, *still.shape), np.complex64)
    for number in range(count):
        if anatomy == "heart":
            canvas.image = still.copy()
            _heart(canvas, number / count)
        series[number] = canvas.image * turn
    return series[0] if frames is None else series


def simulate_maps(shape: Shape, coils: int, *, geometry: str = "ring", normalize: bool = True) -> Array:
    """Simulate the complex64 sensitivities of loops in a "ring" (head) or "one-sided" (spine) array.

    Without `normalize` they fall off with depth as surface coils do, and their root sum of squares peaks at 1.

    Returns
    -------
    ndarray
        `(coils, *shape)`.

    Examples
    --------
    >>> np.allclose(np.linalg.norm(fastsb.simulate_maps((64, 48), 8), axis=0), 1)
    True
    """
    shape, coils = arguments.grid_shape("shape", shape), arguments.integer("coils", coils, 1)
    ring = arguments.choice("geometry", geometry, GEOMETRIES) == "ring"
    z, y, x = _coordinates(shape)
    maps = np.empty((coils, *shape), np.complex64)
    for coil in range(coils):
        along = (coil + 0.5) / coils
        angle = 2 * np.pi * along
        at_y, at_x = (1.45 * float(np.cos(angle)), 1.45 * float(np.sin(angle))) if ring else (2.2 * along - 1.1, 1.25)
        at_z = (0.5 if len(shape) == 3 else 0.1) * (-1) ** coil
        offset = (x - at_x) + 1j * (y - at_y)
        squared = abs(offset) ** 2 + (z - at_z) ** 2
        delay = 0.9 * np.sqrt(squared) + 2.4 * coil
        maps[coil] = offset.conj() / abs(offset) * np.exp(1j * delay) * (1 + squared / 0.5) ** -1.5
    if arguments.flag("normalize", normalize):
        return with_unit_norm(maps)
    maps /= np.sqrt(np.max(sum(abs(sensitivity) ** 2 for sensitivity in maps)))
    return maps


def simulate_kspace(
    image: ArrayLike, maps: ArrayLike, *, noise: float = 0.0, seed: int = 0, trajectory: ArrayLike | None = None
) -> Array:
    """Simulate fully sampled k-space, `(coils, *grid)`, with complex Gaussian noise of standard deviation `noise`.

    With a `trajectory`, `(*samples, axes)`, it is `(coils, *samples)`. A series, `(frames, *grid)`, adds a leading axis
    of frames; they share the trajectory, unless it is `(frames, shots, readout, axes)`.

    Returns
    -------
    ndarray
        Centred k-space, by an orthonormal Fourier transform of the image times each map.

    Examples
    --------
    >>> fastsb.simulate_kspace(fastsb.simulate_object((64, 48)), fastsb.simulate_maps((64, 48), 8), noise=0.01).shape
    (8, 64, 48)
    """
    image, maps = arguments.numeric("image", image), arguments.coil_array("maps", maps)
    grid = maps.shape[1:]
    if grid not in (image.shape, image.shape[1:]):
        raise ValueError(
            f"image must have the grid of maps, {grid}, or that after an axis of frames; got {image.shape}"
        )
    noise, random = arguments.number("noise", noise), np.random.default_rng(arguments.integer("seed", seed, 0))
    dtype = np.result_type(arguments.precision(image), arguments.precision(maps))
    is_series, frames = image.shape != grid, image.reshape(-1, *grid)
    points = None if trajectory is None else _frame_points(trajectory, grid, len(frames), is_series)
    samples = grid if points is None else points.shape[1:-1]
    kspace = np.empty((len(frames), len(maps), *samples), dtype)
    for number, frame in enumerate(frames):
        for coil, sensitivity in zip(kspace[number], maps, strict=True):
            if points is None:
                coil[:] = to_kspace(sensitivity * frame, range(len(grid)))
            else:
                seen = (sensitivity * frame).astype(np.complex128)[None]
                coil.flat = to_samples(seen, points[number].reshape(-1, len(grid)), _TOLERANCE)
            if noise:
                parts = random.standard_normal((*samples, 2), np.float32)
                coil += noise / 2**0.5 * parts.view(np.complex64)[..., 0]
    return kspace if is_series else kspace[0]


def _frame_points(trajectory: ArrayLike, grid: Shape, frames: int, is_series: bool) -> Array:
    """The trajectory as (frames, *samples, axes). There is no k-space yet to say which axes are the samples'."""
    given = arguments.numeric("trajectory", trajectory)
    samples = coordinates_last(given).shape[:-1]
    points = standard_trajectory(given, samples, grid)[0].astype(np.float64)
    if is_series and len(samples) == 3 and samples[0] == frames:
        return points
    return np.broadcast_to(points, (frames, *points.shape))
