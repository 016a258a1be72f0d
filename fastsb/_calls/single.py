"""One call from k-space to an image."""

from typing import Any

from numpy.typing import ArrayLike

from fastsb._io.scan import Frame, Scan
from fastsb._method.regularisers.base import Denoiser
from fastsb._pipeline.inputs import Request, checked_inputs
from fastsb._pipeline.planner import Group, calibration_for
from fastsb._pipeline.stages import run_stages
from fastsb._result import Callback, Result
from fastsb._settings import Settings, checked_settings
from fastsb._types import Shape


def refuse_sampling(trajectory: object, grid: Shape | None) -> None:
    """Raise if a trajectory or a grid is given beside frames, which have their own."""
    if trajectory is not None or grid is not None:
        raise ValueError("frames bring their trajectory and grid; supply them to load, or to Frame, instead")


def as_frame(kspace: Any, trajectory: Any, grid: Shape | None) -> Frame:
    """The caller's frame, or one that holds the caller's arrays, still unchecked."""
    if not isinstance(kspace, Frame):
        return Frame(kspace, trajectory=trajectory, grid=grid)
    refuse_sampling(trajectory, grid)
    return kspace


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
    sets: int = 1,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
) -> Result:
    """Reconstruct an image x from undersampled k-space y by Split Bregman.

    The iteration is built from three terms,

        mu/2 |E x - y|² + tv_weight TV(x) + wavelet_weight R(x)

    where E applies the coil maps and samples the Fourier transform, TV is the total variation, and R is the prior.

    A default run does not minimise that sum. Its R shrinks the cosine coefficients of every 3 x 3 patch, strong ones
    less than an l1 norm would, and part of the data residual is added back to y after each iteration. It starts from
    a least-squares fit, takes its weights from the noise, and stops once the image no longer changes.

    With `Settings(feedback=False)`, R(x) is |W x|₁ for a wavelet transform W, and the iteration converges to the
    minimiser of the sum. `Settings.paper()` adds the whole residual back, and so tends to the least TV and R among
    the images that fit the data.

    Parameters
    ----------
    kspace
        `(coils, *grid)` on a 2D or 3D grid, or one coil's 2D array. It is centred at `n // 2`, the FFT is
        orthonormal, and unsampled points are zero. complex128 is solved in double precision, all else in single.
        Or a `Frame`, such as `scan[0]`, which brings its calibration data, noise and trajectory, and shares its maps
        with the other echoes, phases, sets and repetitions of its slice.
    maps
        `(coils, *grid)`, or `(sets, coils, *grid)` for an image of `(sets, *grid)`. None estimates them as `espirit`
        does; one coil gets a map of ones.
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
        `denoiser(image, sigma)` returns a cleaner image, and takes the place of R (plug and play). If it returns a
        magnitude, the image keeps its phase.
    trajectory
        `(*samples, axes)` in cycles per field of view, in the order of the grid's axes. `kspace` is then
        `(coils, *samples)`.
    grid
        The image's shape, with a trajectory. None means that of the maps, or else the trajectory's extent.
    sets
        How many sets of maps to estimate. 2 suits an object that is larger than the field of view.
    field_map
        `(*grid)` in hertz, with a trajectory. A sample at time t is that of `image * exp(-2j * pi * field_map * t)`.
    sample_times
        Those times in seconds, which broadcast to the samples. None takes a frame's from its file.

    Returns
    -------
    Result
        Its `image` is complex and in the units of the data: `grid`, or `(sets, *grid)` with several sets of maps.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, which the message names.
    MemoryError
        At once, for a job that cannot fit.

    Examples
    --------
    >>> truth, coils = fastsb.simulate_object((96, 96)), fastsb.simulate_maps((96, 96), 8)
    >>> kspace = fastsb.simulate_kspace(truth, coils, noise=0.01) * fastsb.sampling_mask((96, 96), 3)
    >>> result = fastsb.reconstruct(kspace)
    >>> result.image.shape, fastsb.nrmse(result.image, truth) < 0.06
    ((96, 96), True)
    """
    request = Request(checked_settings(settings), threads, sets, callback, initial, denoiser)
    if isinstance(kspace, Scan):
        raise TypeError("kspace must be one frame, such as scan[0]; reconstruct_batch takes a whole scan")
    frame = as_frame(kspace, trajectory, grid)
    shared = calibration_for(frame, mask) if maps is None else None
    return run_stages(checked_inputs(Group([frame], maps, mask, False, shared, field_map, sample_times)), request)
