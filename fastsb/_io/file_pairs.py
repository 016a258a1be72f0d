"""Formats that are two files of one name: a description, and the data."""

from pathlib import Path


def file_pair(path: Path, description: str, data: str) -> tuple[Path, Path]:
    """The files with these suffixes that either of them, or their bare stem, names. Suffixes may be in any case."""
    given = path.suffix if path.suffix.lower() in (description, data) else ""

    def sibling(suffix: str) -> Path:
        if suffix == given.lower():
            return path
        endings = [suffix.upper(), suffix] if given.isupper() else [suffix, suffix.upper()]
        spellings = [path.with_name(path.name.removesuffix(given) + ending) for ending in (*endings, suffix.title())]
        return next((spelling for spelling in spellings if spelling.exists()), spellings[0])

    return sibling(description), sibling(data)
