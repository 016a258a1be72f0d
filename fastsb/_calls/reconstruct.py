"""One call from k-space to an image, or from the frames of a slice to a series of images."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments, plausibility
from fastsb._io.scan import Frame, Scan, masked, series_axis
from fastsb._method.regularisers.base import Denoiser
from fastsb._pipeline.inputs import Request, checked_inputs, for_each_frame, one_for_each, series_masks
from fastsb._pipeline.planner import Group, Planner, calibration_for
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
        return Frame(arguments.joined_parts(kspace), trajectory=trajectory, grid=grid)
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
    sets: int | None = None,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
    weights: ArrayLike | None = None,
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
        A last axis of two reals, as in fastMRI's tensors, holds the real and imaginary parts.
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
        How many sets of maps to estimate. None uses a second set if the data need one, as when the object is larger
        than the field of view, and merges the two in the result. 2 returns both sets, and 1 rules out a second.
    field_map
        `(*grid)` in hertz, with a trajectory. A sample at time t is that of `image * exp(-2j * pi * field_map * t)`.
    sample_times
        Those times in seconds, which broadcast to the samples. None takes a frame's from its file.
    weights
        Non-negative factors on the residual E x - y, which broadcast as `mask` does. A sample with a weight of 0 is
        left out. They suit soft gating; density compensation does not belong here.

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
    if mask is not None and arguments.has_parts(kspace) and np.shape(mask)[frame.kspace.ndim :] == (1,):
        mask = np.asarray(mask)[..., 0]  # which broadcasts over the real and imaginary parts
    shared = calibration_for(frame, mask) if maps is None else None
    group = Group([frame], maps, mask, False, shared, field_map, sample_times, weights=weights)
    return run_stages(checked_inputs(group), request)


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
    initial: ArrayLike | None = None,
    denoiser: Denoiser | None = None,
    sets: int | None = None,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Result:
    """Reconstruct the frames of a cine, a perfusion scan or an echo train together.

    The iteration is that of `reconstruct`, with the terms

        mu/2 |E x - y|² + tv_weight TV(x) + time_weight TV_t(x) + wavelet_weight R(P x)

    where E samples each frame in its own way, TV_t is the total variation in time, and P turns the frames into their
    principal components.

    Parameters
    ----------
    kspace
        `(frames, coils, *grid)`; or a `Scan` of one slice, or a list of its frames. A scan's `phase` axis is periodic
        unless `Settings.periodic` says otherwise. A scan with more axes, such as the echoes of a cine, holds several
        series, which are solved one after another.
    maps
        As for `reconstruct`, and for all frames. None estimates them from the pooled frames.
    masks
        One mask for all frames, or `(frames, *grid)`. None means wherever any coil of a frame is not zero.
    settings, threads, callback, grid, sets, field_map
        As for `reconstruct`.
    trajectory
        One for all frames, or one for each. `kspace` is then `(frames, coils, *samples)`.
    initial
        The images to start from, in the shape of the result's.
    denoiser
        `denoiser(images, sigma)` gets a whole series, returns a cleaner one, and takes the place of R.
    sample_times
        As for `reconstruct`: for all frames, or for each, with one more axis in front.
    weights
        As for `reconstruct`, and in the same forms as `masks`.

    Returns
    -------
    Result
        Its `image` is `(frames, *grid)`, or `(frames, sets, *grid)` with several sets of maps.

    Examples
    --------
    >>> truth, coils = fastsb.simulate_object((64, 64), anatomy="heart", frames=12), fastsb.simulate_maps((64, 64), 8)
    >>> masks = fastsb.sampling_mask((64, 64), 4, frames=12)
    >>> kspace = fastsb.simulate_kspace(truth, coils, noise=0.01) * masks[:, None]
    >>> fastsb.reconstruct_series(kspace, settings=fastsb.Settings(periodic=True)).image.shape
    (12, 64, 64)
    """
    request = Request(checked_settings(settings), threads, sets, callback, initial, denoiser)
    if isinstance(kspace, Frame):
        raise TypeError("kspace must be a series, such as a whole scan; reconstruct takes one frame")
    if isinstance(kspace, Scan):
        refuse_sampling(trajectory, grid)
        return _of_scan(kspace, maps, masks, weights, field_map, sample_times, request)
    frames = _frames(kspace, trajectory, grid)
    if trajectory is None and isinstance(kspace, np.ndarray) and kspace.ndim in (3, 4) and np.iscomplexobj(kspace):
        plausibility.warn_of_series_axes(kspace)
    has_reference = maps is None and frames[0].calibration is not None
    shared = calibration_for(frames[0], share_maps=True) if has_reference else None
    group = Group(frames, maps, masks, True, shared, field_map, sample_times, weights=weights)
    return run_stages(checked_inputs(group), request)


def along_axis(request: Request, axis: str | None) -> Request:
    """The request for a scan's whole series along `axis`: cardiac phases make a cycle."""
    if request.settings.periodic is not None or axis != "phase":
        return request
    return dataclasses.replace(request, settings=dataclasses.replace(request.settings, periodic=True))


def _frames(kspace: Any, trajectory: Any, grid: Shape | None) -> list[Frame]:
    """The frames of a stack or a list, which must all be of one slice."""
    is_listed = isinstance(kspace, list | tuple) and len(kspace) > 0
    items = list(kspace if is_listed else np.atleast_1d(arguments.numeric("kspace", kspace)))
    slices = {item.origin.slice for item in items if isinstance(item, Frame) and item.origin is not None}
    if len(slices) > 1:
        raise ValueError(f"a series is of one slice, and these frames are of {len(slices)}; slices count fastest")
    each = None
    if trajectory is not None and not isinstance(items[0], Frame):
        each = one_for_each(trajectory, np.shape(items[0]), len(items))
        trajectory = trajectory if each else arguments.numeric("trajectory", trajectory)
    return [as_frame(item, own, grid) for item, own in zip(items, each or [trajectory] * len(items), strict=True)]


def _of_scan(
    scan: Scan, maps: ArrayLike | None, masks: Any, weights: Any, field_map: Any, times: Any, request: Request
) -> Result:
    """Solve each series that a scan of one slice holds."""
    if (slices := scan.frame_axes.get("slice", 1)) > 1:
        raise ValueError(
            f"a series is of one slice, and {scan.path} has {slices}. Pass a list of one slice's frames, or use "
            "--series on the whole file; if they are not slices, name the axis with load(path, axes=...)"
        )
    axis = series_axis(scan.frame_axes)
    if masks is not None and not scan.is_cartesian:
        raise ValueError("masks are for Cartesian k-space, and this scan has a trajectory")
    each = [None] * len(scan) if masks is None else series_masks(masks, len(scan), scan.grid)
    planner = Planner(scan, lambda number: masked(scan[number], each[number]), True, axis, kept_slices=1)
    request = along_axis(request, axis)
    initial = None if request.initial is None else arguments.numeric("initial", request.initial)
    if initial is not None and initial.shape[:1] != (len(scan),):
        raise ValueError(f"initial must have an image for each of the {len(scan)} frames; got shape {initial.shape}")
    series, results = planner.schedule(range(len(scan))), []
    for numbers in series:
        group = planner.group(numbers, needs_maps=maps is None)._replace(maps=maps, is_series=True, field_map=field_map)
        if field_map is None:
            group = group._replace(sample_times=times)  # to be refused
        elif times is not None:
            own_times = for_each_frame(times, len(scan), group.frames[0].kspace.ndim - 1)
            pairs = zip(group.frames, numbers, strict=True)
            group.frames[:] = [dataclasses.replace(frame, sample_times=own_times[number]) for frame, number in pairs]
        if weights is not None:
            own_weights = for_each_frame(weights, len(scan), group.frames[0].kspace.ndim - 1, "weights")
            shape = group.frames[0].kspace.shape[1:]
            group = group._replace(weights=[arguments.weights_array(own_weights[number], shape) for number in numbers])
        own = dataclasses.replace(request, initial=None if initial is None else initial[numbers])
        results.append(run_stages(checked_inputs(group), own))
    if len(results) == 1:
        return results[0]
    image = np.empty((len(scan), *results[0].image.shape[1:]), results[0].image.dtype)
    for numbers, result in zip(series, results, strict=True):
        image[numbers] = result.image
    timings = {name: sum(result.timings[name] for result in results) for name in results[0].timings}
    note = f"each of the scan's {len(series)} series has chosen its own weights, so the settings leave those open"
    notes = (*dict.fromkeys(own for result in results for own in result.notes), note)
    worst = np.max([result.misfit for result in results if result.misfit is not None], axis=0)
    return dataclasses.replace(
        results[0], image=image, settings=request.settings, timings=timings, notes=notes, _form_misfit=worst.copy
    )
