"""One call from k-space to an image."""

from typing import cast

from numpy.typing import ArrayLike

from fastsb._io.scan import Frame, Scan
from fastsb._pipeline.frame import solve_frame
from fastsb._pipeline.sharing import calibration_for
from fastsb._result import Callback, Result
from fastsb._settings import Settings, checked_settings
from fastsb._solver import check_callback
from fastsb._types import Array


def reconstruct(
    kspace: ArrayLike | Frame,
    maps: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    settings: Settings | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Result:
    """Reconstruct undersampled Cartesian k-space by Split Bregman with total variation and wavelets.

    Parameters
    ----------
    kspace
        `(coils, *grid)` on a 2D or 3D grid, or one coil's 2D array. It is centred at `n // 2`, the FFT is
        orthonormal, and unsampled points are zero. complex128 is solved in double precision, all else in single.
        Or a `Frame`, such as `scan[0]`, which brings its calibration data, noise and trajectory, and shares its maps
        with the other echoes, phases, sets and repetitions of its slice.
    maps
        `(coils, *grid)`, or `(sets, coils, *grid)` for an image of `(sets, *grid)`. None estimates one set with
        `espirit`; one coil gets a map of ones.
    mask
        Ones where k-space is sampled and zeros elsewhere; it broadcasts to the grid, and data outside it are
        ignored. None means wherever any coil is not zero.
    settings
        None means `Settings()`.
    threads
        The most threads to use. None means every core that this process may run on.
    callback
        Called with a `Progress` after each outer iteration. Return True, or raise StopIteration, to end there.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, which the message names.
    MemoryError
        At once, for a job that cannot fit.
    """
    check_callback(callback)
    settings = checked_settings(settings)
    if isinstance(kspace, Scan):
        raise TypeError("kspace must be one frame, such as scan[0]; reconstruct_batch takes a whole scan")
    frame = kspace if isinstance(kspace, Frame) else Frame(cast(Array, kspace))
    shared = calibration_for(frame, mask) if maps is None else None
    return solve_frame(frame, maps, mask, settings=settings, threads=threads, callback=callback, shared=shared)
