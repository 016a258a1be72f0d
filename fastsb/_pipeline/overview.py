"""The one-page picture of a reconstruction."""

from pathlib import Path

import numpy as np

from fastsb._calibration.preparation import sampled_points
from fastsb._io.errors import optional
from fastsb._io.pictures import planes, white_level
from fastsb._io.scan import Scan
from fastsb._pipeline.frames import Solved, zero_filled
from fastsb._runtime.atomic import whole_file
from fastsb._types import Array

SUFFIXES = (".png", ".pdf", ".svg")


def check_overview(path: Path) -> None:
    optional("matplotlib.figure", "plot", "--picture")
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"the picture's name must end in {', '.join(SUFFIXES)}; got {path.name}")


class Overview:
    """Keeps only the planes that it shows."""

    def __init__(self, solved: Solved, scan: Scan) -> None:
        def middle(volume: Array) -> Array:
            stack = planes(scan.crop(volume))
            return np.array(stack[len(stack) // 2])

        result, mask = solved.result, sampled_points(solved.kspace)
        self._acceleration = mask.size / max(mask.sum(), 1)
        if mask.ndim == 3:  # show the plane of the phase encodes
            mask = min((sampled_points(np.moveaxis(mask, axis, 0)) for axis in range(3)), key=np.mean)
        self._mask, self._start = mask, middle(zero_filled(solved.kspace, result.maps))
        self._image = middle(np.hypot.reduce(abs(result.image).reshape(-1, *scan.grid)))
        self._residuals, self._mu = result.data_residuals, result.settings.mu

    def write(self, path: Path) -> None:
        figure = optional("matplotlib.figure", "plot", "--picture").Figure((8.3, 8.3), layout="constrained")
        (mask, start), (image, convergence) = figure.subplots(2, 2)
        white = white_level(self._image)
        panels = (
            (mask, self._mask, 1, f"Mask, acceleration {self._acceleration:.1f}"),
            (start, self._start, white, "Zero-filled"),
            (image, self._image, white, "Result" + (f", mu = {self._mu:.3g}" if self._mu else "")),
        )
        for axes, values, top, title in panels:
            axes.imshow(values, cmap="gray", vmin=0, vmax=top, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])
        convergence.plot(range(1, len(self._residuals) + 1), self._residuals, "o-")
        convergence.set(title="Convergence", xlabel="outer iteration", ylabel="|E x - y| / |y|", ylim=(0, None))
        convergence.xaxis.get_major_locator().set_params(integer=True)
        with whole_file(path) as partial:
            figure.savefig(partial, format=path.suffix[1:].lower(), dpi=120)
