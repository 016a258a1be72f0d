"""Bruker ParaVision 5, 6, 7 and 360: a folder with the parameters `acqp` and `method`, and `fid` or `rawdata.job0`.

The readouts have no heads, so their order is worked out from the parameters. brukerapi's own arrays cannot serve:
they are read whole, and only for the pulse programs that it knows by name.
"""

import contextlib
import dataclasses
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastsb._findings import warn
from fastsb._io.errors import optional
from fastsb._io.raw import readouts
from fastsb._io.raw.assembly import assemble
from fastsb._io.raw.header import Header, describe_epi, names_epi
from fastsb._io.raw.placement import CARTESIAN_ONLY, framed, refuse_options
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._types import Array

_MOST_CHARACTERS = 1 << 23  # of a file, and of a value with its repeats written out
_REPEAT = re.compile(r"@(\d{1,9})\*\(([^()@]*)\)")
_LARGEST_COUNT = 1 << 30

FORMAT = "Bruker ParaVision"
_PARAMETERS, _DATA = ("acqp", "method"), ("fid", "rawdata.job0")
_RECO, _VISU = "pdata/1/reco", "pdata/1/visu_pars"  # which the scanner's own reconstruction leaves
_WORDS = {"GO_32BIT_SGN_INT": "i4", "GO_16BIT_SGN_INT": "i2", "GO_32BIT_FLOAT": "f4", "_32_BIT": "i4", "_16_BIT": "i2"}
_BLOCK_BYTES = 1024
_TO_LPS = np.diag([-1.0, -1.0, 1.0])  # from the subject's axes, as ParaVision has them


def library(module: str) -> Any:
    return optional(f"brukerapi.{module}", "bruker", "reading Bruker scans")


class _Text:
    """Stands in for a path. brukerapi insists on UTF-8, which older versions of ParaVision do not write."""

    def __init__(self, content: bytes) -> None:
        # It also relies on a space at the end of each line of numbers, which editors strip.
        self._text = re.sub(r"\r\n?|\n", " \n", content.decode("latin-1"))

    def is_dir(self) -> bool:
        return False

    def open(self, *_: object, **__: object) -> io.StringIO:
        return io.StringIO(self._text)


@contextlib.contextmanager
def _parsing(what: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception:  # brukerapi's own errors derive from nothing narrower
        raise ValueError(f"its {what} is damaged") from None


class Parameters:
    """The parameters of several files together. Each is parsed when it is asked for."""

    def __init__(self, *paths: Path) -> None:
        parser = library("jcampdx").JCAMPDX
        self._found: dict[str, Any] = {}
        for path in paths:
            if path.stat().st_size > _MOST_CHARACTERS:
                raise ValueError(f"its file {path.name} is far too long for parameters")
            text = _Text(path.read_bytes())
            with _parsing(f"file {path.name}"):
                self._found |= parser(text).get_parameters()

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def _parameter(self, name: str) -> Any:
        if name not in self._found:
            raise ValueError(f"its parameter {name} is missing")
        stored = self._found[name].val_str
        repeats = _REPEAT.findall(stored)
        length = sum(int(count) * (len(value) + 1) for count, value in repeats)
        if length > _MOST_CHARACTERS or len(repeats) != stored.count("*("):
            raise ValueError(f"its parameter {name} is damaged")
        return self._found[name]

    def text(self, name: str) -> str:
        """A word or a string, or several with spaces between them. It is empty if the parameter is absent."""
        return " ".join(re.sub("[<>]", "", self._found[name].val_str).split()) if name in self else ""

    def records(self, name: str) -> list[list[Any]]:
        """The fields of each struct in a list of them."""
        if not self.text(name):
            return []
        parameter = self._parameter(name)
        with _parsing(f"parameter {name}"):
            return list(map(list, parameter.nested))

    def numbers(self, name: str, count: int | None = None, default: float | None = None) -> Array:
        """All its values in one row. With a `count`, there must be so many, or one that stands for all."""
        if default is not None and not self.text(name):
            return np.full(1 if count is None else count, float(default))
        parameter = self._parameter(name)
        with _parsing(f"parameter {name}"):
            values = np.ravel(parameter.value).astype(float)
        if not np.isfinite(values).all() or not len(values):
            raise ValueError(f"its parameter {name} is damaged")
        if count is not None and len(values) not in (1, count):
            raise ValueError(f"its parameter {name} has {len(values)} values, and should have {count}")
        return values if count is None else np.resize(values, count)

    def integers(self, name: str, count: int | None = None, default: int | None = None) -> Array:
        values = self.numbers(name, count, default)
        if (values != np.rint(values)).any() or abs(values).max() > _LARGEST_COUNT:
            raise ValueError(f"its parameter {name} is damaged")
        return values.astype(np.int64)

    def count(self, name: str, default: int | None = None) -> int:
        """Its first value, which must be a positive integer."""
        if (value := int(self.integers(name, None, default)[0])) < 1:
            raise ValueError(f"its parameter {name} must be positive, and is {value}")
        return value


def folder_of(path: Path) -> Path | None:
    """The scan's folder, if `path` is one, or is among its raw data and parameters."""
    folder = path.parent if path.name in (*_PARAMETERS, *_DATA) and path.is_file() else path
    return folder if (folder / "acqp").is_file() else None


def matches(path: Path, start: bytes) -> bool:
    return folder_of(path) is not None


def files(folder: Path) -> tuple[Path, ...]:
    """All that a scan is read from."""
    return tuple(filter(Path.is_file, (folder / name for name in (*_PARAMETERS, *_DATA, _RECO, _VISU))))


def _read_parameters(folder: Path) -> Parameters:
    if not (folder / "method").is_file():
        raise ValueError("a Bruker scan needs its file method beside acqp, and that is missing")
    return Parameters(*(folder / name for name in _PARAMETERS))


def _of_reconstruction(folder: Path, name: str) -> Parameters:
    """Parameters that a scan may lack, as they do when a copy was cut short."""
    path = folder / name
    return Parameters(path) if path.is_file() and path.stat().st_size else Parameters()


def _version(parameters: Parameters) -> int:
    """5, 6, 7 or 360."""
    stated = re.search(r"\d{1,3}", parameters.text("ACQ_sw_version"))
    return int(stated[0]) if stated else 6 if "GO_raw_data_format" in parameters else 360


def _data_file(folder: Path, parameters: Parameters) -> Path | None:
    """Where there are both, the other is a by-product."""
    paths = (folder / name for name in (_DATA[::-1] if _version(parameters) == 360 else _DATA))
    return next((path for path in paths if path.is_file() and path.stat().st_size), None)


def _obstacle(folder: Path, parameters: Parameters) -> str | None:
    method = parameters.text("Method").rpartition(":")[2][:40]
    names, kinds = f"{method} {parameters.text('PULPROG')}", parameters.text("ACQ_dim_desc").split()
    if "Spectroscopic" in kinds:
        return f"it is a spectroscopy scan ({method}), and holds spectra, not an image"
    if names_epi(names) or any(name.startswith("PVM_Epi") for name in parameters):
        return describe_epi(f" ({method})")
    if re.search("UTE|ZTE|(?i:spiral|radial)", names) or "NPro" in parameters or (folder / "traj").is_file():
        return f"it is a radial or spiral scan ({method}); {CARTESIAN_ONLY}"
    if method.lower().startswith("igflash") or parameters.text("SelfGating") == "Yes":
        return f"it is a self-gated scan ({method}), whose readouts fastsb does not sort into cardiac phases"
    if parameters.count("ACQ_dim") not in (2, 3):
        return f"it has {parameters.count('ACQ_dim')} encoded dimensions ({method}), and an image has 2 or 3"
    if _data_file(folder, parameters) is None:
        return "it has no raw data: its fid or rawdata.job0 is missing or empty, as when a scan was never run"
    return None


def why_no_image(path: Path) -> str | None:
    """The reason, if `path` is a Bruker scan that holds no Cartesian image."""
    folder = folder_of(path)
    return None if folder is None else _obstacle(folder, _read_parameters(folder))


class _Storage(NamedTuple):
    """Each readout is a block with one receiver after the other, and perhaps padding."""

    path: Path
    word: np.dtype[Any]
    coils: int
    samples: int
    block_bytes: int

    def require(self, count: int) -> None:
        size, described = self.path.stat().st_size, count * self.block_bytes
        if size != described:
            cause = "it is truncated, or the scan was stopped" if size < described else "its layout is unknown"
            raise ValueError(
                f"{cause}: {self.path.name} has {size} bytes, and its parameters describe {described}, in {count} "
                f"readouts of {self.coils} x {self.samples} samples"
            )

    def read(self, rows: Array) -> Iterator[Array]:
        with self.path.open("rb", buffering=0) as file:
            for number in rows["source"].tolist():
                file.seek(number * self.block_bytes)
                words = np.frombuffer(file.read(self.block_bytes), self.word, 2 * self.coils * self.samples)
                yield words.astype(np.float32).view(np.complex64).reshape(self.coils, -1)


def _storage(path: Path, parameters: Parameters) -> _Storage:
    kind = _WORDS.get(parameters.text("GO_raw_data_format") or parameters.text("ACQ_word_size"))
    if "STORE_64bit_float" in parameters.text("ACQ_ScanPipeJobSettings").partition(")")[0]:
        kind = "f8"
    if kind is None or parameters.text("AQ_mod") in ("qf", "qseq"):
        raise ValueError("its samples are not pairs of real and imaginary parts of a known type")
    word = np.dtype((">" if parameters.text("BYTORDA") == "big" else "<") + kind)
    jobs = parameters.records("ACQ_jobs") if path.name != "fid" else []
    words = jobs[0][0] if jobs and jobs[0] and jobs[0][0] else parameters.count("ACQ_size")
    if not isinstance(words, int) or words < 2 or words % 2:
        raise ValueError("it is damaged: the length of its readouts is no whole number of samples")
    coils = parameters.count("PVM_EncNReceivers", 1)
    block_bytes = coils * words * word.itemsize
    if path.name == "fid" and parameters.text("GO_block_size") == "Standard_KBlock_Format":
        block_bytes += -block_bytes % _BLOCK_BYTES
    return _Storage(path, word, coils, words // 2, block_bytes)


def _axis_steps(parameters: Parameters, axis: int) -> Array:
    """The steps of one phase encoding, in the order of their acquisition."""
    if f"PVM_EncSteps{axis}" not in parameters:
        modes, sizes = parameters.text("ACQ_phase_encoding_mode").split(), parameters.integers("ACQ_size")
        if modes[axis : axis + 1] == ["Linear"] and axis < len(sizes) and 0 < sizes[axis] < 1 << 16:
            return np.arange(sizes[axis]) - sizes[axis] // 2
    steps = parameters.integers(f"PVM_EncSteps{axis}")
    gradients = parameters.numbers(f"ACQ_spatial_phase_{axis}", default=0)
    if len(gradients) == len(steps):
        scaled = gradients * (steps @ gradients) / (gradients @ gradients or 1)
        if abs(scaled - steps).max() > 0.5:
            warn(f"its gradients ACQ_spatial_phase_{axis} do not follow its PVM_EncSteps{axis}; the image may be wrong")
    return steps


def _steps(parameters: Parameters, rank: int, most: int) -> tuple[Array, Array]:
    """The line and the partition of each readout of one image. The data file has room for `most`."""
    if "PVM_EncGenSteps1" in parameters:
        lines = parameters.integers("PVM_EncGenSteps1")
        return lines, parameters.integers("PVM_EncGenSteps2", len(lines)) if rank == 3 else 0 * lines
    lines = _axis_steps(parameters, 1)
    partitions = _axis_steps(parameters, 2) if rank == 3 else np.zeros(1, int)
    if len(lines) * len(partitions) > most:
        raise ValueError(f"it is truncated: it has {most} readouts, and one image needs {len(lines) * len(partitions)}")
    return np.tile(lines, len(partitions)), np.repeat(partitions, len(lines))


def _train_length(folder: Path, parameters: Parameters, steps: int) -> int:
    """How many readouts in a row belong to one image, as a RARE's do. Version 360 leaves ACQ_phase_factor at 1."""
    length = parameters.count("ACQ_phase_factor", 1)
    if _version(parameters) == 360:
        unsorted = max(length, parameters.count("ACQ_rare_factor", 1))
        length = int(_of_reconstruction(folder, _RECO).integers("RecoSortSegment", default=unsorted)[0]) or steps
    if length < 1 or steps % length:
        raise ValueError(f"its layout is unknown: its {steps} lines are no whole number of echo trains of {length}")
    return length


def _slice_stride(folder: Path, images: int, slices: int, echoes: int) -> int:
    """How many images lie between two slices. Echoes count faster; what else does, only the frame groups tell."""
    if slices == 1 or images == slices * echoes:
        return echoes
    stride = 1
    for length, *description in filter(None, _of_reconstruction(folder, _VISU).records("VisuFGOrderDesc")):
        length = length if isinstance(length, int) else 0
        if "FG_SLICE" in map(str, description) and length == slices and stride > 0 and images % (stride * slices) == 0:
            return stride
        stride *= length
    warn(f"without {_VISU}, its slices are taken to count faster than its movie frames or encodings")
    return echoes


def _counters(folder: Path, parameters: Parameters) -> dict[str, Array]:
    """What each of a repetition's images is, in the order of their acquisition."""
    order = parameters.integers("ACQ_obj_order", default=0)
    images, slices = parameters.count("NI"), parameters.count("NSLICES", 1)
    echoes = parameters.count("ACQ_n_echo_images", 1)
    if len(order) != images or (np.sort(order) != np.arange(images)).any() or images % (slices * echoes):
        raise ValueError(f"its layout is unknown: its {images} images are not {slices} slices of {echoes} echoes each")
    stride = _slice_stride(folder, images, slices, echoes)
    others = order // (stride * slices) * stride + order % stride
    is_movie = parameters.count("ACQ_n_movie_frames", 1) * slices * echoes == images
    is_movie = is_movie and "PVM_DwNDiffExp" not in parameters  # diffusion weightings pass for movie frames
    return {
        "slice": order // stride % slices,
        "contrast": others % echoes,
        "phase" if is_movie else "set": others // echoes,
    }


def _readout_centre(parameters: Parameters, samples: int) -> int:
    if "PVM_EchoPosition" in parameters:
        return round(np.clip(parameters.numbers("PVM_EchoPosition")[0], 0, 100) / 100 * samples - 1e-3)
    return int(parameters.integers("PVM_EncPftOverscans", default=samples // 2)[0])


def _table(folder: Path, parameters: Parameters, storage: _Storage, rank: int) -> Array:
    """The loops are, from the outermost: repetitions, echo trains, images, and the readouts of a train."""
    lines, partitions = _steps(parameters, rank, storage.path.stat().st_size // storage.block_bytes)
    images, repetitions = parameters.count("NI"), parameters.count("NR", 1)
    storage.require(repetitions * len(lines) * images)
    train = _train_length(folder, parameters, len(lines))
    rows: Array = np.zeros((repetitions, len(lines) // train, images, train), readouts.READOUT)
    rows["kind"], rows["coils"], rows["samples"] = readouts.IMAGE, storage.coils, storage.samples
    rows["centre"] = _readout_centre(parameters, storage.samples)
    rows["line"], rows["partition"] = lines.reshape(-1, 1, train), partitions.reshape(-1, 1, train)
    rows["repetition"] = np.arange(repetitions).reshape(-1, 1, 1, 1)
    for name, values in _counters(folder, parameters).items():
        rows[name] = values[:, None]
    rows = rows.ravel()
    rows["source"] = np.arange(len(rows))
    rows["reversed"] = (parameters.text("EchoAcqMode") == "allEchoes") & (rows["contrast"] % 2 == 1)
    return rows


def _header(parameters: Parameters, rank: int, echoes: int) -> Header:
    matrix, fov = parameters.integers("PVM_Matrix", rank), parameters.numbers("PVM_Fov", rank)
    encoded = np.rint(matrix * np.clip(parameters.numbers("PVM_AntiAlias", rank, 1), 1, 1 << 16))
    if matrix.min() < 1 or fov.min() <= 0:
        raise ValueError("it is damaged: its matrix and its field of view must be positive")
    thickness = abs(parameters.numbers("PVM_SliceThick", default=1)[0])
    times = parameters.numbers("EffectiveTE" if "EffectiveTE" in parameters else "ACQ_echo_time", default=0) / 1e3

    def triple(values: Array, third: float) -> Any:
        return (*values.tolist(), third)[:3]

    return Header(
        encoded=triple(encoded.astype(np.int64), 1),
        encoded_fov=triple(fov * encoded / matrix, thickness),
        recon=triple(matrix, 1),
        recon_fov=triple(fov, thickness),
        echo_times=tuple(times.tolist()) if len(times) == echoes and times.min() > 0 else (),
    )


def _gradient_directions(parameters: Parameters, acquired: Array) -> Array:
    """For each slice, rows for (readout, phase, slice) in LPS axes; zero if unknown. `acquired` has their order."""
    matrices = parameters.numbers("ACQ_grad_matrix", default=0)
    frame: Array | None = np.eye(3)
    if _version(parameters) == 360:  # whose directions are in the magnet's axes
        frame = library("dataset").SUBJECT_POSITION_MATRICES.get(parameters.text("ACQ_patient_pos"))
    if frame is None or len(matrices) not in (9, 9 * len(acquired)):
        return np.zeros((len(acquired), 3, 3))
    by_slice = np.resize(matrices, (len(acquired), 3, 3))[np.argsort(acquired)]
    return np.asarray(by_slice @ (_TO_LPS @ frame).T)


def _place(rows: Array, parameters: Parameters, header: Header) -> Array:
    """Give the rows the places and directions of the scanner's own voxels, and return the shifts that lead there."""
    slices, is_volume = rows["slice"], header.encoded[2] > 1
    acquired = slices[np.sort(np.unique(slices, return_index=True)[1])]
    names = ("ACQ_read_offset", "ACQ_phase1_offset", "ACQ_slice_offset")
    offsets = np.stack([parameters.numbers(name, len(acquired), 0) for name in names], axis=1)
    signs = np.array([-1, -1, 1])  # within a plane, the image runs against the gradients
    # The first voxel's centre is on the edge of the field of view. Since version 6, a volume's first plane is within.
    matrix = np.array(header.recon)
    voxels = matrix // 2 - matrix / 2
    voxels[2] = voxels[2] + 0.5 * (_version(parameters) > 5) if is_volume else 0
    centres = signs * offsets + voxels * header.recon_fov / matrix
    directions = signs[:, None] * _gradient_directions(parameters, acquired)
    rows["directions"] = directions[slices]
    rows["position"] = np.einsum("si,sij->sj", centres, directions)[slices]
    centres[:, 0] -= signs[0] * offsets[:, 0]  # the receiver's frequency has taken care of it
    return np.asarray(centres / np.where(header.encoded_fov, header.encoded_fov, 1))[slices]


def _set_clock(rows: Array, parameters: Parameters) -> None:
    """A triggered scan waits for its subject, so its repetitions take an unknown time."""
    is_triggered = parameters.text("PVM_TriggerModule") == "On"
    duration = 0 if is_triggered else parameters.numbers("PVM_ScanTime", default=0)[0] / parameters.count("NR", 1)
    movie_frame = parameters.numbers("PVM_RepetitionTime", default=0)[0]
    rows["clock"] = (rows["repetition"] * duration + rows["phase"] * movie_frame) / 1e3


def scan(path: Path, request: Request) -> Scan:
    refuse_options(request, "Bruker")
    folder = folder_of(path) or path
    parameters = _read_parameters(folder)
    if obstacle := _obstacle(folder, parameters):
        raise ValueError(obstacle)
    storage, rank = _storage(_data_file(folder, parameters) or path, parameters), parameters.count("ACQ_dim")
    rows = _table(folder, parameters, storage, rank)
    header = _header(parameters, rank, int(rows["contrast"].max()) + 1)
    shifts = _place(rows, parameters, header)
    _set_clock(rows, parameters)
    gains = parameters.numbers("PVM_EncChanScaling", default=1).astype(np.float32)[:, None]
    if len(gains) != storage.coils or gains.min() <= 0:
        gains = np.ones((1, 1), np.float32)

    def fetch(wanted: Array) -> Iterator[Array]:
        return (gains * data for data in storage.read(wanted))

    assembled = assemble(framed(readouts.RawFile(path, FORMAT, header, rows, fetch), shifts), request)
    return dataclasses.replace(assembled, sources=files(folder))
