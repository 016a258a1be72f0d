"""Each kernel alone, on one thread. Commits with other internals skip these."""

import contextlib

import fastsb

from .common import PATTERNS, simulate

_HAS_INTERNALS = False
with contextlib.suppress(ImportError):  # asv imports every module, whichever commit it measures
    from fastsb._kernels.cosines import Shrinkage
    from fastsb._kernels.pcg import Feedback, Limits
    from fastsb._kernels.stencils import Weights
    from fastsb._method.regularisers.cosines import Cosines
    from fastsb._method.regularisers.total_variation import TotalVariation
    from fastsb._method.regularisers.wavelet import Wavelet
    from fastsb._operators.cartesian import CartesianEncoding, CartesianSamples
    from fastsb._operators.layout import Layout, mask_and_peak
    from fastsb._operators.maps import CoilMaps
    from fastsb._operators.system import LinearSystem
    from fastsb._runtime.team import unstaffed_team

    _HAS_INTERNALS = True

_GRIDS = [(256, 256), (64, 64, 64)]
_COIL_LOSS = 0.03


class _Operators:
    repeat, rounds = (10, 40, 1.0), 1  # at least 10 samples, and up to 40 within a second

    def build(self, grid: tuple[int, ...], pattern: str) -> None:
        if not _HAS_INTERNALS:
            raise NotImplementedError
        self.scan, self.team = simulate(grid, pattern=pattern), unstaffed_team(1)
        self.layout = Layout.for_masks(self.scan.mask[None], self.scan.kspace.dtype)
        self.maps = CoilMaps(self.team, self.layout, self.scan.maps[None], True, _COIL_LOSS)
        self.encoding = CartesianEncoding(self.maps, CartesianSamples(self.layout, self.scan.mask[None]), 1)
        self.image = self.layout.pack(self.team, self.scan.truth[None])
        self.residual = self.layout.zeros(1)

    def warm_up(self) -> None:
        """`asv run --quick` has no warm-up of its own."""
        for name in dir(self):
            if name.startswith("time_"):
                getattr(self, name)()


class System(_Operators):
    params = (_GRIDS, PATTERNS)
    param_names = ("grid", "pattern")

    def setup(self, grid: tuple[int, ...], pattern: str) -> None:
        self.build(grid, pattern)
        self.system = LinearSystem(self.team, self.encoding, self.image)
        self.time_preconditioner_setup()
        self.warm_up()

    def time_normal_operator(self, *_: object) -> None:
        self.system.normal(self.image)

    def time_stencils(self, *_: object) -> None:
        self.system.product(self.image, self.residual)

    def time_adjoint(self, *_: object) -> None:
        self.encoding.measure(self.team, [self.scan.kspace], 1.0)

    def time_encoding_and_its_fourier_diagonal(self, *_: object) -> None:
        CartesianEncoding(self.maps, CartesianSamples(self.layout, self.scan.mask[None]), 1).fourier_diagonal(self.team)

    def time_preconditioner_setup(self, *_: object) -> None:
        self.system.weigh(Weights(mu=1.0, lam=0.15, gamma=0.25))

    def time_pcg_step_with_feedback(self, *_: object) -> None:
        self.system.residual[:] = self.image
        self.system.solve(Limits(1, 0.0, 0.0, 0.0), Feedback(0.5, 0.95, 0.3))


class CosineStep(_Operators):
    params = (_GRIDS,)
    param_names = ("grid",)

    def setup(self, grid: tuple[int, ...]) -> None:
        self.build(grid, "lines")
        self.warm_up()

    def time_setup_with_the_smooth_phase(self, *_: object) -> None:
        self.term = Cosines(self.team, self.maps, self.image, Shrinkage(0.1, 0.3, 0.25, 8), is_compact=True)

    def time_step(self, *_: object) -> None:
        self.term.step(self.team, self.image, self.residual)


class TotalVariationStep(_Operators):
    params = (_GRIDS, ["isotropic", "anisotropic"])
    param_names = ("grid", "kind")

    def setup(self, grid: tuple[int, ...], kind: str) -> None:
        self.build(grid, "lines")
        self.term = TotalVariation(self.layout, 1, self.team, 0.15, 0.1, kind == "isotropic")
        self.time_step()

    def time_step(self, *_: object) -> None:
        self.term.step(self.team, self.image, self.residual)


class WaveletStep(_Operators):
    params = (_GRIDS, ["undecimated db2", "db4"])
    param_names = ("grid", "transform")

    def setup(self, grid: tuple[int, ...], transform: str) -> None:
        self.build(grid, "lines")
        undecimated = transform.startswith("undecimated")
        settings = fastsb.Settings(
            wavelet=transform.split()[-1], undecimated=undecimated, levels=1 if undecimated else 3
        )
        self.term = Wavelet(self.layout, 0.25, 0.1, settings)
        self.time_step()

    def time_step(self, *_: object) -> None:
        self.term.step(self.team, self.image, self.residual)


class Input(_Operators):
    params = (_GRIDS,)
    param_names = ("grid",)

    def setup(self, grid: tuple[int, ...]) -> None:
        self.build(grid, "lines")
        self.warm_up()

    def time_mask_and_peak(self, *_: object) -> None:
        mask_and_peak(self.team, self.scan.kspace, None)

    def time_pack_maps_as_virtual_coils(self, *_: object) -> None:
        CoilMaps(self.team, self.layout, self.scan.maps[None], True, _COIL_LOSS)
