"""The paper's own settings, at 256 x 256 with 12 coils and R=4."""

import dataclasses
import functools

import fastsb

from .common import PATTERNS, relative_time, simulate, transcription, unit

_SETTINGS = fastsb.Settings.paper(1)


class Preconditioners:
    params = (["circulant", "none"], PATTERNS)
    param_names = ("preconditioner", "pattern")

    def setup(self, preconditioner: str, pattern: str) -> None:
        self.scan = simulate((256, 256), pattern=pattern)
        settings = dataclasses.replace(_SETTINGS, preconditioner=preconditioner)  # type: ignore[arg-type]
        self.result = fastsb.reconstruct(self.scan.kspace, self.scan.maps, settings=settings)

    @unit("steps")
    def track_pcg_steps(self, *_: object) -> int:
        return sum(self.result.pcg_iterations)

    @unit("NRMSE")
    def track_error(self, *_: object) -> float:
        return self.scan.error(self.result.image)


class Gains:
    """Our time over the other's, so that lower is better, as asv takes it to be."""

    params = (PATTERNS,)
    param_names = ("pattern",)

    def setup(self, pattern: str) -> None:
        self.scan = simulate((256, 256), pattern=pattern)
        self.run = functools.partial(
            fastsb.reconstruct, self.scan.kspace, self.scan.maps, settings=_SETTINGS, threads=2
        )

    @unit("ratio")
    def track_time_over_unpreconditioned(self, _: str) -> float:
        plain = dataclasses.replace(_SETTINGS, preconditioner="none")
        return relative_time(self.run, functools.partial(self.run, settings=plain))

    @unit("ratio")
    def track_time_over_numpy(self, _: str) -> float:
        return relative_time(self.run, functools.partial(transcription().split_bregman, *self.scan[:3], _SETTINGS), 1)
