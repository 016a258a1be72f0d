"""Which axes of a file hold its frames: one coil's series, BART's dimensions, MATLAB's cells, and masks in text."""

import itertools
import re
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import fastsb
from fastsb._io import cfl, companions
from tests import reference
from tests.helpers import SINGLE, needs, noise, scan, write_cfl
from tests.raw_files import PROTOCOL, RAW, Readout, write_vb

pytestmark = pytest.mark.usefixtures("in_folder")

KSPACE = scan((40, 48), acceleration=1)[0]
_HEART = np.hypot(*(np.indices((40, 48)) - 22)) < np.linspace(3, 5, 6)[:, None, None]
CINE = reference.fft(fastsb.simulate_object((40, 48)) + 0.3 * _HEART, (1, 2)).astype(SINGLE)
CHANGING_LINES = (np.arange(48) % 2 == np.arange(6)[:, None, None] % 2) | (abs(np.arange(48) - 24) < 4)
VOLUMES = scan((7, 24, 20), coils=1, acceleration=1)[0] * np.linspace(1, 0.2, 5)[:, None, None, None]


def saved(frames, is_matlab, name="data"):
    if is_matlab:
        scipy.io.savemat("scan.mat", {name: np.moveaxis(frames, 0, -1)})
    else:
        np.save("scan.npy", frames)
    return "scan.mat" if is_matlab else "scan.npy"


@pytest.mark.parametrize("is_matlab", [False, True])
@pytest.mark.parametrize(
    "frames",
    [CINE, CINE * CHANGING_LINES, KSPACE[:2] * CHANGING_LINES[:2], np.pad(VOLUMES, [(0, 0), (3, 3), (0, 0), (0, 0)])],
    ids=["cine", "changing lines", "two unlike frames", "volumes"],
)
def test_one_coils_frames_are_not_taken_for_coils(frames, is_matlab):
    loaded = fastsb.load(saved(frames.astype(SINGLE), is_matlab))
    assert loaded.frame_axes == {"repetition": len(frames)} and "--axes" in loaded.notes[-1]
    np.testing.assert_array_equal(loaded.kspace[:, 0], frames.astype(SINGLE))


def test_coils_stay_coils_though_they_are_dead_rounded_or_without_a_phase():
    rows, columns = np.indices((40, 48)) / 20 - 1
    wide_maps = np.array([np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 6) for y in (-1, 1) for x in (-1, 1)])
    without_phase = [
        fastsb.simulate_kspace(fastsb.simulate_object((40, 48)), real_maps.astype(SINGLE))
        for real_maps in (abs(fastsb.simulate_maps((40, 48), 8)), wide_maps)
    ]
    for kspace in (KSPACE * [[[1]], [[0]], [[1]], [[1]]], np.round(20 * KSPACE), *without_phase):
        assert fastsb.load(saved(kspace, is_matlab=False)).coils == len(kspace)


def test_one_coils_slices_in_time_are_among_the_hints_and_are_known_by_cmrxrecons_name():
    images = reference.ifft(CINE, (1, 2))
    slices = np.stack([np.roll(images, shift, (1, 2)) for shift in ((0, 0), (3, -2), (-2, 4))])
    array = reference.fft(slices, (2, 3)).transpose(2, 3, 0, 1)
    scipy.io.savemat("scan.mat", {"data": array})
    with pytest.raises(ValueError, match="--axes x,y,slice,repetition"):
        fastsb.load("scan.mat")
    scipy.io.savemat("named.mat", {"kspace_single_sub04": array})
    expected = fastsb.load("scan.mat", axes="x,y,slice,repetition")
    np.testing.assert_array_equal(fastsb.load("named.mat").kspace, expected.kspace)


@pytest.mark.parametrize("is_thin", [False, True])
def test_one_coils_volumes_in_time(is_thin):
    volumes = VOLUMES
    if is_thin:  # the object has no peak along z, but the sampling is denser in the middle
        density = np.hanning(14)[1:-1, None, None]
        volumes = CINE[:, None] * (np.random.default_rng(0).random((6, 12, 40, 1)) < density)
    scipy.io.savemat("scan.mat", {"data": volumes.T})
    np.testing.assert_array_equal(fastsb.load("scan.mat").kspace[:, 0], volumes.transpose(0, 3, 2, 1).astype(SINGLE))


def unlike_slices(count, grid=(64, 56)):
    volume = fastsb.simulate_object((4 * count, *grid))[count : 3 * count : 2]
    kspace = reference.fft(np.stack([np.roll(own, 2 * (at % 5), at % 2) for at, own in enumerate(volume)]), (1, 2))
    return (kspace + 0.005 * noise(kspace.shape)).astype(SINGLE)


@pytest.mark.parametrize("is_matlab", [False, True])
@pytest.mark.parametrize("count", [3, 8, 20])
@pytest.mark.parametrize("acceleration", [1, 2])
def test_one_coils_slices_are_never_merged_as_coils(count, acceleration, is_matlab):
    slices = unlike_slices(count) * fastsb.sampling_mask((64, 56), acceleration)
    path = saved(slices, is_matlab)
    try:
        loaded = fastsb.load(path)
    except ValueError as refusal:
        loaded = fastsb.load(path, axes=re.search(r"--axes (\S*slice[^\s.]*)", str(refusal))[1])
    np.testing.assert_array_equal(loaded.kspace[:, 0], slices)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))), ids=str)
def test_coils_are_told_from_slices_in_any_order(order):
    images = reference.ifft(unlike_slices(5), (1, 2))[:, None] * fastsb.simulate_maps((64, 56), 6)
    np.save("scan.npy", reference.fft(images, (2, 3)).astype(SINGLE).transpose(order))
    loaded = fastsb.load("scan.npy")
    assert (loaded.coils, len(loaded), sorted(loaded.grid)) == (6, 5, [56, 64])


def test_a_dataset_that_is_merely_called_kspace_is_a_plain_array():
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = KSPACE
    np.testing.assert_array_equal(fastsb.load("scan.h5").kspace, KSPACE)


@pytest.mark.parametrize("name", ["brain16_64.npy", "brain4_256.npy", "orbits8_256.npy"])
def test_real_coils_stay_coils_though_they_fold_over_or_are_noisy(real_scan, name):
    kspace = np.load(real_scan(name))
    for own in (kspace[:2], kspace[..., ::2], kspace + abs(kspace).max() / 300 * noise(kspace.shape)):
        assert fastsb.load(saved(own, is_matlab=False)).coils == len(own)


def in_bart(**lengths):
    """K-space with frames along the dimensions d6, d10 and so on, each frame on a scale of its own."""
    shape = [lengths.get(f"d{dimension}", 1) for dimension in range(4, 16)]
    return KSPACE.T[:, :, None].reshape(48, 40, 1, 4, *[1] * 12) * (1 + np.arange(np.prod(shape)).reshape(shape))


@pytest.mark.parametrize(
    ("lengths", "axes", "joined"),
    [
        ({"d6": 5}, {"phase": 5}, "5 frames along phase"),
        ({"d6": 3, "d11": 2}, {"phase": 3, "set": 2}, "3 frames along phase"),
        ({"d10": 3, "d11": 2}, {"repetition": 3, "set": 2}, "3 frames along repetition"),
        ({"d10": 2, "d11": 3}, {"repetition": 2, "phase": 3}, "3 frames along phase"),
    ],
)
def test_barts_dimensions_are_read_as_twixread_fills_them_and_written_back(lengths, axes, joined):
    write_cfl("scan", kspace := in_bart(**lengths))
    assert fastsb.load("scan").frame_axes == axes
    options = fastsb.Options(series="auto", save_maps="maps.cfl", reference="scan.cfl")
    (report,) = fastsb.reconstruct_files("scan.cfl", "out", format="cfl", options=options)
    assert any(joined in note for note in report.notes) and report.nrmse < 0.1
    assert cfl.parse_header(Path("out/scan.hdr").read_bytes())[4:] == kspace.shape[4:]
    options = fastsb.Options(maps="out/scan_maps.cfl", reference=report.output, series="phase")
    (again,) = fastsb.reconstruct_files("scan.cfl", "again", options=options)
    assert again.nrmse < 0.1


@needs("bart")
def test_a_flow_cine_has_the_same_frames_through_twixread():
    acquired = [
        Readout(RAW[:, line] * (1 + phase + 10 * flow), line, phase=phase, set=flow)
        for line, phase, flow in np.ndindex(32, 3, 2)
    ]
    path = write_vb(Path("scan.dat"), acquired, PROTOCOL)
    content, protocol_end, record = path.read_bytes(), 16384, 4 * (128 + 8 * 96)
    path.write_bytes(content[: protocol_end + record] + content[protocol_end + record + 256 :])  # without physiology
    command = "bart twixread -A scan.dat barts"
    subprocess.run(command.split(), check=True, capture_output=True)
    loaded = fastsb.load("barts")
    assert loaded.frame_axes == {"phase": 3, "set": 2}
    scales = np.linalg.norm(loaded.kspace.reshape(6, -1), axis=1) / np.linalg.norm(RAW)
    np.testing.assert_allclose(scales, [1, 11, 2, 12, 3, 13], rtol=1e-4)


def test_cells_and_struct_arrays_have_the_same_names_in_v73_as_before():
    arrays = [noise((4, 3), seed, SINGLE) for seed in range(5)]
    cell, records = np.empty((2, 1), object), np.empty((1, 2), [("data", object)])
    cell[0, 0], cell[1, 0], records["data"][0, 0], records["data"][0, 1] = arrays[:4]
    inner = np.empty((1, 1), object)
    inner[0, 0] = arrays[4]
    scipy.io.savemat("old.mat", {"cell": cell, "runs": records, "scan": {"parts": inner}})
    with h5py.File("new.mat", "w", userblock_size=512) as file:

        def refer(name, targets, shape, kind=None):
            node = file.create_dataset(
                name, data=np.reshape([each.ref for each in targets], shape), dtype=h5py.ref_dtype
            )
            if kind:
                node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        compound = [("real", "f4"), ("imag", "f4")]
        stored = [
            file.create_dataset(f"#refs#/{n}", data=array.T.copy().view(compound)) for n, array in enumerate(arrays)
        ]
        refer("cell", stored[:2], (1, 2), "cell")
        refer("runs/data", stored[2:4], (2, 1))
        refer("scan/parts", stored[4:], (1, 1), "cell")
        circle = refer("circle", stored[:1], (1, 1), "cell")
        circle[0, 0] = circle.ref
    with open("new.mat", "rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    names = ["cell{1}", "cell{2}", "runs(1).data", "runs(2).data", "scan.parts{1}"]
    for path in ("old.mat", "new.mat"):
        with pytest.raises(ValueError, match="cannot tell which") as caught:
            fastsb.load(path)
        assert re.findall(r"(\S+) \(4, 3\)", str(caught.value)) == names
        for name, array in zip(names, arrays, strict=True):
            np.testing.assert_array_equal(fastsb.load(path, variable=name).kspace[0], array)


LINES = (np.arange(32) % 3 == 0) | (abs(np.arange(32) - 16) < 4)
DIGITS = [str(int(value)) for value in LINES]
TEXTS = {
    "savetxt": "".join(f"{value:.18e}\n" for value in LINES * 1.0),
    "a row": ",".join(DIGITS),
    "a Series": ",0\n" + "".join(f"{row},{value}\n" for row, value in enumerate(LINES)),
    "a Series without its index": "\n".join(["0", *DIGITS]),
    "a named Series": "\n".join(["mask", *DIGITS]),
    "a DataFrame of one row": f",{','.join(map(str, range(32)))}\n0,{','.join(DIGITS)}\n",
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
@pytest.mark.parametrize("mask", [LINES, LINES[:, None]], ids=["columns", "rows"])
def test_a_vector_in_text_masks_the_axis_that_the_scan_has_gaps_along(text, mask):
    Path("mask.csv").write_text(text)
    loaded = fastsb.load(saved(scan((32, 32), acceleration=1)[0] * mask, is_matlab=False))
    found = companions.load_mask("mask.csv", loaded)(0)
    np.testing.assert_array_equal(np.broadcast_to(found, (32, 32)), np.broadcast_to(mask, (32, 32)))


def test_a_column_of_text_masks_a_full_scan_as_its_npy_does_with_a_warning():
    Path("mask.csv").write_text(TEXTS["savetxt"])
    np.save("mask.npy", LINES)
    loaded = fastsb.load(saved(scan((32, 32), acceleration=1)[0], is_matlab=False))
    with pytest.warns(fastsb.FastsbWarning, match="fits several axes"):
        from_text = companions.load_mask("mask.csv", loaded)(0)
    np.testing.assert_array_equal(from_text, companions.load_mask("mask.npy", loaded)(0))
