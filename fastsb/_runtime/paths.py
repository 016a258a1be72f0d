"""What differs between hosts in their paths and folders."""

import os
from pathlib import Path

from fastsb._types import PathLike

_FILE_MANAGERS_OWN = (".ds_store", ".localized", "icon\r", "thumbs.db", "ehthumbs.db", "desktop.ini", ".directory")


def relative_path(path: PathLike, start: PathLike) -> str:
    """The way from the folder `start` to `path`. There is none to another drive, so that path stays whole."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.path.abspath(path)


def is_file_managers(file: Path) -> bool:
    """Whether Finder, Explorer or Dolphin left the file, merely by showing or copying its folder."""
    return (file.name.lower() in _FILE_MANAGERS_OWN or file.name.startswith("._")) and file.is_file()
