"""Reading npy, npz, MATLAB, BART and fastMRI files."""

import struct
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import fastsb
from fastsb import FastsbWarning
from fastsb._io.arrays import stored as stored_arrays
from tests import reference
from tests.helpers import SINGLE, error, magnitude_error, needs, scan, write_cfl
from tests.raw_files import Protocol, ismrmrd_header

pytestmark = pytest.mark.usefixtures("in_folder")

KSPACE = scan((40, 48), coils=3)[0]
COIL_LAST = np.moveaxis(KSPACE, 0, -1)
SLICES = np.stack([KSPACE * (1 + index) for index in range(5)])
VOLUME = scan((16, 24, 20), coils=3)[0]


def write_mat73(path, variables):
    """As MATLAB does: after a text block, with the axes reversed and complex numbers as compounds."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            values = np.ascontiguousarray(array.T)
            if np.iscomplexobj(array):
                values = values.view([("real", array.real.dtype), ("imag", array.real.dtype)])
            file.create_dataset(name, data=values, compression="gzip").attrs["MATLAB_class"] = np.bytes_("single")
    with open(path, "rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (KSPACE, KSPACE),
        (COIL_LAST, KSPACE),
        (np.asfortranarray(KSPACE.astype(">c16")), KSPACE),
        (COIL_LAST[None, :, :, None], KSPACE),
        (np.stack([KSPACE.real, KSPACE.imag], -1), KSPACE),
        (KSPACE[0], KSPACE[:1]),
        (SLICES, SLICES),
        (VOLUME, VOLUME),
        (np.moveaxis(VOLUME, 0, -1), VOLUME),
        (VOLUME[0], VOLUME[:1]),
        (np.stack([VOLUME, 2 * VOLUME]), np.stack([VOLUME, 2 * VOLUME])),
    ],
    ids=lambda array: str(array.shape),
)
@pytest.mark.parametrize("form", ["npy", "npz", "compressed", "mat", "mat73", "h5"])
def test_layouts_are_inferred_whatever_the_file_is_called(stored, expected, form):
    with open("scan.bin", "wb+") as file:
        if form == "npy":
            np.save(file, stored)
        elif form == "h5":
            with h5py.File(file, "w") as hdf5:
                hdf5["group/data"] = stored
        elif form == "mat":
            scipy.io.savemat(file, {"raw": stored, "te": 3.0, "note": "text"})
        elif form != "mat73":
            (np.savez if form == "npz" else np.savez_compressed)(file, raw=stored, te=3.0)
    if form == "mat73":
        write_mat73("scan.bin", {"raw": stored, "te": np.ones((1, 1))})
    loaded = fastsb.load("scan.bin")
    np.testing.assert_array_equal(loaded.kspace, expected, strict=True)
    assert loaded.notes[-1].startswith("axes assumed")


@pytest.mark.parametrize("axes", ["x,y,slice,coil", "X Y Slices Channels", "xysc", ["kx", "ky", "s", "c"], "x,y,1,s,c"])
def test_an_ambiguous_layout_asks_for_axes(axes):
    slices = SLICES * (np.arange(48) % 2 == 0)  # without a calibration region, nothing tells coils from slices
    scipy.io.savemat("scan.mat", {"raw": slices.transpose(2, 3, 0, 1)[:, :, None]})
    with pytest.raises(ValueError, match="--axes x,y,coil,slice or --axes x,y,slice,coil"):
        fastsb.load("scan.mat")
    np.testing.assert_array_equal(fastsb.load("scan.mat", axes=axes).kspace, slices)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("y,x", "names 2 axes"),
        ("c,x,x", "'x' twice"),
        ("c,s,x", "at least two"),
        ("c,y,q", "names from"),
        ("1,y,x", "length 1"),
    ],
)
def test_bad_axes(axes, message):
    np.save("scan.npy", KSPACE)
    with pytest.raises(ValueError, match=message):
        fastsb.load("scan.npy", axes=axes)


@pytest.mark.parametrize("version", [5, 7.3])
def test_variables_and_fields_of_structs(version):
    if version == 5:
        scipy.io.savemat("scan.mat", {"s": {"raw": COIL_LAST, "inner": {"more": 2 * COIL_LAST}}}, do_compression=True)
    else:
        write_mat73("scan.mat", {"s/raw": COIL_LAST, "s/inner/more": 2 * COIL_LAST})
    with pytest.raises(ValueError, match=r"--var.*s\.inner\.more \(40, 48, 3\)"):
        fastsb.load("scan.mat")
    with pytest.raises(ValueError, match="no array named 'other'"):
        fastsb.load("scan.mat", variable="other")
    np.testing.assert_array_equal(fastsb.load("scan.mat", variable="s.inner.more").kspace, 2 * KSPACE)


@pytest.mark.parametrize("kspace", [KSPACE, scan((41, 47), coils=3)[0]], ids=["even", "odd"])
def test_coil_images_and_uncentred_data_are_noticed(kspace):
    for option, stored in (
        ("coil_images", reference.ifft(kspace, (1, 2))),
        ("uncentred", np.fft.ifftshift(kspace, (1, 2))),
    ):
        np.save("scan.npy", stored)
        with pytest.warns(FastsbWarning, match=f"{option}=True"):
            fastsb.load("scan.npy")
        converted = fastsb.load("scan.npy", **{option: True}).kspace
        assert error(converted, kspace) < 1e-6
        np.testing.assert_array_equal(converted.any(0), kspace.any(0))


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_nothing_is_unpickled():
    np.save("scan.npy", np.array([Trap()]))
    np.savez("scan.npz", trap=np.array([Trap()]), raw=KSPACE)
    with pytest.raises(ValueError, match="pickled"):
        fastsb.load("scan.npy")
    np.testing.assert_array_equal(fastsb.load("scan.npz").kspace, KSPACE)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", ["scan", "scan.cfl", "scan.hdr"])
@pytest.mark.parametrize("singleton", range(3))
def test_cfl_by_any_name_with_any_singleton(name, singleton):
    write_cfl("scan", np.expand_dims(COIL_LAST, singleton))
    np.testing.assert_array_equal(fastsb.load(name).kspace, KSPACE)


def test_cfl_dimensions_have_barts_meaning():
    write_cfl(
        "scan", SLICES[:4].reshape(2, 2, 3, 40, 48).transpose(3, 4, 2, 0, 1).reshape(40, 48, 1, 3, 1, 2, *[1] * 7, 2)
    )
    loaded = fastsb.load("scan")
    assert loaded.frame_axes == {"contrast": 2, "slice": 2}
    np.testing.assert_array_equal(loaded.kspace, SLICES[:4])


@pytest.mark.parametrize(
    "header",
    [
        b"# Dimensions\r\n40 48 1 3 1 \r\n",
        b"\xef\xbb\xbf# Dimensions\n40\t48  1 3",
        b"# Command\nfft 7 caf\xe9 out\n# Creator\nBART 9\n\n#Dimensions\n\n40 48 1 3\n# Files\n >out\n",
    ],
)
def test_ordinary_variations_of_a_header_and_its_path(header):
    Path("mes données").mkdir()
    Path("mes données/Scan 1.2.HDR").write_bytes(header)
    COIL_LAST.T.tofile("mes données/Scan 1.2.CFL")
    for name in ("Scan 1.2.HDR", "Scan 1.2.CFL", "Scan 1.2"):
        np.testing.assert_array_equal(fastsb.load(Path("mes données", name)).kspace, KSPACE)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("# Dimensions\n40 48 1 4", "truncated"),
        ("# Dimensions\n40 48 1 2", "header describes"),
        ("# Dimensions\n999999 999999 999999 3", "truncated"),
        ("# Dimensions\n40 -48 1 3", "positive integers"),
        ("40 48 1 3", "'# Dimensions'"),
        ("# Dimensions\n40 48 1 1 3", "maps or images"),
        (None, "scan.hdr is missing"),
    ],
)
def test_bad_cfl(header, message):
    COIL_LAST.T.tofile("scan.cfl")
    if header:
        Path("scan.hdr").write_text(header)
    with pytest.raises(ValueError, match=message):
        fastsb.load("scan.cfl")


@needs("bart")
def test_a_phantom_that_bart_wrote():
    for command in ("phantom -k -s8 -x64 scan", "fft -u -i 3 scan coils", "rss 8 coils truth"):
        subprocess.run(["bart", *command.split()], check=True)
    truth = np.fromfile("truth.cfl", SINGLE).reshape(64, 64).T
    assert magnitude_error(fastsb.reconstruct(fastsb.load("scan").kspace).image, truth) < 0.03


@pytest.mark.parametrize("has_mask", [False, True])
@pytest.mark.parametrize("size_from", ["header", "target", None])
@pytest.mark.parametrize("coils", [slice(None), 0], ids=["multi-coil", "single-coil"])
def test_fastmri(has_mask, size_from, coils):
    full = np.stack([scan((40, 48), coils=3, acceleration=1, seed=seed)[0] for seed in range(5)])[:, coils]
    full[..., :4] = full[..., -3:] = 0
    lines = KSPACE.any((0, 1)) | (np.arange(48) < 2) if has_mask else np.ones(48, bool)
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = full
        file.attrs["acquisition"] = "AXT2"
        if has_mask:
            file["mask"] = lines.astype(np.float32)
        if size_from == "header":
            file["ismrmrd_header"] = ismrmrd_header(Protocol(40, 48))
        if size_from == "target":
            file["reconstruction_rss"] = np.zeros((5, 20, 30), np.float32)
    loaded = fastsb.load("scan.h5")
    assert (loaded.format, len(loaded)) == ("fastMRI", 5)
    assert loaded.image_grid == {"header": (20, 48), "target": (20, 30), None: (40, 48)}[size_from]
    np.testing.assert_array_equal(loaded.kspace, (full * lines).reshape(5, -1, 40, 48))


@pytest.mark.parametrize("name", ["scan.npy", "scan.npz", "scan.mat", "scan.h5"])
@pytest.mark.parametrize("share", [0, 0.002, 0.6])
def test_truncated_files_are_refused_by_name(name, share):
    np.save("scan.npy", KSPACE)
    np.savez("scan.npz", KSPACE)
    scipy.io.savemat("scan.mat", {"raw": KSPACE})
    write_mat73("scan.h5", {"raw": KSPACE})
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=f"{name}: .*(truncated|empty|not in a format)"):
        fastsb.load(name)


def test_headers_that_promise_too_much():
    with open("scan.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (32, 10**6, 10**6)}
        )
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("kspace", (2, 32, 10**5, 10**5), SINGLE, chunks=True)
    for name in ("scan.npy", "scan.h5"):
        with pytest.raises(ValueError, match="promises"):
            fastsb.load(name)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("window", [1000, 40_000, 100_000])
def test_a_large_file_is_mapped_a_window_at_a_time(monkeypatch, order, window):
    np.save("scan.npy", np.asarray(SLICES, order=order))
    mapped, memmap = [], np.memmap
    monkeypatch.setattr(stored_arrays, "_LARGEST_WINDOW", window)
    monkeypatch.setattr(np, "memmap", lambda *arguments: mapped.append(memmap(*arguments)) or mapped[-1])
    np.testing.assert_array_equal(fastsb.load("scan.npy", axes="slice,coil,y,x")[3].kspace, SLICES[3])
    assert max(part.nbytes for part in mapped) <= window


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_the_caller_has_open(mode):
    with h5py.File("scan.h5", "w") as file:
        file["raw"] = KSPACE
    with h5py.File("scan.h5", mode):
        np.testing.assert_array_equal(fastsb.load("scan.h5").kspace, KSPACE)


def test_a_missing_compression_filter_is_named():
    with h5py.File("scan.h5", "w") as file:
        options = {"chunks": KSPACE.shape, "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("raw", KSPACE.shape, SINGLE, **options).id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(ValueError, match="filter 32015, which is not installed"):
        fastsb.load("scan.h5")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_strings_beside_the_kspace(compressed):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def matrix(number, *parts):
        return element(14, element(6, struct.pack("<II", number, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<2i", 6, 1)), element(1, b""), element(6, bytes(24)))
    string = matrix(17, element(1, b"note"), element(1, b"MCOS"), element(1, b"string"), handle)
    scipy.io.savemat("scan.mat", {"k": COIL_LAST}, do_compression=compressed)
    content = Path("scan.mat").read_bytes()
    Path("scan.mat").write_bytes(content[:128] + string + content[128:] + string)
    np.testing.assert_array_equal(fastsb.load("scan.mat").kspace, KSPACE)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("P12345.7", struct.pack("<f", 26.002), "ge_to_ismrmrd"),
        ("renamed", struct.pack("<f", 20.007).ljust(34) + b"GE_MED_NMR", "ge_to_ismrmrd"),
        ("scan.mrd", b"yardl\1\0\0\0", "MRD 2"),
        ("raw_001.lab", b"\1\2", "philips_to_ismrmrd"),
        ("rawdata.job0", b"\1\2", "Bruker"),
        ("visu_pars", b"##TITLE=Parameter List", "Bruker"),
        ("IM0001", bytes(128) + b"DICM", "DICOM images, which are reconstructed already"),
        ("scan.npy", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
)
def test_other_formats_are_named_with_the_way_to_convert_them(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        fastsb.load(name)


def test_coils_next_to_the_readout():
    for kspace in (KSPACE, VOLUME, SLICES):
        np.save("scan.npy", np.moveaxis(kspace, 1 if kspace is SLICES else 0, -2))
        np.testing.assert_array_equal(fastsb.load("scan.npy").kspace, kspace)
    np.save("scan.npy", SLICES.transpose(2, 0, 1, 3))
    np.testing.assert_array_equal(fastsb.load("scan.npy").kspace, SLICES)


@pytest.mark.parametrize("slices", [1, 2])
def test_a_matlab_series_with_time_last(slices):
    series = np.stack([SLICES[:slices] * 1j**time for time in range(3)])
    write_mat73("cine.mat", {"kspace_full": series.transpose(3, 4, 2, 1, 0)})
    loaded = fastsb.load("cine.mat")
    assert loaded.frame_axes == {"repetition": 3} | ({"slice": 2} if slices > 1 else {})
    np.testing.assert_array_equal(loaded.kspace, series.reshape(-1, *KSPACE.shape))
    assert "phase" in fastsb.load("cine.mat", axes="x,y,coil,slice,phase").frame_axes


@pytest.mark.parametrize(("dimension", "name"), [(5, "contrast"), (10, "repetition"), (11, "phase")])
def test_barts_axes_of_time(dimension, name):
    write_cfl("scan", SLICES.transpose(2, 3, 1, 0).reshape(40, 48, 1, 3, *[1] * (dimension - 4), 5))
    assert fastsb.load("scan").frame_axes == {name: 5}


@pytest.mark.parametrize("grid", [(40, 48), (41, 47)])
def test_shift_undoes_a_plain_fft2(grid):
    images = reference.ifft(scan(grid, acceleration=1)[0], (1, 2))
    np.save("scan.npy", np.fft.fft2(images, norm="ortho"))
    for shift in ("all", "0,1", [-1, 0]):
        assert error(reference.ifft(fastsb.load("scan.npy", uncentred=True, shift=shift).kspace, (1, 2)), images) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": "2"}, "from -2 to 1"),
        ({"shift": "x"}, "axes of the grid"),
        ({"voxel_size": (1, 0)}, "positive"),
        ({"voxel_size": (1, 1, 1, 1)}, "for the 2 axes"),
        ({"grid": (8, 8)}, "for scans with a trajectory"),
    ],
)
def test_bad_options(options, message):
    np.save("scan.npy", KSPACE)
    with pytest.raises(ValueError, match=message):
        fastsb.load("scan.npy", **options)


def test_a_scan_in_a_notebook_even_once_its_file_is_gone():
    np.save("scan.npy", KSPACE)
    loaded = fastsb.load("scan.npy", voxel_size=(1, 2, 3))
    assert all(text in loaded._repr_html_() for text in ("<img", "40 x 48", "50%", "1 x 2 x 3 mm"))
    Path("scan.npy").unlink()
    assert "No such file" in loaded._repr_html_()


def test_things_that_are_not_files():
    with pytest.raises(FileNotFoundError):
        fastsb.load("absent.npy")
    with pytest.raises(ValueError, match="folder"):
        fastsb.load(".")


@pytest.mark.parametrize(
    ("name", "shape"),
    [("brain8_r8.npy", (8, 230, 180)), ("brain8_folded.mat", (8, 320, 256)), ("phantom1_3d.mat", (1, 128, 128, 12))],
)
def test_real_files(real_scan, name, shape):
    assert fastsb.load(real_scan(name)).kspace.shape == shape
