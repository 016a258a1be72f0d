"""Every common sampling comes out nearly as well as a converged solve at its best weight, or the user is warned.

It uses only the public interface of the first release, so that it can be run on any version.
"""

import functools
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pytest
import scipy.ndimage

import fastsb

FACTOR = 1.25  # over the reference's error
INVISIBLE = 0.01  # an error that passes whatever the reference's, which tends to zero without noise
SLICE, VOLUME = (60, 60), (12, 24, 24)


class Case(NamedTuple):
    mask: np.ndarray
    coils: int = 8
    noise: float = 0.02
    own_maps: bool = False
    may_warn: bool = False  # the others are ordinary scans, on which a warning is a false alarm


def offsets(grid):
    return np.indices(grid) - np.reshape(grid, (-1, *[1] * len(grid))) // 2


def even_lines(step, offset=0, block=0):
    lines = offsets(SLICE)[1]
    return (lines % step == offset) | (abs(lines + 0.5) < block / 2)


def caipi(along_z, along_y, shift):
    _, z, y = offsets(VOLUME)
    return (z % along_z == 0) & ((y - shift * (z // along_z)) % along_y == 0)


def ellipse():
    _, z, y = offsets(VOLUME)
    return np.hypot(z / VOLUME[1], y / VOLUME[2]) <= 0.5


def partial_fourier(grid, axis, share, side):
    return side * offsets(grid)[axis] >= (0.5 - share) * grid[axis]


def fastmri_equispaced(acceleration, centre_share, offset):
    """The spacing is stretched so that, with the centre, the acceleration is as asked; and so is not whole."""
    count = SLICE[1]
    centre = round(count * centre_share)
    spacing = acceleration * (centre - count) / (centre * acceleration - count)
    lines = np.zeros(count, bool)
    lines[np.around(np.arange(offset, count - 1, spacing)).astype(int)] = True
    lines[(count - centre + 1) // 2 :][:centre] = True
    return np.broadcast_to(lines, SLICE)


def uniformly_random(shape, acceleration, seed):
    """Without the very centre either."""
    mask = np.random.default_rng(seed).random(shape) < 1 / acceleration
    mask[*(n // 2 for n in shape)] = False
    return np.broadcast_to(mask, SLICE)


def cases():
    for step, block in itertools.product(range(2, 7), (0, 12)):
        for offset in range(step):
            mask = even_lines(step, offset, block)
            yield (
                f"every {step} lines from {offset}, block {block}",
                Case(mask, 8 if step < 5 else 16, may_warn=step > 4),
            )
    for step in (2, 3, 4):
        yield f"every {step} lines, own maps", Case(even_lines(step, 1, 16), own_maps=True)
    for lattice in [(2, 2, 0), (2, 2, 1), (1, 3, 1), (1, 4, 2), (2, 3, 1)]:
        yield f"CAIPI {lattice}", Case(caipi(*lattice), 12)
    yield "elliptical", Case(ellipse())
    yield "elliptical CAIPI", Case(ellipse() & caipi(2, 2, 1), 12)
    yield "elliptical Poisson disc", Case(ellipse() & fastsb.sampling_mask(VOLUME, 3, pattern="poisson", calibration=6))
    for axis, (share, side) in itertools.product(range(2), [(6 / 8, 1), (5 / 8, -1)]):
        mask = even_lines(2, 0, 12) & partial_fourier(SLICE, axis, share, side)
        yield f"partial Fourier {share} on axis {axis}", Case(mask)
    for axis in range(3):
        yield f"partial Fourier on axis {axis} of 3", Case(caipi(1, 2, 1) & partial_fourier(VOLUME, axis, 6 / 8, 1))
    for (acceleration, share), offset in itertools.product([(4, 0.08), (8, 0.04)], (0, 3)):
        mask = fastmri_equispaced(acceleration, share, offset)
        yield f"fastMRI R={acceleration} from {offset}", Case(mask, 16, may_warn=acceleration > 4)
    for acceleration, (kind, shape) in itertools.product((2, 4), {"lines": SLICE[1:], "points": SLICE}.items()):
        mask = uniformly_random(shape, acceleration, seed=acceleration)
        yield (
            f"random {kind} with no centre, R={acceleration}",
            Case(mask, may_warn=kind == "lines" and acceleration > 2),
        )
    samplings = {
        "full": even_lines(1),
        "SENSE 3": even_lines(3),
        "random lines": fastsb.sampling_mask(SLICE, 3, calibration=8),
    }
    for (name, mask), noise in itertools.product(samplings.items(), (0, 0.005, 0.05, 0.1, 0.2)):
        yield f"{name}, noise {noise}", Case(mask, noise=noise)
    for (name, mask), coils in itertools.product(samplings.items(), (1, 2, 4, 16, 32)):
        yield f"{name}, {coils} coils", Case(mask, coils, may_warn=name == "SENSE 3" and coils < 3)


CASES = dict(cases())


@functools.cache
def head(grid, coils):
    """The image, and maps that end a little outside it, as estimated ones do."""
    truth = fastsb.simulate_object(grid)
    return truth, fastsb.simulate_maps(grid, coils) * scipy.ndimage.binary_dilation(truth != 0, iterations=2)


def measured(case):
    truth, maps = head(case.mask.shape, case.coils)
    kspace = fastsb.simulate_kspace(truth, maps, noise=case.noise) * case.mask
    return kspace, fastsb.espirit(kspace) if case.own_maps else maps, truth


def magnitude_error(image, truth):
    return np.linalg.norm((abs(image) - abs(truth))[truth != 0]) / np.linalg.norm(truth)


def reference_error(case, longer=1):
    """Of the minimiser with TV and wavelets, after trebling or dividing its weight for as long as that helps."""
    kspace, maps, truth = measured(case)
    near_centre = abs(offsets(case.mask.shape)).max(0) <= 1
    creeps = case.mask.mean() < 0.18 and not case.mask[near_centre].any()
    iterations = longer * (200 if creeps else 30)

    @functools.cache
    def at(power):
        mu = 3.0**power * 8 / max(case.noise, 0.002)
        coupling = 0.4 * mu**0.5
        settings = fastsb.Settings(
            mu=mu, lam=coupling, gamma=coupling, normalize_to=None, feedback=False, n_outer=iterations, max_pcg=4
        )
        return magnitude_error(fastsb.reconstruct(kspace, maps, case.mask, settings=settings, threads=1).image, truth)

    power = 0
    for step in (1, -1):
        while abs(power) < 4 and at(power + step) < at(power):
            power += step
    return at(power)


@pytest.mark.parametrize("name", CASES)
def test_the_image_is_right_or_the_user_is_warned(name):
    case = CASES[name]
    kspace, maps, truth = measured(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fastsb.FastsbWarning)
        image = fastsb.reconstruct(kspace, None if case.own_maps else maps, threads=1).image
    if caught:
        assert case.may_warn, caught[0].message
    else:
        assert magnitude_error(image, truth) < max(FACTOR * reference_error(case), INVISIBLE)


@pytest.mark.parametrize(
    "name", ["every 4 lines from 1, block 0", "every 6 lines from 4, block 0", "fastMRI R=8 from 0"]
)
def test_the_reference_has_converged(name):
    assert reference_error(CASES[name]) == pytest.approx(reference_error(CASES[name], longer=3), rel=0.03)
