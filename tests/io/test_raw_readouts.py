"""Which readouts of a raw file reach which image, and scans whose lines are not what their counters say."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb import FastsbWarning
from tests import raw_files, reference
from tests.helpers import error, noise
from tests.raw_files import (
    COILS,
    IMAGES,
    KSPACE,
    LINES,
    PROTOCOL,
    RAW,
    SAMPLES,
    Protocol,
    Readout,
    only,
    oversampled,
    readouts,
    write_ismrmrd,
)

pytestmark = pytest.mark.usefixtures("in_folder")

ECHOES = [oversampled(IMAGES * np.exp(1j * echo * np.linspace(-1.5, 1.5, SAMPLES) ** 2)) for echo in range(3)]


@pytest.fixture(params=[raw_files.write_ismrmrd, raw_files.write_ve])
def load(request):
    return lambda rows, **changes: fastsb.load(
        request.param(Path("scan.raw"), rows, dataclasses.replace(PROTOCOL, **changes))
    )


def load_ismrmrd(rows, *edits):
    return fastsb.load(raw_files.write_ismrmrd("scan.h5", rows, dataclasses.replace(PROTOCOL, edits=edits)))


def load_twix(rows, **entries):
    return fastsb.load(raw_files.write_ve(Path("scan.dat"), rows, dataclasses.replace(PROTOCOL, entries=entries)))


@pytest.mark.parametrize("plain", [range(10, 22), range(0)])
def test_lines_with_a_gain_correction_stay_in_the_image(load, plain):
    scan = load(readouts(plain) + readouts(sorted({*range(LINES)} - {*plain}), flags=("gain correction",)))
    assert error(scan.kspace, KSPACE) < 1e-6


def test_a_correction_scan_with_the_same_coils_stays_out():
    scan = load_ismrmrd(readouts(range(8, 24), 5, flags=("adjustment",)) + readouts(range(0, LINES, 2)))
    assert error(scan.kspace, only(range(0, LINES, 2))) < 1e-6
    assert "16 readouts of a surface-coil correction scan left out" in scan.notes


def test_body_coil_readouts_are_left_out_however_many(load):
    body = [Readout(noise((2, 64), line), line % LINES, line // LINES) for line in range(4 * LINES)]
    scan = load(body + readouts())
    assert error(scan.kspace, KSPACE) < 1e-6
    assert "128 readouts of the body coil left out" in scan.notes


@pytest.mark.parametrize("entries", [{}, {"sSliceAcceleration.lMultiBandFactor": 2}])
def test_a_multi_band_reference_is_not_averaged_in(entries):
    with pytest.warns(FastsbWarning, match="multi-band"):
        scan = load_twix(readouts(factor=3, flags=("multi-band reference",)) + readouts(), **entries)
    assert error(scan.kspace, KSPACE) < 1e-6


def test_a_multi_band_header_is_told():
    bands = "<parallelImaging><multiband><multiband_factor>3</multiband_factor></multiband></parallelImaging>"
    with pytest.warns(FastsbWarning, match="the sum of 3"):
        load_ismrmrd(readouts(), ("</encoding>", bands + "</encoding>"))


@pytest.mark.parametrize(("other", "axis"), [({"free": 4}, "set"), ({"height": 8.0}, "slice")])
def test_a_free_counter_or_a_position_tells_images_apart(load, other, axis):
    scan = load(readouts() + readouts(factor=2, **other))
    assert scan.frame_axes == {axis: 2}
    assert error(scan.kspace, [KSPACE, 2 * KSPACE]) < 1e-6


def test_a_free_counter_that_counts_shots_makes_no_frames(load):
    rows = [dataclasses.replace(row, free=number // 4) for number, row in enumerate(readouts() + readouts(range(8)))]
    assert error(load(rows).kspace, KSPACE) < 1e-6


@pytest.mark.parametrize("sigma", [0.003, 0.3])
def test_unlabelled_repeats_that_agree_are_averaged(load, sigma):
    noisy = [RAW + sigma * noise(RAW.shape, seed) for seed in range(2)]
    scan = load([Readout(raw[:, line], line) for raw in noisy for line in range(LINES)])
    assert np.std(scan.kspace - KSPACE) == pytest.approx(sigma, 0.05)
    assert "32 repeated readouts agree, and are taken as averages" in scan.notes


@pytest.mark.parametrize("axis", ["contrast", "repetition"])
def test_unlabelled_repeats_that_differ_are_kept_apart(load, axis):
    pairs = sorted(np.ndindex(3, LINES), key=lambda pair: pair[axis == "contrast"])
    with pytest.warns(FastsbWarning, match="each line comes 3 times"):
        scan = load([Readout(ECHOES[echo][:, line], line) for echo, line in pairs])
    assert scan.frame_axes == {axis: 3}
    assert error(scan[0].kspace, KSPACE) < 1e-6


def test_calibration_lines_stay_with_their_unlabelled_echoes(load):
    rows = [
        Readout((1 + contrast) * ECHOES[echo][:, line], line, contrast=contrast, flags=("calibration",) * (line % 2))
        for contrast, line, echo in np.ndindex(2, LINES, 2)
    ]
    with pytest.warns(FastsbWarning, match="each line comes 2 times"):
        assert error(load(rows)[2].kspace, 2 * KSPACE) < 1e-6


def test_a_few_repeats_that_differ_are_told(load):
    with pytest.warns(FastsbWarning, match="1 lines come more than once"):
        load(readouts() + readouts([16], 1j))


def alternating(delay, flags):
    rows = readouts()
    for row in rows[1::2]:
        row.data, row.flags, row.centre = np.roll(row.data, delay, 1)[:, ::-1], flags, SAMPLES - 1
    return rows


@pytest.mark.parametrize(
    "label",
    [
        "<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription></encoding>",
        "</encoding><sequenceParameters><sequence_type>EPI</sequence_type></sequenceParameters>",
    ],
)
def test_epi_that_is_called_cartesian_is_refused(label):
    with pytest.raises(ValueError, match="EPI"):
        load_ismrmrd(readouts(), ("</encoding>", label))


def test_names_and_ramps_that_only_resemble_epi():
    train = "<userParameterLong><name>etl</name><value>1</value></userParameterLong>"
    label = f"<trajectoryDescription><identifier>ConventionalEPI</identifier>{train}</trajectoryDescription></encoding>"
    assert error(load_ismrmrd(readouts(), ("</encoding>", label)).kspace, KSPACE) < 1e-6
    assert error(load_twix(readouts(), tSequenceFileName='"%CustomerSeq%\\gre_epilepsy"').kspace, KSPACE) < 1e-6


def test_epi_without_a_label_is_refused_for_its_ghost_or_its_navigators(load):
    with pytest.raises(ValueError, match=r"EPI.*do not line up"):
        load(alternating(1, ("reversed",)))
    with pytest.raises(ValueError, match=r"EPI.*navigators"):
        load(readouts([16], flags=("phase correction", "reversed")) + alternating(0, ("reversed",)))


def test_reversed_lines_without_a_flag_are_told_in_a_labelled_scan(load):
    rows = [dataclasses.replace(row, centre=None) for row in alternating(0, ())]
    with pytest.warns(FastsbWarning, match="runs backwards"):
        load(rows + [dataclasses.replace(row, repetition=1) for row in rows])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([RAW[:, line, :: (-1) ** line] for line in range(LINES)], "runs backwards"),
        ([echo[:, line] for line in range(LINES) for echo in ECHOES], "trains of 3"),
        ([echo[:, line] for echo in ECHOES for line in range(LINES)], "several times"),
        ([RAW[:, line] for line in np.arange(LINES).reshape(8, 4).T.ravel()], "segments"),
    ],
    ids=["reversed", "echo trains", "one echo after another", "segments"],
)
def test_a_counter_that_only_counts_readouts(load, lines, cause):
    with pytest.warns(FastsbWarning) as warnings:
        load([Readout(data, number) for number, data in enumerate(lines)], lines=len(lines))
    assert len(warnings) == 1 and "Pulseq" in str(warnings[0].message) and cause in str(warnings[0].message)


def test_spokes_that_are_called_lines_are_refused(load):
    with pytest.raises(ValueError, match=r"radial.*--trajectory"):
        load([Readout(RAW[:, LINES // 2] + 0.01 * noise(RAW[:, 0].shape, line), line) for line in range(LINES)])


@pytest.mark.parametrize("name", ["brain16_64.npy", "brain7_t1.npy", "orbits8_256.npy", "knee1.npy"])
def test_real_lines_in_order_raise_no_doubt(real_scan, name):
    kspace = np.load(real_scan(name))[:2]
    rows = [Readout(kspace[:, line], line) for line in range(kspace.shape[1])]
    scan = fastsb.load(raw_files.write_ismrmrd("scan.h5", rows, raw_files.Protocol(*kspace.shape[:0:-1])))
    assert scan.grid == (kspace.shape[1], kspace.shape[2] // 2)


def test_a_real_lattice_is_not_taken_for_segments(real_scan):
    kspace = reference.ifft(fastsb.load(real_scan("phantom1_3d.mat")).kspace, (3,))[..., 6]
    rows = [Readout(kspace[:, line], line) for line in range(128)]
    assert fastsb.load(raw_files.write_ismrmrd("scan.h5", rows, raw_files.Protocol(128, 128))).grid == (128, 64)


def test_the_receivers_noise_bandwidth_counts():
    passband = abs(np.fft.fftshift(np.fft.fftfreq(2 * SAMPLES))) < 0.793 / 2
    filtered = reference.fft(noise((2 * LINES, COILS, 2 * SAMPLES)) * passband, (2,))
    rows = [Readout(data, line % LINES, flags=("noise",) * (line < LINES)) for line, data in enumerate(filtered)]
    bandwidth = "</systemVendor><relativeReceiverNoiseBandwidth>0.793</relativeReceiverNoiseBandwidth>"
    frame = load_ismrmrd(rows, ("</systemVendor>", bandwidth))[0]
    assert frame.noise == pytest.approx(frame.kspace.std(), 0.03)


def test_a_calibration_volume_does_not_serve_a_slice():
    volume = [each for at in (0, 1) for each in readouts(range(8, 24), flags=("calibration",), partition=at)]
    path = write_ismrmrd(Path("scan.h5"), readouts() + volume, dataclasses.replace(PROTOCOL, separate=True))
    with pytest.warns(fastsb.FastsbWarning, match="calibration scan is a volume"):
        assert fastsb.load(path)[0].calibration is None


@pytest.mark.parametrize("is_volume", [True, False])
def test_slices_are_partitions_only_if_the_header_and_the_signal_say_so(is_volume):
    images = fastsb.simulate_object((12, 16, 24)) * fastsb.simulate_maps((12, 16, 24), 2)
    kspace = reference.fft(np.pad(images, [(0, 0)] * 3 + [(12, 12)]), (1, 2, 3)[not is_volume :])
    rows = [Readout(kspace[:, z, y], y, slice=z) for z, y in np.ndindex(12, 16)]
    with warnings.catch_warnings(action="error" if is_volume else "ignore"):
        scan = fastsb.load(raw_files.write_ismrmrd("scan.h5", rows, Protocol(48, 16, 12)))
    expected = reference.fft(images, (1, 2, 3)) if is_volume else reference.fft(images, (2, 3)).swapaxes(0, 1)
    np.testing.assert_allclose(scan.kspace, expected, atol=1e-4)


def test_counters_of_a_consoles_own_are_refused_where_the_header_has_no_encoding():
    rows = [Readout(np.ones((1, 16)), y + 1, repetition=y // 4 + 1) for y in range(32)]
    edits = [(raw_files.ismrmrd_header(Protocol(2, 2)), "<ismrmrdHeader></ismrmrdHeader>")]
    with pytest.raises(ValueError, match="no encoding, and its counters"):
        fastsb.load(raw_files.write_ismrmrd("scan.h5", rows, Protocol(2, 2, edits=edits)))
