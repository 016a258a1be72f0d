"""The one way from frames to an image; `stages.py` lists its steps."""

from fastsb._runtime import old_pickles  # noqa: F401 - it names the modules that have moved away from here
