"""Fuzzers for the parsing that we wrote ourselves. Each input gives a sound result or a `ValueError`.

For a longer run: python -m tests.fuzzing assembly 100000
"""

import math
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fastsb
from fastsb._findings import collect_warnings
from fastsb._io import cfl
from fastsb._io.arrays import axes
from fastsb._io.raw import readouts as table
from fastsb._io.raw.assembly import assemble
from fastsb._io.raw.header import Header
from fastsb._io.readers import text as text_reader
from fastsb._io.request import Request
from tests import bruker_files, philips_files, raw_files
from tests.helpers import noise

MEMORY_CAP, SECONDS_FOR_EACH = 3 << 30, 20


def assert_is_deliberate(error):
    """It comes from a `raise` of ours, and is no library's error in its place."""
    while error.__cause__ is not None:
        error = error.__cause__
    last = traceback.extract_tb(error.__traceback__)[-1]
    assert "fastsb" in Path(last.filename).parts and last.line.startswith("raise"), (last, error)


def text_from(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=12).map("".join)


header_texts = text_from(
    "# Dimensions\n", "#", "\n", "\r\n", " ", "1 ", "7 ", "0", "-", "9" * 30, "²", "٣", "1e3", "\ufeff"
)


@given(st.builds(str.encode, header_texts, st.sampled_from(["utf-8", "utf-16"]), st.just("replace")) | st.binary())
def cfl_header(content):
    try:
        shape = cfl.parse_header(content)
    except ValueError as error:
        assert "header" in str(error)
    else:
        assert len(shape) == 16 and min(shape) > 0


@given(text_from("0", "1", "0,1", "1;0", "\t", " ", "\n", "\r", '"', "#", "TRUE", "1e999", "sep=;", "\x1a", "[", ","))
def mask_text(content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mask.csv").write_bytes(content.encode("utf-8", "replace"))
        try:
            assert text_reader.arrays(Path(folder, "mask.csv"), None)[""].read_all().ndim == 2
        except ValueError as error:
            assert_is_deliberate(error)


words = st.sampled_from(["x", "y", "z", "coil", "c", "slice", "set", "1", "2", "_", "t", "e", "f", "X", ""])


@given(
    st.lists(words, max_size=6).map(",".join) | text_from("x", "y", "c", ",", " ", "(") | st.lists(words) | st.none(),
    st.lists(st.sampled_from([0, 1, 1, 2, 3, 9]), max_size=5),
    st.booleans(),
)
def axes_option(text, shape, is_complex):
    values = noise(shape) if is_complex else noise(shape).real
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "scan.npy"), values)
        try:
            scan = fastsb.load(Path(folder, "scan.npy"), axes=text)
        except ValueError as error:
            assert_is_deliberate(error)
            return
        assert math.isclose(np.linalg.norm(scan.kspace), np.linalg.norm(np.ravel(values)), rel_tol=1e-4)
        fastsb.save(Path(folder, "image.cfl"), scan.kspace.reshape(len(scan), scan.coils, *scan.grid)[:, 0], scan=scan)
        assert text is None or len(axes.parse(text, tuple(shape))) == len(shape)


counters = st.integers(0, 12) | st.sampled_from([255, 32768, 65535])
sizes = st.sampled_from([0, 1, 8, 16, 17, 1e-9, 65535, 1e18])
triples = st.tuples(sizes, sizes, sizes)
matrices = triples.map(lambda triple: tuple(map(int, triple)))
fields = st.sampled_from([name for name in table.READOUT.names if name not in ("source", "kind", "coordinates")])
changes = st.tuples(
    st.slices(10),
    st.tuples(fields, counters)
    | st.tuples(st.just("kind"), st.integers(0, 4))
    | st.tuples(st.sampled_from(["dwell", "position", "directions"]), st.floats(width=32)),
)
headers = st.builds(
    Header, matrices, triples, matrices, triples, st.tuples(*[st.none() | counters] * 2), st.none() | st.booleans()
)


def read_through(scan):
    for frame in map(scan.__getitem__, {0, len(scan) - 1}):
        assert frame.kspace.shape == (scan.coils, *scan.grid) and np.isfinite(frame.kspace).all()
        assert frame.noise is None or 0 <= frame.noise < math.inf
        assert frame.calibration is None or frame.calibration.ndim == frame.kspace.ndim
    assert all(0 < kept <= length for kept, length in zip(scan.image_grid, scan.grid, strict=True))


@given(st.lists(changes, max_size=5), st.just(Header()) | headers)
def assembly(edits, header):
    rows = np.zeros(10, table.READOUT)
    rows["kind"], rows["coils"], rows["samples"], rows["line"] = table.IMAGE, 2, 16, range(10)
    for where, (name, value) in edits:
        rows[name][where] = min(value, 40) if name == "coils" else value

    def fetch(wanted):
        return (np.ones((row["coils"], row["samples"]), np.complex64) for row in wanted)

    try:
        read_through(assemble(table.RawFile(Path("scan"), "test", header, rows, fetch), Request()))
    except ValueError as error:
        assert_is_deliberate(error)


@given(
    st.sampled_from([raw_files.write_vb, raw_files.write_ve]),
    st.lists(st.tuples(st.integers(-2500, 60), st.binary(max_size=4))),
)
def twix_bytes(write, edits):
    with tempfile.TemporaryDirectory() as folder:
        readouts = [raw_files.Readout(noise((2, 8), line), line) for line in range(6)]
        path = write(Path(folder, "scan.dat"), readouts, raw_files.Protocol(8, 6))
        content = bytearray(path.read_bytes())
        for position, replacement in edits:
            content[position : position + len(replacement) or None] = replacement
        path.write_bytes(content)
        try:
            read_through(fastsb.load(path))
        except ValueError as error:
            assert "scan.dat" in str(error)


odd_values = st.sampled_from(
    [
        "",
        "0",
        "1",
        "2",
        "3",
        "-1",
        "7",
        "0.5",
        "1e-9",
        "1e30",
        "nan",
        "65536",
        "999999999",
        "9" * 30,
        "x",
        "<",
        "(",
        "\xff",
    ]
)


def with_edits(text, edits):
    """Each edit replaces a word of the text."""
    words = re.split(r"([\w.+-]+)", text)
    for position, value in edits:
        words[position % (len(words) // 2) * 2 + 1] = value
    return "".join(words)


def load_or_refuse(path):
    try:
        read_through(fastsb.load(path))
    except ValueError as error:
        assert str(path) in str(error) and raw_files.PATIENT not in str(error)
        assert_is_deliberate(error)


@given(
    st.sampled_from([5, 6, 360]),
    st.sampled_from([(8, 4), (8, 4, 2)]),
    st.sampled_from(["acqp", "method", "pdata/1/reco", "pdata/1/visu_pars"]),
    st.lists(st.tuples(st.integers(0, 999), odd_values | st.just("@99999999*(1)")), min_size=1, max_size=3),
    st.none() | st.integers(0, 2000),
)
def bruker_parameters(version, matrix, name, edits, length):
    with tempfile.TemporaryDirectory() as folder:
        study = bruker_files.Study(version, matrix, slices=2, echoes=2, frames=2, train=2, coils=2)
        path = bruker_files.write(Path(folder, "scan"), study) / name
        path.write_text(with_edits(path.read_text("latin-1"), edits)[:length], "latin-1")
        load_or_refuse(Path(folder, "scan"))


@given(st.lists(st.tuples(st.integers(0, 1999), odd_values), min_size=1, max_size=3), st.none() | st.integers(0, 5000))
def philips_list(edits, length):
    with tempfile.TemporaryDirectory() as folder:
        export = philips_files.Export(matrix=(8, 4), acquired=(8, 4), coils=2, echoes=2, is_bipolar=True)
        path = philips_files.write(Path(folder, "scan.list"), export)
        path.write_text(with_edits(path.read_text("latin-1"), edits)[:length], "latin-1")
        load_or_refuse(path)


def fuzz(name, examples, seeded=True):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("error", RuntimeWarning)
    test, body = globals()[name], globals()[name].hypothesis.inner_test

    def timed(*arguments, **options):
        signal.alarm(SECONDS_FOR_EACH)  # which ends the process
        with collect_warnings():
            body(*arguments, **options)

    test.hypothesis.inner_test = timed
    options = {"database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
    settings(max_examples=examples, derandomize=seeded, **options)(test)()


if __name__ == "__main__":
    fuzz(sys.argv[1], int(sys.argv[2]), seeded=False)
