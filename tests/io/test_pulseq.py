"""Scans that are sorted and placed by their Pulseq sequence."""

import re
import sys
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest
import scipy.io

import fastsb
from fastsb import FastsbWarning
from fastsb._cli.main import main
from fastsb._io.load import load_for_maps
from fastsb._io.readers import pulseq
from tests import raw_files, reference
from tests.pulseq_files import (
    COILS,
    DWELL,
    FOV,
    IMAGES,
    LINES,
    N,
    Writer,
    coil_images,
    gradient_echo,
    radial,
    samples_of,
)
from tests.raw_files import Protocol, Readout

pytestmark = pytest.mark.usefixtures("in_folder")
KSPACE = reference.fft(IMAGES, (1, 2))
OTHER = IMAGES[:, ::-1] * 0.5j  # any second image
JUNK = 3 * IMAGES[:, :, ::-1]


def stored(readouts, write=raw_files.write_ve, protocol=None, **fields):
    """As Siemens' interpreter writes a scan without labels: the line counter counts, and the header is arbitrary."""
    rows = [row if isinstance(row, Readout) else Readout(row, n, **fields) for n, row in enumerate(readouts)]
    return write(Path("scan.raw"), rows, protocol or Protocol(100, 70))


def load(writer, write=raw_files.write_ve, old=False):
    return fastsb.load(stored(writer.readouts(), write), trajectory=writer.write(old=old))


def assert_kspace(scan, *images):
    expected = np.stack([reference.fft(own, range(1, own.ndim)) for own in images])
    found = np.stack([frame.kspace for frame in scan])
    assert found.shape == expected.shape and abs(found - expected).max() < 1e-3 * abs(expected).max()


def assert_samples(scan, *images):
    """Each frame's samples are those of its image at its trajectory."""
    for frame, own in zip(scan, images, strict=True):
        assert frame.grid == own.shape[1:]
        expected = samples_of(own, frame.trajectory.reshape(-1, own.ndim - 1))
        assert abs(frame.kspace.reshape(COILS, -1) - expected).max() < 2e-3 * abs(expected).max()


@pytest.fixture(scope="module")
def bipolar():
    writer = Writer()
    for y in LINES:
        writer.excite()
        for number, sees in enumerate((IMAGES, OTHER, 0.3 * IMAGES)):
            writer.line(y, backwards=number == 1, sees=sees)
    return writer


@pytest.fixture(scope="module")
def plain():
    return gradient_echo()


@pytest.mark.parametrize(("write", "old"), [(write, write is raw_files.write_vb) for write in raw_files.WRITERS])
def test_bipolar_echoes_become_contrasts(bipolar, write, old):
    scan = load(bipolar, write, old)
    assert scan.frame_axes == {"contrast": 3} and scan.geometry.voxel == pytest.approx((12, 12, 5))
    assert_kspace(scan, IMAGES, OTHER, 0.3 * IMAGES)
    times = bipolar.sequence.adc_times()[0] - bipolar.sequence.rf_times()[0][0]
    assert scan.echo_times == pytest.approx(times[[N // 2, N + N // 2 - 1, 2 * N + N // 2]])


@pytest.mark.parametrize("offset", [0.5, 0.3])
def test_a_lattice_that_is_off_centre_is_cartesian(offset):
    writer = Writer()
    for y in LINES:
        writer.excite()
        writer.line(y + offset, backwards=y % 2, offset=offset)
    ramp = np.exp(-2j * np.pi * offset * (np.arange(N) - N // 2) / N)
    assert_kspace(load(writer), IMAGES * ramp * ramp[:, None])


def test_lines_and_readouts_that_run_from_the_other_edge():
    writer = Writer()
    for y in LINES:
        writer.excite()
        writer.line(-y)
        writer.line(-y, backwards=True, offset=1, sees=OTHER)
    first, second = load(writer)
    assert np.allclose(first.kspace, KSPACE, atol=1e-3)
    assert np.allclose(second.kspace[..., 1:], reference.fft(OTHER, (1, 2))[..., 1:], atol=1e-3)


@pytest.mark.parametrize("old", [False, True])
def test_echo_trains_are_segments_and_their_reference_is_left_out(old):
    writer = Writer()
    for shot in (None, 0, 1, 2, 3):
        writer.excite(flip=90)
        writer.go(N)
        for echo, flip in enumerate((180, 120, 150, 160)):
            writer.refocus(flip)
            writer.line(0, sees=JUNK) if shot is None else writer.line(4 * echo + shot - N // 2)
            writer.go(N)
    scan = load(writer, old=old)
    assert_kspace(scan, IMAGES)
    assert "4 readouts without a label are taken as navigators, and left out" in scan.notes


def test_weak_refocusing_pulses_of_an_old_file_are_known_by_their_rhythm():
    writer = Writer()
    writer.excite(flip=90)
    for y in LINES:
        writer.refocus(160 if y < -6 else 60)
        writer.line(y)
    assert_kspace(load(writer, old=True), IMAGES)


def test_slices_are_found_and_ordered_by_their_excitation():
    writer = Writer()
    for y in LINES:
        for height, sees in ((0.008, OTHER), (-0.008, IMAGES), (0, JUNK)):
            writer.excite(height)
            writer.line(y, sees=sees)
    scan = load(writer)
    assert scan.frame_axes == {"slice": 3}
    assert scan.geometry.voxel[2] == pytest.approx(8) and scan.geometry.directions is None
    assert_kspace(scan, IMAGES, JUNK, OTHER)


def test_a_volume_that_is_read_along_z():
    volume, writer = coil_images((N, 8, 8)), Writer(depth=0.1)
    for x, y in np.random.default_rng(0).permutation(list(np.ndindex(8, 8))) - 4:
        writer.excite()
        writer.read((x, y, -N // 2), (0, 0, 1), sees=volume)
    scan = load(writer)
    assert scan.geometry.voxel == pytest.approx((100 / N, 24, 24)) and scan.geometry.directions is None
    assert_kspace(scan, volume.transpose(0, 2, 3, 1))


def test_noise_dummy_scans_and_navigators_without_labels():
    noise, writer = np.random.default_rng(0).normal(size=(COILS, 128)).view(complex) * [[1], [3]], Writer()
    writer.listen(noise)
    for number, y in enumerate([0, 0, *LINES]):
        writer.excite()
        writer.listen(np.ones((COILS, 64)))
        writer.line(y, sees=JUNK if number < 2 else IMAGES)
        writer.line(0, sees=JUNK)
    scan = load(writer)
    assert_kspace(scan, np.tensordot(scan.whitening, IMAGES, 1))
    assert scan[0].noise == pytest.approx(
        (scan.whitening @ noise).std() / 2, rel=0.05
    )  # for a quarter of the bandwidth


def test_labels_name_the_frames_and_the_reference_lines():
    writer = Writer()
    for repetition, average, y in np.ndindex(2, 2, N):
        if y % 2 == 0 or 6 <= y < 10:
            writer.label(REP=repetition, AVG=average, NAV=0, REF=int(6 <= y < 10), IMA=int(y % 2 == 0))
            gradient_echo([y - N // 2], writer, sees=(IMAGES, OTHER)[repetition] * (0.5 + average))
    writer.label(NAV=1)
    gradient_echo([3], writer, sees=JUNK)
    scan = load(writer)
    sampled = (np.arange(N) % 2 == 0) | np.isin(np.arange(N), (7, 9))
    assert scan.frame_axes == {"repetition": 2}
    assert np.allclose(scan.kspace, reference.fft(np.stack([IMAGES, OTHER]), (2, 3)) * sampled[:, None], atol=1e-3)


def test_repeats_without_labels_are_averages_or_repetitions():
    writer = gradient_echo(writer=gradient_echo())
    assert_kspace(load(writer), IMAGES)
    writer.seen[N:] = [OTHER] * N
    scan = load(writer)
    assert scan.frame_axes == {"repetition": 2}
    assert_kspace(scan, IMAGES, OTHER)


def test_a_sequence_that_the_scanner_repeats(plain):
    rows = [Readout(data * (1 + n), repetition=n) for n in range(2) for data in plain.readouts()]
    noise = Readout(np.zeros((COILS, 40)), flags=("noise",))
    assert_kspace(fastsb.load(stored([noise, *rows]), trajectory=plain.write()), IMAGES, 2 * IMAGES)


def test_undersampling_partial_fourier_and_oversampling():
    writer = Writer()
    for y in (-3, 0, 3, 6):
        writer.excite()
        writer.read((-N // 2, y), (0.5,), 2 * N)
    scan = load(writer)
    assert scan.grid == (N, N) and scan.geometry.voxel == pytest.approx((12, 12, 5))
    assert np.allclose(scan.kspace / 2**0.5, KSPACE * np.isin(LINES, (-3, 0, 3, 6))[:, None], atol=1e-3)


def test_discarded_samples_are_honoured():
    writer = Writer()
    for y in LINES:
        writer.excite()
        writer.read((-N // 2 - 3, y), (1,), N + 4)
    assert_kspace(fastsb.load(stored(writer.readouts(), discard=(3, 1)), trajectory=writer.write()), IMAGES)


def test_orientation_is_kept_unless_the_counters_oppose_the_gradients(plain):
    assert load(plain).geometry.directions is not None
    assert load(gradient_echo(LINES[::-1])).geometry.directions is None


def test_spokes_with_echoes():
    writer = Writer()
    for number in range(10):
        writer.excite()
        writer.spoke(2 * number)
        writer.spoke(2 * number + 3, sees=OTHER)
    scan = load(writer)
    assert scan.frame_axes == {"contrast": 2} and scan.geometry.voxel == pytest.approx((12, 12, 5))
    assert_samples(scan, IMAGES, OTHER)


def test_a_stack_of_stars():
    volume, writer = coil_images((8, N, N)), Writer(depth=0.04)
    for z in range(-4, 4):
        radial(4, writer, z=z, sees=volume)
    scan = load(writer)
    assert scan.geometry.voxel == pytest.approx((12, 12, 5))
    assert_samples(scan, volume)


def test_spokes_in_three_dimensions():
    volume, writer = coil_images((N, N, N)), Writer(depth=FOV)
    for along in [*np.eye(3), *np.random.default_rng(0).normal(size=(5, 3))]:
        writer.excite()
        writer.read(-N // 2 * along / np.linalg.norm(along), along / np.linalg.norm(along), sees=volume)
    assert_samples(load(writer), volume)


@pytest.mark.parametrize(("events", "pieces", "old"), [(3, 1, False), (3, 1, True), (1, 3, False)])
def test_spirals_that_the_sequence_or_the_scanner_splits(events, pieces, old):
    writer = Writer()
    for arm in range(2):
        writer.excite()
        writer.spiral(np.pi * arm, 4, events)
    readouts = [part for data in writer.readouts() for part in np.split(data, pieces, axis=1)]
    scan = fastsb.load(stored(readouts), trajectory=writer.write(old=old))
    assert scan[0].kspace.shape == (COILS, 2 * events, 300 // events)
    assert_samples(scan, IMAGES)


def test_without_a_field_of_view_the_samples_tell_it():
    scan = load(gradient_echo(writer=Writer(fov=False)))
    assert scan.geometry.voxel[:2] == pytest.approx((12, 12), rel=1e-4)
    assert_kspace(scan, IMAGES)
    spokes = radial(writer=Writer(fov=False))
    assert load(spokes).grid == (2 * N, 2 * N)  # as wide as the oversampled spokes see
    agreeing = stored(spokes.readouts(), protocol=Protocol(192, 64))
    assert_samples(fastsb.load(agreeing, trajectory="scan.seq"), IMAGES)
    spiral = Writer(fov=False)
    spiral.excite()
    spiral.spiral(0, N // 2)
    scan = load(spiral)
    assert scan.grid[0] * scan.geometry.voxel[0] == pytest.approx(192, rel=0.02)
    assert "by the spacing of the samples" in " ".join(scan.notes)


def test_the_times_of_the_samples_count_from_the_spin_echo():
    writer = Writer()
    writer.excite(flip=90)
    writer.refocus()
    writer.spoke(0)
    adcs = pulseq.read(Path(writer.write())).adcs
    (excited,), _, (refocused,), _ = writer.sequence.rf_times()
    assert adcs["elapsed"] == pytest.approx(writer.sequence.adc_times()[0][0] - (2 * refocused - excited))
    assert adcs["dwell"] == pytest.approx(DWELL)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (2, 0, 1)])
def test_plain_arrays_in_any_layout(order):
    writer = gradient_echo(np.random.default_rng(0).permutation(LINES))  # as many readouts as samples
    np.save("scan.npy", np.stack(writer.readouts()).transpose(order))
    assert_kspace(fastsb.load("scan.npy", trajectory=writer.write()), IMAGES)


def test_plain_arrays_with_more_axes_or_fewer(bipolar):
    data, sequence = np.stack(bipolar.readouts(), 1), bipolar.write()
    scipy.io.savemat("scan.mat", {"raw": data.reshape(COILS, N, 3, N).T})
    np.save("list.npy", data.reshape(COILS, -1))
    np.save("reals.npy", np.stack([data.real, data.imag], -1))
    for name in ("scan.mat", "list.npy", "reals.npy"):
        assert_kspace(fastsb.load(name, trajectory=sequence), IMAGES, OTHER, 0.3 * IMAGES)
    np.save("twice.npy", [data, data])
    scan = fastsb.load("twice.npy", trajectory=sequence, axes="time,coil,shot,readout")
    assert scan.frame_axes == {"repetition": 2, "contrast": 3}


def test_another_sequence_is_refused_with_both_counts(bipolar, plain):
    np.save("scan.npy", np.stack(bipolar.readouts(), 1))
    for path in (stored(bipolar.readouts()), "scan.npy"):  # three times as many, which no counter explains
        with pytest.raises(ValueError, match=r"48 readouts of 16 samples.*scan.seq has 16 ADC events of 16 samples"):
            fastsb.load(path, trajectory=plain.write())
    halves = [part for data in plain.readouts() for part in np.split(data, 2, axis=1)]
    with pytest.raises(ValueError, match=r"32 readouts of 8 samples.*16 ADC events of 16 samples"):
        fastsb.load(stored(halves), trajectory="scan.seq")


def test_another_sequence_with_the_same_counts_gets_a_warning(plain):
    with pytest.warns(FastsbWarning, match="its signal is not where"):
        fastsb.load(stored(plain.readouts()), trajectory=gradient_echo(np.roll(LINES, N // 2)).write())


def test_sequences_that_make_no_image_are_refused():
    with pytest.raises(ValueError, match="fewer than two axes"):
        load(gradient_echo([0] * 4))
    with pytest.raises(ValueError, match="never reaches the centre of k-space along y"):
        load(gradient_echo([4, 5, 6]))
    writer = Writer()
    writer.excite()
    for y in LINES:
        writer.line(y, backwards=y % 2, offset=0.3 * (y % 2))
    with pytest.raises(ValueError, match="EPI"):
        load(writer)


def test_epi_on_a_lattice_is_refused_for_its_ghost():
    wide, writer = coil_images((N, 2 * N)), Writer()
    writer.excite()
    for y in LINES:  # the two directions each end one sample beyond the other
        writer.read((N if y % 2 else -N, y), (-1 if y % 2 else 1,), 2 * N, sees=wide)
    assert np.allclose(load(writer).kspace[..., 1:], reference.fft(wide, (1, 2))[..., 1:], atol=1e-3)
    writer.seen[1::2] = [1j * wide] * (N // 2)
    with pytest.raises(ValueError, match=r"EPI.*do not line up"):
        load(writer)


@pytest.mark.parametrize("minor", [2, 3])
def test_the_oldest_versions(minor):
    """These have a table of delays, no block durations, and often a field of view in millimetres."""
    end = " 0" * (minor > 2)
    blocks = [f"0 1 0 0 0 0{end}", f"1 0 1 {{}} 0 0{end}", f"0 0 2 0 0 1{end}"]
    text = f"[VERSION]\nmajor 1\nminor {minor}\nrevision 1\n\n[DEFINITIONS]\nFOV 192 192 5\n\n[BLOCKS]\n"
    text += "".join(f"{3 * n + m + 1} {block.format(n + 3)}\n" for n in range(N) for m, block in enumerate(blocks))
    text += f"\n[RF]\n1 500 1 2 0 0 0\n\n[TRAP]\n1 {-9 / FOV / 1e-3:g} 100 900 100 0\n2 {1e4 / FOV:g} 100 1600 100 0\n"
    text += "".join(f"{n + 3} {y / FOV / 1e-3:g} 100 900 100 0\n" for n, y in enumerate(LINES))
    text += "\n[ADC]\n1 16 100000 100 0 0\n\n[DELAYS]\n1 2000\n\n[SHAPES]\n\n"
    Path("old.seq").write_text(
        text + "shape_id 1\nnum_samples 100\n1\n0\n0\n97\n\nshape_id 2\nnum_samples 100\n0\n0\n98"
    )
    scan = fastsb.load(stored(KSPACE.swapaxes(0, 1)), trajectory="old.seq")
    assert scan.geometry.voxel == pytest.approx((12, 12, 5))
    assert_kspace(scan, IMAGES)


def test_rotations_and_labels_that_pypulseq_does_not_know():
    """As the MATLAB toolbox writes them from version 1.5.1 on."""
    writer = Writer()
    writer.excite()
    writer.spoke(0)
    text = Path(writer.write()).read_text().partition("[SIGNATURE]")[0]
    text = re.sub(r"(?m)^( *[34]( +\d+){6}) +0$", r"\1 1", text)
    text += "[EXTENSIONS]\n1 1 1 2\n2 2 1 0\n\nextension ROTATIONS 1\n1 0.965926 0 0 0.258819\n\n"
    Path("scan.seq").write_text(text + "extension LABELSET 2\n1 1 OFF\n")
    sequence = pulseq.read(Path("scan.seq"))
    expected = writer.points()[0][:, :1] * [np.cos(np.pi / 6), np.sin(np.pi / 6)]
    assert np.allclose(sequence.points(sequence.adcs[0])[:, :2] * FOV, expected, atol=1e-3)


def test_a_damaged_sequence_is_refused(plain):
    path, text = stored(plain.readouts()), Path(plain.write()).read_text()
    end = text.index("[SIGNATURE]") - 3
    for length in [*range(0, end, end // 25), text.rindex("num_samples") + 15, end - 2]:
        Path("cut.seq").write_text(text[:length])
        with pytest.raises(ValueError, match=r"^cut.seq: .*(truncated|damaged)"):
            fastsb.load(path, trajectory="cut.seq")
    Path("new.seq").write_text(text.replace("minor 5", "minor 9"))
    with pytest.raises(ValueError, match=r"version is 1\.9"):
        fastsb.load(path, trajectory="new.seq")
    with pytest.raises(ValueError, match="Pulseq sequence, which holds no data"):
        fastsb.load("scan.seq")


def test_the_extra_is_named(plain, monkeypatch):
    path, sequence = stored(plain.readouts()), plain.write()
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    with pytest.raises(ImportError, match=r"fastsb\[pulseq\]"):
        fastsb.load(path, trajectory=sequence)


def test_a_folder_run_notices_a_changed_sequence(plain):
    Path("scans").mkdir()
    stored(plain.readouts()).rename("scans/head.dat")
    command = ["recon", "scans", "--trajectory", plain.write("scans/scan.seq"), "-o", "out", "--resume"]
    assert main(command) == 0
    first = abs(np.load("out/head.npy"))
    gradient_echo([-y for y in LINES]).write("scans/scan.seq")
    assert main(command) == 0
    assert (
        fastsb.nrmse(abs(np.load("out/head.npy")), np.roll(first[::-1], 1, 0)) < 0.1 < fastsb.nrmse(first[::-1], first)
    )


def test_real_bipolar_echoes_are_aligned(real_scan):
    scan = fastsb.load(real_scan("pulseq_echoes.dat"), trajectory=real_scan("pulseq_echoes.seq"))
    first, second, third = abs(reference.ifft(scan.kspace, (2, 3)))[:, 0]
    likeness = [np.corrcoef(first.ravel(), other.ravel())[0, 1] for other in (second, third, second[:, ::-1])]
    assert min(likeness[:2]) > 0.9 > likeness[2]
    assert scan.echo_times == pytest.approx((4e-3, 9e-3, 15e-3), abs=1e-5)


def test_real_spokes_have_their_nominal_trajectory(real_scan):
    sequence = real_scan("pulseq_radial.seq")
    frame = fastsb.load(real_scan("pulseq_radial.dat"), trajectory=sequence)[0]
    assert frame.grid == (256, 256)
    assert np.allclose(frame.trajectory, np.load(real_scan("radial_phantom4.npz"))["trajectory"], atol=1e-2)
    with pytest.warns(FastsbWarning) as warnings:
        fastsb.load(real_scan("phantom4_sag.dat"), trajectory=sequence)
    assert "signature" in str(warnings[0].message) and "its signal is not where" in str(warnings[1].message)


def test_a_grid_or_maps_set_the_field_of_view_that_a_sequence_leaves_open():
    writer = radial(writer=Writer(fov=False))
    np.save("spokes.npy", np.stack(writer.readouts(), 1))
    np.save("maps.npy", fastsb.simulate_maps((N, N), COILS))
    assert_samples(fastsb.load("spokes.npy", trajectory=writer.write(), grid=(N, N)), IMAGES)
    assert_samples(load_for_maps("spokes.npy", "maps.npy", trajectory="scan.seq"), IMAGES)


@pytest.mark.parametrize("sign", [1, -1, 0])
@pytest.mark.parametrize("increment", [117, 50])
@pytest.mark.parametrize("is_radial", [False, True])
def test_the_rf_phase_is_taken_out_where_the_adc_sets_none(sign, increment, is_radial):
    writer, phases = Writer(), np.radians(increment * np.cumsum(np.arange(N))) % (2 * np.pi)
    for y, phase in zip(LINES, phases, strict=True):
        writer.excite(phase=phase)
        sees = IMAGES * np.exp(1j * sign * phase)
        writer.spoke(np.pi * y / N, sees=sees) if is_radial else writer.line(y, sees=sees)
    (assert_samples if is_radial else assert_kspace)(load(writer), IMAGES)


def test_an_alternating_rf_phase_does_not_shift_the_image():
    writer = Writer()
    for y in LINES:
        writer.excite(phase=np.pi * (y % 2))
        writer.line(y, sees=IMAGES * (-1) ** (y % 2))
    assert_kspace(load(writer), IMAGES)


def test_the_phase_modulation_of_an_adc_is_taken_out():
    writer, modulations = Writer(), np.random.default_rng(0).uniform(-3, 3, (N, N))
    for y, modulation in zip(LINES, modulations, strict=True):
        writer.excite()
        writer.of_adcs = {"phase_modulation": modulation}
        writer.line(y, backwards=y % 2)
    modulated = [own * np.exp(1j * phase) for own, phase in zip(writer.readouts(), modulations, strict=True)]
    assert_kspace(fastsb.load(stored(modulated), trajectory=writer.write()), IMAGES)


@pytest.mark.parametrize("are_neighbours", [True, False])
def test_half_pulses_make_one_image(are_neighbours):
    writer, shots = Writer(), [(number, sign) for number in range(12) for sign in (1, -1)]
    for number, sign in shots if are_neighbours else sorted(shots, key=lambda shot: shot[1]):
        writer.excite(sign=sign)
        writer.spoke(np.pi * number / 12, sees=IMAGES + sign * OTHER)
    assert_samples(load(writer), IMAGES)


@pytest.mark.parametrize("is_before_the_echo", [True, False])
def test_a_soft_delay_before_the_echo_leaves_its_time_unknown(is_before_the_echo):
    writer = Writer()
    for y in LINES:
        steps = [lambda: writer.add(pp.make_soft_delay("wait", default_duration=2e-3)), writer.excite]
        for step in steps[:: -1 if is_before_the_echo else 1]:
            step()
        writer.line(y)
    assert_kspace(scan := load(writer), IMAGES)
    assert (scan.echo_times is None) == is_before_the_echo
