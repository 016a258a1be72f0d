"""Algorithm 1 of Koolstra et al. (2019) in plain NumPy, step by step as printed; and the defaults.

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

    def eigenvalues(self, counted=True):
        """Those of the differences along the `counted` axes."""
        terms = np.ix_(*(2 - 2 * np.cos(2 * np.pi * np.arange(n) / n) for n in self.grid))
        return sum(term * counts for term, counts in zip(terms, np.broadcast_to(counted, len(terms)), strict=True))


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
    for _ in range(settings.n_outer or 20):  # 2
        for _ in range(settings.n_inner):  # 3
            b = mu * E.adjoint(y) + lam * D.adjoint(d_tv - b_tv) + gamma * W.adjoint(d_w - b_w)  # 4
            x, count = pcg(A, inverse, b, x, settings.tol, settings.max_pcg)  # 5
            steps.append(count)
            d_tv, d_w, b_tv, b_w = shrink_and_update(x, d_tv, d_w, b_tv, b_w)
        if settings.feedback:
            y = y + y_first - E.forward(x)  # 13 to 15
    image = x * E.maps.any(1) / scale
    return image.reshape(*maps.shape[: -len(grid) - 1], *grid), steps


# What the defaults add to the paper. Images are (frames, sets, *grid) from here on.


class SeriesEncoding:
    """E for frames that share (sets, coils, *grid) maps, and have a mask each."""

    def __init__(self, maps, masks):
        self.frames = [Encoding(maps, mask) for mask in masks]

    def forward(self, x):
        return np.stack([E.forward(frame) for E, frame in zip(self.frames, x, strict=True)])

    def adjoint(self, y):
        return np.stack([E.adjoint(frame) for E, frame in zip(self.frames, y, strict=True)])

    def normal(self, x):
        return self.adjoint(self.forward(x))

    def circulant_inverse(self, mu, lam, gamma, in_time, counted=True):
        """`in_time` is the matrix that couples the frames. Each frequency has a small dense system of its own."""
        grid, axes = self.frames[0].mask.shape, self.frames[0].axes
        k = np.stack(
            [mu * E.fourier_diagonal() + lam * Differences(grid).eigenvalues(counted) for E in self.frames], -1
        )
        inverses = np.linalg.inv((k[..., None] + gamma) * np.eye(len(in_time)) + in_time)
        return lambda r: np.fft.ifftn(np.einsum("...tu,us...->ts...", inverses, np.fft.fftn(r, axes=axes)), axes=axes)


class AlongFrames:
    """A matrix that mixes the frames."""

    def __init__(self, matrix):
        self.matrix = matrix

    def forward(self, x):
        return np.tensordot(self.matrix, x, 1)

    def adjoint(self, d):
        return np.tensordot(self.matrix.conj().T, d, 1)


def time_differences(frames, periodic):
    matrix = np.eye(frames) - np.roll(np.eye(frames), 1, 0)
    matrix[0] *= bool(periodic)
    return AlongFrames(matrix)


def smooth_phase(x, plane, deviation):
    """The unit phase of x after a periodic Gaussian blur along the two axes of `plane`, cut off at two deviations."""
    reach = int(np.ceil(2 * deviation))
    for axis in plane:
        x = sum(np.exp(-0.5 * (tap / deviation) ** 2) * np.roll(x, tap, axis) for tap in range(-reach, reach + 1))
    return np.exp(1j * np.angle(x))


class Cosines:
    """W: the orthonormal DCT-II of every periodic 3 x 3 patch of x / phase. The first of nine bands is the mean."""

    def __init__(self, phase, plane):
        self.phase, self.plane, self.shifts = phase, plane, list(itertools.product((1, 0, -1), repeat=2))
        one_axis = np.cos(np.pi * np.outer(np.arange(3), np.arange(3) + 0.5) / 3)
        one_axis /= np.linalg.norm(one_axis, axis=1, keepdims=True)
        self.basis = np.kron(one_axis, one_axis)

    def forward(self, x):
        return np.tensordot(self.basis, [np.roll(x * self.phase.conj(), shift, self.plane) for shift in self.shifts], 1)

    def adjoint(self, bands):
        patches = zip(np.tensordot(self.basis.T, bands, 1), self.shifts, strict=True)
        return self.phase * sum(np.roll(patch, np.negative(shift), self.plane) for patch, shift in patches) / 9


def shrink_patches(bands, threshold, own, means):
    """Real and imaginary parts apart, by each coefficient's energy and by that of its patch's detail."""

    def shrink_part(c):
        energy = own * c**2 + (1 - own) * (c[1:] ** 2).mean(0)
        kept = np.maximum(1 - threshold**2 / np.maximum(energy, 1e-300), 0)
        kept[0] = kept[0] if means else 1
        return c * kept

    return shrink_part(bands.real) + 1j * shrink_part(bands.imag)


class Split:
    """d = T x with its Bregman variable."""

    def __init__(self, transform, shrink):
        self.transform, self.shrink, self.b = transform, shrink, 0

    def step(self, x):
        """Returns T^H (d - b - T x)."""
        values = self.transform.forward(x)
        d = self.shrink(values + self.b)
        self.b = self.b + values - d
        return self.transform.adjoint(d - self.b - values)


def principal_components(x, inside):
    return AlongFrames(np.linalg.svd(x[:, inside], full_matrices=False)[0].conj().T)


def settled_fit(E, y, in_time, constants):
    """PCG on the data term and a ridge, until a step removes little of their sum. Frames first move together."""
    x, ridge = np.zeros_like(E.adjoint(y)), 1e-4
    damping = constants.series_fit_damping if len(y) > 1 else constants.fit_damping

    def objective(x, start):
        return np.linalg.norm(E.forward(x) - y) ** 2 + ridge * np.linalg.norm(x - start) ** 2

    for coupling, cap in [(100, 4), (constants.fit_time_coupling, 16)] if len(y) > 1 else [(0, 16)]:
        inverse, start = E.circulant_inverse(1, 0, damping, coupling * in_time), x
        for steps in range(1, cap + 1):
            before = objective(x, start)
            x, _ = pcg(lambda x: E.normal(x) + ridge * x, inverse, E.adjoint(y) + ridge * start, start, 0, steps)
            if objective(x, start) > (1 - constants.fit_settled) * before:
                break
    return x


def linear_phase(x, inside):
    """Whole cycles along each axis on which neighbours differ by a steep and coherent phase."""
    ramp, energy = 1, np.sum(abs(x * inside) ** 2)
    for axis, position in enumerate(np.indices(x.shape[2:]), 2):
        product, length = np.vdot(np.roll(x, 1, axis), x * inside), x.shape[axis]
        if abs(product) > 0.5 * energy and abs(np.angle(product)) > 0.1:
            ramp = ramp * np.exp(2j * np.pi * round(np.angle(product) * length / (2 * np.pi)) * position / length)
    return ramp


def default_run(kspace, maps, masks, settings, constants, plane=(-2, -1), initial=None, denoiser=None):
    """The images after each iteration, for (frames, coils, *grid) data and unit (sets, coils, *grid) maps.

    `settings` has no field left to choose. `plane` names the axes of the patches.
    """
    mu = settings.mu * 6.2 / (1 + constants.feedback_gain / (1 - constants.feedback_memory))
    lam, gamma, lam_time = settings.lam, settings.gamma, settings.lam_time or 0
    grid, frames, inside = masks.shape[1:], len(kspace), maps.any(1)
    D, T = Differences(grid), time_differences(frames, settings.periodic)
    in_time, y_first = T.matrix.T @ T.matrix, kspace * masks[:, None]

    x = settled_fit(SeriesEncoding(maps, masks), y_first, in_time, constants)
    level = np.percentile(np.linalg.norm(x * inside, axis=1), 99) / settings.normalize_to
    ramp = linear_phase(x, inside)
    x = (x if initial is None else initial * inside) / ramp
    E = SeriesEncoding(maps * ramp, masks)
    counted = [np.diff(masks, axis=1 + axis).any() for axis in range(len(grid))]  # not along a fully sampled axis
    inverse = E.circulant_inverse(mu, lam, gamma, lam_time * in_time, counted)

    def A(x):
        return mu * E.normal(x) + lam * D.adjoint(D.forward(x)) + lam_time * T.adjoint(T.forward(x)) + gamma * x

    threshold = level * settings.wavelet_weight / gamma

    def denoised(values):
        return np.where(inside, denoiser(values * inside * ramp, threshold) / ramp, values)

    def prior(start):
        if denoiser is not None:
            return Split(AlongFrames(np.eye(1)), denoised)
        W = Cosines(inside * smooth_phase(start, plane, constants.phase_blur), plane)
        return Split(W, lambda c: shrink_patches(c, threshold, constants.own_share, means=frames > 1))

    in_space = Split(D, lambda d: shrink(d, level * settings.tv_weight / lam, np.linalg.norm(d, axis=0)))
    between_frames = Split(T, lambda d: shrink(d, level * settings.time_weight / lam_time) if lam_time else d)
    y, iterate, images = y_first, x, []
    for iteration in range(settings.n_outer):
        if iteration == 0 or (frames > 1 and iteration in (4, 8)):
            P = principal_components(x, inside)
            patches = prior(P.forward(x))
        residual = mu * E.adjoint(y - E.forward(x)) + lam * in_space.step(x) + lam_time * between_frames.step(x)
        residual += gamma * P.adjoint(patches.step(P.forward(x)))
        momentum = constants.momentum * np.clip(2 * (iteration + 1) / constants.momentum_full - 1, 0, 1)
        before, iterate = iterate, x + pcg(A, inverse, residual, np.zeros_like(x), 0, 1)[0]
        x = iterate + momentum * (iterate - before)
        y = y_first + constants.feedback_memory * (y - y_first) + constants.feedback_gain * (y_first - E.forward(x))
        images.append(x * ramp * inside)
    return images
