"""Judging a reconstruction: its scores against a reference, and its one-page picture."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastsb._coils import sampled_points
from fastsb._io.errors import optional
from fastsb._io.scan import Frame, Scan
from fastsb._method.sampling import acceleration_of
from fastsb._metrics import nrmse, ssim
from fastsb._pictures import WHITE_MISFIT, planes, white_level
from fastsb._result import Result
from fastsb._runtime.centred import to_images
from fastsb._types import Array

_SMALLEST_PLANE = 7  # SSIM's window
_UNLIKE_SCALE = 1.25

SUFFIXES = (".png", ".pdf", ".svg")
_PANEL_INCHES = 4.15
_DIFFERENCE_GAIN = 5
_MOST_SHOTS = 64  # that are drawn of a trajectory


class Scores(NamedTuple):
    nrmse: float
    ssim: float | None
    scale: float  # of the reference, over that of the image
    scaled_nrmse: float  # with the image at that scale, if it is unlike its own


def is_unlike(scale: float) -> bool:
    return not 1 / _UNLIKE_SCALE < scale < _UNLIKE_SCALE


def magnitude(image: Array, dimensions: int) -> Array:
    """The root sum of squares over any sets."""
    return np.asarray(np.hypot.reduce(abs(image).reshape(-1, *image.shape[-dimensions:])))


def coil_images_magnitude(image: Array, maps: Array, dimensions: int) -> Array:
    """Return the root sum of squares of the coil images that an image and its maps stand for."""
    images = image.reshape(-1, 1, *image.shape[-dimensions:])
    return magnitude((images * maps.reshape(len(images), -1, *images.shape[2:])).sum(0), dimensions)


def zero_filled(kspace: Array, maps: Array) -> Array:
    """The magnitude of the coil images, combined with the maps."""
    sets = maps.reshape(-1, *kspace.shape)
    shape = (len(sets), *kspace.shape[1:])
    combined, power = np.zeros(shape, complex), np.zeros(shape)
    for coil, data in enumerate(kspace):
        combined += sets[:, coil].conj() * to_images(data, range(data.ndim))
        power += abs(sets[:, coil]).astype(float) ** 2
    return np.asarray(np.linalg.norm(combined / np.where(power > 0, power, 1), axis=0))


def scores(image: Array, reference: Array) -> Scores | None:
    """The scores of one magnitude against another. None for an empty reference, to which no error is relative."""
    if not reference.any():
        return None
    found, wanted = image.astype(float), reference.astype(float)
    overlap = float(np.vdot(found, wanted))
    scale = overlap / float(np.vdot(found, found)) if overlap > 0 else 1.0
    error = nrmse(found, wanted)
    scaled_error = nrmse(scale * found, wanted) if is_unlike(scale) else error
    has_windows = min(wanted.shape[-2:]) >= _SMALLEST_PLANE
    return Scores(error, ssim(found, wanted) if has_windows else None, scale, scaled_error)


def scale_warnings(frames: Sequence[Scores]) -> list[str]:
    """A warning for the whole file, if its reference is in other units."""
    if not frames or not is_unlike(scale := statistics.median(frame.scale for frame in frames)):
        return []
    error = statistics.fmean(frame.scaled_nrmse for frame in frames)
    return [
        f"the reference is {scale:.2g} times as bright as the image, and the error includes that; "
        f"with the scale fitted, it is {error:.2g}"
    ]


def check_overview(path: Path) -> None:
    optional("matplotlib.figure", "plot", "--picture")
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"the picture's name must end in {', '.join(SUFFIXES)}; got {path.name}")


def _middle_plane(volume: Array) -> Array:
    stack = planes(volume)
    return np.array(stack[len(stack) // 2])


class Overview:
    """The planes that the picture shows. `image` and `reference` are magnitudes on the image's grid."""

    def __init__(
        self, scan: Scan, frame: Frame, result: Result, image: Array, reference: Array | None, scores: Scores | None
    ) -> None:
        self._aspect, self._residuals = scan.pixel_aspect, result.data_residuals
        self._mask = self._shots = None
        shown = _middle_plane(image)
        mu = result.settings.mu
        self._images = {f"Result, mu = {mu:.3g}" if mu else "Result": shown}
        if frame.trajectory is None:
            self._mask = sampled_points(frame.kspace)
            self._acceleration = acceleration_of(self._mask)
            if self._mask.ndim == 3:  # show the plane of the phase encodes
                self._mask = min((np.asarray(self._mask.any(axis)) for axis in range(3)), key=np.mean)
            self._images["Zero-filled"] = _middle_plane(scan.crop(zero_filled(frame.kspace, result.maps)))
        else:
            shots = frame.trajectory.reshape(-1, *frame.trajectory.shape[-2:])
            step = -(-len(shots) // _MOST_SHOTS)
            self._shots = shots[::step, :, -2:].copy()
            self._shots_title = f"Trajectory, {len(self._shots)} of {len(shots)} shots"
        self._white = white_level(shown)
        assert result.misfit is not None
        self._misfit, self._misfit_peak = _middle_plane(scan.crop(result.misfit)), float(result.misfit.max())
        if reference is not None and scores is not None:
            wanted, name = _middle_plane(reference), "Reference"
            if is_unlike(scores.scale):  # or else it would be black or white, and so would the difference
                wanted, name = wanted / scores.scale, f"Reference x {1 / scores.scale:.3g}"
            self._images[name] = wanted
            title = f"Difference x {_DIFFERENCE_GAIN}, NRMSE {scores.scaled_nrmse:.3f}"
            self._images[title] = _DIFFERENCE_GAIN * abs(shown - wanted)

    def _draw_sampling(self, axes: Any) -> None:
        if self._shots is not None:
            axes.plot(self._shots[..., 1].T, self._shots[..., 0].T, "k.", markersize=0.6)
            axes.set(title=self._shots_title, xlabel="cycles per field of view", aspect="equal")
            axes.invert_yaxis()
        else:
            axes.imshow(self._mask, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set(title=f"Mask, acceleration {self._acceleration:.1f}", xticks=[], yticks=[])

    def _draw_misfit(self, axes: Any) -> None:
        axes.imshow(self._misfit, cmap="inferno", vmin=0, vmax=WHITE_MISFIT, aspect=self._aspect)
        axes.set(title=f"Misfit, up to {self._misfit_peak:.2f} (yellow: {WHITE_MISFIT})", xticks=[], yticks=[])

    def _draw_convergence(self, axes: Any) -> None:
        axes.plot(range(1, len(self._residuals) + 1), self._residuals, "o-")
        axes.set(title="Convergence", xlabel="outer iteration", ylabel="|E x - y| / |y|")
        axes.set_ylim(0, 1.05 * max(self._residuals, default=0) or 1)
        axes.xaxis.get_major_locator().set_params(integer=True)

    def write(self, path: Path, suffix: str) -> None:
        count, rows = len(self._images) + 3, 2
        columns = -(-count // rows)
        size = (columns * _PANEL_INCHES, rows * _PANEL_INCHES)
        figure = optional("matplotlib.figure", "plot", "--picture").Figure(size, layout="constrained")
        *images, sampling, convergence = (figure.add_subplot(rows, columns, index + 1) for index in range(count))
        self._draw_sampling(sampling)
        self._draw_misfit(images.pop(1))
        for axes, (title, values) in zip(images, self._images.items(), strict=True):
            axes.imshow(values, cmap="gray", vmin=0, vmax=self._white, interpolation="nearest", aspect=self._aspect)
            axes.set(title=title, xticks=[], yticks=[])
        self._draw_convergence(convergence)
        figure.savefig(path, format=suffix[1:].lower(), dpi=120)
