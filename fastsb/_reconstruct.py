"""One call from k-space to an image, or to a series of them."""

from collections.abc import Sequence
from typing import cast

from numpy.typing import ArrayLike

from fastsb._io.scan import Frame, Scan
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.solve import solve_series
from fastsb._pipeline.frame import solve_frame
from fastsb._pipeline.series import solve_listed_frames, solve_scan
from fastsb._pipeline.sharing import calibration_for
from fastsb._result import Callback, Result
from fastsb._settings import Settings, checked_settings
from fastsb._types import Array, Shape


def _refuse_sampling(trajectory: ArrayLike | None, grid: Shape | None) -> None:
    if trajectory is not None or grid is not None:
        raise ValueError("a scan's frames bring their trajectory and grid; supply them to load instead")


def reconstruct(
    kspace: ArrayLike | Frame,
    maps: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    settings: Settings | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    initial: ArrayLike | None = None,
    denoiser: Denoiser | None = None,
    trajectory: ArrayLike | None = None,
    grid: Shape | None = None,
) -> Result:
    """Reconstruct undersampled k-space y by Split Bregman, with the objective

        mu/2 |E x - y|² + tv_weight TV(x) + wavelet_weight |W x|₁

    where E applies the coil maps to the image x and samples their Fourier transforms, and W is `Settings.prior`.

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
    initial
        The image to start from, in the units of the data.
    denoiser
        `denoiser(image, sigma)` returns a cleaner image, and takes the place of the sparsity term (plug and play).
    trajectory
        `(*samples, axes)` in cycles per field of view, in the order of the grid's axes. `kspace` is then
        `(coils, *samples)`.
    grid
        The image's shape, with a trajectory. None means that of the maps, or else the trajectory's extent.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, which the message names.
    MemoryError
        At once, for a job that cannot fit.
    """
    settings = checked_settings(settings)
    if isinstance(kspace, Scan):
        raise TypeError("kspace must be one frame, such as scan[0]; reconstruct_batch takes a whole scan")
    shared = None
    if isinstance(kspace, Frame):
        _refuse_sampling(trajectory, grid)
        frame = kspace
        if maps is None:
            shared = calibration_for(frame, mask)
    else:  # the solver checks and converts them
        frame = Frame(cast(Array, kspace), trajectory=cast(Array, trajectory), _grid=grid)
    return solve_frame(
        frame, maps, mask, settings=settings, threads=threads, callback=callback, shared=shared, initial=initial,
        denoiser=denoiser,
    )  # fmt: skip


def reconstruct_series(
    kspace: ArrayLike | Scan | Sequence[Frame],
    maps: ArrayLike | None = None,
    masks: ArrayLike | None = None,
    *,
    settings: Settings | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    trajectory: ArrayLike | None = None,
    grid: Shape | None = None,
) -> Result:
    """Reconstruct the frames of a cine, a perfusion scan or an echo train together, with the objective

        mu/2 |E x - y|² + tv_weight TV(x) + time_weight TV_t(x) + wavelet_weight |W P x|₁

    where E samples each frame in its own way, TV_t is the total variation in time, and P turns the frames into their
    principal components. The image is `(frames, [sets,] *grid)`.

    Parameters
    ----------
    kspace
        `(frames, coils, *grid)`; or a `Scan` of one slice, or a list of its frames. A scan's `phase` axis is periodic
        unless `Settings.periodic` says otherwise.
    maps
        As for `reconstruct`, and for all frames. None estimates them from the pooled frames.
    masks
        One mask for all frames, or `(frames, *grid)`. None means wherever any coil of a frame is not zero.
    settings, threads, callback, grid
        As for `reconstruct`.
    trajectory
        One for all frames, or one for each. `kspace` is then `(frames, coils, *samples)`.
    """
    settings = checked_settings(settings)
    if isinstance(kspace, Frame):
        raise TypeError("kspace must be a series, such as a whole scan; reconstruct takes one frame")
    if isinstance(kspace, Scan):
        _refuse_sampling(trajectory, grid)
        return solve_scan(kspace, maps, masks, settings=settings, threads=threads, callback=callback)
    if isinstance(kspace, list | tuple) and kspace and all(isinstance(frame, Frame) for frame in kspace):
        _refuse_sampling(trajectory, grid)
        return solve_listed_frames(kspace, maps, masks, settings=settings, threads=threads, callback=callback)
    return solve_series(
        cast(ArrayLike, kspace), maps, masks, settings=settings, threads=threads, callback=callback, stated_noise=None,
        trajectory=trajectory, grid=grid, sets=1,
    )  # fmt: skip
