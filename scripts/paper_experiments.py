"""The experiments of Koolstra et al. (2019), on scans prepared as theirs were."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scans import Array, coil_images, combine

import fastsb

PATTERNS = ("lines", "random")
_FOOT_HEAD_LINES = 1  # the readout's axis, when the rows are undersampled
_MATRIX_GRID = 8  # whose 64 unknowns give the paper's 64 x 64 system matrix


class Prepared(NamedTuple):
    kspace: Array  # fully sampled
    maps: Array

    def compressed(self) -> "Prepared":
        """With the weaker half of the virtual coils dropped."""
        return Prepared(*fastsb.compress_coils(self.kspace, self.maps, coils=max(len(self.kspace) // 2, 1)))


def simulated(anatomy: str, side: int) -> Array:
    coils, geometry = {"spine": (12, "one-sided"), "head": (15, "ring")}[anatomy]
    maps = fastsb.simulate_maps((side, side), coils, geometry=geometry, normalize=False)
    image = fastsb.simulate_object((side, side), anatomy=anatomy)
    brightness = float(np.percentile(abs(image) * np.linalg.norm(maps, axis=0), 99))
    return fastsb.simulate_kspace(image, maps, noise=0.01 * brightness)


def _resized(kspace: Array, side: int) -> Array:
    """Cropped or zero-padded about its centre."""
    out = np.zeros((len(kspace), side, side), np.complex64)
    kept = [min(side, length) for length in kspace.shape[1:]]

    def middle(array: Array) -> Array:
        starts = [length // 2 - keep // 2 for length, keep in zip(array.shape[1:], kept, strict=True)]
        return array[:, *(slice(start, start + keep) for start, keep in zip(starts, kept, strict=True))]

    middle(out)[:] = middle(kspace)
    return out


def prepare(full: Array, side: int) -> Prepared:
    """ESPIRiT maps, normalised and zero outside the subject, and the coil images projected onto them."""
    kspace = _resized(full, side)
    maps = fastsb.normalize_maps(fastsb.espirit(kspace)) if len(kspace) > 1 else np.ones_like(kspace)
    return Prepared(fastsb.simulate_kspace(combine(kspace, maps), maps), maps)


def mask(side: int, pattern: str, acceleration: float = 4) -> Array:
    calibration = side // 16
    return fastsb.sampling_mask(
        (side, side), acceleration, pattern=pattern, calibration=calibration, readout=_FOOT_HEAD_LINES
    )


def solve(scan: Prepared, pattern: str, acceleration: float = 4, number: int = 1, **changes: Any) -> fastsb.Result:
    settings = dataclasses.replace(fastsb.Settings.paper(number), **changes)
    return fastsb.reconstruct(*scan, mask(scan.kspace.shape[-1], pattern, acceleration), settings=settings)


def fully_sampled_image(scan: Prepared) -> Array:
    return np.asarray(np.linalg.norm(coil_images(scan.kspace), axis=0))


def steps(
    scan: Prepared, pattern: str, kinds: tuple[str, ...] = ("none", "circulant"), **options: Any
) -> dict[str, Array]:
    """For each preconditioner, the PCG steps of each Bregman iteration."""
    return {kind: np.array(solve(scan, pattern, preconditioner=kind, **options).pcg_iterations) for kind in kinds}


def timings(scan: Prepared, pattern: str, rounds: int) -> dict[str, dict[str, float]]:
    """The least of each time, without and with the preconditioner, over runs that take turns."""
    kinds = ("none", "circulant")
    runs = [{kind: solve(scan, pattern, preconditioner=kind).timings for kind in kinds} for _ in range(rounds)]
    return {kind: {part: min(run[kind][part] for run in runs) for part in runs[0][kind]} for kind in kinds}


def operation_counts(sides: Array, coils: int) -> dict[str, Array]:
    """The paper's formulas, in floating-point operations."""
    n = sides.astype(float) ** 2
    fft = n * np.log2(n)
    inverse, matrix = n + 2 * fft, (6 + 4 * coils) * n + 2 * coils * fft
    return {
        "apply M⁻¹": inverse,
        "apply A": matrix,
        "apply both": inverse + matrix,
        "build M⁻¹": (3 + 2 * coils) * n + (4 + coils) * fft,
    }


def system_matrices(scan: Prepared, pattern: str) -> tuple[Array, Array]:
    """A dense A for parameter set 1, and the circulant that has the diagonal of F A F^H as its eigenvalues."""
    side, settings = _MATRIX_GRID, fastsb.Settings.paper(1)
    assert settings.mu is not None
    stride = scan.maps.shape[-1] // side
    maps = scan.maps[:, stride // 2 :: stride, stride // 2 :: stride].reshape(len(scan.maps), -1)
    one_axis = np.fft.fft(np.eye(side), norm="ortho")
    fourier = np.kron(one_axis, one_axis)
    sampled = fourier[np.fft.ifftshift(mask(side, pattern)).ravel()]
    difference = np.eye(side) - np.roll(np.eye(side), 1, 0)
    laplacian = sum(d.T @ d for d in (np.kron(difference, np.eye(side)), np.kron(np.eye(side), difference)))
    normal = (sampled.conj().T @ sampled) * (maps.conj().T @ maps)
    matrix = settings.mu * normal + settings.lam * laplacian + settings.gamma * np.eye(side**2)
    return matrix, fourier.conj().T @ np.diag(np.diag(fourier @ matrix @ fourier.conj().T)) @ fourier
