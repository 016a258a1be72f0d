"""Simulated objects, coil arrays and scans, at any 2D or 3D size."""

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.preparation import normalize_maps
from fastsb._checks import arguments
from fastsb._runtime.centred import to_kspace
from fastsb._types import Array, Shape

ANATOMIES = ("head", "spine")
GEOMETRIES = ("ring", "one-sided")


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


def simulate_object(shape: Shape, *, anatomy: str = "head") -> Array:
    """A complex64 "head" or "spine" with edges, texture and a smooth phase; its peak magnitude is about 1."""
    canvas = _Canvas(arguments.grid_shape("shape", shape))
    (_head if arguments.choice("anatomy", anatomy, ANATOMIES) == "head" else _spine)(canvas)
    phase = 0.6 * canvas.x + 0.8 * canvas.y**2 - 0.4 * canvas.x * canvas.y + 0.5 * canvas.z
    return (canvas.image * np.exp(1j * phase)).astype(np.complex64, copy=False)


def simulate_maps(shape: Shape, coils: int, *, geometry: str = "ring", normalize: bool = True) -> Array:
    """Complex64 sensitivities, `(coils, *shape)`, of loops in a "ring" (head) or "one-sided" (spine) array.

    Without `normalize` they fall off with depth as surface coils do, and their root sum of squares peaks at 1.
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
        return normalize_maps(maps)
    maps /= np.sqrt(np.max(sum(abs(sensitivity) ** 2 for sensitivity in maps)))
    return maps


def simulate_kspace(image: ArrayLike, maps: ArrayLike, *, noise: float = 0.0, seed: int = 0) -> Array:
    """Fully sampled k-space, `(coils, *grid)`, with complex Gaussian noise of standard deviation `noise`."""
    image, maps = arguments.numeric("image", image), arguments.coil_array("maps", maps)
    if image.shape != maps.shape[1:]:
        raise ValueError(f"image must have the grid of maps, {maps.shape[1:]}; got {image.shape}")
    noise, random = arguments.number("noise", noise), np.random.default_rng(arguments.integer("seed", seed, 0))
    kspace = np.empty(maps.shape, np.result_type(arguments.precision(image), arguments.precision(maps)))
    for coil, sensitivity in zip(kspace, maps, strict=True):
        coil[:] = to_kspace(sensitivity * image, range(image.ndim))
        if noise:
            coil += noise / 2**0.5 * random.standard_normal((*image.shape, 2), np.float32).view(np.complex64)[..., 0]
    return kspace
