"""Finding the inputs among files and folders, and giving each an output name of its own."""

import collections
import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from fastsb._io import formats

_SCAN_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".dat", ".cfl", ".hdr")
_STRIPPED_SUFFIXES = (*_SCAN_SUFFIXES, ".list")  # other programs have lists too


def _is_scan(path: Path) -> bool:
    """Whether a file is a scan: by name, so that a damaged one is reported, or else by content."""
    if path.suffix.lower() in _SCAN_SUFFIXES and not path.is_dir():
        return True
    with contextlib.suppress(OSError, ValueError):
        return formats.recognise(path) not in (formats.CFL, formats.NPZ)  # other programs' documents are zips too
    return False


def _walk(folder: Path, output: Path) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error

    for root, folders, names in os.walk(folder, onerror=fail):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(root, name).resolve() != output)
        # Links to folders are not followed, but one may be a scan, as Bruker's are.
        names += [name for name in folders if Path(root, name).is_symlink()]
        for path in (Path(root, name) for name in sorted(names) if name[0] != "."):
            is_our_output = (path.parent / ".fastsb").is_dir() and any(
                (path.parent / ".fastsb" / f"{name}.json").exists() for name in (path.name, f"{path.stem}.cfl")
            )
            if not is_our_output and _is_scan(path):
                yield path


def _stem(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _STRIPPED_SUFFIXES else path


def _without_common_folder(paths: list[Path]) -> list[Path]:
    """Keep the folders in which the paths differ, as they were given. A drive's name becomes a folder."""
    folders = [
        [re.sub(r"\W+", "_", part).strip("_") if part == path.anchor else part for part in path.parent.parts]
        for path in paths
    ]
    shared = len(os.path.commonprefix(folders))  # noqa: RUF071 - of lists, and not of characters
    return [
        Path(*(part for part in own[shared:] if part != os.pardir), _name(path))
        for own, path in zip(folders, paths, strict=True)
    ]


def _name(source: Path) -> str:
    """A Bruker scan is a folder, which may be given as "." or "..". Its name is its number."""
    return os.path.basename(os.path.abspath(source))


def name_outputs(inputs: Sequence[Path], output: Path, excluded: Sequence[Path]) -> dict[Path, Path]:
    """Each scan's output path within the folder, without a suffix.

    A folder's structure is kept. Scans that would share a name also get their own folders, then their own suffixes.
    """
    names: dict[Path, Path] = {}
    seen = {formats.source_of(path).resolve() for path in excluded}
    for given in inputs:
        for source in map(formats.source_of, _walk(given, output.resolve()) if given.is_dir() else [given]):
            if source.resolve() not in seen:
                seen.add(source.resolve())
                is_within = given in source.parents
                names[source] = _stem(source.relative_to(given) if is_within else Path(_name(source)))

    def clashes() -> list[list[Path]]:
        groups = collections.defaultdict(list)
        for source, name in names.items():
            groups[str(name).casefold()].append(source)
        return [group for group in groups.values() if len(group) > 1]

    for group in clashes():
        if len({source.parent for source in group}) > 1:
            names.update(zip(group, map(_stem, _without_common_folder(group)), strict=True))
    for group in clashes():
        names.update({source: Path(str(names[source]) + source.suffix.replace(".", "_")) for source in group})
    while groups := clashes():
        for group in groups:
            names.update({source: Path(f"{names[source]}_{number}") for number, source in enumerate(group, 1)})
    return names
