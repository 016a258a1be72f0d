"""How far an image is from a reference: the one definition of each measure."""

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._types import Array

_BRIGHT_PERCENTILE = 99
_OUTLINE_LEVEL = 0.1  # of the bright level
_WINDOW = 7
_K1, _K2 = 0.01, 0.03  # Wang et al., IEEE Trans Image Process 13:600 (2004)


def _magnitude(name: str, value: ArrayLike) -> Array:
    array = arguments.finite(name, arguments.numeric(name, value))
    if array.ndim < 2:
        raise ValueError(f"{name} must have at least 2 axes; got shape {array.shape}")
    return abs(array.astype(complex if array.dtype.kind == "c" else float))


def _without_sets(magnitude: Array, other: Array, axis: int) -> Array:
    """The root sum of squares over an axis of sets, if that is all that the other array lacks."""
    rest = magnitude.shape[:axis] + magnitude.shape[axis + 1 :]
    if rest == other.shape and magnitude.shape[axis] <= arguments.MOST_SETS:
        return np.asarray(np.hypot.reduce(magnitude, axis))
    return magnitude


def _magnitudes(image: ArrayLike, reference: ArrayLike, series: bool) -> tuple[Array, Array]:
    """The two magnitudes in one shape, and in units of the reference's peak, so that no square overflows."""
    found, wanted = _magnitude("image", image), _magnitude("reference", reference)
    sets_axis = 1 if series else 0
    found = _without_sets(found, wanted, sets_axis)
    wanted = _without_sets(wanted, found, sets_axis)
    if found.shape != wanted.shape:
        is_transposed = sorted(found.shape) == sorted(wanted.shape)
        hint = "; their axes seem to be in different orders" if is_transposed else ""
        raise ValueError(f"image and reference must have the same shape; got {found.shape} and {wanted.shape}{hint}")
    if series and wanted.ndim < 3:
        raise ValueError(f"a series must be (frames, *grid); got shape {wanted.shape}")
    peak = wanted.max()
    if peak == 0:
        raise ValueError("reference is zero everywhere, so no error relative to it exists")
    return found / peak, wanted / peak


def _outline(reference: Array, series: bool) -> Array:
    """Where the object is, with the dark parts that it encloses in each plane."""
    import scipy.ndimage

    level = _OUTLINE_LEVEL * np.percentile(reference, _BRIGHT_PERCENTILE)
    brightest = reference.max(0) if series else reference
    in_plane = scipy.ndimage.generate_binary_structure(2, 1)
    neighbours = in_plane.reshape((1,) * (brightest.ndim - 2) + in_plane.shape)
    inside = scipy.ndimage.binary_fill_holes(brightest > level, neighbours)
    return np.broadcast_to(inside, reference.shape)


def nrmse(image: ArrayLike, reference: ArrayLike, *, series: bool = False) -> float:
    """The normalised RMS error of the magnitude, inside the object's outline.

    It is norm(|image| - |reference|) / norm(reference), and no scale is fitted. In each plane of the last two axes, the
    outline encloses all that is brighter than a tenth of the reference's 99th percentile.

    Parameters
    ----------
    image, reference
        Real or complex, of one shape. Sets of maps that only one of them has are combined by root sum of squares.
    series
        The first axis is time. Its frames then share one outline, so that dark frames count in full.

    Returns
    -------
    float
        0 for equal magnitudes, and 1 for an image of zeros.

    Examples
    --------
    >>> head = fastsb.simulate_object((64, 64))
    >>> round(fastsb.nrmse(0.9j * head, head), 3)
    0.1
    """
    series = arguments.flag("series", series)
    found, wanted = _magnitudes(image, reference, series)
    inside = _outline(wanted, series)
    return float(np.linalg.norm((found - wanted)[inside]) / np.linalg.norm(wanted[inside]))


def _plane_similarity(found: Array, wanted: Array) -> float:
    import scipy.ndimage

    def local_mean(values: Array) -> Array:
        whole_windows = slice(_WINDOW // 2, -(_WINDOW // 2))
        return np.asarray(scipy.ndimage.uniform_filter(values, _WINDOW)[whole_windows, whole_windows])

    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    found_mean, wanted_mean = local_mean(found), local_mean(wanted)
    squared_means = found_mean**2 + wanted_mean**2
    variances = unbiased * (local_mean(found**2 + wanted**2) - squared_means)
    covariance = unbiased * (local_mean(found * wanted) - found_mean * wanted_mean)
    luminance = (2 * found_mean * wanted_mean + _K1**2) / (squared_means + _K1**2)
    structure = (2 * covariance + _K2**2) / (variances + _K2**2)
    return float(np.mean(luminance * structure))


def ssim(image: ArrayLike, reference: ArrayLike, *, series: bool = False) -> float:
    """The structural similarity of the magnitudes, for arguments as those of `nrmse`.

    It is the mean over all 7 x 7 windows of all planes, and the range of the data is the reference's peak.
    """
    found, wanted = _magnitudes(image, reference, arguments.flag("series", series))
    plane = wanted.shape[-2:]
    if min(plane) < _WINDOW:
        raise ValueError(f"SSIM needs planes of at least {_WINDOW} x {_WINDOW}; got shape {wanted.shape}")
    pairs = zip(found.reshape(-1, *plane), wanted.reshape(-1, *plane), strict=True)
    return float(np.mean([_plane_similarity(*pair) for pair in pairs]))
