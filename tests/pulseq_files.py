"""Sequences written by PyPulseq, and their readouts, simulated at the places that PyPulseq computes."""

import warnings

import numpy as np
import pypulseq as pp

import fastsb

N, FOV, THICKNESS, COILS = 16, 0.192, 5e-3, 2
DWELL = 1e-4
SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=200, slew_unit="T/m/s", rf_raster_time=1e-5)
LINES = range(-N // 2, N // 2)


def coil_images(grid=(N, N)):
    return fastsb.simulate_object(grid) * fastsb.simulate_maps(grid, COILS)


IMAGES = coil_images()


class Writer:
    """Builds a sequence in cycles per field of view, and notes what each ADC event sees."""

    def __init__(self, depth=THICKNESS, fov=True):
        self.sequence, self.fov, self.seen = pp.Sequence(SYSTEM), np.array([FOV, FOV, depth]), []
        self.k, self.of_adcs = np.zeros(3), {}
        if fov:
            self.sequence.set_definition("FOV", list(self.fov))

    def add(self, *events):
        self.sequence.add_block(*events)

    def label(self, **values):
        self.add(*(pp.make_label(name, "SET", value) for name, value in values.items()))

    def excite(self, height=0.0, flip=20, phase=0.0, sign=1):
        rf, select, rephase = pp.make_sinc_pulse(
            np.radians(flip), duration=6e-4, slice_thickness=THICKNESS, return_gz=True, system=SYSTEM, use="excitation"
        )
        rf.freq_offset, rf.phase_offset = select.amplitude * height, phase
        self.add(rf, pp.scale_grad(select, sign))
        self.add(pp.scale_grad(rephase, sign))
        self.k = np.zeros(3)

    def refocus(self, flip=180):
        self.add(pp.make_block_pulse(np.radians(flip), duration=4e-4, system=SYSTEM, use="refocusing"))
        self.k = -self.k

    def go(self, *place):
        place = np.pad(np.array(place, float), (0, 3 - len(place)))
        areas = zip("xyz", (place - self.k) / self.fov, strict=True)
        moves = [pp.make_trapezoid(axis, area=area, duration=6e-4, system=SYSTEM) for axis, area in areas if area]
        self.add(pp.make_delay(6e-4), *moves)
        self.k = place

    def read(self, first, step, samples=N, sees=IMAGES):
        """A straight readout from its first sample on."""
        first, step = (np.pad(np.array(vector, float), (0, 3 - len(vector))) for vector in (first, step))
        self.go(*first - step)  # half a step for the ramp, and half for the first dwell time
        timing = {"flat_time": samples * DWELL, "rise_time": DWELL, "system": SYSTEM}
        amplitudes = zip("xyz", step / self.fov / DWELL, strict=True)
        gradients = [pp.make_trapezoid(axis, amplitude=value, **timing) for axis, value in amplitudes if value]
        self.add(pp.make_adc(samples, dwell=DWELL, delay=DWELL, system=SYSTEM, **self.of_adcs), *gradients)
        self.k = self.k + (samples + 1) * step
        self.seen.append(sees)

    def line(self, y, z=0, backwards=False, offset=0.0, sees=IMAGES):
        first = N // 2 - 1 if backwards else -N // 2
        self.read((first + offset, y, z), (-1 if backwards else 1,), sees=sees)

    def spoke(self, angle, z=0, sees=IMAGES):
        along = np.array([np.cos(angle), np.sin(angle)]).round(12)
        self.read((*(-N // 2 * along), z), along / 2, 2 * N, sees)

    def spiral(self, angle, turns, pieces=1):
        """An arm whose ADC is split over so many blocks."""
        progress = np.sin(np.linspace(0, np.pi / 2, 601)) ** 2
        k = N / 2 / FOV * progress * np.exp(1j * (2 * np.pi * turns * progress + angle))
        waveform = np.diff(k) / SYSTEM.grad_raster_time
        edges = np.concatenate([[0], (waveform[1:] + waveform[:-1]) / 2, [0]])
        for part in np.split(np.arange(600), pieces):
            gradients = [
                pp.make_arbitrary_grad(
                    axis,
                    take(waveform[part]),
                    first=take(edges[part[0]]),
                    last=take(edges[part[-1] + 1]),
                    system=SYSTEM,
                )
                for axis, take in (("x", np.real), ("y", np.imag))
            ]
            self.add(pp.make_adc(len(part) // 2, dwell=2e-5, system=SYSTEM), *gradients)
            self.seen.append(IMAGES)

    def listen(self, sees):
        """An ADC event without a gradient."""
        self.add(pp.make_adc(64, dwell=DWELL / 4, system=SYSTEM))
        self.seen.append(sees)

    def write(self, path="scan.seq", old=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.sequence.write(str(path), check_timing=False, v141_compat=old)
        return path

    def points(self):
        """For each ADC event, (samples, 3) in cycles per field of view."""
        blocks = map(self.sequence.get_block, self.sequence.block_events)
        counts = [block.adc.num_samples for block in blocks if block.adc is not None]
        return np.split(self.sequence.calculate_kspace()[0].T * self.fov, np.cumsum(counts)[:-1])

    def readouts(self):
        """For each ADC event, (coils, samples). One that sees a matrix records it as it is."""
        pairs = zip(self.points(), self.seen, strict=True)
        return [
            sees if sees.ndim == 2 else samples_of(sees, points[:, : sees.ndim - 1][:, ::-1]) for points, sees in pairs
        ]


def samples_of(images, points):
    """The exact sum, at points in the order of the grid's axes."""
    grid = images.shape[1:]
    places = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in grid), indexing="ij")).reshape(len(grid), -1)
    return images.reshape(len(images), -1) @ np.exp(-2j * np.pi * points @ places).T / np.sqrt(places.shape[1])


def gradient_echo(lines=LINES, writer=None, **options):
    writer = writer or Writer()
    for y in lines:
        writer.excite()
        writer.line(y, **options)
    return writer


def radial(spokes=12, writer=None, **options):
    writer = writer or Writer()
    for number in range(spokes):
        writer.excite()
        writer.spoke(np.pi * number / spokes, **options)
    return writer
