"""Each kernel alone, on one thread."""

import fastsb
from fastsb._kernels.encoding import apply_circulant
from fastsb._method.total_variation import TotalVariation
from fastsb._method.wavelet import Wavelet
from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout, survey
from fastsb._operators.maps import CoilMaps
from fastsb._operators.system import LinearSystem, Preconditioner
from fastsb._runtime.team import unstaffed_team

from .common import PATTERNS, simulate

_WEIGHTS = (1.0, 0.15, 0.25)
_GRIDS = [(256, 256), (512, 512), (64, 64, 64)]


class _Operators:
    def build(self, grid: tuple[int, ...], pattern: str) -> None:
        self.scan, self.team = simulate(grid, pattern=pattern), unstaffed_team(1)
        self.layout = Layout.for_mask(self.scan.mask, self.scan.kspace.dtype)
        self.maps = CoilMaps(self.team, self.layout, self.scan.maps[None], normalize=True)
        self.encoding = Encoding(self.layout, self.maps, self.scan.mask)
        self.image = self.layout.pack(self.team, self.scan.truth[None])
        self.residual = self.layout.zeros(1)


class System(_Operators):
    params = (_GRIDS, PATTERNS)
    param_names = ("grid", "pattern")

    def setup(self, grid: tuple[int, ...], pattern: str) -> None:
        self.build(grid, pattern)
        self.normal, _ = self.encoding.normal(1)
        self.preconditioner = Preconditioner(self.encoding, "circulant", self.encoding.fourier_diagonal(self.team))
        self.inverse = self.preconditioner.sweep(1), self.layout.zeros(1, 0), self.preconditioner.inverse(_WEIGHTS)
        self.system = LinearSystem(self.team, self.encoding, self.preconditioner)
        self.system.weigh(_WEIGHTS)
        self.target = self.layout.zeros(1)
        for name in dir(self):  # `asv run --quick` has no warm-up of its own
            if name.startswith("time_"):
                getattr(self, name)()

    def time_normal_operator(self, *_: object) -> None:
        sweep, maps, spectra = self.normal
        apply_circulant(self.team, sweep, maps, self.image, spectra, self.residual[None])

    def time_system_matrix(self, *_: object) -> None:
        self.system.apply(self.image)

    def time_adjoint(self, *_: object) -> None:
        self.encoding.adjoint(self.team, self.scan.kspace, 1.0, squares=False)

    def time_preconditioner_setup(self, *_: object) -> None:
        Preconditioner(self.encoding, "circulant", self.encoding.fourier_diagonal(self.team)).inverse(_WEIGHTS)

    def time_preconditioner_application(self, *_: object) -> None:
        sweep, no_maps, spectra = self.inverse
        assert sweep is not None
        apply_circulant(self.team, sweep, no_maps, self.image, spectra, self.residual[None])

    def time_pcg_step(self, *_: object) -> None:
        self.system.residual[:] = self.image
        self.system.solve(0.0, 1)

    def time_data_step(self, *_: object) -> None:
        self.system.restart_residual(self.image, self.target, feedback=True)


class TotalVariationStep(_Operators):
    params = (_GRIDS, ["isotropic", "anisotropic"])
    param_names = ("grid", "kind")

    def setup(self, grid: tuple[int, ...], kind: str) -> None:
        self.build(grid, "lines")
        self.term = TotalVariation(self.layout, 1, 1, 0.15, 0.1, kind == "isotropic")
        self.time_step()

    def time_step(self, *_: object) -> None:
        self.term.step(self.team, self.image, self.residual)


class WaveletStep(_Operators):
    params = (_GRIDS, ["undecimated db2", "db2", "db4"])
    param_names = ("grid", "transform")

    def setup(self, grid: tuple[int, ...], transform: str) -> None:
        self.build(grid, "lines")
        undecimated = transform.startswith("undecimated")
        settings = fastsb.Settings(
            wavelet=transform.split()[-1], undecimated=undecimated, levels=1 if undecimated else 3
        )
        self.term = Wavelet(self.layout, 1, 1, 0.25, 0.1, settings)
        self.time_step()

    def time_step(self, *_: object) -> None:
        self.term.step(self.team, self.image, self.residual)


class Input(_Operators):
    params = (_GRIDS,)
    param_names = ("grid",)

    def setup(self, grid: tuple[int, ...]) -> None:
        self.build(grid, "lines")
        self.time_survey()

    def time_survey(self, *_: object) -> None:
        survey(self.team, self.scan.kspace, None)

    def time_pack_maps(self, *_: object) -> None:
        CoilMaps(self.team, self.layout, self.scan.maps[None], normalize=True)
