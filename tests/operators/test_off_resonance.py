"""The encoding off resonance, against its exact sum."""

import pickle

import numpy as np
import pytest

import fastsb
from fastsb._operators.off_resonance import TimeSegments
from tests.helpers import error, noise

pytest.importorskip("finufft")


def exact_matrix(maps, points, field_map, times):
    """E as (coils * samples, sets * pixels), by its definition."""
    grid = field_map.shape
    pixels = (np.indices(grid).reshape(len(grid), -1).T - np.array(grid) // 2) / grid
    cycles = points.reshape(-1, len(grid)) @ pixels.T + np.outer(np.broadcast_to(times, points.shape[:-1]), field_map)
    waves = np.exp(-2j * np.pi * cycles) / np.sqrt(field_map.size)
    by_sets = maps.reshape(-1, maps.shape[-len(grid) - 1], field_map.size)
    return np.einsum("scp,kp->cksp", by_sets, waves).reshape(-1, len(by_sets) * field_map.size)


def cases():
    chance = np.random.default_rng(0)
    plane, readout = chance.uniform(-0.5, 0.5, (5, 20, 2)), np.linspace(0, 0.01, 20)
    stack = np.stack([np.insert(plane * (8, 9), 0, kz, -1) for kz in range(-2, 2)])
    lines = np.moveaxis(np.indices((10, 12)), 0, -1)[::2] - (5, 6)
    return {
        "slice": ((3, 11, 14), plane * (11, 14), readout),
        "sets and a late echo": ((2, 3, 11, 14), plane * (11, 14), 0.03 + readout),
        "a time for each sample": ((1, 12, 12), plane * 12, chance.uniform(-0.004, 0.004, (5, 20))),
        "stack": ((2, 4, 8, 9), stack, readout),
        "stack whose planes differ in time": ((2, 4, 8, 9), stack, readout + 1e-3 * np.arange(4)[:, None, None]),
        "volume": ((2, 6, 7, 8), chance.uniform(-0.5, 0.5, (5, 20, 3)) * (6, 7, 8), readout),
        "points of the grid": ((2, 10, 12), lines, 5e-4 * np.arange(60).reshape(5, 12)),
    }


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-4), (np.complex128, 1e-9)])
@pytest.mark.parametrize("case", cases())
def test_operators_are_the_exact_sum(case, dtype, tolerance):
    shape, points, times = cases()[case]
    grid = shape[-points.shape[-1] :]
    maps, field_map = noise(shape, 1, dtype), np.random.default_rng(2).uniform(300, 500, grid)
    solver = fastsb.Solver(maps, trajectory=points, grid=grid, field_map=field_map, sample_times=times)
    matrix = exact_matrix(maps, points, field_map, times)
    image = noise((*shape[: -len(grid) - 1], *grid), 3, dtype)
    kspace = noise((shape[-len(grid) - 1], *points.shape[:-1]), 4, dtype)
    assert error(solver.forward(image).ravel(), matrix @ image.ravel()) < tolerance
    assert error(solver.adjoint(kspace).ravel(), matrix.conj().T @ kspace.ravel()) < tolerance
    assert error(solver.normal(image).ravel(), matrix.conj().T @ (matrix @ image.ravel())) < tolerance


def test_a_solver_keeps_its_own_field_and_pickles_with_it():
    shape, points, times = cases()["slice"]
    field_map, image = np.random.default_rng(0).uniform(-90, 90, shape[1:]), noise(shape[1:])
    mask = np.arange(20) % 3 > 0
    solver = fastsb.Solver(noise(shape), mask, trajectory=points, field_map=field_map, sample_times=times)
    expected = (exact_matrix(noise(shape), points, field_map, times) @ image.ravel()).reshape(3, 5, 20) * mask
    field_map[:] = 0
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        assert error(each.forward(image), expected) < 1e-9


def test_the_segments_follow_the_span_and_the_times():
    def count(hertz, times):
        return len(TimeSegments(np.array([1000, 1000 + hertz]), np.asarray(times), 3e-5).times)

    readout = np.linspace(0, 0.01, 5000)
    assert count(0, readout) == 1
    assert count(200, [0.002, 0.004, 0.009] * 10) == 3
    assert count(10, readout) < count(100, readout) < count(1000, readout) <= 2 * 10 + 12


@pytest.mark.parametrize("cycles", [0.1, 3, 50])
def test_segments_give_the_phase_between_any_two_pixels(cycles):
    times = 0.02 + np.random.default_rng(0).uniform(0, 0.01, 3000)
    segments, differences = TimeSegments(np.array([0, 100 * cycles]), times, 3e-5), np.linspace(-100, 100, 333) * cycles
    found = np.exp(2j * np.pi * np.outer(differences, segments.times)) @ segments.shares(times)
    assert abs(found - np.exp(2j * np.pi * np.outer(differences, times))).max() < 3e-4
