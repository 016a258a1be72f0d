"""Whole scans, drawn from the product of their traits, and the errors that fastsb must not fall behind.

Those are the errors of a plain NumPy baseline, and of a run that goes on long after the usual stop.

`python -m tests.whole_scans 5000` tries so many, and prints those that fail. It uses public names alone, so it can be
run against any release.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

import fastsb
from tests.reference import fft, ifft

MOST_OVER_BASELINE = 1.3
MOST_OVER_LONG_RUN = 1.35
LEAST_BASELINE = 0.02  # a full, clean scan has next to no error without maps, and estimated ones cost up to this much
FILLED = 0.85  # of the field of view. Estimated maps are periodic, and go wrong where a subject reaches both edges
MARGIN, FADE = 0.06, 0.04  # of the field of view: about how far BART's maps reach beyond a head, and their soft edge
SPOT_HEIGHT = 10  # times the bright level of the other subjects
FILTERS = {
    "none": np.ones_like,
    "Fermi": lambda radius: 1 / (1 + np.exp((radius - 0.9) / 0.05)),
    "Hamming": lambda radius: 0.54 + 0.46 * np.cos(np.pi * np.minimum(radius, 1)),
}
CARTESIAN = ("full", "shutter", "partial", "lines", "random", "poisson", "regular")
TRAJECTORIES = ("radial", "golden-angle", "spiral")


class Traits(NamedTuple):
    seed: int
    subject: str
    matrix: tuple[int, ...]  # as acquired
    coils: int
    sampling: str
    filter: str
    padding: float  # the grid over the matrix
    noise: float  # over the image's bright level
    scale: float
    precision: type
    frames: int  # 1 is a slice or a volume
    maps: str  # "estimated", or given: "true", or "fading" to zero around the subject

    @property
    def grid(self):
        return tuple(round(self.padding * length) for length in self.matrix)

    @property
    def axes(self):
        return tuple(range(-len(self.matrix), 0))


def draw_traits(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    is_volume, coils = pick(False, False, False, True), pick(1, 1, 1, 2, 3, 4, 8, 12)
    sampling = pick(*(name for name in CARTESIAN + TRAJECTORIES if name != "regular" or coils > 1))
    longest = pick(24, 48, 64 if sampling in TRAJECTORIES else 128)
    sides = random.integers(12, 29, 3) if is_volume else random.integers(16, longest + 1, 2)
    return Traits(
        seed=seed,
        subject=pick("head", "spine", "heart", "spots", "uniform"),
        matrix=tuple(sides.tolist()),
        coils=coils,
        sampling=sampling,
        filter=pick("none", *FILTERS),
        padding=pick(1, 1, 1.25, 2),
        noise=pick(0.005, 0.02, 0.05, 0.1),
        scale=10.0 ** int(random.integers(-9, 10)),
        precision=pick(np.complex64, np.complex64, np.complex128),
        frames=pick(1, 1, 1, 3 if is_volume else 6),
        maps=pick("estimated", "estimated", "true", "fading"),
    )


def resized(values, sides):
    """Cropped or zero-padded about the centre of its last axes."""
    out = np.zeros((*values.shape[: -len(sides)], *sides), values.dtype)
    shared = np.minimum(sides, values.shape[-len(sides) :])

    def middle(array):
        starts = np.array(array.shape[-len(sides) :]) // 2 - shared // 2
        return array[..., *map(slice, starts, starts + shared)]

    middle(out)[...] = middle(values)
    return out


def grid_points(matrix):
    """(*matrix, axes), in cycles per field of view."""
    return np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in matrix), indexing="ij"), -1)


def radii(points, matrix):
    return 2 * np.linalg.norm(points / matrix, axis=-1)


def clean_kspace(traits, random):
    """(frames, coils, *matrix). The subject is finer than the matrix, so that it rings as a real one does."""
    fine = tuple(3 * length // 2 for length in traits.matrix)
    if traits.subject == "spots":
        images = np.zeros((traits.frames, *fine), complex)
        places = (random.uniform(0.25, 0.75, (4, len(fine))) * fine).astype(int)
        images[:, *places.T] = np.outer(np.linspace(1, 0.7, traits.frames), [1, 0.8j, -0.6, 0.4])
    elif traits.subject == "uniform":
        images = np.repeat([radii(grid_points(fine), fine) < 0.9 * FILLED], traits.frames, 0).astype(complex)
    else:
        within = tuple(round(FILLED * length) for length in fine)
        images = resized(fastsb.simulate_object(within, anatomy=traits.subject, frames=traits.frames), fine)
    maps = fastsb.simulate_maps(fine, traits.coils, normalize=False)
    kspace = resized(fft(images[:, None] * maps, traits.axes), traits.matrix)
    combined = combined_image(kspace, traits)
    return kspace / (combined.max() / SPOT_HEIGHT if traits.subject == "spots" else np.percentile(combined, 99))


def combined_image(kspace, traits):
    return np.linalg.norm(ifft(kspace, traits.axes), axis=1)


def draw_masks(traits):
    """(frames, *matrix)."""
    points, shape = grid_points(traits.matrix), (traits.frames, *traits.matrix)
    fixed = {
        "full": True,
        "shutter": radii(points, traits.matrix) <= 1,
        "partial": (points[..., -2:] / traits.matrix[-2:] >= (-0.3, -0.25)).all(-1),
    }
    if traits.sampling in fixed:
        return np.broadcast_to(fixed[traits.sampling], shape)
    shortest = min(traits.matrix)
    calibration = min(max(shortest // 4, 6), 24)
    if traits.sampling == "regular":
        lines = points[..., -1]
        return np.broadcast_to((lines % 2 == 0) | (abs(lines + 0.5) < calibration / 2), shape)
    acceleration = 3 if traits.coils >= 4 and shortest >= 48 else 2
    options = {"pattern": traits.sampling, "calibration": calibration, "seed": traits.seed, "frames": traits.frames}
    return fastsb.sampling_mask(traits.matrix, acceleration, **options)


def waves(points, matrix):
    """The orthonormal Fourier transform to the points of one plane: (samples, length) for its rows and its columns."""
    plane = points[:: matrix[0] if len(matrix) == 3 else 1, :, -2:].reshape(-1, 2)
    return [
        np.exp(-2j * np.pi * np.outer(frequencies, np.arange(n) - n // 2) / n) / np.sqrt(n)
        for frequencies, n in zip(plane.T, matrix[-2:], strict=True)
    ]


def along_trajectory(kspace, points, matrix):
    """The samples of a Cartesian scan's coil images. A stack repeats each shot in every plane."""
    rows, columns = waves(points, matrix)
    values = (ifft(kspace, (-2, -1)) @ columns.T * rows.T).sum(-2)
    by_planes = values.reshape(*kspace.shape[:2], matrix[0] if len(matrix) == 3 else 1, -1, points.shape[1])
    return by_planes.swapaxes(2, 3).reshape(*kspace.shape[:2], *points.shape[:-1])


def gridded(samples, points, matrix):
    """Cartesian k-space by the adjoint transform, with each sample weighed by its share of its ring's area."""
    rings = np.rint(radii(points[..., -2:], matrix[-2:]) * max(matrix[-2:]) / 2).astype(int)
    weighed = samples * np.maximum(rings, 1 / 8) / np.bincount(rings.ravel())[rings]
    by_planes = weighed.reshape(*samples.shape[:2], -1, matrix[0] if len(matrix) == 3 else 1, points.shape[1])
    values = by_planes.swapaxes(2, 3).reshape(*samples.shape[:2], *matrix[:-2], 1, -1)
    rows, columns = waves(points, matrix)
    return fft(values * rows.T.conj() @ columns.conj(), (-2, -1))


def given_maps(traits, truth):
    """The true maps, with unit norm, or falling to zero in the air as those of `bart ecalib -S` do."""
    maps = fastsb.simulate_maps(traits.grid, traits.coils)
    if traits.maps == "fading":
        away = distance_transform_edt(truth.max(0) < 0.03 * truth.max(), np.divide(1, traits.grid))
        maps = maps * np.exp(-((np.maximum(away - MARGIN, 0) / FADE) ** 2)).round(3)
    return maps


class Scan(NamedTuple):
    kspace: np.ndarray  # (frames, coils, *samples)
    options: dict
    truth: np.ndarray  # (frames, *grid), the root sum of squares before noise and sampling
    baseline: np.ndarray  # the same of the zero-filled or gridded data


def draw_scan(traits):
    random = np.random.default_rng([traits.seed, 1])
    clean, points, options = clean_kspace(traits, random), grid_points(traits.matrix), {}
    window = FILTERS[traits.filter]
    truth = combined_image(resized(clean * window(radii(points, traits.matrix)), traits.grid), traits)
    if traits.sampling in TRAJECTORIES:
        shots = 8 if traits.sampling == "spiral" else max(max(traits.matrix[-2:]) // 2, 16)
        points = fastsb.sampling_trajectory(traits.matrix, shots, pattern=traits.sampling)
        clean, options = along_trajectory(clean, points, traits.matrix), {"trajectory": points, "grid": traits.grid}
    noise = traits.noise / np.sqrt(2) * random.standard_normal((*clean.shape, 2)) @ [1, 1j]
    kspace = (clean + noise) * window(radii(points, traits.matrix))
    if options:
        baseline = combined_image(resized(gridded(kspace, points, traits.matrix), traits.grid), traits)
        baseline *= np.vdot(baseline, truth) / np.vdot(baseline, baseline)  # gridding has no scale of its own
    else:
        kspace = resized(kspace * draw_masks(traits)[:, None], traits.grid)
        baseline = combined_image(kspace, traits)
    if traits.maps != "estimated":
        options["maps"] = given_maps(traits, truth)
    return Scan((traits.scale * kspace).astype(traits.precision), options, truth, baseline)


class Outcome(NamedTuple):
    error: float
    baseline_error: float
    long_run_error: float
    warnings: list[str]

    @property
    def is_good(self):
        bound = min(
            MOST_OVER_BASELINE * max(self.baseline_error, LEAST_BASELINE),
            MOST_OVER_LONG_RUN * max(self.long_run_error, LEAST_BASELINE),
        )
        return self.error <= bound and not self.warnings


def reconstruct(traits, scan, settings):
    """The magnitude, less what is extrapolated beyond the band or shutter."""
    if traits.frames > 1:
        image = fastsb.reconstruct_series(scan.kspace, settings=settings, threads=1, **scan.options).image
    else:
        image = fastsb.reconstruct(scan.kspace[0], settings=settings, threads=1, **scan.options).image[None]
    acquired = resized(fft(image.astype(complex) / traits.scale, traits.axes), traits.matrix)
    if traits.sampling == "shutter":
        acquired *= draw_masks(traits)
    return abs(ifft(resized(acquired, traits.grid), traits.axes))


def reconstruct_and_score(traits, settings=None):
    """Errors are taken within the object; or with fading maps, whose faults show in the air, over the whole image."""
    scan = draw_scan(traits)
    inside = scan.truth > (0.25 if traits.subject == "spots" else 0.1) * scan.truth.max()  # above a spot's ringing
    inside |= traits.maps == "fading"

    def error(image):
        return float(np.linalg.norm((image - scan.truth)[inside]) / np.linalg.norm(scan.truth[inside]))

    with warnings.catch_warnings(record=True, action="always") as caught:
        image = reconstruct(traits, scan, settings)
    long_run_error = np.inf  # a few spots go on sharpening for as long as the run lasts
    if traits.subject != "spots":
        with warnings.catch_warnings(action="ignore"):
            long_run_error = error(reconstruct(traits, scan, fastsb.Settings(n_outer=40)))
    return Outcome(error(image), error(scan.baseline), long_run_error, [str(warning.message) for warning in caught])


if __name__ == "__main__":
    count, failures = int(sys.argv[1]), 0
    for traits in map(draw_traits, range(count)):
        if not (outcome := reconstruct_and_score(traits)).is_good:
            failures += 1
            print(traits, outcome, sep="\n    ", flush=True)
    print(f"{failures} of {count} scans failed")
    sys.exit(bool(failures))
