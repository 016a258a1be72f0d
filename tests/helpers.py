"""Problems, measures and subprocesses that many tests share."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._io.save import staged
from fastsb._operators.cartesian import CartesianEncoding, CartesianSamples
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._operators.system import LinearSystem
from fastsb._runtime.team import unstaffed_team
from tests import reference

SINGLE, DOUBLE = np.dtype(np.complex64), np.dtype(np.complex128)
ROUNDING = {SINGLE: 2e-5, DOUBLE: 1e-12}
TIME_LIMIT = 180  # of a subprocess, which may have to compile; only a hang reaches it


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not on PATH")


def error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.linalg.norm(np.subtract(actual, expected, dtype=complex)) / (
        np.linalg.norm(np.array(expected, complex)) or 1
    )


def noise(shape, seed=0, dtype=DOUBLE):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0].astype(dtype)


def random_mask(grid, varying=None, seed=0):
    """An asymmetric mask that holds the centre, and is constant along the axes that are not `varying`."""
    shape = [n if varying is None or axis in varying else 1 for axis, n in enumerate(grid)]
    mask = np.random.default_rng(seed).random(shape) < 0.5
    mask[*(n // 2 for n in shape)] = True
    return np.broadcast_to(mask, grid).copy()


def small_problem(grid, coils=3, varying=None, dtype=DOUBLE, sets=None, seed=0):
    """K-space, unit maps and a mask, at any size."""
    maps = np.stack(
        [fastsb.simulate_maps(grid, coils) + 0.3 * noise((coils, *grid), seed + s) for s in range(sets or 1)]
    )
    maps /= np.linalg.norm(maps, axis=1, keepdims=True)
    mask = random_mask(grid, varying, seed)
    image = fastsb.simulate_object(grid) + 0.05 * noise((len(maps), *grid), seed + 9)
    kspace = reference.Encoding(maps, mask).forward(image)
    return kspace.astype(dtype), (maps if sets else maps[0]).astype(dtype), mask


def scan(grid=(64, 64), coils=4, sigma=0.01, acceleration=2, pattern="lines", calibration=None, seed=0):
    """Undersampled k-space of a simulated head, its true maps, and the true image."""
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, coils)
    mask = fastsb.sampling_mask(grid, acceleration, pattern=pattern, calibration=calibration, seed=seed)
    return fastsb.simulate_kspace(truth, maps, noise=sigma, seed=seed) * mask, maps, truth


def magnitude_error(image, truth):
    inside = abs(truth) > 0.05 * abs(truth).max()
    return error(abs(image)[inside], abs(truth)[inside])


class Operators:
    """The package's operators, split into `parts`, on (frames * sets, *grid) arrays in the user's layout.

    `maps` is (sets, coils, *grid), and `masks` is one mask or (frames, *grid).
    """

    def __init__(self, maps, masks, parts=1, *, coil_loss=0.0, periodic=False, measured=None):
        masks = masks.reshape(-1, *maps.shape[2:])
        self.team, self.layout = unstaffed_team(parts), Layout.for_masks(masks, maps.dtype)
        held = CoilMaps(self.team, self.layout, maps, normalize=False, coil_loss=coil_loss)
        self.maps = maps / held.strength  # as the kernels see them
        self.encoding = CartesianEncoding(held, CartesianSamples(held.layout, masks), len(masks))
        measured = self.layout.zeros(self.encoding.images) if measured is None else self.pack(measured)
        self.system = LinearSystem(self.team, self.encoding, measured, periodic)

    def pack(self, image):
        return self.layout.pack(self.team, np.ascontiguousarray(image, self.layout.dtype))

    def unpack(self, packed):
        assert not packed[..., self.layout.shape[-1] :].any(), "the padding must stay zero, or it enters the sums"
        return self.layout.unpack(packed).copy()

    def apply(self, image):
        packed = self.pack(image)
        return self.unpack(self.system.product(packed, self.system.normal(packed)))


def dense(operator, shape):
    return np.stack([operator(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape), dtype=complex)], axis=1)


def run_python(code, *arguments, **environment):
    """Run code that could crash or hang in a process of its own, and return what it printed."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parent.parent), **environment}
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-c", textwrap.dedent(code), *map(str, arguments)],
        env={name: str(value) for name, value in environment.items() if value is not None},
        capture_output=True,
        text=True,
        timeout=TIME_LIMIT,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write_stack(path, stack):
    with staged(path, stack):
        pass


def write_cfl(stem, array):
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(SINGLE).T.tofile(f"{stem}.cfl")
