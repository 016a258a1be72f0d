"""Writes a simulated scan as ParaVision does: the signal of blobs in the subject, in the order of its loops.

The layouts and the signs are those of real scans of versions 5.1, 6.0.1 and 360.3.6. A test reads the files back with
brukerapi's own reader.
"""

import itertools
import textwrap
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from tests.raw_files import PATIENT

OBLIQUE = Rotation.from_euler("xyz", (15, -25, 40), degrees=True).as_matrix()
VOXEL = (0.5, 0.6, 0.7)
_BLOBS = np.array([[1.5, -1.0, 0.6], [-2.0, 1.8, -0.4]])  # from the centre, along the gradients
_WIDTH = 1.3


@dataclass
class Study:
    version: int = 6
    matrix: tuple = (32, 24)
    anti_alias: tuple = (1, 1, 1)
    steps: tuple | None = None  # the lines in the order of their acquisition
    samples: tuple | None = None  # before the echo, and from it on
    slices: int = 1
    echoes: int = 1
    frames: int = 1  # of a movie
    repetitions: int = 1
    train: int = 1
    coils: int = 1
    offsets: tuple = (0, 0, 0)
    rotations: tuple = (OBLIQUE,)  # of the gradients in the subject, for each slice in turn
    is_bipolar: bool = False
    slices_are_slowest: bool = False
    word: str = "<i4"
    is_padded: bool = True
    changes: dict = field(default_factory=dict)  # to the parameters; None removes one

    @property
    def encoded(self):
        return [round(n * factor) for n, factor in zip(self.matrix, self.anti_alias, strict=False)]

    def rotation(self, number):
        return self.rotations[number % len(self.rotations)]

    def offset(self, number):
        return np.add(self.offsets, (0, 0, 1.5 * number))

    def strength(self, slice=0, contrast=0, phase=0, repetition=0):
        return 1e4 * (1 + slice) * 0.7**contrast * (1 + 0.1 * phase) * (1 + 0.03 * repetition)

    def magnitude(self, places, **frame):
        """The root sum of squares at (..., 3) places in LPS millimetres."""
        number = frame.get("slice", 0)
        along = (places * [-1, -1, 1]) @ self.rotation(number).T - self.offset(number)
        distances = ((along[..., None, :] - _BLOBS)[..., : len(self.matrix)] ** 2).sum(-1)
        return self.strength(**frame) * np.linalg.norm(np.exp(-distances / (2 * _WIDTH**2)) @ self.weights, axis=-1)

    @property
    def weights(self):
        """Of each blob in each coil."""
        return np.exp(1j * np.outer([0, 1], 1 + np.arange(self.coils))) * [[1], [0.6]]

    def readout(self, frequencies, line, partition, number):
        """The receiver's frequency follows the offset along the readout. The slab's gradient is played inverted."""
        rank = len(self.matrix)
        cycles = np.stack(np.broadcast_arrays(frequencies, line, -partition), -1)[:, :rank]
        waves = cycles / np.multiply(self.encoded, VOXEL[:rank])
        centres = (_BLOBS + self.offset(number) * [0, 1, 1])[:, :rank]
        envelope = np.exp(-2 * (np.pi * _WIDTH) ** 2 * (waves**2).sum(1))
        scale = (2 * np.pi * _WIDTH**2) ** (rank / 2) / np.prod(VOXEL[:rank]) / np.sqrt(np.prod(self.encoded))
        return (scale * envelope[:, None] * np.exp(2j * np.pi * waves @ centres.T) @ self.weights).T


def _text(version, parameters):
    """Arrays have their shape in front and lines of at most 80 characters. Version 360 shortens runs of one value."""
    lines = ["##TITLE=Parameter List", "##JCAMPDX=4.24", f"##OWNER={PATIENT} M\xfcller", f"$$ /data/{PATIENT}/acqp"]
    for name, value in parameters.items():
        if isinstance(value, str) and value.startswith("("):
            lines += [f"##${name}=( {value.count('(')} )", value]
        elif np.ndim(value):
            runs = [(item, len(list(run))) for item, run in itertools.groupby(np.ravel(value).tolist())]
            words = [f"@{n}*({item})" if version == 360 and n > 3 else " ".join([str(item)] * n) for item, n in runs]
            lines += [
                f"##${name}=( {', '.join(map(str, np.shape(value)))} )",
                " \n".join(textwrap.wrap(" ".join(words), 79, break_on_hyphens=False)),
            ]
        elif value is not None:
            lines.append(f"##${name}={value}")
    return "\n".join([*lines, "##END=", ""])


def _images(study):
    """In the order of their acquisition, with interleaved slices: the number of each, and what it is."""
    interleaved = [*range(0, study.slices, 2), *range(1, study.slices, 2)]
    for phase, number, echo in itertools.product(range(study.frames), interleaved, range(study.echoes)):
        outer = number * study.frames + phase if study.slices_are_slowest else phase * study.slices + number
        yield outer * study.echoes + echo, {"slice": number, "contrast": echo, "phase": phase}


def _data(study, steps, frequencies):
    blocks = []
    for repetition, first in itertools.product(range(study.repetitions), range(0, len(steps), study.train)):
        for (_, frame), step in itertools.product(_images(study), steps[first : first + study.train]):
            values = study.readout(frequencies, *step, frame["slice"]) * study.strength(**frame, repetition=repetition)
            values = values[:, ::-1] if study.is_bipolar and frame["contrast"] % 2 else values
            block = np.rint(np.stack([values.real, values.imag], -1)).astype(study.word).tobytes()
            blocks.append(block + bytes(-len(block) % 1024 * (study.is_padded and study.version != 360)))
    return b"".join(blocks)


def write(folder, study):
    rank, encoded, is_360 = len(study.matrix), [*study.encoded, 1], study.version == 360
    before, after = study.samples or (encoded[0] // 2, encoded[0] - encoded[0] // 2)
    lines = list(study.steps or np.arange(encoded[1]) - encoded[1] // 2)
    partitions = np.arange(encoded[2]) - encoded[2] // 2
    steps = [(line, partition) for partition in partitions for line in lines]
    numbers, frames = zip(*_images(study), strict=True)
    acquired = list(dict.fromkeys(frame["slice"] for frame in frames))
    offsets = np.array([study.offset(number) for number in range(study.slices)])
    to_magnet = [1, -1, -1] if is_360 else 1  # for a subject that lies head first and prone
    sizes = [2 * (before + after), len(lines), len(partitions)][:rank]
    word = {"i4": "GO_32BIT_SGN_INT", "i2": "GO_16BIT_SGN_INT", "f4": "GO_32BIT_FLOAT"}[study.word[1:]]
    count = len(steps) * len(numbers) * study.repetitions
    acqp = {
        "ACQ_sw_version": {5: "<PV 5.1>", 6: "<PV 6.0.1>", 7: "<PV-7.0.0>", 360: "<PV-360.3.6>"}[study.version],
        "PULPROG": "<RARE.ppg>", "ACQ_dim": rank, "ACQ_dim_desc": ["Spatial"] * rank, "ACQ_patient_pos": "Head_Prone",
        "ACQ_size": [1024, 1, 1][:rank] if is_360 else sizes, "NI": len(numbers), "NR": study.repetitions,
        "NSLICES": study.slices, "ACQ_n_echo_images": study.echoes, "ACQ_n_movie_frames": study.frames,
        "ACQ_phase_factor": 1 if is_360 else study.train, "ACQ_rare_factor": study.train, "ACQ_obj_order": numbers,
        "ACQ_read_offset": offsets[:, 0], "ACQ_phase1_offset": offsets[:, 1], "ACQ_slice_offset": offsets[:, 2],
        "ACQ_grad_matrix": [study.rotation(number) * to_magnet for number in acquired],
        "ACQ_fov": np.multiply(study.encoded, VOXEL[:rank]) / 10, "ACQ_echo_time": 4.0 + 3 * np.arange(study.echoes),
        "ACQ_spatial_phase_1": np.divide(lines, encoded[1] / 2), "ACQ_word_size": "_32_BIT",
        "BYTORDA": "little" if study.word[0] == "<" else "big",
    }  # fmt: skip
    method = {
        "Method": "RARE" if study.version == 5 else "<Bruker:RARE>", "PVM_Matrix": study.matrix,
        "PVM_Fov": np.multiply(study.matrix, VOXEL[:rank]), "PVM_AntiAlias": study.anti_alias[:rank],
        "PVM_EncMatrix": [before + after, *sizes[1:]], "PVM_EncSteps1": lines, "PVM_EncSteps2": partitions,
        "PVM_EncNReceivers": study.coils, "PVM_EncChanScaling": [1] * study.coils, "PVM_SliceThick": 1.2,
        "PVM_EchoPosition": 100 * before / (before + after), "PVM_DigNp": before + after, "PVM_RepetitionTime": 20,
        "PVM_ScanTime": None if study.version == 5 else 20 * count,
        "EchoAcqMode": "allEchoes" if study.is_bipolar else None,
    }  # fmt: skip
    if is_360:
        acqp["ACQ_jobs"] = f"({sizes[0]}, 1, 0, {2 * count}, 101, 50000, {count}, 1, <job0>)"
        method |= dict(zip(("PVM_EncGenSteps1", "PVM_EncGenSteps2"), np.transpose(steps), strict=True))
    else:
        acqp["GO_raw_data_format"] = word
        acqp["GO_block_size"] = "Standard_KBlock_Format" if study.is_padded else "continuous"
    groups = [
        (study.echoes, "ECHO"),
        *[(study.slices, "SLICE"), (study.frames, "MOVIE")][:: -1 if study.slices_are_slowest else 1],
    ]
    visu = {"VisuFGOrderDesc": " ".join(f"({n}, <FG_{kind}>, <>, 0, 0)" for n, kind in groups if n > 1) or None}
    files = {"acqp": acqp, "method": method, "pdata/1/reco": {"RecoSortSegment": [study.train, 0]}}
    files["pdata/1/visu_pars"] = visu | {"VisuSubjectName": f"<{PATIENT}>"}
    (folder / "pdata/1").mkdir(parents=True)
    for name, own in files.items():
        changed = {key: value for key, value in study.changes.items() if key in own or name == "method"}
        changed = {key: value for key, value in changed.items() if name != "method" or key not in acqp}
        (folder / name).write_text(_text(study.version, own | changed), "latin-1")
    (folder / ("rawdata.job0" if is_360 else "fid")).write_bytes(_data(study, steps, np.arange(-before, after)))
    return folder
