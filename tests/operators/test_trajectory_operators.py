"""E, its adjoint, N and the preconditioner along trajectories, against direct Fourier sums."""

import numpy as np
import pytest

import fastsb
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.maps import CoilMaps
from fastsb._operators.sample_points import Trajectory
from fastsb._runtime.nonuniform import density_compensation
from fastsb._runtime.team import unstaffed_team

pytest.importorskip("finufft")


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def fourier_matrix(points, grid):
    pixels = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in grid), indexing="ij"), -1)
    phases = points.reshape(-1, len(grid)) @ pixels.reshape(-1, len(grid)).T
    return np.exp(-2j * np.pi * phases) / np.sqrt(np.prod(grid))


def scattered(rng, grid, shots=9):
    return rng.uniform(-0.5, 0.5, (shots, 11, len(grid))) * grid * (np.array(grid) > 1)


def stack(rng, grid, axis, planes=None):
    planes = rng.permutation(grid[axis]) - grid[axis] // 2 if planes is None else planes
    points = np.repeat(scattered(rng, grid, 3), len(planes), 0)
    points[..., axis] = np.tile(planes, 3)[:, None]
    return points


CASES = {
    "even": ((12, 12), scattered, 2),
    "odd and not square": ((9, 14), scattered, 2),
    "awkward lengths": ((17, 19), scattered, 2),
    "one Cartesian axis": ((17, 10), lambda rng, grid: stack(rng, grid, 0), 2),
    "true 3D": ((6, 9, 8), scattered, 3),
    "one plane": ((9, 1, 8), scattered, 2),
    "stack": ((5, 10, 9), lambda rng, grid: stack(rng, grid, 0), 2),
    "stack along the last axis": ((10, 9, 4), lambda rng, grid: stack(rng, grid, 2), 2),
    "partial stack": ((6, 10, 9), lambda rng, grid: stack(rng, grid, 0, np.arange(-1, 3)), 3),
    "undersampled stack": ((9, 17, 8), lambda rng, grid: stack(rng, grid, 1, np.arange(-8, 9, 2)), 3),
}


def distance(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-4), (np.complex128, 1e-10)])
@pytest.mark.parametrize("case", CASES)
def test_operators_equal_direct_sums(case, dtype, tolerance):
    grid, make_points, _ = CASES[case]
    rng = np.random.default_rng(0)
    points, maps = make_points(rng, grid), 3 * random_complex(rng, 2, 3, *grid)
    image, kspace = random_complex(rng, 2, *grid), random_complex(rng, 3, *points.shape[:-1])
    fourier = fourier_matrix(points, grid)

    def adjoint(samples):
        return (maps.conj() * (samples.reshape(3, -1) @ fourier.conj()).reshape(3, *grid)).sum(1)

    forward = ((maps * image[:, None]).sum(0).reshape(3, -1) @ fourier.T).reshape(kspace.shape)
    solver = fastsb.Solver(maps.astype(dtype), trajectory=points)
    assert distance(solver.forward(image.astype(dtype)), forward) < tolerance
    assert distance(solver.adjoint(kspace.astype(dtype)), adjoint(kspace)) < tolerance
    assert distance(solver.normal(image.astype(dtype)), adjoint(forward)) < tolerance


@pytest.mark.parametrize("case", CASES)
def test_preconditioner_is_the_dense_diagonal(case):
    grid, make_points, rank = CASES[case]
    rng, team = np.random.default_rng(1), unstaffed_team(1)
    points, maps = make_points(rng, grid), random_complex(rng, 1, 3, *grid)
    sampling = TrajectorySampling([Trajectory(points)], grid, weighted=False)
    layout = sampling.layout(maps.dtype)
    encoding = sampling.encoding(team, CoilMaps(team, layout, maps, normalize=False))
    assert layout.rank == rank

    frequencies = np.stack(np.meshgrid(*map(np.arange, grid), indexing="ij"), -1)
    waves = fourier_matrix(frequencies, grid).conj().T
    encoded = [fourier_matrix(points, grid) @ (coil.reshape(-1, 1) * waves) for coil in maps[0]]
    dense = layout.permute(np.square(np.abs(encoded)).sum((0, 1)).reshape(grid))
    dense = dense.mean(0) if layout.separates else dense
    assert distance(encoding.fourier_diagonal(team)[0] * encoding.maps.strength**2, dense) < 1e-9


def test_a_mask_leaves_samples_out():
    rng = np.random.default_rng(2)
    points, maps, image = scattered(rng, (10, 12)), random_complex(rng, 2, 10, 12), random_complex(rng, 10, 12)
    kept = np.arange(len(points)) % 3 > 0
    masked, fewer = fastsb.Solver(maps, kept[:, None], trajectory=points), fastsb.Solver(maps, trajectory=points[kept])
    kspace = masked.forward(image)
    assert not kspace[:, ~kept].any()
    assert distance(kspace[:, kept], fewer.forward(image)) < 1e-10
    kspace[:, ~kept] = np.nan
    assert distance(masked.adjoint(kspace), fewer.normal(image)) < 1e-10


def test_weights_count_each_cell_once():
    lattice = np.stack(np.meshgrid(np.arange(-8.0, 8), np.arange(-6.0, 6), indexing="ij"), -1).reshape(-1, 2)
    assert np.allclose(density_compensation(lattice, (16, 12), (False, False)), 1)
    assert np.allclose(density_compensation(lattice[::3] + 0.3, (16, 12), (False, False)), 1)
    assert np.allclose(density_compensation(np.tile(lattice, (3, 1)), (16, 12), (True, False)), 1 / 3)
    spokes = fastsb.sampling_trajectory((32, 32), 100, pattern="radial").reshape(-1, 2)
    assert density_compensation(spokes, (32, 32), (False, False)).sum() == pytest.approx(np.pi * 16**2, rel=0.05)
