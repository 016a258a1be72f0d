"""Arrays as they really come."""

import h5py
import numpy as np
import pytest

import fastsb
from fastsb import FastsbWarning, Settings
from fastsb._operators.system import LinearSystem
from tests import reference
from tests.helpers import DOUBLE, SINGLE, error, run_python, scan, small_problem


class Tensor:
    """All that NumPy sees of a PyTorch or JAX array."""

    def __init__(self, array):
        self._array = array

    def __array__(self, dtype=None, copy=None):
        return self._array


def read_only(array, _):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(array, path):
    np.save(path.with_suffix(".npy"), array)
    return np.load(path.with_suffix(".npy"), mmap_mode="r")


def dataset(array, path):
    return h5py.File(path, "w", driver="core", backing_store=False).create_dataset("values", data=array)


FORMS = {
    "fortran": lambda array, _: np.asfortranarray(array),
    "strided": lambda array, _: np.repeat(array, 2, -1)[..., ::2],
    "reversed": lambda array, _: np.flip(np.flip(array).copy()),
    "unaligned": lambda array, _: np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape),
    "big-endian": lambda array, _: array.astype(array.dtype.newbyteorder(">")),
    "read-only": read_only,
    "mapped": mapped,
    "h5py": dataset,
    "tensor": lambda array, _: Tensor(array),
    "masked": lambda array, _: np.ma.masked_equal(array, 0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_every_form_gives_the_same_image(form, dtype, tmp_path):
    kspace, maps, _ = scan((32, 35))
    plain = kspace.astype(dtype), maps.astype(dtype), kspace.any(0)
    given = [FORMS[form](array, tmp_path / str(index)) for index, array in enumerate(plain)]
    expected = fastsb.reconstruct(*plain).image
    np.testing.assert_array_equal(fastsb.reconstruct(*given).image, expected, strict=True)
    np.testing.assert_array_equal(fastsb.Solver(*given[1:]).solve(given[0]).image, expected, strict=True)
    np.testing.assert_array_equal(fastsb.espirit(given[0]), fastsb.espirit(plain[0]), strict=True)
    batch = fastsb.reconstruct_batch([given[0]] * 2, *given[1:], workers=1)
    np.testing.assert_array_equal(batch[1].image, expected, strict=True)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "g", "i2", ">i4", "u1", "?", "G"])
def test_real_and_integer_data_are_solved_in_single_precision(dtype):
    kspace, maps, _ = small_problem((16, 18), dtype=SINGLE)
    values = abs(30 * kspace).astype(dtype)
    with pytest.warns(fastsb.FastsbWarning, match="lost its phase|unexplained"):
        image, expected = (fastsb.reconstruct(each, maps).image for each in (values, values.astype(SINGLE)))
    np.testing.assert_array_equal(image, expected, strict=True)


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, float, complex])
def test_masks_of_any_type_and_shape_hide_the_unsampled_points(dtype):
    kspace, maps, _ = scan((32, 35))
    lines = kspace.any((0, 1))
    expected = fastsb.reconstruct(kspace).image
    spoiled = np.where(lines, kspace, [np.nan, 1e30, 5, np.inf, -1] * 7).astype(SINGLE)
    for mask in (lines, lines[None], np.broadcast_to(lines, (32, 35)), np.broadcast_to(lines, maps.shape)):
        np.testing.assert_array_equal(fastsb.reconstruct(spoiled, None, mask.astype(dtype)).image, expected)


def test_tiny_grids_match_the_transcription():
    run_python("""
        import itertools, numpy as np, fastsb
        from tests import reference
        from tests.helpers import error, noise, random_mask
        grids = [*itertools.product([1, 2, 3, 9], repeat=2), (1, 70), (70, 1), (2, 2, 2), (3, 2, 9)]
        for grid, wavelet in itertools.product(grids, ({}, dict(wavelet="db4", levels=4, shrink_coarse=True))):
            kspace, maps, mask = noise((2, *grid)), fastsb.normalize_maps(noise((2, *grid), 1)), random_mask(grid)
            result = fastsb.reconstruct(kspace, maps, mask, settings=fastsb.Settings(mu=9, n_outer=5, **wavelet))
            assert error(result.image, reference.split_bregman(kspace, maps, mask, result.settings)[0]) < 1e-8, grid
    """)


def test_tiny_grids_with_everything_automatic():
    run_python("""
        import itertools, numpy as np, fastsb
        from tests.helpers import SINGLE, noise
        grids = [*itertools.product([1, 2, 3, 7, 40], repeat=2), *itertools.product([1, 2, 7], repeat=3)]
        for grid, coils in itertools.product(grids, (1, 2, 5)):
            image = fastsb.reconstruct(noise((coils, *grid), dtype=SINGLE)).image
            assert image.shape == grid and np.isfinite(image).all(), (grid, coils)
    """)


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_of_one_plane_is_that_plane(axis):
    kspace = scan((40, 44))[0]
    image = fastsb.reconstruct(np.expand_dims(kspace, 1 + axis)).image
    assert error(image.squeeze(axis), fastsb.reconstruct(kspace).image) < 1e-3


@pytest.mark.parametrize("settings", [Settings(), Settings.paper(1)], ids=["default", "paper"])
def test_zero_data_and_zero_maps(settings):
    kspace, maps, mask = small_problem((12, 14), dtype=SINGLE)
    for arguments, cause in (((0 * kspace, maps, mask), "kspace is all zero"), ((kspace, 0 * maps), "maps are zero")):
        with pytest.warns(FastsbWarning, match=cause):
            assert not fastsb.reconstruct(*arguments, settings=settings).image.any()


@pytest.mark.parametrize("coils", [1, 4])
def test_dead_coils_change_nothing(coils):
    kspace, maps, _ = scan(coils=coils, sigma=0.05)
    padded = (np.concatenate([0 * array] * 4 + [array]) for array in (kspace, maps))
    assert error(fastsb.reconstruct(*padded).image, fastsb.reconstruct(kspace, maps).image) < 1e-3


def test_a_constant_image_and_a_single_point():
    flat, point = np.ones((16, 16)), np.zeros((16, 16))
    point[3, 4] = 1
    for image in (flat, point):
        kspace = reference.fft(image, (0, 1)).astype(SINGLE)
        assert error(fastsb.reconstruct(kspace, mask=1).image, image) < 0.1


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_the_kernels_meet_no_denormal_numbers(scale, monkeypatch):
    counts, solve = [], LinearSystem.solve

    def counting(self, *arguments):
        outcome = solve(self, *arguments)
        values = abs(np.stack([self.x, self.normal_x, self.residual]).view(np.float32)).astype(float)
        counts.append(np.count_nonzero((values > 0) & (values**2 < np.finfo(np.float32).tiny)))
        return outcome

    monkeypatch.setattr(LinearSystem, "solve", counting)
    result = fastsb.reconstruct(scan()[0] * np.float32(scale))
    assert len(counts) > len(result.pcg_iterations)
    assert max(counts) == 0
