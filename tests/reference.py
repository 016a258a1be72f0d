"""Algorithm 1 of Koolstra et al. (2019) in plain NumPy and PyWavelets, step by step as printed.

It shares no code with the package. The tests compare with it, and the benchmarks take it as their baseline.
"""

import itertools
import warnings

import numpy as np
import pywt


def fft(images, axes):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def ifft(kspace, axes):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def shrink(values, threshold, magnitude=None):
    magnitude = abs(values) if magnitude is None else magnitude
    return values * (np.maximum(magnitude - threshold, 0) / np.maximum(magnitude, 1e-30))


class Encoding:
    """E = R F S, from images of (sets, *grid) to k-space of (coils, *grid)."""

    def __init__(self, maps, mask):
        self.maps, self.mask = maps.reshape(-1, *maps.shape[-mask.ndim - 1 :]), mask
        self.axes = tuple(range(-mask.ndim, 0))

    def forward(self, x):
        return self.mask * fft((self.maps * x[:, None]).sum(0), self.axes)

    def adjoint(self, y):
        return (self.maps.conj() * ifft(self.mask * y, self.axes)).sum(1)

    def fourier_diagonal(self):
        """The paper's k_c, summed over the sets."""
        power = (abs(np.fft.fftn(self.maps, axes=self.axes) / self.mask.size) ** 2).sum((0, 1))
        return np.fft.ifftn(np.fft.fftn(np.fft.ifftshift(self.mask)) * np.fft.fftn(power).conj()).real


class Differences:
    """D, with a periodic backward difference along each axis of the grid."""

    def __init__(self, grid):
        self.grid, self.axes = grid, range(-len(grid), 0)

    def forward(self, x):
        return np.stack([x - np.roll(x, 1, axis) for axis in self.axes])

    def adjoint(self, d):
        return sum(part - np.roll(part, -1, axis) for part, axis in zip(d, self.axes, strict=True))

    def eigenvalues(self):
        return sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * np.arange(n) / n) for n in self.grid)))


class Decimated:
    """W: PyWavelets' periodization after zero-padding. `scales` multiplies the threshold of each coefficient."""

    def __init__(self, shape, settings):
        self.shape, self.axes = shape, tuple(range(1, len(shape)))
        self.options = {"wavelet": settings.wavelet, "mode": "periodization", "axes": self.axes}
        self.levels, self.padding = settings.levels, [(0, 0)] + [(0, -n % 2**settings.levels) for n in shape[1:]]
        self.scales = np.ones(self.forward(np.zeros(shape)).shape, bool)
        self.scales[self.slices[0]] = settings.shrink_coarse

    def forward(self, x):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Level value")  # periodization has no boundary effects
            bands = pywt.wavedecn(np.pad(x, self.padding), level=self.levels, **self.options)
        coefficients, self.slices = pywt.coeffs_to_array(bands, axes=self.axes)
        return coefficients

    def adjoint(self, coefficients):
        return pywt.waverecn(pywt.array_to_coeffs(coefficients, self.slices), **self.options)[*map(slice, self.shape)]


class Undecimated:
    """W: the stationary transform as a tight frame, by its frequency responses, which hold for any length."""

    def __init__(self, shape, settings):
        wavelet, self.axes = pywt.Wavelet(settings.wavelet), tuple(range(1 - len(shape), 0))
        approximation, bands, scales = np.ones(shape[1:]), [], []
        for depth in range(settings.levels):
            delays = 2**depth * (np.arange(wavelet.dec_len) - wavelet.dec_len // 2)
            waves = [np.exp(-2j * np.pi * np.outer(np.arange(n) / n, delays)) / 2**0.5 for n in shape[1:]]
            pairs = [(wave @ wavelet.dec_lo, wave @ wavelet.dec_hi) for wave in waves]
            level = [approximation * np.prod(np.broadcast_arrays(*np.ix_(*c)), 0) for c in itertools.product(*pairs)]
            approximation = level[0]
            bands += level[1:]
            scales += [len(level) ** (-depth / 2)] * len(level[1:])
        self.responses = np.stack([*bands, approximation])[:, None]
        self.scales = np.reshape([*scales, scales[-1] * settings.shrink_coarse], (-1, *[1] * len(shape)))

    def forward(self, x):
        return np.fft.ifftn(self.responses * np.fft.fftn(x, axes=self.axes), axes=self.axes)

    def adjoint(self, bands):
        return np.fft.ifftn((self.responses.conj() * np.fft.fftn(bands, axes=self.axes)).sum(0), axes=self.axes)


def wavelet_transform(shape, settings):
    return (Undecimated if settings.undecimated else Decimated)(shape, settings)


def pcg(matrix, inverse, b, x, tol, cap):
    r = b - matrix(x)
    p, previous, steps = 0, 1, 0
    while steps < cap and np.linalg.norm(r) > tol * np.linalg.norm(b):
        z = inverse(r)
        rho = np.vdot(r, z).real
        p = z + rho / previous * p
        q = matrix(p)
        alpha = rho / np.vdot(p, q).real
        x, r, previous, steps = x + alpha * p, r - alpha * q, rho, steps + 1
    return x, steps


def split_bregman(kspace, maps, mask, settings):
    """The image and the steps of each solve, in the precision of `kspace`. `settings` has no field left to choose."""
    mu, lam, gamma, grid = settings.mu, settings.lam, settings.gamma, mask.shape
    E, D = Encoding(maps, mask), Differences(grid)
    W = wavelet_transform((len(E.maps), *grid), settings)
    real = kspace.real.dtype

    scale = 1.0
    if settings.normalize_to is not None:
        scale = settings.normalize_to / float(np.percentile(np.linalg.norm(E.adjoint(kspace), axis=0), 99))
    y_first = mask * kspace * scale

    def A(x):
        return mu * E.adjoint(E.forward(x)) + lam * D.adjoint(D.forward(x)) + gamma * x

    if settings.preconditioner == "circulant":
        k = (mu * E.fourier_diagonal() + lam * D.eigenvalues() + gamma).astype(real)
    diagonal = (mu * mask.mean() * (abs(E.maps) ** 2).sum(1) + 2 * len(grid) * lam + gamma).astype(real)
    inverse = {
        "circulant": lambda r: np.fft.ifftn(np.fft.fftn(r, axes=E.axes) / k, axes=E.axes),
        "jacobi": lambda r: r / diagonal,
        "none": lambda r: r,
    }[settings.preconditioner]

    def shrink_and_update(x, d_tv, d_w, b_tv, b_w):
        if lam:
            differences = D.forward(x)
            magnitude = np.linalg.norm(differences + b_tv, axis=0) if settings.tv == "isotropic" else None
            d_tv = shrink(differences + b_tv, settings.tv_weight / lam, magnitude)  # 6, 7
            b_tv = b_tv + differences - d_tv  # 9, 10
        if gamma:
            coefficients = W.forward(x)
            d_w = shrink(coefficients + b_w, W.scales * real.type(settings.wavelet_weight / gamma))  # 8
            b_w = b_w + coefficients - d_w  # 11
        return d_tv, d_w, b_tv, b_w

    y, x = y_first, np.zeros((len(E.maps), *grid), kspace.dtype)  # 1
    d_tv, d_w = b_tv, b_w = D.forward(x), W.forward(x)
    x[0] = np.linalg.norm(ifft(y, E.axes), axis=0)
    if settings.start == "adjoint":
        x = E.adjoint(y)
        d_tv, d_w, b_tv, b_w = shrink_and_update(x, d_tv, d_w, b_tv, b_w)
    steps = []
    for _ in range(settings.n_outer):  # 2
        for _ in range(settings.n_inner):  # 3
            b = mu * E.adjoint(y) + lam * D.adjoint(d_tv - b_tv) + gamma * W.adjoint(d_w - b_w)  # 4
            x, count = pcg(A, inverse, b, x, settings.tol, settings.max_pcg)  # 5
            steps.append(count)
            d_tv, d_w, b_tv, b_w = shrink_and_update(x, d_tv, d_w, b_tv, b_w)
        if settings.feedback:
            y = y + y_first - E.forward(x)  # 13 to 15
    image = x * E.maps.any(1) / scale
    return image.reshape(*maps.shape[: -len(grid) - 1], *grid), steps
