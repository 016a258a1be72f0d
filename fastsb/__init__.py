"""Fast compressed-sensing reconstruction of multi-coil MRI on CPUs.

>>> image = fastsb.reconstruct(kspace).image  # doctest: +SKIP
"""

import importlib
from typing import TYPE_CHECKING, Any

from fastsb._version import __version__

if TYPE_CHECKING:
    from fastsb._calls.batch import reconstruct_batch as reconstruct_batch
    from fastsb._calls.espirit import espirit as espirit
    from fastsb._calls.preparation import compress_coils as compress_coils
    from fastsb._calls.preparation import normalize_maps as normalize_maps
    from fastsb._calls.preparation import remove_oversampling as remove_oversampling
    from fastsb._calls.preparation import whiten as whiten
    from fastsb._calls.series import reconstruct_series as reconstruct_series
    from fastsb._calls.single import reconstruct as reconstruct
    from fastsb._folders.options import Options as Options
    from fastsb._folders.report import FileReport as FileReport
    from fastsb._folders.run import reconstruct_files as reconstruct_files
    from fastsb._io.load import load as load
    from fastsb._io.save import save as save
    from fastsb._io.scan import Scan as Scan
    from fastsb._metrics import nrmse as nrmse
    from fastsb._pipeline.frame import Frame as Frame
    from fastsb._result import Progress as Progress
    from fastsb._result import Result as Result
    from fastsb._settings import Settings as Settings
    from fastsb._simulation.masks import sampling_mask as sampling_mask
    from fastsb._simulation.objects import simulate_kspace as simulate_kspace
    from fastsb._simulation.objects import simulate_maps as simulate_maps
    from fastsb._simulation.objects import simulate_object as simulate_object
    from fastsb._simulation.trajectories import sampling_trajectory as sampling_trajectory
    from fastsb._solver import Solver as Solver
    from fastsb._types import FastsbWarning as FastsbWarning

# Each name is imported on first use, so that `fastsb --help` waits for neither NumPy nor Numba.
_MODULES = {
    "FastsbWarning": "_types",
    "FileReport": "_folders.report",
    "Frame": "_pipeline.frame",
    "Options": "_folders.options",
    "Progress": "_result",
    "Result": "_result",
    "Scan": "_io.scan",
    "Settings": "_settings",
    "Solver": "_solver",
    "compress_coils": "_calls.preparation",
    "espirit": "_calls.espirit",
    "load": "_io.load",
    "normalize_maps": "_calls.preparation",
    "nrmse": "_metrics",
    "reconstruct": "_calls.single",
    "reconstruct_batch": "_calls.batch",
    "reconstruct_files": "_folders.run",
    "reconstruct_series": "_calls.series",
    "remove_oversampling": "_calls.preparation",
    "sampling_mask": "_simulation.masks",
    "sampling_trajectory": "_simulation.trajectories",
    "save": "_io.save",
    "simulate_kspace": "_simulation.objects",
    "simulate_maps": "_simulation.objects",
    "simulate_object": "_simulation.objects",
    "whiten": "_calls.preparation",
}
__all__ = ["__version__"]
__all__ += _MODULES


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'fastsb' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"fastsb.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
