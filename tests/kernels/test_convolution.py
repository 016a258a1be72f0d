"""The fused convolution against NumPy's FFT, alone and within the sweeps."""

import numba
import numpy as np
import pytest

from fastsb._kernels.convolution import convolve_lines, lay_out_gains, passes_for
from fastsb._operators.encoding import sum_of_groups
from fastsb._runtime.buffers import aligned_zeros, pack_length, whole_packs
from fastsb._runtime.compiler import kernel
from fastsb._runtime.fft import row_pitch
from fastsb._runtime.team import team
from tests import reference
from tests.helpers import DOUBLE, ROUNDING, SINGLE, Operators, error, noise, random_mask


@kernel
def convolve(passes, weights, step, lines, start, stop, buffers):
    lay_out_gains(weights, 1, 1 + step * (len(lines) // 2), step, buffers[0])
    convolve_lines(passes, buffers[0], lines, start, stop, buffers[1])


convolve._cache = numba.core.caching.NullCache()  # the cache knows only of changes to the package


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("length", [4, 8, 12, 20, 28, 36, 64, 100, 196, 216, 256, 840])
@pytest.mark.parametrize("step", [0, 1])
def test_lines_are_convolved_whatever_lies_beyond_their_filled_part(dtype, length, step):
    side, packed = pack_length(dtype), whole_packs(length, dtype)
    weights = aligned_zeros((side + 1, packed), np.finfo(dtype).dtype)
    weights[:, :length] = noise((side + 1, length), 1).real
    for start, stop in {(0, packed), (0, side), (packed // side // 2 * side, packed)}:
        lines, *buffers = np.full((3, side, row_pitch(length, dtype)), np.nan, dtype)
        lines[:, start:stop], filled = noise((side, stop - start)), slice(start, min(stop, length))
        given = np.zeros((side, length), complex)
        given[:, filled] = lines[:, filled]
        convolve(passes_for(length, dtype), weights, step, lines, start, stop, np.array(buffers))
        expected = np.fft.ifft(np.fft.fft(given) * weights[1 + step * np.arange(side), :length], norm="forward")
        assert error(lines[:, filled], expected[:, filled]) < ROUNDING[dtype]


@pytest.mark.parametrize("length", [1, 2, 6, 15, 44, 52, 110, 368])
def test_other_lengths_are_left_to_fftw(length):
    assert not len(passes_for(length, SINGLE).order)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize(("coils", "frames"), [(3, 1), (4, 1), (7, 1), (2, 3), (2, 4)])
@pytest.mark.parametrize("varying", [(1,), (0, 1)], ids=str)
def test_threads_that_help_each_other_always_give_the_same_product(threads, coils, frames, varying):
    grid = (40, 24)
    masks = np.stack([random_mask(grid, varying, seed) for seed in range(frames)])
    ours, x = Operators(noise((1, coils, *grid), 1, SINGLE), masks, threads), noise((frames, 1, *grid))
    (normal, groups), image = ours.encoding.normal(threads), ours.pack(x[:, 0])
    with team(threads) as workers:
        found = [sum_of_groups(workers, normal, image, ours.layout.zeros(groups, frames)) for _ in range(50)]
    assert error(ours.unpack(found[0]), reference.SeriesEncoding(ours.maps, masks).normal(x)[:, 0]) < ROUNDING[SINGLE]
    assert all(np.array_equal(each, found[0]) for each in found)
